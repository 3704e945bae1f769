"""Time this library beside its peers, and save the figures for `python -m benchmarks.report`.

The Markdown table of the rows run goes to stdout, progress to stderr.
"""

import argparse
import io
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.metadata import version
from pathlib import Path
from time import perf_counter

import torch

import torchquantum_open as tq
from benchmarks import memory, reference, report, timing, with_ours
from benchmarks.models import PROBLEMS
from benchmarks.report import Record, duration
from benchmarks.rows import ROWS, Row
from benchmarks.timing import Timing

# Our torch engine runs in full if that is estimated to take no more than these seconds.
TORCH_BUDGET = 5.0


def main() -> None:
    rows = {row.name: row for row in ROWS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(rows)}; by default all")
    parser.add_argument("--device", default="cpu", help="for us and dynamiqs; QuTiP uses the CPU")
    parser.add_argument("--patient", action="store_true", help="skip no run for being slow")
    parser.add_argument("--results", type=Path, default=report.RESULTS, help="the file to update")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in rows]:
        parser.error(f"no row is named {', '.join(unknown)}; choose from {', '.join(rows)}")

    records = {}
    for name in options.rows or rows:
        print(name, file=sys.stderr)
        start = perf_counter()
        records[name] = compare(rows[name], options.device, options.patient)
        report.save(options.results, name, records[name])
        line = report.line(name, records[name])
        print(line, f"  this row took {perf_counter() - start:.0f} s", sep="\n", file=sys.stderr)
    print(report.markdown(records))


def compare(row: Row, device: str, patient: bool) -> Record:
    target, shares = reference.target(row.name), PROBLEMS[row.name].ntraj if row.per_core else 1

    def cell(result: Timing) -> str:
        return f"{duration(result.seconds / shares)} ({target.show(result.error)}, {result.runs}×)"

    def on_torch_engine() -> str:
        setting = row.ours("torch", device)
        seconds, fraction = timing.extrapolate(setting)
        if patient or seconds <= TORCH_BUDGET:
            return cell(timing.measure(setting, target, warm=True, to_beat=0))
        return f"about {duration(seconds / shares)} (from the first {fraction:.1%})"

    setting = row.ours("auto", device)
    with_ours.last_stats.clear()
    with threads(1 if row.per_core else torch.get_num_threads()):
        ours = timing.measure(setting, target, warm=False)
        method = with_ours.last_stats.get("method") or ""
        torch_cell = on_torch_engine() if row.uses_engine else "no engine is used"
    footprint = memory.in_fresh_process(setting)
    budget = math.inf if patient else row.budget
    peer, left_out = timing.fastest(row.peers(device), target, row.preview, budget)
    return Record(
        ours=cell(ours),
        our_seconds=ours.seconds / shares,
        accurate=ours.accurate,
        method=method,
        peak_megabytes=footprint.peak,
        baseline_megabytes=footprint.baseline,
        peer=cell(peer),
        peer_seconds=peer.seconds / shares,
        peer_setting=peer.name,
        torch_engine=torch_cell,
        remarks=caveats(ours, peer, left_out, target.show(target.allowed)) + description(row),
        machine=machine(device),
    )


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


def description(row: Row) -> list[str]:
    remarks = [row.remark] if row.remark else []
    if row.per_core:
        ntraj = PROBLEMS[row.name].ntraj
        remarks.append(
            f"times are per trajectory, from calls for {ntraj} on one core; memory is on all cores."
        )
    return remarks


def machine(device: str) -> str:
    with redirect_stdout(io.StringIO()) as versions:
        tq.versioninfo()
    peers = ", ".join(f"{name} {version(name)}" for name in ("qutip", "dynamiqs", "jax"))
    return f"{versions.getvalue()}\nRun on {device} beside {peers}"


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


if __name__ == "__main__":
    main()
