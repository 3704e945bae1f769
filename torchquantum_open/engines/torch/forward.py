"""Integrates a problem and reports on it, block by block."""

import math
from collections.abc import Iterator, Sequence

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
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch.condense import DIFFERENTIATED_ENTRIES, PLAIN_ENTRIES, condense
from torchquantum_open.engines.torch.control import StepControl
from torchquantum_open.engines.torch.replay import Replay
from torchquantum_open.engines.torch.stepper import Stepper


def integrate(problem: Problem, settings: Settings, monitor: Monitor) -> Iterator[Block]:
    """Yield blocks that cover `problem.times`, differentiable in any tensor that is tracked."""
    # A copy is tracked only if derivatives are being recorded now.
    if any(is_tracked(tensor) and is_tracked(tensor.clone()) for tensor in problem.tensors()):
        states = Replay(condense(problem, DIFFERENTIATED_ENTRIES), settings, monitor).states()
    else:
        states = plain_states(problem.plain(), settings, monitor)
    yield from blocks(problem, states)


def plain_states(problem: Problem, settings: Settings, monitor: Monitor) -> Iterator[Tensor]:
    """Yield the state at each time of a problem whose tensors are plain."""
    with outside_transforms():
        problem = condense(problem, PLAIN_ENTRIES)
        stepper = Stepper(problem, StepControl(problem, settings, monitor))
        states = stepper.states(problem.state, problem.times)
    for _ in problem.times:
        # torchdiffeq fails under torch.func even if the transform follows none of its tensors.
        with outside_transforms():
            state = next(states)
        yield state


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
