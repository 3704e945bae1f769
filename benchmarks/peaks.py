"""What one core of this machine can do: its rate of arithmetic, and of loads from each cache."""

from collections.abc import Callable
from time import perf_counter

import numba
import numpy as np

from torchquantum_open.engines.native.lanes import WIDTH, aligned_zeros, load, splat, total

REPEATS = 5


def _multiply_adds(chains: int) -> Callable[[np.ndarray, int], float]:
    """A loop over 3 or 6 independent sums. Which fills the pipeline depends on the registers."""

    @numba.njit
    def loop(start: np.ndarray, rounds: int) -> float:
        x = splat(start[0])
        a, b, c = load(start, 1), load(start, 2), load(start, 3)
        d, e, f = load(start, 4), load(start, 5), load(start, 6)
        for _ in range(rounds):
            a, b, c = a * x + x, b * x + x, c * x + x
            if chains == 6:
                d, e, f = d * x + x, e * x + x, f * x + x
        return total(a + b + c + d + e + f)

    return loop


@numba.njit
def _sum(array: np.ndarray, rounds: int) -> float:
    a = b = c = splat(0.0)
    for _ in range(rounds):
        for i in range(0, len(array), 3 * WIDTH):
            a += load(array, i)
            b += load(array, i + WIDTH)
            c += load(array, i + 2 * WIDTH)
    return total(a + b + c)


def _least_seconds(
    loop: Callable[[np.ndarray, int], float], array: np.ndarray, rounds: int
) -> float:
    samples = []
    for _ in range(1 + REPEATS):
        start = perf_counter()
        loop(array, rounds)
        samples.append(perf_counter() - start)
    return min(samples)


def flops_per_second() -> float:
    """In double precision, a multiply-add counting as two."""
    start, rounds = np.linspace(0.5, 1, 2 * WIDTH), 5_000_000
    return max(
        2 * WIDTH * chains * rounds / _least_seconds(_multiply_adds(chains), start, rounds)
        for chains in (3, 6)
    )


def bytes_per_second(working_set: int) -> float:
    """Of aligned loads that pass again and again over this many bytes."""
    array = aligned_zeros(3 * WIDTH * max(1, working_set // (3 * WIDTH * 8)))
    array[:] = 1  # Pages that were never written would all be the same one.
    rounds = max(1, 10**9 // array.nbytes)
    return rounds * array.nbytes / _least_seconds(_sum, array, rounds)
