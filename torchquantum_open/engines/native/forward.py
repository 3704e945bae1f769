"""The forward loop of Taylor steps, and what it writes on the way: outputs and checkpoints."""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.contract import HOPELESS_STEPS
from torchquantum_open.engines.native.generator import Generator
from torchquantum_open.engines.native.jit import inlined, kernel, subroutine
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.reports import (
    EVALUATIONS,
    LAST_STEP,
    OUT_OF_STEPS,
    OUTPUTS,
    OVERFLOW,
    STATUS,
    STEPS,
    STIFF,
    TIME,
    Outputs,
    read,
    report,
)
from torchquantum_open.engines.native.solve import Solve
from torchquantum_open.engines.native.taylor import evaluate, expand, move, trial_end
from torchquantum_open.engines.native.team import meet, stays
from torchquantum_open.engines.native.workspace import (
    MAX_ORDER,
    SPARE,
    Control,
    Pieces,
    Workspace,
    copy,
    find_piece,
    row,
)


class Tape(NamedTuple):
    """The state at the start of every `stride`-th step. When full, it drops every other one."""

    times: np.ndarray
    states: np.ndarray  # flat
    fill: np.ndarray  # (count, stride)


def make_tape(capacity: int, size: int) -> Tape:
    """`capacity` is even; with 0 nothing is recorded."""
    return Tape(np.empty(capacity), np.empty(capacity * size), np.array([0, 1]))


NO_TAPE = make_tape(0, 0)


@subroutine
def _checkpoint(tape: Tape, step: int, time: float, work: Workspace, size: int) -> None:
    if not len(tape.times) or step % tape.fill[1]:
        return
    if tape.fill[0] == len(tape.times):
        tape.fill[0] //= 2
        tape.fill[1] *= 2
        for k in range(tape.fill[0]):
            tape.times[k] = tape.times[2 * k]
            copy(work.team, tape.states, 2 * k * size, tape.states, k * size, size)
    tape.times[tape.fill[0]] = time
    copy(work.team, work.vectors, np.int64(WIDTH), tape.states, tape.fill[0] * size, size)
    tape.fill[0] += 1


@subroutine
def _report(
    outputs: Outputs,
    first: int,
    last: int,
    time: float,
    span: float,
    order: int,
    size: int,
    work: Workspace,
    series: np.ndarray,
) -> None:
    """Write the outputs from `first` up to `last`, which lie within the step."""
    spare, entries = row(work, SPARE), len(outputs.functionals.rows)
    # Reading each term once is cheaper than summing the state, unless the functionals are dense.
    if entries * order >= (last - first) * (entries + size * order // (2 * WIDTH)):
        for index in range(first, last):
            evaluate(work, order, (outputs.times[index] - time) / span, size, spare)
            report(outputs, index, work, spare, size)
        return
    for n in range(order + 1 if work.team.rank == 0 else 0):
        read(outputs.functionals, work.vectors, row(work, n), series[n])
    for index in range(first, last):
        s = (outputs.times[index] - time) / span
        if outputs.slots[index] >= 0:
            evaluate(work, order, s, size, spare)
            copy(work.team, work.vectors, spare, outputs.states, outputs.slots[index] * size, size)
        for k in range(len(outputs.readings) if work.team.rank == 0 else 0):
            real, imaginary = 0.0, 0.0
            for n in range(order, -1, -1):
                real = real * s + series[n, k].real
                imaginary = imaginary * s + series[n, k].imag
            outputs.readings[k, index] = complex(real, imaginary)
    meet(work.team)


@inlined
def begin_step(
    generator: Generator,
    pieces: Pieces,
    control: Control,
    work: Workspace,
    time: float,
    stop: float,
) -> tuple[int, float]:
    """The piece of a step from `time`, and the end to try."""
    piece = find_piece(pieces, time)
    end = min(stop, pieces.edges[piece + 1], time + control.max_step)
    return piece, trial_end(generator, pieces, piece, time, end, work)


@inlined
def end_step(clock: np.ndarray, trial: float, fraction: float, stop: float, edge: float) -> float:
    """Where a step that is accurate over a fraction of the way to `trial` ends.

    The clock's status tells if such steps will never reach `edge`.
    """
    time = clock[TIME]
    end = min(trial, time + fraction * (trial - time)) if fraction < 1 else trial
    clock[LAST_STEP] = end - time
    if end < stop and not (end - time) * HOPELESS_STEPS > edge - time:
        clock[STATUS] = STIFF
    return end


@inlined
def next_step(
    generator: Generator,
    pieces: Pieces,
    control: Control,
    work: Workspace,
    clock: np.ndarray,
    stop: float,
    max_steps: float,
) -> tuple[int, float, float]:
    """Expand row 0 at the clock's time; return the order, the span, and where the step ends.

    If there can be no step, the clock's status says why.
    """
    time = clock[TIME]
    if clock[STEPS] >= max_steps:
        clock[STATUS] = OUT_OF_STEPS
        return 0, 0.0, time
    piece, trial = begin_step(generator, pieces, control, work, time, stop)
    order, fraction = expand(generator, pieces, piece, time, trial - time, control, work)
    return order, trial - time, end_step(clock, trial, fraction, stop, pieces.edges[piece + 1])


@kernel
def step_to(
    generator: Generator,
    pieces: Pieces,
    control: Control,
    work: Workspace,
    series: np.ndarray,
    state: np.ndarray,
    clock: np.ndarray,
    stop: float,
    max_steps: float,
    outputs: Outputs,
    tape: Tape,
) -> None:
    size, row_0, team = generator.size, np.int64(WIDTH), work.team
    copy(team, state, np.int64(0), work.vectors, row_0, size)
    while clock[TIME] < stop:
        if not stays(team):
            return
        time = clock[TIME]
        _checkpoint(tape, int(clock[STEPS]), time, work, size)
        order, span, end = next_step(generator, pieces, control, work, clock, stop, max_steps)
        if team.cancelled[0] or clock[STATUS]:
            break
        first = last = int(clock[OUTPUTS])
        while last < len(outputs.times) and outputs.times[last] <= end:
            last += 1
        if last > first:
            _report(outputs, first, last, time, span, order, size, work, series)
        if not move(work, order, (end - time) / span, size, control):
            clock[STATUS] = OVERFLOW
            break
        clock[TIME], clock[OUTPUTS] = end, last
        clock[STEPS] += 1
        clock[EVALUATIONS] += order
    copy(team, work.vectors, row_0, state, np.int64(0), size)


def advance(solve: Solve, stop: float, max_steps: float, outputs: Outputs, tape: Tape) -> None:
    """Carry the state from the clock's time to `stop`.

    A step depends on the time and the state alone, so a run from a checkpoint repeats it exactly.
    """
    series = np.empty((MAX_ORDER + 1, len(outputs.readings)), np.complex128)
    copies = [
        Tape(tape.times.copy(), tape.states, tape.fill.copy()) for _ in range(1, solve.threads)
    ]

    def job(work: Workspace, clock: np.ndarray) -> None:
        own = [tape, *copies][work.team.rank]
        arguments = (work, series, solve.state, clock, stop, max_steps, outputs, own)
        step_to(solve.generator, solve.pieces, solve.control, *arguments)

    solve.together(job)
