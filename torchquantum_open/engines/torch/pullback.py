"""What every adjoint shares: the sources that drive it, and the way on to the problem's tensors."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.tracking import host_array, outside_transforms
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch.condense import DIFFERENTIATED_ENTRIES, condense


class Sources:
    """The gradient of the loss to the state at each of `times`, where that is not zero."""

    def __init__(self, problem: Problem, readings: Tensor, states: Tensor) -> None:
        self._readings, self._states = readings, states
        self._functionals = problem.functionals.dag()
        self._keep, self._positions = problem.keep, np.cumsum(problem.keep) - 1
        active = _nonzero_along(readings, -1)
        active[problem.keep] |= _nonzero_along(states, -3)
        self.times: list[float] = problem.times[active].tolist()
        self._pending = dict(zip(self.times, active.nonzero()[0].tolist(), strict=True))

    def absorbed(self, cotangent: Tensor, time: float) -> Tensor:
        """`cotangent` plus the source at `time`, if there is one. Each is handed out once."""
        index = self._pending.pop(time, None)
        if index is None:
            return cotangent
        source = self._functionals.apply(self._readings[..., index, None])
        if self._keep[index]:
            source = source + self._states.select(-3, self._positions[index]).reshape(source.shape)
        return cotangent + source.reshape(cotangent.shape)


# From a condensed problem, the gradients to its `tensors()` by position: at least those it tracks.
Sweep = Callable[[Problem, Sources], dict[int, Tensor]]


def pull_back(
    problem: Problem, wanted: Sequence[bool], sweep: Sweep, readings: Tensor, states: Tensor
) -> list[Tensor | None]:
    """The gradients to the `wanted` tensors, given those to a block's readings and states."""
    pairs = list(zip(problem.tensors(), wanted, strict=True))
    later_states = states[..., int(problem.keep[0]) :, :, :]
    if not (readings[..., 1:].isfinite().all() and later_states.isfinite().all()):
        # NaN goes in and NaN comes out, here for every member of the batch.
        return [tensor * math.nan if is_wanted else None for tensor, is_wanted in pairs]
    with outside_transforms(), torch.enable_grad():
        inputs = [tensor.detach().requires_grad_(is_wanted) for tensor, is_wanted in pairs]
        condensed = condense(problem.with_tensors(inputs), DIFFERENTIATED_ENTRIES)
        totals = sweep(condensed, Sources(problem, readings.detach(), states.detach()))
        outputs = {
            k: tensor for k, tensor in enumerate(condensed.tensors()) if tensor.requires_grad
        }
        found = iter(
            torch.autograd.grad(
                list(outputs.values()),
                [tensor for tensor in inputs if tensor.requires_grad],
                [totals[position] for position in outputs],
                materialize_grads=True,
            )
        )
        return [next(found).detach() if is_wanted else None for is_wanted in wanted]


def _nonzero_along(tensor: Tensor, axis: int) -> np.ndarray:
    flags = (tensor != 0).movedim(axis, 0)[..., None]
    return host_array(flags.flatten(1).any(1)).copy()
