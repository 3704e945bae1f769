"""Time `dsf_mesolve` against our own `mesolve`, on the driven Jaynes-Cummings model.

Prints a Markdown table. An error is the largest in the photon number, over that number's peak.
"""

import statistics
import warnings
from collections.abc import Callable
from time import perf_counter

import numpy as np

from examples.shifted_jaynes_cummings import FULL_CUTOFF, TIMES, full, shifted

CUTOFFS = (13, 18, 25)
RUNS = 3


def timed(solve: Callable, cutoff: int, times: np.ndarray, runs: int) -> tuple[float, np.ndarray]:
    """The median seconds, and the photon number."""
    seconds = []
    for _ in range(runs):
        start = perf_counter()
        photons = solve(cutoff, times, progress_bar=False).expect[0].numpy()
        seconds.append(perf_counter() - start)
    return statistics.median(seconds), photons


def main(times: np.ndarray = TIMES, full_cutoff: int = FULL_CUTOFF) -> None:
    # Loads the kernels of both solvers.
    shifted(CUTOFFS[0], np.array([0, 0.1]), progress_bar=False)
    baseline, exact = timed(full, full_cutoff, times, runs=1)
    print("| Solver | Cutoff | Seconds | Speed-up | Error |\n| --- | --- | --- | --- | --- |")
    print(f"| mesolve | {full_cutoff} | {baseline:.3g} | 1 | |")
    for cutoff in CUTOFFS:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the cutoff")
            seconds, photons = timed(shifted, cutoff, times, RUNS)
        error = abs(photons - exact).max() / exact.max()
        print(
            f"| dsf_mesolve | {cutoff} | {seconds:.3g} | {baseline / seconds:.1f} | {error:.1e} |"
        )


if __name__ == "__main__":
    main()
