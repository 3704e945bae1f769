"""Dense propagators of a constant generator, whose cost hardly grows with stiffness or duration.

A ladder holds exp(2ʲδG) − 1 for j = 0, 1, ..., each rung from the square of the one below. Leaving
out the 1 keeps slow rates from being rounded away beside it. The state moves in whole multiples of
δ, by their binary digits, and a short series covers what is left to each output time.
"""

import math
from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.generator import Generator, apply
from torchquantum_open.engines.native.jit import allocating_kernel, kernel, subroutine
from torchquantum_open.engines.native.lanes import (
    WIDTH,
    flushed,
    largest,
    load,
    raise_peak,
    splat,
    store,
)
from torchquantum_open.engines.native.reports import (
    EVALUATIONS,
    OUTPUTS,
    STEPS,
    TIME,
    Outputs,
    report,
)
from torchquantum_open.engines.native.solve import Solve
from torchquantum_open.engines.native.workspace import (
    SPARE,
    Control,
    Workspace,
    accept,
    combine,
    copy,
    row,
    second_plane,
)

# The series for δ‖G‖ = 1 reaches rounding with this many terms.
SERIES_TERMS = 18
# In a ladder of quantum channels, 1 + |entry| stays below this.
_CHANNEL_ENTRY = 3.5


class Ladder(NamedTuple):
    unit: float  # δ
    rungs: np.ndarray  # (rung, column · row): each is transposed and flat


@subroutine
def _change(generator: Generator, work: Workspace, span: float) -> int:
    """Put (exp(span·G) − 1) · row 0 in the spare row; return the number of products."""
    vectors, size, spare = work.vectors, generator.size, row(work, SPARE)
    at, bound, n = np.int64(WIDTH), 1.0, 0
    for i in range(spare, spare + size, WIDTH):
        store(vectors, i, splat(0.0))
    while bound * abs(span) * generator.norms[0] > 1e-17 * (n + 1):
        n += 1
        out, second = row(work, 1 + n % 2), second_plane(generator, work, at)
        apply(generator, work.team, 0, vectors, work.matrices, at, second, out, span / n)
        combine(vectors, 1.0, spare, 1.0, out, size)
        at, bound = out, bound * abs(span) * generator.norms[0] / n
    return n


@kernel
def _lowest_rung(generator: Generator, work: Workspace, unit: float, rung: np.ndarray) -> None:
    size = generator.size
    for column in range(size):
        for i in range(size):
            work.vectors[WIDTH + i] = i == column
        _change(generator, work, unit)
        copy(work.team, work.vectors, row(work, SPARE), rung, column * size, size)


@kernel
def _flush(rung: np.ndarray) -> float:
    """Drop tiny entries, whose products would turn denormal, and return the largest."""
    peak = splat(0.0)
    for i in range(0, len(rung), WIDTH):
        store(rung, i, flushed(load(rung, i), splat(1e-100)))
        peak = raise_peak(peak, load(rung, i))
    return largest(peak)


@allocating_kernel
def _next_rung(lower: np.ndarray, upper: np.ndarray, size: int) -> None:
    """upper = (1 + lower)² − 1"""
    np.dot(lower.reshape(size, size), lower.reshape(size, size), upper.reshape(size, size))
    for i in range(0, len(lower), WIDTH):
        store(upper, i, load(upper, i) + splat(2.0) * load(lower, i))


def climb(solve: Solve, unit: float, height: int, amplification: float) -> Ladder:
    """The ladder with `height` rungs.

    It has fewer if the solve is cancelled, and none if the rounding of its rungs would be magnified
    by more than `amplification`.
    """
    size, edges = solve.generator.size, solve.pieces.edges
    # Rungs above the ladder show what repeating its top does. Those not made take no memory.
    rungs = np.empty((max(height, math.frexp((edges[-1] - edges[0]) / unit)[1]), size * size))
    _lowest_rung(solve.generator, solve.work, unit, rungs[0])
    allowed = max(math.sqrt(amplification), _CHANNEL_ENTRY**2)
    for j in range(1, len(rungs)):
        bound = 1 + _flush(rungs[j - 1])
        if solve.work.team.cancelled[0] or (j >= height and bound < _CHANNEL_ENTRY):
            return Ladder(unit, rungs[: min(j, height)])
        _next_rung(rungs[j - 1], rungs[j], size)
        if bound * bound > allowed and _loss(rungs[j - 1], rungs[j], size) > allowed:
            return Ladder(unit, rungs[:0])
    return Ladder(unit, rungs[:height])


def _loss(lower: np.ndarray, upper: np.ndarray, size: int) -> float:
    """By how much the products in a squaring exceed their sums.

    Far from normal, exp(tG) swells before it shrinks, and its square is a small difference of large
    products. The later squarings magnify the error of that difference as much again.
    """
    with np.errstate(all="ignore"):
        before, after = (np.abs(rung.reshape(size, size) + np.eye(size)) for rung in (lower, upper))
        return min(before.max() ** 2, (before @ before).max()) / max(after.max(), 1)


@subroutine
def _take_rung(work: Workspace, rung: np.ndarray, size: int) -> None:
    vectors, spare = work.vectors, row(work, SPARE)
    for i in range(spare, spare + size, WIDTH):
        store(vectors, i, splat(0.0))
    for column in range(0, size, 2):
        a, b = splat(vectors[WIDTH + column]), splat(vectors[WIDTH + column + 1])
        for i in range(0, size, WIDTH):
            at = column * size + i
            summed = load(vectors, spare + i) + a * load(rung, at) + b * load(rung, at + size)
            store(vectors, spare + i, summed)
    combine(vectors, 1.0, spare, 1.0, np.int64(WIDTH), size)


@kernel
def _advance(
    generator: Generator,
    ladder: Ladder,
    control: Control,
    work: Workspace,
    state: np.ndarray,
    clock: np.ndarray,
    max_steps: float,
    outputs: Outputs,
) -> None:
    size, team, spare = generator.size, work.team, row(work, SPARE)
    start, reached = clock[TIME], 0
    copy(team, state, np.int64(0), work.vectors, np.int64(WIDTH), size)
    for index in range(int(clock[OUTPUTS]), len(outputs.times)):
        elapsed = outputs.times[index] - start
        wanted = math.floor(elapsed / ladder.unit + 0.5)
        for j in range(len(ladder.rungs) - 1, -1, -1):
            while wanted - reached >= 1 << j:
                if clock[STEPS] >= max_steps or team.cancelled[0]:
                    return
                _take_rung(work, ladder.rungs[j], size)
                if not accept(work, spare, size, control):
                    return
                reached += 1 << j
                clock[STEPS] += 1
        clock[EVALUATIONS] += _change(generator, work, elapsed - reached * ladder.unit)
        combine(work.vectors, 1.0, spare, 1.0, np.int64(WIDTH), size)
        report(outputs, index, work, spare, size)
        copy(team, work.vectors, spare, state, np.int64(0), size)
        clock[TIME], clock[OUTPUTS] = outputs.times[index], index + 1


def advance(solve: Solve, ladder: Ladder, max_steps: float, outputs: Outputs) -> None:
    """Carry the state to the last output, or to the last one that the ladder can reach."""
    arguments = (solve.work, solve.state, solve.clock, max_steps, outputs)
    if len(ladder.rungs):
        _advance(solve.generator, ladder, solve.control, *arguments)
