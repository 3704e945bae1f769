"""A trajectory between its random events: Taylor steps, and the reports on the way."""

import math
from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.dials import Dials, Signs, scan
from torchquantum_open.engines.native.forward import next_step
from torchquantum_open.engines.native.jit import subroutine
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.reports import OUTPUTS, OVERFLOW, STATUS, STEPS, TIME
from torchquantum_open.engines.native.taylor import evaluate, move
from torchquantum_open.engines.native.trajectories.algebra import (
    normalise,
    overlap,
    product,
)
from torchquantum_open.engines.native.trajectories.model import Model
from torchquantum_open.engines.native.workspace import (
    SECOND_PLANE,
    SPARE,
    Control,
    Workspace,
    copy,
    dot,
    row,
)

# A crossing is located until the weight is this near its threshold, relative to it.
_CROSSING_TOLERANCE, _CROSSING_ITERATIONS = 1e-13, 60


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
    factors: np.ndarray  # scratch for `read_factors`
    reports: Reports
    clock: np.ndarray


@subroutine
def _report(model: Model, work: Workspace, reports: Reports, run: int, index: int) -> None:
    """Normalise the spare row, and write it and its observables as those at time `index`."""
    vectors, size, plane = work.vectors, model.drift.size, model.drift.plane
    state, image = row(work, np.int64(SPARE)), row(work, np.int64(SECOND_PLANE))
    normalise(model, vectors, state)
    if reports.slots[index] >= 0:
        copy(work.team, vectors, state, reports.states[run], reports.slots[index] * size, size)
    for form in range(len(model.forms.norms)):
        product(model.forms, form, work, state, image)
        imaginary = dot(vectors, state, image + plane, plane)
        imaginary -= dot(vectors, state + plane, image, plane)
        reports.readings[run, form, index] = complex(dot(vectors, state, image, size), imaginary)
    rows, offsets, weights = model.functionals
    for k in range(len(rows)):
        reports.readings[run, rows[k], index] += weights[k] * vectors[state + offsets[k]]


@subroutine
def depart(voyage: Voyage, starts: np.ndarray, run: int) -> None:
    """Put trajectory `run` at its start, and report that."""
    model, work, clock, size = voyage.model, voyage.work, voyage.clock, voyage.model.drift.size
    clock[TIME], clock[OUTPUTS], clock[STEPS] = voyage.reports.times[0], 1, 0
    copy(work.team, starts[run], np.int64(0), work.vectors, np.int64(WIDTH), size)
    normalise(model, work.vectors, np.int64(WIDTH))
    copy(work.team, work.vectors, np.int64(WIDTH), work.vectors, row(work, np.int64(SPARE)), size)
    _report(model, work, voyage.reports, run, np.int64(0))


@subroutine
def _log_weight(model: Model, work: Workspace, order: int, s: float) -> float:
    spare = row(work, np.int64(SPARE))
    evaluate(work, order, s, model.drift.size, spare)
    return math.log(max(overlap(model, work.vectors, spare, spare), 1e-300))


@subroutine
def _crossing(
    model: Model, work: Workspace, order: int, last: float, at_last: float, level: float
) -> float:
    """The s before `last` where the logarithm of the weight, falling from 0, meets `level`.

    Secants converge fast on it, as it is nearly a line. The bracket keeps them safe.
    """
    low, high = 0.0, last
    older, at_older, s, at_s = 0.0, 0.0, last, at_last
    for _ in range(_CROSSING_ITERATIONS):
        guess = s + (level - at_s) * (s - older) / (at_s - at_older)
        older, at_older = s, at_s
        s = guess if low < guess < high else 0.5 * (low + high)
        at_s = _log_weight(model, work, order, s)
        if abs(at_s - level) <= -_CROSSING_TOLERANCE * level + 1e-15:
            break
        if at_s > level:
            low = s
        else:
            high = s
    return s


@subroutine
def step_towards(
    voyage: Voyage, run: int, stop: float, level: float, watch: Watch | None
) -> tuple[float, bool]:
    """Take one step from a state of weight 1 to another, cut short where log(weight) = `level`.

    Returns the logarithm of the weight that the step left, and whether it was cut short.
    """
    model, work, clock, reports = voyage.model, voyage.work, voyage.clock, voyage.reports
    time, size = clock[TIME], model.drift.size
    order, span, end = next_step(
        model.drift, model.pieces, voyage.control, work, clock, stop, voyage.max_steps
    )
    if clock[STATUS] or voyage.work.team.cancelled[0]:
        return 0.0, False
    s, crossed = (end - time) / span, False
    if level > -np.inf:
        at_end = _log_weight(model, work, order, s)
        crossed = at_end < level
        if crossed:
            s = _crossing(model, work, order, s, at_end, level)
            end = min(end, time + s * span)
    if watch is not None:
        scan(watch.dials, watch.signs, model.drift, work, order, time, span, s, clock[STEPS] == 0)
    index = int(clock[OUTPUTS])
    while index < len(reports.times) and reports.times[index] <= end:
        spare = row(work, np.int64(SPARE))
        evaluate(work, order, (reports.times[index] - time) / span, size, spare)
        _report(model, work, reports, run, index)
        index += 1
    if not move(work, order, s, size, voyage.control):
        clock[STATUS] = OVERFLOW
    clock[TIME], clock[OUTPUTS] = end, index
    clock[STEPS] += 1
    return math.log(normalise(model, work.vectors, np.int64(WIDTH))), crossed
