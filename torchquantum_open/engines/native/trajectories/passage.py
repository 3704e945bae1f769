"""A trajectory between its random events: Taylor steps, and the reports on the way."""

import math
from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.dials import Dials, Signs, scan
from torchquantum_open.engines.native.forward import begin_step, end_step
from torchquantum_open.engines.native.jit import inlined, subroutine
from torchquantum_open.engines.native.lanes import WIDTH, load, splat, store
from torchquantum_open.engines.native.reports import (
    OUT_OF_STEPS,
    OUTPUTS,
    OVERFLOW,
    STATUS,
    STEPS,
    TIME,
)
from torchquantum_open.engines.native.taylor import expand
from torchquantum_open.engines.native.trajectories.algebra import (
    adopt,
    complex_overlap,
    is_ket,
    overlap,
    product,
)
from torchquantum_open.engines.native.trajectories.model import Model
from torchquantum_open.engines.native.trajectories.series import (
    Accuracy,
    Series,
    exponential,
    sum_terms,
)
from torchquantum_open.engines.native.workspace import (
    INVERSE_TOLERANCE,
    SECOND_PLANE,
    SPARE,
    Control,
    Workspace,
    copy,
    row,
)

# A crossing is located until the weight is this near its threshold, relative to it.
_CROSSING_TOLERANCE, _CROSSING_ITERATIONS = 1e-13, 60
# Taking the drift's mean out of a series pays if it turns the state by this many radians.
_LEAST_TURN = 2.0
# The row for the end of a step, which is free once the series is known.
_END = INVERSE_TOLERANCE


class Reports(NamedTuple):
    """Where the trajectories of one call are written."""

    times: np.ndarray
    slots: np.ndarray  # for each time, which of `states` it has, or −1
    readings: np.ndarray  # (trajectory, observable, time), zero at first
    states: np.ndarray  # (trajectory, slot · size)


class Watch(NamedTuple):
    dials: Dials
    signs: Signs


class Voyage(NamedTuple):
    """All that a trajectory needs besides its random numbers."""

    model: Model
    control: Control
    max_steps: float
    work: Workspace
    factors: np.ndarray  # 1, and then scratch for `read_factors`
    reports: Reports
    clock: np.ndarray
    phase: np.ndarray  # one number: the angle by which a ket is ahead of row 0


@subroutine
def _keep(
    vectors: np.ndarray,
    state: int,
    plane: int,
    size: int,
    factor: complex,
    kept: np.ndarray,
    at: int,
) -> None:
    """Copy the row `state` times `factor`, which is real for a density matrix."""
    for i in range(0, plane, WIDTH):
        u, v = load(vectors, state + i), splat(0.0)
        if size > plane:
            v = load(vectors, state + plane + i)
            store(kept, at + plane + i, splat(factor.real) * v + splat(factor.imag) * u)
        store(kept, at + i, splat(factor.real) * u - splat(factor.imag) * v)


@inlined
def _report(voyage: Voyage, run: int, index: int, state: int, phase: float) -> None:
    """Write the row `state`, at weight 1, and its observables as those at time `index`."""
    model, work, reports = voyage.model, voyage.work, voyage.reports
    vectors, plane, image = work.vectors, model.plane, row(work, SECOND_PLANE)
    scale = 1 / overlap(model, vectors, state, state)
    if reports.slots[index] >= 0:
        kept, at = reports.states[run], reports.slots[index] * model.size
        turn = math.sqrt(scale) * complex(math.cos(phase), math.sin(phase))
        _keep(
            vectors, state, plane, model.size, turn if is_ket(model) else complex(scale), kept, at
        )
    for form in range(len(model.forms.norms)):
        product(model.forms, form, work, state, state + plane, image, scale)
        reports.readings[run, form, index] = complex_overlap(model, vectors, state, image)
    rows, offsets, weights = model.functionals
    for k in range(len(rows)):
        reports.readings[run, rows[k], index] += weights[k] * (scale * vectors[state + offsets[k]])


@inlined
def depart(voyage: Voyage, starts: np.ndarray, run: int) -> None:
    """Put trajectory `run` at its start, and report that."""
    model, work, clock, state = voyage.model, voyage.work, voyage.clock, np.int64(WIDTH)
    clock[TIME], clock[OUTPUTS], clock[STEPS], voyage.phase[0] = voyage.reports.times[0], 1, 0, 0
    copy(work.team, starts[run], np.int64(0), work.vectors, state, model.size)
    adopt(model, voyage.control, work.vectors, state, overlap(model, work.vectors, state, state))
    _report(voyage, run, np.int64(0), state, 0.0)


