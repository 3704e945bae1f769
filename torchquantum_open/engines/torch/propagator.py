"""Dense propagators of a constant generator, which take the start to all output times at once.

A ladder holds exp(2ʲδG) − 1 for j = 0, 1, ..., each rung from the square of the one below. Leaving
out the 1 keeps slow rates from being rounded away beside it. A time is a whole multiple of δ, whose
binary digits pick the rungs, and a remainder, which one short series covers.
"""

import math
import sys
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix import Sparse
from torchquantum_open.core.tracking import outside_transforms, plain
from torchquantum_open.engines.contract import BLOCK_BYTES, FINEST_ATOL, Monitor, Settings
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch.control import peak
from torchquantum_open.engines.torch.pieces import cut
from torchquantum_open.engines.torch.recurrence import Recurrence
from torchquantum_open.engines.torch.taylor import Step

# The series for δ‖G‖ = 1 reaches rounding with this many terms, in its derivatives too.
_ORDER = 20
# The lowest rung's series, and then the ladder, hold a few dozen matrices of this size at most.
_MATRIX_BYTES = 1 << 24
# In multiply-adds of a dense product: calling any operation, and one entry of a sparse product.
_CALL, _SPARSE_ENTRY = 3e4, 8
_TAYLOR_TERMS_PER_RADIAN = 4


def choose(problem: Problem, settings: Settings) -> "Propagator | None":
    """The propagator of a condensed problem, if the settings name it or it is the quickest."""
    if settings.method == "taylor":
        return None
    obstacle = _obstacle(problem, settings)
    if obstacle is None:
        propagator = Propagator(problem, settings)
        obstacle = propagator.obstacle()
        if obstacle is None and (settings.method == "propagator" or propagator.beats_taylor()):
            return propagator
    if settings.method == "propagator":
        raise refusal(str(obstacle))
    return None


def refusal(obstacle: str) -> ValueError:
    return ValueError(f'method="propagator" cannot be used: {obstacle}; leave method out')


def _obstacle(problem: Problem, settings: Settings) -> str | None:
    if problem.system.table is not None:
        return "the equation depends on time"
    if settings.max_step < math.inf or settings.max_steps < math.inf:
        return "it takes no steps for max_step or nsteps to limit"
    if settings.atol < FINEST_ATOL:
        return f"it needs an atol of at least {FINEST_ATOL:g}"
    n = problem.state.shape[-2]
    factored = any(term.right is not None for term in problem.system.terms)
    if factored or 16 * math.prod(problem.batch_shape) * n * n > _MATRIX_BYTES:
        return "the system is too large for dense matrices"
    return None


class Propagator:
    """Integrates dY/dt = G Y in double precision."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, values = problem, problem.plain()
        with outside_transforms():
            (self._piece,) = cut(values)
        self._radians = self._piece.rate * self._piece.width
        self._height = max(0, math.frexp(self._radians)[1]) + 1
        self._rounding = self._radians * sys.float_info.epsilon
        self._allowed = max(settings.rtol, settings.atol) / 10

    def obstacle(self) -> str | None:
        if self._rounding < self._allowed:
            return None
        return "its rounding error at these rates would exceed the tolerance"

    def beats_taylor(self) -> bool:
        (matrix,), (n, m) = self._problem.factors(), self._problem.state.shape[-2:]
        members, entries = math.prod(self._problem.batch_shape), n * n
        if isinstance(matrix, Sparse):
            entries = min(entries, _SPARSE_ENTRY * matrix.pattern.nnz)
        term = _CALL + members * entries * m
        squaring = 4 * _CALL + members * n * n * (n + len(self._problem.times) * m)
        lowest = _ORDER * (2 * _CALL + members * entries * n)
        return lowest + self._height * squaring < _TAYLOR_TERMS_PER_RADIAN * self._radians * term

    def states(self, monitor: Monitor, differentiable: bool) -> Iterator[Tensor]:
        """Yield the state at each time, but stop early if rounding or overflow would spoil one."""
        given, times = self._problem, self._problem.times
        problem = given.with_tensors([tensor.to(torch.complex128) for tensor in given.tensors()])
        unit = self._piece.width / 2 ** (self._height - 1)
        recurrence, series = Recurrence(problem.system, differentiable), [problem.state]
        recurrence.extend(series, None, unit, _ORDER)
        first_step = Step(self._piece, 0.0, unit, unit, torch.stack(series))
        rungs = self._ladder(problem, recurrence, unit)
        monitor.evaluations += 2 * _ORDER

        yield given.state
        if not self._rounding * _amplification(rungs) < self._allowed:
            return
        capacity = max(1, BLOCK_BYTES // (16 * problem.state.numel()))
        for first in range(1, len(times), capacity):
            counts, remainders = np.divmod(times[first : first + capacity] - times[0], unit)
            states = _climbed(first_step.at(remainders), counts, rungs).to(given.state.dtype)
            with outside_transforms():
                if not plain(states).isfinite().all():
                    return
            monitor.steps += len(counts)
            monitor.evaluations += len(counts) * len(rungs)
            monitor.report((first + len(counts)) / len(times))
            yield from states

    def _ladder(self, problem: Problem, recurrence: Recurrence, unit: float) -> list[Tensor]:
        (matrix,), state = problem.factors(), problem.state
        identity = torch.eye(matrix.shape[0], dtype=state.dtype, device=state.device)
        series = [identity.expand(*matrix.batch_shape, -1, -1)]
        recurrence.extend(series, None, unit, _ORDER)
        rungs = [torch.stack(series[1:]).sum(0)]
        while len(rungs) < self._height:
            rungs.append(torch.add(rungs[-1] @ rungs[-1], rungs[-1], alpha=2))
        return rungs


def _amplification(rungs: list[Tensor]) -> float:
    """About how much more squaring rounds than for a normal generator. Not finite on overflow.

    Far from normal, exp(tG) swells before it shrinks, and its square is a small difference of large
    products. The error of that difference is magnified once more by the later squarings.
    """
    if len(rungs) == 1:
        return 1.0
    with outside_transforms():
        ladder = torch.stack([plain(rung) for rung in rungs])
        ladder.diagonal(dim1=-2, dim2=-1).add_(1)
        sizes = ladder.abs()
        lower, upper = sizes[:-1], sizes[1:]
        # The first is at most 1 for a channel. The second ignores mere scaling, as of a tangent.
        products = torch.minimum(peak(lower).square(), peak(lower @ lower))
        return float((products / peak(upper).clamp_min(1)).max().square())


def _climbed(states: Tensor, counts: np.ndarray, rungs: list[Tensor]) -> Tensor:
    """Each of `states`, which lie along the first axis, moved on by its count of δ."""
    digits = counts.astype(np.int64) >> np.arange(len(rungs))[:, None] & 1
    width = states.shape[-1]
    masks = tensor_on(digits.repeat(width, axis=1).astype(complex), states.device)
    columns = states.movedim(0, -2).flatten(-2)
    for rung, mask in zip(rungs, masks, strict=True):
        columns = torch.addcmul(columns, mask, rung @ columns)
    return columns.unflatten(-1, (-1, width)).movedim(-2, 0)
