"""Time and peak memory of long Ising chains, and of base cases made ten times larger."""

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks import memory, models, with_ours
from benchmarks.models import PROBLEMS, Model, Problem
from benchmarks.report import duration, megabytes, table_line


def detuned_kerr(q: Any, detunings: int) -> Model:
    model = models.kerr(q)
    return replace(model, sweep=(model.observable, np.linspace(-1, 1, detunings)))


def chain(spins: int, until: float) -> Problem:
    return Problem(partial(models.ising, spins=spins), until, 100)


def chains() -> dict[str, Problem]:
    return {"10 spins to t = 10": chain(10, 10.0), "12 spins to t = 0.1": chain(12, 0.1)}


def tenfold() -> dict[str, tuple[Problem, Problem]]:
    """For each way to grow, the base case and the larger one."""
    base, jumps = chain(7, 10.0), replace(PROBLEMS["mc"], ntraj=500)
    often = replace(base, outputs=10_000)
    batches = [
        replace(PROBLEMS["kerr"], build=partial(detuned_kerr, detunings=n)) for n in (20, 200)
    ]
    return {
        "Duration: 7 spins to t = 10": (base, replace(base, duration=100.0)),
        "Output times: 7 spins, 10,000": (often, replace(often, outputs=100_000)),
        "Trajectories: mc, 500": (jumps, replace(jumps, ntraj=5000)),
        "Batch: kerr, 20 detunings": tuple(batches),
    }


def footprint(problem: Problem) -> memory.Footprint:
    solver = with_ours.trajectories if problem.ntraj else with_ours.mesolve
    # This case loads the kernels, in less memory than any that is measured.
    warm_up = PROBLEMS["mc" if problem.ntraj else "kerr"]
    return memory.in_fresh_process(solver(problem, "auto", "cpu"), solver(warm_up, "auto", "cpu"))


def main() -> None:
    parts = ("tenfold", "chains")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--only", choices=parts, help="by default both")
    only = parser.parse_args().only

    if only != "chains":
        print(table_line("Base case", "Time", "Tenfold", "Ratio", "Peak memory", "Tenfold"))
        print(table_line(*["---"] * 6))
        for name, problems in tenfold().items():
            base, last = map(footprint, problems)
            times = duration(base.seconds), duration(last.seconds)
            ratio, peaks = f"{last.seconds / base.seconds:.1f}", (base.peak, last.peak)
            print(table_line(name, *times, ratio, *map(megabytes, peaks)), flush=True)
        print()
    if only != "tenfold":
        print(table_line("Ising chain", "Time", "Peak memory"), table_line(*["---"] * 3), sep="\n")
        for name, problem in chains().items():
            last = footprint(problem)
            print(table_line(name, duration(last.seconds), megabytes(last.peak)), flush=True)
        print()
    print(f"Each is one call in a fresh process, whose imports take {megabytes(last.baseline)}.")


if __name__ == "__main__":
    main()