@inlined
def weigh_at(model: Model, work: Workspace, series: Series, s: float) -> tuple[float, float]:
    """Sum the series at s; return the sum's weight, and the logarithm of the solution's."""
    end = row(work, _END)
    sum_terms(work.vectors, work.stride, series.order, s, model.size, end)
    weight = overlap(model, work.vectors, end, end)
    return weight, math.log(max(weight, 1e-300)) + (1 + is_ket(model)) * s * series.mean.real


@inlined
def arrive(voyage: Voyage, series: Series, s: float, weight: float) -> bool:
    """Make what `weigh_at` summed last the state. False if it overflows."""
    voyage.phase[0] += s * series.mean.imag
    return adopt(voyage.model, voyage.control, voyage.work.vectors, row(voyage.work, _END), weight)


@inlined
def _crossing(
    model: Model, work: Workspace, series: Series, last: float, at_last: float, level: float
) -> tuple[float, float, float]:
    """The s before `last` where the logarithm of the weight meets `level`, and `weigh_at` there.

    That logarithm over s is a mean rate, so nearly a line that its secants converge very fast. The
    bracket keeps them safe.
    """
    slope = overlap(model, work.vectors, np.int64(WIDTH), row(work, np.int64(1))) + series.mean.real
    low, high, weight = 0.0, last, 1.0
    older, older_rate, s, at_s = 0.0, (1 + is_ket(model)) * slope, last, at_last
    for _ in range(_CROSSING_ITERATIONS):
        rate = at_s / s
        bend = (rate - older_rate) / (s - older)
        slope, gap = rate + bend * s, level - at_s
        guess = s + 2 * gap / (slope - math.sqrt(max(slope * slope + 4 * bend * gap, 0.0)))
        older, older_rate = s, rate
        s = guess if low < guess < high else 0.5 * (low + high)
        weight, at_s = weigh_at(model, work, series, s)
        if abs(at_s - level) <= -_CROSSING_TOLERANCE * level + 1e-15:
            break
        if at_s > level:
            low = s
        else:
            high = s
    return s, weight, at_s


@inlined
def step_towards(
    voyage: Voyage, run: int, stop: float, level: float, watch: Watch | None
) -> tuple[float, bool]:
    """Take one step from a state of weight 1 to another, cut short where log(weight) = `level`.

    Returns the logarithm of the weight that the step left, and whether it was cut short.
    """
    model, work, clock, times = voyage.model, voyage.work, voyage.clock, voyage.reports.times
    time, control, drift, pieces = clock[TIME], voyage.control, model.drift, model.drift.pieces
    if clock[STEPS] >= voyage.max_steps:
        clock[STATUS] = OUT_OF_STEPS
        return 0.0, False
    piece, trial = begin_step(drift.generator, pieces, control, work, time, stop)
    span = trial - time
    if len(work.local):
        order, fraction = expand(drift.generator, pieces, piece, time, span, control, work)
        series = Series(order, 0j)
    else:
        share = span / (pieces.edges[-1] - pieces.edges[0])
        # Dials read the rows as they are, so for them the mean stays in.
        least = _LEAST_TURN if watch is None else np.inf
        accuracy, first = Accuracy(control.atol, control.rtol, share, least), np.int64(0)
        series, fraction = exponential(model, drift, voyage.factors, first, work, span, accuracy)
    end = end_step(clock, trial, fraction, stop, pieces.edges[piece + 1])
    if clock[STATUS] or work.team.cancelled[0]:
        return 0.0, False
    s = (end - time) / span
    weight, fallen = weigh_at(model, work, series, s)
    crossed = fallen < level
    if crossed:
        s, weight, fallen = _crossing(model, work, series, s, fallen, level)
        end = min(end, time + s * span)
    if watch is not None:
        generator, fresh = drift.generator, clock[STEPS] == 0
        scan(watch.dials, watch.signs, generator, work, series.order, time, span, s, fresh)
    index, spare = int(clock[OUTPUTS]), row(work, SPARE)
    while index < len(times) and times[index] <= end:
        within = (times[index] - time) / span
        sum_terms(work.vectors, work.stride, series.order, within, model.size, spare)
        _report(voyage, run, index, spare, voyage.phase[0] + within * series.mean.imag)
        index += 1
    if not arrive(voyage, series, s, weight):
        clock[STATUS] = OVERFLOW
    clock[TIME], clock[OUTPUTS] = end, index
    clock[STEPS] += 1
    return fallen, crossed
