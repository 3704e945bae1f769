"""The step loop that watches conditions: sample each step's polynomial, then bisect."""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.forward import STATUS, STEPS, TIME, next_step
from torchquantum_open.engines.native.generator import Generator
from torchquantum_open.engines.native.jit import kernel, subroutine
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.taylor import (
    SPARE,
    Control,
    Pieces,
    Workspace,
    copy,
    evaluate,
    move,
)
from torchquantum_open.engines.watch import EARLY_SAMPLES

_FEWEST_SAMPLES, _BISECTIONS, _TURN_BISECTIONS = 16, 50, 16
# A slope is a difference over this share of the spacing of the samples.
_NUDGE = 1e-5


class Dials(NamedTuple):
    """Reading j is Σ values[k] · conj(y[bras[k]]) · y[kets[k]] over the k that j owns.

    If it is not `quadratic` there are no bras, and `kets` are offsets in the real vector.
    """

    quadratic: bool
    owners: np.ndarray
    bras: np.ndarray
    kets: np.ndarray
    values: np.ndarray
    moduli: np.ndarray
    series: np.ndarray  # scratch: the linear readings of each term
    readings: np.ndarray  # scratch
    trends: np.ndarray  # scratch: the slopes at two samples, and the values at the second


class Signs(NamedTuple):
    """One member's part of `Bearings`, and the times that are found."""

    levels: np.ndarray
    sides: np.ndarray
    bands: np.ndarray
    widenings: np.ndarray
    directions: np.ndarray
    margin: float
    found: np.ndarray


@subroutine
def _read_terms(dials: Dials, work: Workspace, order: int) -> None:
    for n in range(order + 1):
        for j in range(len(dials.readings)):
            dials.series[n, j] = 0
        for k in range(len(dials.owners)):
            entry = work.vectors[WIDTH + n * work.stride + dials.kets[k]]
            dials.series[n, dials.owners[k]] += dials.values[k] * entry


@subroutine
def _read(dials: Dials, generator: Generator, work: Workspace, order: int, s: float) -> None:
    """Fill the readings at s."""
    for j in range(len(dials.readings)):
        dials.readings[j] = 0
        for n in range(-1 if dials.quadratic else order, -1, -1):
            dials.readings[j] = dials.readings[j] * s + dials.series[n, j]
    if not dials.quadratic:
        return
    real, vectors = WIDTH + SPARE * work.stride, work.vectors
    imaginary = real + generator.plane
    evaluate(work, order, s, generator.size, real)
    for k in range(len(dials.owners)):
        bra = complex(vectors[real + dials.bras[k]], -vectors[imaginary + dials.bras[k]])
        ket = complex(vectors[real + dials.kets[k]], vectors[imaginary + dials.kets[k]])
        dials.readings[dials.owners[k]] += bra * dials.values[k] * ket


@subroutine
def _value(dials: Dials, signs: Signs, j: int) -> float:
    return (abs(dials.readings[j]) if dials.moduli[j] else dials.readings[j].real) - signs.levels[j]


@subroutine
def _trend(
    dials: Dials,
    signs: Signs,
    generator: Generator,
    work: Workspace,
    order: int,
    s: float,
    by: float,
) -> None:
    """Fill the values at s, and their changes over `by` at the slopes there."""
    _read(dials, generator, work, order, s - _NUDGE * by)
    for j in range(len(signs.found)):
        dials.trends[1, j] = -_value(dials, signs, j) / _NUDGE
    _read(dials, generator, work, order, s)
    for j in range(len(signs.found)):
        dials.trends[2, j] = _value(dials, signs, j)
        dials.trends[1, j] += dials.trends[2, j] / _NUDGE


@subroutine
def _next_sample(
    dials: Dials,
    signs: Signs,
    generator: Generator,
    work: Workspace,
    order: int,
    before: float,
    s: float,
    spacing: float,
) -> float:
    """s, or an earlier turning point at which a value has crossed, only to come back by s.

    The readings are left at that point, and the slopes of the one before are replaced by its own.
    """
    slopes = dials.trends
    _trend(dials, signs, generator, work, order, s, spacing)
    for j in range(len(signs.found)):
        side = signs.sides[j]
        turns = side * slopes[0, j] < 0 < side * slopes[1, j]
        if not turns or signs.found[j] < np.inf or side * slopes[2, j] > 2 * side * slopes[1, j]:
            continue
        low, high = before, s
        for _ in range(_TURN_BISECTIONS):
            middle = 0.5 * (low + high)
            _trend(dials, signs, generator, work, order, middle, spacing)
            low, high = (middle, high) if side * slopes[1, j] < 0 else (low, middle)
        if side * slopes[2, j] < -signs.bands[j]:
            s = middle
        _trend(dials, signs, generator, work, order, s, spacing)
    for j in range(len(signs.found)):
        slopes[0, j] = slopes[1, j]
    return s


@kernel
def watch(
    generator: Generator,
    pieces: Pieces,
    control: Control,
    work: Workspace,
    state: np.ndarray,
    clock: np.ndarray,
    stop: float,
    max_steps: float,
    dials: Dials,
    signs: Signs,
) -> None:
    """Step from the clock's time until just after the first crossing, or to `stop`."""
    copy(state, np.int64(0), work.vectors, np.int64(WIDTH), generator.size)
    while clock[TIME] < stop:
        time = clock[TIME]
        order, span, end = next_step(generator, pieces, control, work, clock, stop, max_steps)
        if control.cancelled[0] or clock[STATUS]:
            return
        if not dials.quadratic:
            _read_terms(dials, work, order)
        count = max(_FEWEST_SAMPLES, order)
        spacing, before = (end - time) / span / count, 0.0
        sample = 0 if clock[STEPS] else -len(EARLY_SAMPLES)
        _trend(dials, signs, generator, work, order, before, spacing)
        for j in range(len(signs.found)):
            dials.trends[0, j] = dials.trends[1, j]
        while sample < count:
            place = sample + 1 if sample >= 0 else EARLY_SAMPLES[len(EARLY_SAMPLES) + sample]
            s = _next_sample(dials, signs, generator, work, order, before, spacing * place, spacing)
            sample += s == spacing * place
            for j in range(len(signs.found)):
                value, side = _value(dials, signs, j), signs.sides[j]
                signs.bands[j] = max(signs.bands[j], signs.widenings[j] * abs(value))
                if abs(value) <= signs.bands[j] or value * side > 0 or signs.found[j] < np.inf:
                    continue
                signs.sides[j] = np.sign(value)
                if side == 0 or signs.directions[j] == side:
                    continue
                low, high = before, s
                for _ in range(_BISECTIONS):
                    middle = 0.5 * (low + high)
                    _read(dials, generator, work, order, middle)
                    low, high = (
                        (middle, high) if _value(dials, signs, j) * side > 0 else (low, middle)
                    )
                signs.found[j] = min(end, time + high * span)
                stop = min(stop, signs.found[j] + signs.margin)
                _read(dials, generator, work, order, s)
            before = s
            if time + s * span >= stop:
                return
        if not move(work, order, (end - time) / span, generator.size, control):
            return
        clock[TIME] = end
        clock[STEPS] += 1
