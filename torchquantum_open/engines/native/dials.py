"""Watches conditions on one step: sample its polynomial, look closer at turns, and bisect."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.native.generator import Generator
from torchquantum_open.engines.native.jit import subroutine
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.layout import Layout
from torchquantum_open.engines.native.pairs import of_member
from torchquantum_open.engines.native.taylor import evaluate
from torchquantum_open.engines.native.workspace import MAX_ORDER, SPARE, Workspace
from torchquantum_open.engines.watch import EARLY_SAMPLES, Bearings, Gauge

_FEWEST_SAMPLES, _BISECTIONS, _TURN_BISECTIONS = 16, 50, 16
# A slope is a difference over this share of the spacing of the samples.
_NUDGE = 1e-5


class Dials(NamedTuple):
    """Reading j is Σ values[k] · conj(y[bras[k]]) · y[kets[k]] over the k that j owns.

    If it is not `quadratic` there are no bras, and `kets` are offsets in the real vector. One
    reading more than there are conditions is the state's weight, by which the others are divided.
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
    reading = abs(dials.readings[j]) if dials.moduli[j] else dials.readings[j].real
    if len(dials.readings) > len(signs.found):
        reading /= dials.readings[len(signs.found)].real
    return reading - signs.levels[j]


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


@subroutine
def _note_signs(
    dials: Dials,
    signs: Signs,
    generator: Generator,
    work: Workspace,
    order: int,
    before: float,
    s: float,
    time: float,
    span: float,
) -> None:
    """Take up the readings, which are those at s, and locate what has crossed since `before`."""
    for j in range(len(signs.found)):
        value, side = _value(dials, signs, j), signs.sides[j]
        signs.bands[j] = max(signs.bands[j], signs.widenings[j] * abs(value))
        if abs(value) <= signs.bands[j] or value * side > 0 or signs.found[j] < np.inf:
            continue
        signs.sides[j] = np.sign(value)
        if side == 0 or signs.directions[j] == side:
            continue
        low, high = before, s
        for _ in range(_BISECTIONS if before < s else 0):
            middle = 0.5 * (low + high)
            _read(dials, generator, work, order, middle)
            low, high = (middle, high) if _value(dials, signs, j) * side > 0 else (low, middle)
        signs.found[j] = time + high * span
        _read(dials, generator, work, order, s)


@subroutine
def is_done(signs: Signs, time: float) -> bool:
    """Whether the search has passed the first crossing, and those simultaneous with it."""
    for j in range(len(signs.found)):  # noqa: SIM110 (Numba has no generator expressions)
        if signs.found[j] + signs.margin <= time:
            return True
    return False


@subroutine
def scan(
    dials: Dials,
    signs: Signs,
    generator: Generator,
    work: Workspace,
    order: int,
    time: float,
    span: float,
    last: float,
    is_first: bool,
) -> None:
    """Watch the step from `time`, whose series has s = 1 after `span`, up to s = `last`."""
    if not dials.quadratic:
        _read_terms(dials, work, order)
    count = max(_FEWEST_SAMPLES, order)
    spacing, before = last / count, 0.0
    sample = -len(EARLY_SAMPLES) if is_first else 0
    _trend(dials, signs, generator, work, order, before, spacing)
    for j in range(len(signs.found)):
        dials.trends[0, j] = dials.trends[1, j]
    while sample < count and not is_done(signs, time + before * span):
        place = sample + 1 if sample >= 0 else EARLY_SAMPLES[len(EARLY_SAMPLES) + sample]
        s = _next_sample(dials, signs, generator, work, order, before, spacing * place, spacing)
        sample += s == spacing * place
        _note_signs(dials, signs, generator, work, order, before, s, time, span)
        before = s


@subroutine
def glance(dials: Dials, signs: Signs, generator: Generator, work: Workspace, time: float) -> None:
    """Watch row 0 alone, after a jump at `time`. A crossing is set just after that."""
    order = np.int64(0)
    if not dials.quadratic:
        _read_terms(dials, work, order)
    _read(dials, generator, work, order, 0.0)
    _note_signs(dials, signs, generator, work, order, 0.0, 0.0, time + 0.05 * signs.margin, 0.0)


def make_signs(
    gauges: Sequence[Gauge], bearings: Bearings, member: tuple[int, ...], found: np.ndarray
) -> Signs:
    """For one member. `found` is where its times go."""
    sides, offsets, bands, widenings = (
        np.moveaxis(array, 0, -1)[member].astype(np.float64)
        for array in (bearings.sides, bearings.offsets, bearings.bands, bearings.widenings)
    )
    levels, found[:] = offsets + [of_member(gauge.level, member, 0) for gauge in gauges], np.inf
    return Signs(levels, sides, bands, widenings, bearings.directions, bearings.margin, found)


def make_dials(gauges: Sequence[Gauge], member: tuple[int, ...], layout: Layout) -> Dials:
    owners = np.repeat(np.arange(len(gauges)), [gauge.matrix.pattern.nnz for gauge in gauges])
    rows = np.concatenate([gauge.matrix.pattern.rows for gauge in gauges])
    columns = np.concatenate([gauge.matrix.pattern.cols for gauge in gauges])
    values = np.concatenate([of_member(host_array(g.matrix.values), member, 1) for g in gauges])
    if gauges[0].quadratic:
        bras, kets = (layout.subspace.positions[side].astype(np.int64) for side in (rows, columns))
        inside = (bras >= 0) & (kets >= 0)
        owners, bras, kets, values = owners[inside], bras[inside], kets[inside], values[inside]
    else:
        (owners, kets, values), bras = layout.functionals(owners, columns, values), rows[:0]
    return Dials(
        gauges[0].quadratic,
        owners,
        bras,
        kets,
        values.astype(np.complex128),
        np.array([gauge.modulus for gauge in gauges]),
        np.empty((MAX_ORDER + 1, len(gauges)), np.complex128),
        np.empty(len(gauges), np.complex128),
        np.empty((3, len(gauges))),
    )
