"""Time this library beside its peers. The Markdown table goes to stdout, progress to stderr."""

import argparse
import sys
from importlib.metadata import version

import numpy as np

import torchquantum_open as tq
from benchmarks import reference, timing
from benchmarks.rows import ROWS, Row
from benchmarks.timing import ALLOWED_ERROR, ATOL, RTOL, Timing

# Seconds in each row for one full run of the contending peers, and of our torch engine.
PEER_BUDGET, TORCH_BUDGET = 150.0, 30.0
TORCH_PREVIEW = 0.05

HEADER = """\
| Row | Ours | Fastest peer | Its setting | Lead | Ours, torch engine |
| --- | --- | --- | --- | --- | --- |"""
METHOD = f"""\
Each time is the median of warm runs of the whole call, in complex128 at rtol {RTOL:g} and
atol {ATOL:g}. In parentheses are the largest error against the reference and the number of runs.
The lead is the time of the fastest peer setting within {ALLOWED_ERROR:g}, divided by ours."""


def main() -> None:
    rows = {row.name: row for row in ROWS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(rows)}; by default all")
    parser.add_argument("--device", default="cpu", help="for us and dynamiqs; QuTiP uses the CPU")
    parser.add_argument("--patient", action="store_true", help="skip no run for being slow")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in rows]:
        parser.error(f"no row is named {', '.join(unknown)}; choose from {', '.join(rows)}")

    lines, notes = [HEADER], []
    for name in options.rows or rows:
        print(name, file=sys.stderr)
        line, remarks = compare(rows[name], options.device, options.patient)
        print(line, file=sys.stderr)
        lines.append(line)
        notes += [f"- {name}: {remark}" for remark in remarks]
    print(*filter(None, ["\n".join(lines), METHOD, "\n".join(notes)]), "```text", sep="\n\n")
    tq.versioninfo()
    peers = ", ".join(f"{name} {version(name)}" for name in ("qutip", "dynamiqs", "jax"))
    print(f"\nRun on {options.device} beside {peers}\n```")


def compare(row: Row, device: str, patient: bool) -> tuple[str, list[str]]:
    """One line of the table, and the remarks that must go with it."""
    expected = reference.load(row.name)
    ours = timing.measure(row.ours("auto", device), expected, warm=False)
    torch_cell = torch_engine_cell(row, device, expected, np.inf if patient else TORCH_BUDGET)
    peer, left_out = timing.fastest(
        row.peers(device), expected, row.preview, np.inf if patient else PEER_BUDGET
    )
    remarks = []
    if not ours.accurate:
        remarks.append(f"our answer is not within {ALLOWED_ERROR:g}, so the row does not count.")
    if not peer.accurate:
        remarks.append(f"no timed peer setting is within {ALLOWED_ERROR:g}; the fastest is shown.")
    if left_out:
        remarks.append(f"estimated to be slower, and not run in full: {', '.join(left_out)}.")
    lead = f"{peer.seconds / ours.seconds:.1f}" if ours.accurate else "none"
    cells = row.name, cell(ours), cell(peer), peer.name, lead, torch_cell
    return f"| {' | '.join(cells)} |", remarks


def torch_engine_cell(row: Row, device: str, expected: np.ndarray, budget: float) -> str:
    setting = row.ours("torch", device)
    fraction = min(row.preview, TORCH_PREVIEW)
    timing.run(setting, fraction / 10)  # Keeps first-call imports out of the estimate.
    seconds = timing.estimate(setting, fraction)
    if seconds > budget:
        return f"about {duration(seconds)} (estimated from the first {fraction:.0%})"
    return cell(timing.measure(setting, expected, warm=True))


def cell(result: Timing) -> str:
    return f"{duration(result.seconds)} ({result.error:.1e}, {result.runs}×)"


def duration(seconds: float) -> str:
    value, unit = (1000 * seconds, "ms") if seconds < 1 else (seconds, "s")
    return f"{float(f'{value:.3g}'):g} {unit}"


if __name__ == "__main__":
    main()
