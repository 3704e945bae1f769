"""The adjoint of Taylor steps. The state never runs backwards, so dissipation does no harm.

Each step is expanded again from a checkpoint, and the cotangent crosses it in steps of its own.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchquantum_open.core.tracking import outside_transforms
from torchquantum_open.engines.contract import Block, Monitor, Pullback, Settings
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch import forward
from torchquantum_open.engines.torch.pieces import Piece
from torchquantum_open.engines.torch.pullback import Sources, pull_back
from torchquantum_open.engines.torch.quadrature import Quadrature
from torchquantum_open.engines.torch.taylor import Position, Step, Taylor

# Each level of recomputation holds this much of checkpoints, or this many if that is more.
CHECKPOINT_BYTES, LEAST_CHECKPOINTS = 1 << 25, 32
# Tiny states are outweighed by the objects that hold them.
_OBJECT_BYTES = 1 << 10


class _Checkpoint(NamedTuple):
    """What `Taylor.repeat` needs to take a step again."""

    piece: Piece
    y: Tensor
    start: float
    stop: float
    order: int


class _Trail:
    """The start of every `stride`-th step, where the stride doubles whenever there are too many."""

    def __init__(self) -> None:
        self.checkpoints: list[_Checkpoint] = []
        self.stride, self._count = 1, 0

    def note(self, step: Step) -> None:
        if self._count % self.stride == 0:
            y = step.terms[0].clone()
            self.checkpoints.append(_Checkpoint(step.piece, y, step.start, step.stop, step.order))
            capacity = max(LEAST_CHECKPOINTS, CHECKPOINT_BYTES // (y.nbytes + _OBJECT_BYTES))
            if len(self.checkpoints) > capacity:
                self.checkpoints, self.stride = self.checkpoints[::2], 2 * self.stride
        self._count += 1


def record(
    problem: Problem, wanted: Sequence[bool], settings: Settings, monitor: Monitor
) -> tuple[Block, Pullback]:
    """Solve for all times, and keep checkpoints from which the adjoint recomputes."""
    problem, trail = problem.plain(), _Trail()
    with outside_transforms():
        taylor = Taylor(forward.condense_plain(problem), settings, monitor)
        block = Block.joined(forward.blocks(problem, taylor.states(trail.note)))
    taylor.lift_limits()
    return block, partial(pull_back, problem, wanted, partial(_sweep, taylor, trail, settings))


def _sweep(
    taylor: Taylor, trail: _Trail, settings: Settings, tracked: Problem, sources: Sources
) -> dict[int, Tensor]:
    problem, quadrature, times = taylor.problem, Quadrature(tracked), list(sources.times)
    unlimited = replace(settings, max_steps=math.inf)
    adjoint = Taylor(replace(problem, system=problem.system.adjoint()), unlimited, Monitor())
    adjoint.unit = None
    cotangent = problem.state.new_zeros(problem.state.shape)
    # Nothing after the last source can reach the loss.
    for step in _backwards(taylor, trail, None, times[-1]) if times else ():
        piece = step.piece
        now = min(step.stop, sources.times[-1] - piece.start)
        while now > step.start:
            while times and times[-1] - piece.start >= now:
                cotangent = sources.absorbed(cotangent, times.pop())
            stop = max(step.start, times[-1] - piece.start) if times else step.start
            back = adjoint.step(piece, cotangent, now, stop)
            quadrature.add(step, back)
            cotangent, now = back.end, back.stop
    for time in times:
        cotangent = sources.absorbed(cotangent, time)
    return {0: cotangent.reshape(tracked.state.shape), **quadrature.totals()}


def _backwards(
    taylor: Taylor, trail: _Trail, end: Position | None, latest: float
) -> Iterator[Step]:
    """The steps of a trail that runs up to `end`, last first, if they start before `latest`."""
    for checkpoint in reversed(trail.checkpoints):
        position = checkpoint.piece.index, checkpoint.start
        if checkpoint.start < latest - checkpoint.piece.start:
            if trail.stride == 1:
                yield taylor.repeat(*checkpoint)
            else:
                finer = _Trail()
                for step in taylor.steps(checkpoint.y, position, end):
                    finer.note(step)
                yield from _backwards(taylor, finer, end, latest)
        end = position
