"""Which cutoffs a state needs, and the state at other cutoffs."""

from dataclasses import replace
from math import prod

import numpy as np
import torch

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix import Dense, Sparse
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.contract import IntegrationFailure
from torchquantum_open.solvers.dynamic_dims.model import Sizes
from torchquantum_open.solvers.events.trigger import Condition
from torchquantum_open.solvers.options import Options

# Populations in units of `tol`. A mode grows along with another if it is near to needing it.
# It is full a little early, because a condition that starts at its level would never fire.
_NEGLIGIBLE, _NEAR, _FULL = 0.01, 0.1, 0.9
# Spare levels, as a share of those in use; and the share of a cutoff that makes a cut worth while.
_SPARE, _WORTH_CUTTING = 0.25, 0.75
_NARROWEST_GUARD = 2


class Cutoffs:
    """Keeps the population of each mode's guard, its top levels, below `tol` times the trace.

    A guard is as wide as the mode's largest move, so that nothing can jump over it. A mode that
    is at its limit may fill its guard up to `allowed`.
    """

    def __init__(
        self, limits: dict[int, int], reach: np.ndarray, tol: float, allowed: float
    ) -> None:
        self.limits, self.tol, self._allowed = limits, tol, allowed
        self._guards = np.maximum(reach, _NARROWEST_GUARD)

    def finer(self, tol: float) -> "Cutoffs":
        """Stricter wherever the limits leave room for that."""
        return Cutoffs(self.limits, self._guards, tol, self._allowed)

    def widen_guards(self, reach: np.ndarray) -> bool:
        """Whether `reach` made that necessary."""
        is_wider = any(reach[mode] > self._guards[mode] for mode in self.limits)
        self._guards = np.maximum(self._guards, reach)
        return is_wider

    def with_room(self, state: Qobj) -> Sizes:
        """The sizes that leave every mode its spare levels."""
        sizes = list(state._dims.rows)
        for mode in self.limits:
            sizes[mode] = max(sizes[mode], self._comfortable(state, mode))
        return tuple(sizes)

    def grown(self, state: Qobj, full: int, time: float) -> Sizes:
        """The sizes once the guard of the mode `full` has filled."""
        sizes = list(state._dims.rows)
        if sizes[full] == self.limits[full]:
            raise self._overflow(full, time)
        for mode, limit in self.limits.items():
            if mode == full or self._in_guard(state, mode) > _NEAR * self.tol:
                sizes[mode] = min(limit, max(sizes[mode] + 1, self._comfortable(state, mode)))
        return tuple(sizes)

    def shrunk(self, state: Qobj, modes: list[int]) -> Sizes:
        sizes = list(state._dims.rows)
        for mode in modes:
            if (size := self._comfortable(state, mode)) <= _WORTH_CUTTING * sizes[mode]:
                sizes[mode] = size
        return tuple(sizes)

    def require_fit(self, state: Qobj, time: float) -> None:
        for mode in self.limits:
            if self._in_guard(state, mode) > _FULL * self._level(state, mode):
                raise self._overflow(mode, time)

    def condition(self, state: Qobj, mode: int) -> Condition:
        """The guard's population, less `tol` times the trace."""
        sizes = state._dims.rows
        index = np.arange(prod(sizes))
        in_guard = np.unravel_index(index, sizes)[mode] >= sizes[mode] - self._guards[mode]
        weights = tensor_on(in_guard - self._level(state, mode), state.device).to(state.dtype)
        matrix = Sparse.from_entries(state.shape, index, index, weights)
        return Condition(matrix, 0.0, direction=1, precision=0.0)

    def _level(self, state: Qobj, mode: int) -> float:
        return self._allowed if state._dims.rows[mode] == self.limits[mode] else self.tol

    def _in_guard(self, state: Qobj, mode: int) -> float:
        return float(_tails(state, mode)[-self._guards[mode] :][0])

    def _comfortable(self, state: Qobj, mode: int) -> int:
        used, guard = (_tails(state, mode) > _NEGLIGIBLE * self.tol).sum(), self._guards[mode]
        return min(self.limits[mode], int(used + max(guard, _SPARE * used) + guard))

    def _overflow(self, mode: int, time: float) -> IntegrationFailure:
        return IntegrationFailure(
            time,
            f"subsystem {mode} needs more than maxdims[{mode}] = {self.limits[mode]} levels, as "
            f"the population of its top {self._guards[mode]} has reached tol = {self._allowed:g}",
            "Raise maxdims or tol, or give None in maxdims if its size is meant to be fixed",
        )


def least_tol(dtype: torch.dtype) -> float:
    """Below this, the event loop would take a guard's population for round-off."""
    return 2e3 * torch.finfo(dtype).eps


def resolving(options: Options, tol: float) -> Options:
    """With an `atol` at which the integrator's errors do not pass for population."""
    atol = min(options.settings.atol, _NEGLIGIBLE * tol)
    return replace(options, settings=replace(options.settings, atol=atol))


def resized(state: Qobj, sizes: Sizes) -> Qobj:
    """Padded with zeros, or cut. It is not renormalised."""
    old, values = state._dims.rows, state._matrix.to_dense().values
    batch, shape = values.shape[:-2], (prod(sizes),) * 2
    values = values.reshape(*batch, *old, *old)
    for axis, size in enumerate(sizes * 2, start=len(batch)):
        if (missing := size - values.shape[axis]) > 0:
            zeros = values.new_zeros((*values.shape[:axis], missing, *values.shape[axis + 1 :]))
            values = torch.cat([values, zeros], dim=axis)
        values = values.narrow(axis, 0, size)
    return Qobj._wrap(Dense(values.reshape(*batch, *shape)), Dims(sizes, sizes))


def _tails(state: Qobj, mode: int) -> np.ndarray:
    """For each level, the share of the population at or above it, in the member with the most."""
    sizes, values = state._dims.rows, state._matrix.to_dense().values
    populations = host_array(values.diagonal(dim1=-2, dim2=-1)).real
    by_level = populations.reshape(-1, prod(sizes[:mode]), sizes[mode], prod(sizes[mode + 1 :]))
    tails = np.abs(by_level.sum(axis=(1, 3)))[:, ::-1].cumsum(axis=1)[:, ::-1]
    return (tails / np.maximum(tails[:, :1], np.finfo(tails.dtype).tiny)).max(axis=0)
