"""The Taylor series of a constant operator's exponential, for many short steps on one thread.

It ends by the rule of `taylor.py`, but makes one pass for each term. A term is compared with the
tolerance only up to the first entry that exceeds it, beginning where the term before did.

The series is that of exp(s·(X − μ)), where μ is the mean of X in the state: exp(sμ) only scales
and turns the state, and would need many terms to do it.
"""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.contract import MIN_SHARE
from torchquantum_open.engines.native.jit import inlined, subroutine
from torchquantum_open.engines.native.lanes import WIDTH, largest, load, raise_peak, splat, store
from torchquantum_open.engines.native.taylor import accurate_fraction
from torchquantum_open.engines.native.trajectories.algebra import (
    act_shifted,
    add_multiple,
    complex_overlap,
)
from torchquantum_open.engines.native.trajectories.model import Bank, Model
from torchquantum_open.engines.native.workspace import MAX_ORDER, Workspace, row


class Accuracy(NamedTuple):
    atol: float
    rtol: float
    share: float  # of these, for s = 1
    least_mean: float  # a smaller μ is left in the series


class Series(NamedTuple):
    """The solution at s is exp(s · mean) Σₙ sⁿ · row n."""

    order: int
    mean: complex


@inlined
def _find_excess(
    vectors: np.ndarray, term: int, size: int, start: int, atol: float, rtol: float
) -> int:
    """Where, going round from `start`, the row `term` first exceeds its tolerance; or −1."""
    for j in range(start, start + size, WIDTH):
        i = j if j < size else j - size
        allowed = splat(atol) + splat(rtol) * raise_peak(splat(0.0), load(vectors, WIDTH + i))
        if largest(raise_peak(splat(0.0), load(vectors, term + i)) - allowed) > 0:
            return i
    return -1


@subroutine
def _error(vectors: np.ndarray, term: int, size: int, accuracy: Accuracy) -> float:
    """The largest entry of the row `term`, in tolerances."""
    peak = splat(0.0)
    for i in range(0, size, WIDTH):
        magnitude = raise_peak(splat(0.0), load(vectors, WIDTH + i))
        allowed = splat(accuracy.atol) + splat(accuracy.rtol) * magnitude
        peak = raise_peak(peak, load(vectors, term + i) / allowed)
    return largest(peak)


@inlined
def exponential(
    model: Model,
    bank: Bank,
    values: np.ndarray,
    index: int,
    work: Workspace,
    amount: float,
    accuracy: Accuracy,
) -> tuple[Series, float]:
    """The series of X = amount · operator `index` on the state, and the largest accurate s."""
    vectors, size, state = work.vectors, model.size, np.int64(WIDTH)
    share, mean, excess = max(accuracy.share, MIN_SHARE), 0j, np.int64(0)
    atol, rtol = share * accuracy.atol, share * accuracy.rtol
    for n in range(1, MAX_ORDER + 1):
        term, part = row(work, n), 1 / n
        shift = complex(part * mean.real, part * mean.imag)
        act_shifted(bank, values, index, work, term - work.stride, term, part * amount, shift)
        if n == 1:
            found = complex_overlap(model, vectors, state, term)
            if abs(found.real) + abs(found.imag) > accuracy.least_mean:
                mean = found
                add_multiple(vectors, model.plane, size, term, term, -mean, state)
        excess = _find_excess(vectors, term, size, excess, atol, rtol)
        if excess < 0 or work.team.cancelled[0]:
            return Series(n, mean), 1.0
    error = _error(vectors, row(work, MAX_ORDER), size, accuracy)
    return Series(MAX_ORDER, mean), accurate_fraction(error, MAX_ORDER, accuracy.share)


@subroutine
def sum_terms(vectors: np.ndarray, stride: int, order: int, s: float, size: int, out: int) -> None:
    """out = Σₙ sⁿ · row n. Four terms go in each pass, so that no sum waits long for another."""
    at_s, left_over = splat(s), order % 4
    # The first pass takes the highest row and those left over; a weight of 0 drops the others.
    first = WIDTH + (order - left_over) * stride
    b, c, d = min(left_over, 1) * stride, min(left_over, 2) * stride, left_over * stride
    of_b, of_c, of_d = s * (left_over > 0), s * (left_over > 1), s * (left_over > 2)
    for i in range(first, first + size, WIDTH):
        summed = load(vectors, i + c) + splat(of_d) * load(vectors, i + d)
        summed = load(vectors, i + b) + splat(of_c) * summed
        store(vectors, out + i - first, load(vectors, i) + splat(of_b) * summed)
    while first > WIDTH:
        first -= 4 * stride
        for i in range(0, size, WIDTH):
            summed = load(vectors, out + i)
            for k in range(3, -1, -1):
                summed = summed * at_s + load(vectors, first + k * stride + i)
            store(vectors, out + i, summed)
