"""Time this library beside its peers. The Markdown table goes to stdout, progress to stderr."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version

import numpy as np
import torch

import torchquantum_open as tq
from benchmarks import memory, reference, timing
from benchmarks.models import PEER_STEP, PROBLEMS
from benchmarks.rows import ROWS, Row
from benchmarks.timing import ALLOWED_ERROR, ATOL, RTOL, Timing

# Seconds in each row for one full run of our torch engine.
TORCH_BUDGET = 30.0

HEADER = """\
| Row | Ours | Fastest peer | Its setting | Lead | Ours, torch engine |
| --- | --- | --- | --- | --- | --- |"""
METHOD = f"""\
Each time is the median of warm runs of the whole call, in complex128 at rtol {RTOL:g} and
atol {ATOL:g}. In parentheses are the largest error against the reference and the number of runs.
The lead is the time of the fastest peer setting within {ALLOWED_ERROR:g}, divided by ours.
For a mean over trajectories, σ is its sampling error and {reference.ALLOWED_SAMPLING_ERRORS:g}σ
is allowed. In sme the peers step by {PEER_STEP:g}, and we by our default."""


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
    target, shares = reference.target(row.name), PROBLEMS[row.name].ntraj if row.per_core else 1

    def cell(result: Timing) -> str:
        return f"{duration(result.seconds / shares)} ({target.show(result.error)}, {result.runs}×)"

    def on_torch_engine() -> str:
        setting, fraction = row.ours("torch", device), min(row.preview, row.torch_preview)
        timing.run(setting, fraction / 10)  # Keeps first-call imports out of the estimate.
        seconds = timing.estimate(setting, fraction)
        if patient or seconds <= TORCH_BUDGET:
            return cell(timing.measure(setting, target, warm=True))
        return f"about {duration(seconds / shares)} (estimated from the first {fraction:.0%})"

    with threads(1 if row.per_core else torch.get_num_threads()):
        ours = timing.measure(row.ours("auto", device), target, warm=False)
        torch_cell = "no engine is used" if row.torch_preview is None else on_torch_engine()
    budget = np.inf if patient else row.budget
    peer, left_out = timing.fastest(row.peers(device), target, row.preview, budget)
    lead = f"{peer.seconds / ours.seconds:.1f}" if ours.accurate else "none"
    cells = row.name, cell(ours), cell(peer), peer.name, lead, torch_cell
    remarks = caveats(ours, peer, left_out, target.show(target.allowed))
    return f"| {' | '.join(cells)} |", remarks + description(row, device)


def caveats(ours: Timing, peer: Timing, left_out: list[str], allowed: str) -> list[str]:
    remarks = []
    if not ours.accurate:
        remarks.append(f"our answer is not within {allowed}, so the row does not count.")
    if not peer.accurate:
        remarks.append(f"no timed peer setting is within {allowed}; the fastest is shown.")
    if left_out:
        names = ", ".join(left_out)
        remarks.append(f"not run in full, as estimated to be slower or over the budget: {names}.")
    return remarks


def description(row: Row, device: str) -> list[str]:
    remarks = [row.remark] if row.remark else []
    if row.per_core:
        ntraj = PROBLEMS[row.name].ntraj
        remarks.append(f"times are per trajectory, from calls for {ntraj} on one core.")
        if peak := memory.peak_megabytes(row.name, device):
            remarks.append(f"our whole process, on all threads, peaks at {peak} MB of host memory.")
    return remarks


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def duration(seconds: float) -> str:
    value, unit = (1000 * seconds, "ms") if seconds < 1 else (seconds, "s")
    return f"{float(f'{value:.3g}'):g} {unit}"


if __name__ == "__main__":
    main()
