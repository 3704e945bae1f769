"""Time the native engine's way back, in forward solves. Prints a Markdown table."""

import statistics
from time import perf_counter

import torch

import torchquantum_open as tq
from benchmarks.models import PROBLEMS, Problem
from benchmarks.with_ours import library

NAMES = ("kerr", "ising6", "optomech", "kerr-gradient", "bell-gradient")
RUNS = 3


def seconds(problem: Problem, tracked: bool, all_times: bool) -> tuple[float, float]:
    """For the solve and for `backward`. Without parameters of its own, every rate is trained."""
    given = 1.0 if problem.parameters is None else problem.parameters
    parameters = torch.tensor(given, dtype=torch.float64, requires_grad=tracked)
    if problem.parameters is None:
        model = problem.build(library("cpu"))
        c_ops = [parameters * c for c in model.c_ops]
    else:
        model = problem.build(library("cpu"), parameters)
        c_ops = model.c_ops
    arguments = model.list_form(), model.psi0, problem.times(), c_ops
    start = perf_counter()
    values = tq.mesolve(*arguments, e_ops=model.observable, progress_bar=False).expect[0]
    middle = perf_counter()
    if tracked:
        (values.sum() if all_times else values[-1]).backward()
    return middle - start, perf_counter() - middle


def main() -> None:
    seconds(PROBLEMS["jc"], tracked=True, all_times=False)
    print("| Row | Loss on the last time | Loss on every time |\n| --- | --- | --- |")
    for name in NAMES:
        problem = PROBLEMS[name]
        cells = [name]
        for all_times in (False, True)[: 1 + (problem.outputs > 2)]:
            ratios = [
                seconds(problem, True, all_times)[1] / seconds(problem, False, all_times)[0]
                for _ in range(RUNS)
            ]
            count = f" ({problem.outputs:,} times)" if all_times else ""
            cells.append(f"{statistics.median(ratios):.1f}{count}")
        print(f"| {' | '.join([*cells, ''][:3])} |")


if __name__ == "__main__":
    main()
