"""Gradients by torchdiffeq's adjoint, in bounded memory and stable under dissipation."""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from torch import Tensor

from torchquantum_open.engines import bounds
from torchquantum_open.engines.contract import (
    HOPELESS_STEPS,
    Block,
    IntegrationFailure,
    Monitor,
    Pullback,
    Settings,
)
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch.checkpoints import CAPACITY, Schedule, split
from torchquantum_open.engines.torch.condense import condense
from torchquantum_open.engines.torch.control import StepControl
from torchquantum_open.engines.torch.forward import blocks, plain_states
from torchquantum_open.engines.torch.gradients import Gradients
from torchquantum_open.engines.torch.leg import Leg
from torchquantum_open.engines.torch.pieces import edges
from torchquantum_open.engines.torch.pullback import Sources, pull_back
from torchquantum_open.engines.torch.stepper import Stepper

# A leg whose state strays on the way back is halved, and its halves too, this many times at most.
_HALVINGS = 12


def record(
    problem: Problem, wanted: Sequence[bool], settings: Settings, monitor: Monitor
) -> tuple[Block, Pullback]:
    """Solve for all times, and keep a few checkpoints from which the adjoint recomputes."""
    problem = problem.plain()
    decay_rates = bounds.decay_rates(condense(problem, most_entries=0).system)
    schedule = Schedule(problem.times, edges(problem), decay_rates)
    saved = schedule.times([run.start for run in split(schedule.legs)])
    times = np.union1d(problem.times, saved)
    checkpoints: dict[float, Tensor] = {}

    def reported_states() -> Iterator[Tensor]:
        states = plain_states(replace(problem, times=times), settings, monitor)
        roles = zip(times, np.isin(times, saved), np.isin(times, problem.times), strict=True)
        for state, (time, is_saved, is_reported) in zip(states, roles, strict=True):
            if is_saved:
                checkpoints[time] = state.clone()
            if is_reported:
                yield state

    block = Block.joined(blocks(problem, reported_states()))
    unlimited = replace(settings, max_steps=math.inf)
    sweep = partial(_sweep, unlimited, decay_rates, checkpoints)
    return block, partial(pull_back, problem, wanted, sweep)


def _sweep(
    settings: Settings,
    decay_rates: np.ndarray,
    checkpoints: dict[float, Tensor],
    problem: Problem,
    sources: Sources,
) -> dict[int, Tensor]:
    sweep = _Sweep(problem, settings, sources)
    for start, stop in reversed(list(pairwise([*checkpoints, problem.times[-1]]))):
        # Nothing after the last source can reach the loss.
        if marks := _marks(sources.times, start, stop):
            schedule = Schedule(np.array(marks), edges(problem), decay_rates)
            sweep.back_over(schedule, schedule.legs, checkpoints[start])
    return {0: sources.absorbed(sweep.cotangent, problem.times[0]), **sweep.gradients.totals}


def _marks(sources: list[float], start: float, stop: float) -> list[float]:
    """`start`, the sources after it, and `stop` unless the sources end sooner."""
    if not sources or sources[-1] <= start:
        return []
    first, last = (bisect.bisect_right(sources, time) for time in (start, stop))
    return [start, *sources[first:last], min(stop, sources[-1])]


class _Sweep:
    """The way back through time. It holds the cotangent, and gathers the gradients."""

    def __init__(self, problem: Problem, settings: Settings, sources: Sources) -> None:
        values = problem.plain()
        self._sources = sources
        self._forward = StepControl(values, settings, Monitor())
        self._backward = self._forward.unlimited()
        self._stepper = Stepper(values, self._forward)
        self.gradients = Gradients(problem)
        self.cotangent = values.state.new_zeros(values.state.shape)

    def back_over(self, schedule: Schedule, legs: range, y: Tensor) -> None:
        """Take the cotangent from the end of `legs` to their start, where the state is `y`."""
        y = y.reshape(self.cotangent.shape)
        if len(legs) <= CAPACITY:
            self._back_through(np.unique(schedule.times([*legs, legs.stop])).tolist(), y, _HALVINGS)
            return
        if len(legs) * CAPACITY > HOPELESS_STEPS:
            start, stop = schedule.times([legs.start, legs.stop])
            raise IntegrationFailure.stiff(stop, (stop - start) / len(legs))
        runs = split(legs)
        starts = self._stepper.states(y, schedule.times([run.start for run in runs]))
        for run, start in reversed(list(zip(runs, starts, strict=True))):
            self.back_over(schedule, run, start)

    def _back_through(self, times: list[float], y: Tensor, halvings: int) -> None:
        window = []
        for start, stop in pairwise(times):
            leg = self._leg(start)
            later, path = leg.forward(y, start - leg.piece.start, stop - leg.piece.start)
            window.append((leg, path, start, stop, y))
            y = later
        while window:
            leg, path, start, stop, y = window.pop()
            self.cotangent = self._sources.absorbed(self.cotangent, stop)
            cotangent, shares = leg.backward(path, self.cotangent, self._backward)
            middle = (start + stop) / 2
            if leg.returned_to_start():
                self.cotangent = cotangent
                self.gradients.add(leg.piece, shares)
            elif halvings and start < middle < stop:
                self._back_through([start, middle, stop], y, halvings - 1)
            else:
                raise IntegrationFailure(
                    start,
                    "the adjoint could not retrace the state",
                    'Use gradient="backprop", or start the times nearer to zero',
                )

    def _leg(self, start: float) -> Leg:
        pieces = self._stepper.pieces
        piece = pieces[bisect.bisect_right(pieces, start, key=lambda piece: piece.stop)]
        coefficients, parameters = self.gradients.on(piece)
        return Leg(self.gradients.generator, coefficients, piece, self._forward, parameters)
