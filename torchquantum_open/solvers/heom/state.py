"""The state of a whole hierarchy as users see it, and the result that holds it."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number, tensor_on
from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix import Dense, matmul
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.operators.baths.expansion import BathExponent
from torchquantum_open.operators.checks import integer
from torchquantum_open.operators.superoperators import sprepost
from torchquantum_open.solvers.heom.hierarchy import Hierarchy
from torchquantum_open.solvers.heom.labels import HierarchyADOs, Label
from torchquantum_open.solvers.intake import require_dims
from torchquantum_open.solvers.result import Result

__all__ = ["HEOMResult"]


def as_operators(rows: Tensor, space: Dims) -> Tensor:
    """Matrices from their stacked columns."""
    return rows.unflatten(-1, space.shape).mT


@dataclass(frozen=True, eq=False, repr=False)
class HierarchyADOsState:
    """ρ and all auxiliary operators at one time, in QuTiP's convention, with their history."""

    _y: Tensor
    _log_scales: np.ndarray
    _ados: HierarchyADOs
    _space: Dims

    @classmethod
    def of(cls, y: Tensor, hierarchy: Hierarchy) -> "HierarchyADOsState":
        return cls(y, hierarchy.log_scales, hierarchy.ados, hierarchy.space)

    @property
    def rho(self) -> Qobj:
        """The system's state."""
        return self._operator(self._y[..., 0, :])

    @property
    def labels(self) -> list[Label]:
        """For each ADO, how often each exponent is excited. The first is ρ's."""
        return self._ados.labels

    @property
    def exponents(self) -> list[BathExponent]:
        """Those of all baths, in the order of the counts in a label."""
        return self._ados.exponents

    @property
    def max_depth(self) -> int:
        """The most excitations that a label has."""
        return self._ados.max_depth

    def idx(self, label: Sequence[int]) -> int:
        """The place of `label` in `labels`."""
        return self._ados.idx(label)

    def exps(self, label: Sequence[int]) -> tuple[BathExponent, ...]:
        """The exponent of each excitation in `label`."""
        return self._ados.exps(label)

    def filter(
        self, level: int | None = None, tags: Any = None, dims: Any = None, types: Any = None
    ) -> list[Label]:
        """The labels at `level`, or with an excitation for each of `tags`, `dims` and `types`."""
        return self._ados.filter(level, tags, dims, types)

    def extract(self, idx_or_label: Any) -> Qobj:
        """One auxiliary operator, by its label or by its place in `labels`."""
        if isinstance(idx_or_label, tuple | list):
            place = self.idx(idx_or_label)
        else:
            place = integer(idx_or_label, "idx_or_label")
            if not -len(self._ados) <= place < len(self._ados):
                raise IndexError(f"idx_or_label is {place}, but there are {len(self._ados)} ADOs")
        return self._operator(_scaled(self._y[..., place, :], self._log_scales[..., place]))

    def transformed(self, U: Any) -> "HierarchyADOsState":
        """The state after ρ ↦ UρU†, or after the superoperator U, which acts on every ADO.

        With fermionic baths, a U that changes the system's parity P must be given as P·U.
        """
        U = as_qobj(U, "U")
        expected = Dims(tuple(self._space), tuple(self._space)) if U.issuper else self._space
        require_dims("U", U._dims, expected, "the state")
        action = (U if U.issuper else sprepost(U, U.dag()))._matrix
        return replace(self, _y=matmul(Dense(self._y), action.transpose()).values)

    def detach(self) -> "HierarchyADOsState":
        """The same operators without their history."""
        ados = copy(self._ados)
        ados.exponents = [exponent.detach() for exponent in ados.exponents]
        return replace(self, _y=self._y.detach(), _ados=ados)

    def _in_scales_of(self, hierarchy: Hierarchy, name: str) -> Tensor:
        """Y for another solve, whose baths may have other parameters."""
        require_dims(name, self._space, hierarchy.space, "H")
        ours, theirs = (_outline(ados) for ados in (self._ados, hierarchy.ados))
        if ours != theirs:
            raise ValueError(
                f"{name} belongs to a hierarchy with {ours}, but this one has {theirs}; use the "
                "same kinds of bath, Nk and max_depth, or start afresh from its .rho"
            )
        return _scaled(self._y, self._log_scales - hierarchy.log_scales)

    def _operator(self, row: Tensor) -> Qobj:
        return Qobj._wrap(Dense(as_operators(row, self._space)), self._space)

    def __repr__(self) -> str:
        return f"State of {len(self._ados)} ADOs of dims {self._space}, with {_outline(self._ados)}"


def from_array(array: Any, hierarchy: Hierarchy, device: torch.device) -> Tensor:
    """Y from QuTiP's array of ADOs, which holds the transpose of each."""
    values = as_number(array, "state0", device=device)
    shape = (len(hierarchy.ados), *hierarchy.space.shape)
    if values.shape[-3:] != shape:
        raise ValueError(
            f"state0 must be a Qobj, an ADO state, or an array of all ADOs with the shape {shape}; "
            f"got an array of shape {tuple(values.shape)}"
        )
    return _scaled(values.flatten(-2).to(torch.complex128), -hierarchy.log_scales)


def _scaled(rows: Tensor, logarithms: np.ndarray) -> Tensor:
    return (rows * tensor_on(np.exp(logarithms)[..., None], rows.device)).to(rows.dtype)


def _outline(ados: HierarchyADOs) -> str:
    kinds = " ".join(exponent.type for exponent in ados.exponents)
    return f"the exponents [{kinds}] and max_depth={ados.max_depth}"


@dataclass(eq=False, repr=False, kw_only=True)
class HEOMResult(Result):
    """A `Result` whose `states` are the system's. The rest needs `options={"store_ados": True}`.

    Attributes:
        ado_states: the whole hierarchy at each of `state_times`.
        final_ado_state: the whole hierarchy at the last time, from which a solve can go on.
    """

    ado_states: list[HierarchyADOsState]
    final_ado_state: HierarchyADOsState | None

    def numpy(self) -> "HEOMResult":
        """A copy with NumPy arrays for its numbers, and detached states."""
        return HEOMResult(
            **vars(super().numpy()),
            ado_states=[state.detach() for state in self.ado_states],
            final_ado_state=self.final_ado_state and self.final_ado_state.detach(),
        )
