"""Finds where expectation values cross levels, on the polynomials of the Taylor steps."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchquantum_open.engines.contract import Monitor, Settings
from torchquantum_open.engines.native.dials import (
    Dials,
    Signs,
    is_done,
    make_dials,
    make_signs,
    scan,
)
from torchquantum_open.engines.native.forward import next_step
from torchquantum_open.engines.native.generator import Generator
from torchquantum_open.engines.native.jit import kernel
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.reports import STATUS, STEPS, TIME
from torchquantum_open.engines.native.run import Run
from torchquantum_open.engines.native.taylor import move
from torchquantum_open.engines.native.threads import run_members
from torchquantum_open.engines.native.workspace import (
    Control,
    Pieces,
    Workspace,
    copy,
    make_workspace,
)
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.watch import Bearings, Gauge

_OVERSHOOT = 1.1


def crossings(
    problem: Problem, gauges: Sequence[Gauge], bearings: Bearings, settings: Settings
) -> np.ndarray:
    """The time of each condition's first crossing in each member, or infinity.

    The search ends soon after the earliest, or where the solve would fail. The problem is plain.
    """
    run = Run(problem, [False] * len(problem.tensors()), settings, Monitor())
    found = np.full((len(run.members), len(gauges)), np.inf)
    (start, stop), pace = problem.times[[0, -1]].tolist(), settings.max_steps

    def worker(indices: Iterator[int]) -> None:
        for index in indices:
            member, generator, pieces = run.members[index], run.generator(index), run.pieces(index)
            signs = make_signs(gauges, bearings, member, found[index])
            # Far enough past the earliest so far for a simultaneous crossing to leave its band.
            until = min(stop, start + _OVERSHOOT * (found.min() - start) + bearings.margin)
            work = make_workspace(generator, pieces, run.cancelled)
            dials = make_dials(gauges, member, run.layout)
            state, clock = run.states[index], run.clocks[index]
            arguments = (run.controls[index], work, state, clock, until, pace, dials, signs)
            _watch(generator, pieces, *arguments)

    run_members(worker, len(run.members), run.seconds(), run.cancelled, lambda: None)
    return found.T.reshape(len(gauges), *run.batch_shape)


@kernel
def _watch(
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
    copy(work.team, state, np.int64(0), work.vectors, np.int64(WIDTH), generator.size)
    while clock[TIME] < stop and not is_done(signs, clock[TIME]):
        time = clock[TIME]
        order, span, end = next_step(generator, pieces, control, work, clock, stop, max_steps)
        if work.team.cancelled[0] or clock[STATUS]:
            return
        s = (end - time) / span
        scan(dials, signs, generator, work, order, time, span, s, clock[STEPS] == 0)
        if not move(work, order, s, generator.size, control):
            return
        clock[TIME] = end
        clock[STEPS] += 1
