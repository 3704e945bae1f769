"""Integrates a problem and reports on it, block by block."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor

from torchquantum_open.core.tracking import is_tracked, outside_transforms
from torchquantum_open.engines.contract import (
    BLOCK_BYTES,
    Block,
    IntegrationFailure,
    Monitor,
    Settings,
)
from torchquantum_open.engines.room import require_bytes
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch.condense import DIFFERENTIATED_ENTRIES, PLAIN_ENTRIES, condense
from torchquantum_open.engines.torch.control import StepControl
from torchquantum_open.engines.torch.methods import BY_NAME
from torchquantum_open.engines.torch.pieces import cut
from torchquantum_open.engines.torch.propagator import choose
from torchquantum_open.engines.torch.replay import Replay
from torchquantum_open.engines.torch.stepper import Stepper
from torchquantum_open.engines.torch.taylor import Taylor

_LONG_RADIANS, _LONG_FACTOR = 100.0, 8
# A step of a large state holds about this many like it: its terms or stages, listed and stacked.
STEP_STATES = 26


def integrate(problem: Problem, settings: Settings, monitor: Monitor) -> Iterator[Block]:
    """Yield blocks that cover `problem.times`, differentiable in any tensor that is tracked."""
    require_states(problem, STEP_STATES, "for its work vectors")
    # A copy is tracked only if derivatives are being recorded now.
    if any(is_tracked(tensor) and is_tracked(tensor.clone()) for tensor in problem.tensors()):
        states = _states(condense(problem, DIFFERENTIATED_ENTRIES), settings, monitor, True)
    else:
        states = plain_states(problem.plain(), settings, monitor)
    yield from blocks(problem, states)


def require_states(problem: Problem, count: int, purpose: str) -> None:
    """Refuse a solve that cannot hold `count` states of the whole batch."""
    state = problem.state
    entries = math.prod(problem.batch_shape) * math.prod(state.shape[-2:])
    require_bytes(count * entries * state.element_size(), purpose, state.device)


def plain_states(problem: Problem, settings: Settings, monitor: Monitor) -> Iterator[Tensor]:
    """Yield the state at each time of a problem whose tensors are plain."""
    with outside_transforms():
        states = _states(condense_plain(problem), settings, monitor, False)
    for _ in problem.times:
        # torchdiffeq fails under torch.func even if the transform follows none of its tensors.
        with outside_transforms():
            state = next(states)
        yield state


def condense_plain(problem: Problem) -> Problem:
    """A long solve repays the assembly of a larger matrix."""
    condensed = condense(problem, PLAIN_ENTRIES)
    if any(term.right is not None for term in condensed.system.terms):
        radians = sum(piece.rate * piece.width for piece in cut(condensed))
        if radians > _LONG_RADIANS:
            return condense(condensed, _LONG_FACTOR * PLAIN_ENTRIES)
    return condensed


def _states(
    problem: Problem, settings: Settings, monitor: Monitor, tracked: bool
) -> Iterator[Tensor]:
    """Yield the state at each time of a condensed problem, by the named or the quickest method."""
    if settings.method in BY_NAME:
        if tracked:
            yield from Replay(problem, settings, monitor).states()
        else:
            stepper = Stepper(problem, StepControl(problem, settings, monitor))
            yield from stepper.states(problem.state, problem.times)
        return
    done = 0
    if propagator := choose(problem, settings):
        monitor.methods.add("propagator")
        for state in propagator.states(monitor, tracked):
            done += 1
            yield state
    # Steps finish what the propagator gave up, and find out where the state overflows.
    if done < len(problem.times):
        yield from islice(Taylor(problem, settings, monitor, tracked).states(), done, None)


def blocks(problem: Problem, states: Iterator[Tensor]) -> Iterator[Block]:
    """Gather the state at each time into blocks. On failure, yield what was reached first."""
    # Reading a block makes one product for each entry of the functionals.
    entries = max(math.prod(problem.state.shape[-2:]), problem.functionals.pattern.nnz)
    bytes_per_time = math.prod(problem.batch_shape) * entries * problem.state.element_size()
    capacity = max(1, BLOCK_BYTES // bytes_per_time)
    held: list[Tensor] = []
    first = 0
    try:
        for state in states:
            held.append(state)
            if len(held) == capacity:
                yield _block(problem, held, first)
                held, first = [], first + capacity
    except IntegrationFailure:
        if held:
            yield _block(problem, held, first)
        raise
    if held:
        yield _block(problem, held, first)


def _block(problem: Problem, states: Sequence[Tensor], first: int) -> Block:
    stacked = torch.stack(list(states), dim=-3).flatten(-2)
    functionals = problem.functionals.with_values(problem.functionals.values.detach())
    kept = problem.keep[first : first + len(states)].nonzero()[0]
    rows = torch.tensor(kept, dtype=torch.int64, device=stacked.device)
    return Block(
        readings=functionals.apply(stacked.mT),
        states=stacked.index_select(-2, rows).unflatten(-1, problem.state.shape[-2:]),
    )
