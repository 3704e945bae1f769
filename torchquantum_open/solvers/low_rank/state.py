"""A density matrix held as a factor, and the result that is made of such states."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.matrix.checks import broadcast_batches, require_room
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.measures.expectation import expect
from torchquantum_open.solvers.intake import require_dims
from torchquantum_open.solvers.result import Result, exported

__all__ = ["LowRankResult", "LowRankState"]


class LowRankState:
    """ρ = VV†, from a `Qobj` V of shape (N, M), or from a list of kets as its columns.

    The mixture Σ pₖ |ψₖ⟩⟨ψₖ| has the columns √pₖ ψₖ. They need not be orthogonal.
    """

    def __init__(self, factor: Any) -> None:
        held = _side_by_side(factor) if isinstance(factor, list | tuple) else factor
        self._held, self._is_matrix = as_qobj(held, "factor"), False
        if self._held.type not in ("ket", "oper"):
            raise TypeError(
                f"factor must be a ket, an operator of shape (N, M) or a list of kets, got type "
                f"{self._held.type!r}"
            )

    @classmethod
    def _of(cls, held: Qobj, is_matrix: bool) -> Self:
        """`is_matrix` says that `held` is ρ itself."""
        state = cls.__new__(cls)
        state._held, state._is_matrix = held, is_matrix
        return state

    @property
    def factor(self) -> Qobj:
        """V. It is fixed only up to a unitary matrix on its right."""
        return self._held.sqrtm() if self._is_matrix else self._held

    @property
    def rank(self) -> int:
        """M, the number of columns."""
        return self._held.shape[1]

    def expect(self, operator: Any) -> Tensor:
        """tr(Oρ), which is real for a Hermitian O."""
        operator = as_qobj(operator, "operator")
        require_dims("operator", operator._dims, self._space, "the state")
        if self._is_matrix:
            value = expect(operator, self._held).to(self._held.dtype)
        else:
            columns = self._columns
            value = (columns.conj() * operator._matrix.apply(columns)).sum((-2, -1))
        return value.real if operator.isherm else value

    def tr(self) -> Tensor:
        """tr ρ"""
        if self._is_matrix:
            return self._held.tr().real
        return (self._columns.conj() * self._columns).real.sum((-2, -1))

    def ptrace(self, sel: Any) -> Qobj:
        """The density matrix of the subsystems `sel`."""
        if self._is_matrix:
            return self._held.ptrace(sel)
        kets = self._columns.movedim(-1, 0).unsqueeze(-1)
        each = Qobj._wrap(Dense(kets), factor_dims(self._space, 1)).ptrace(sel)
        return Qobj._wrap(Dense(each._matrix.to_dense().values.sum(0)), each._dims)

    def to_qobj(self) -> Qobj:
        """ρ as a dense N×N matrix."""
        if self._is_matrix:
            return self._held
        columns = self._columns
        require_room((*columns.shape[:-1], columns.shape[-2]), columns)
        return Qobj._wrap(Dense(columns @ columns.mH), self._space)

    def detach(self) -> Self:
        """The same state without its history."""
        return self._of(self._held.detach(), self._is_matrix)

    def to(self, *targets: Any, **named: Any) -> Self:
        """On another device or in another precision, as `Qobj.to`."""
        return self._of(self._held.to(*targets, **named), self._is_matrix)

    def cpu(self) -> Self:
        """The same state on the CPU."""
        return self.to("cpu")

    def __repr__(self) -> str:
        return f"LowRankState of rank {self.rank} with dims {self._space}"

    @property
    def _space(self) -> Dims:
        return Dims(self._held._dims.rows, self._held._dims.rows)

    @property
    def _columns(self) -> Tensor:
        return self._held._matrix.to_dense().values


@dataclass(eq=False, repr=False, kw_only=True)
class LowRankResult(Result):
    """A `Result` whose `states` and `final_state` are `LowRankState`s.

    Attributes:
        rank: the number of columns at each of `times`. A batch shares it.
        error: an estimate of ‖ρ − exact ρ‖₁ / tr ρ₀, of shape (*batch, len(times)). Times the norm
            of an observable, it estimates the error of that. It has no derivative.
    """

    rank: Tensor
    error: Tensor

    def numpy(self) -> "LowRankResult":
        """A copy with NumPy arrays for its numbers, and detached states."""
        own = {"rank": exported(self.rank), "error": exported(self.error)}
        return LowRankResult(**vars(super().numpy()), **own)


def factor_dims(space: Dims, rank: int) -> Dims:
    return Dims(space.rows, (rank,))


def _side_by_side(given: list | tuple) -> Qobj:
    kets = [as_qobj(ket, f"factor[{index}]") for index, ket in enumerate(given)]
    if not kets:
        raise ValueError("factor is an empty list; give at least one ket")
    for index, ket in enumerate(kets):
        if not ket.isket:
            raise TypeError(f"factor[{index}] must be a ket, got type {ket.type!r}")
        require_dims(f"factor[{index}]", ket._dims, kets[0]._dims, "factor[0]")
    batch = broadcast_batches(*(ket.batch_shape for ket in kets))
    require_room((*batch, kets[0].shape[0], len(kets)), kets[0]._matrix.values)
    columns = torch.broadcast_tensors(*(ket._matrix.to_dense().values for ket in kets))
    return Qobj._wrap(Dense(torch.cat(columns, -1)), factor_dims(kets[0]._dims, len(kets)))
