"""The forward step loop, and what it writes on the way: outputs and checkpoints."""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.contract import HOPELESS_STEPS
from torchquantum_open.engines.native.generator import Generator
from torchquantum_open.engines.native.jit import inlined, kernel, subroutine
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.layout import Functionals
from torchquantum_open.engines.native.taylor import (
    SPARE,
    Control,
    Pieces,
    Workspace,
    copy,
    evaluate,
    expand,
    move,
    trial_end,
)

# Places in a clock, the array through which a kernel resumes and another thread watches it.
TIME, STEPS, EVALUATIONS, OUTPUTS, LAST_STEP, STATUS = range(6)
CLOCK_SIZE = 6
FINE, OVERFLOW, STIFF, OUT_OF_STEPS, DIVERGED = range(5)


class Outputs(NamedTuple):
    """What is reported at each of `times`. In the adjoint, the gradients of the same."""

    times: np.ndarray
    functionals: Functionals
    readings: np.ndarray  # (functional, time)
    slots: np.ndarray  # for each time, which of `states` it has, or −1
    states: np.ndarray  # flat


class Tape(NamedTuple):
    """The state at the start of every `stride`-th step. When full, it drops every other one."""

    times: np.ndarray
    states: np.ndarray  # flat
    fill: np.ndarray  # (count, stride)


def make_tape(capacity: int, size: int) -> Tape:
    """`capacity` is even; with 0 nothing is recorded."""
    return Tape(np.empty(capacity), np.empty(capacity * size), np.array([0, 1]))


@subroutine
def _checkpoint(tape: Tape, step: int, time: float, work: Workspace, size: int) -> None:
    if not len(tape.times) or step % tape.fill[1]:
        return
    if tape.fill[0] == len(tape.times):
        tape.fill[0] //= 2
        tape.fill[1] *= 2
        for k in range(tape.fill[0]):
            tape.times[k] = tape.times[2 * k]
            copy(tape.states, 2 * k * size, tape.states, k * size, size)
    tape.times[tape.fill[0]] = time
    copy(work.vectors, np.int64(WIDTH), tape.states, tape.fill[0] * size, size)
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
    rows, offsets, weights = outputs.functionals
    spare = WIDTH + SPARE * work.stride
    # Reading each term once is cheaper than summing the state, unless the functionals are dense.
    by_terms = len(rows) * order < (last - first) * (len(rows) + size * order // (2 * WIDTH))
    if by_terms:
        for n in range(order + 1):
            for row in range(len(outputs.readings)):
                series[n, row] = 0
            for k in range(len(rows)):
                series[n, rows[k]] += (
                    weights[k] * work.vectors[WIDTH + n * work.stride + offsets[k]]
                )
    for index in range(first, last):
        s = (outputs.times[index] - time) / span
        if outputs.slots[index] >= 0 or not by_terms:
            evaluate(work, order, s, size, spare)
        if outputs.slots[index] >= 0:
            copy(work.vectors, spare, outputs.states, outputs.slots[index] * size, size)
        if by_terms:
            for row in range(len(outputs.readings)):
                real, imaginary = 0.0, 0.0
                for n in range(order, -1, -1):
                    real = real * s + series[n, row].real
                    imaginary = imaginary * s + series[n, row].imag
                outputs.readings[row, index] = complex(real, imaginary)
        else:
            for k in range(len(rows)):
                outputs.readings[rows[k], index] += weights[k] * work.vectors[spare + offsets[k]]


@subroutine
def find_piece(pieces: Pieces, time: float) -> int:
    """The piece in which a step that starts at `time` lies."""
    low, high = 0, len(pieces.edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if pieces.edges[middle] <= time:
            low = middle
        else:
            high = middle
    return low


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
    piece = find_piece(pieces, time)
    end = min(stop, pieces.edges[piece + 1], time + control.max_step)
    end = trial_end(generator, pieces, piece, time, end, work)
    span = end - time
    order, fraction = expand(generator, pieces, piece, time, span, control, work)
    if fraction < 1:
        end = min(end, time + fraction * span)
    clock[LAST_STEP] = end - time
    if end < stop and not (end - time) * HOPELESS_STEPS > pieces.edges[piece + 1] - time:
        clock[STATUS] = STIFF
    return order, span, end


@kernel
def advance(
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
    """Carry `state` from the clock's time to `stop`. The outputs' readings start at zero.

    A step depends on the time and the state alone, so a run from a checkpoint repeats it exactly.
    """
    size, row_0 = generator.size, np.int64(WIDTH)
    copy(state, np.int64(0), work.vectors, row_0, size)
    while clock[TIME] < stop:
        time = clock[TIME]
        _checkpoint(tape, int(clock[STEPS]), time, work, size)
        order, span, end = next_step(generator, pieces, control, work, clock, stop, max_steps)
        if control.cancelled[0] or clock[STATUS]:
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
    copy(work.vectors, row_0, state, np.int64(0), size)
