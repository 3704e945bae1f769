"""A mode that is shifted: its place among the subsystems, its moments, and its displacement."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix import Dense, Matrix, Sparse, identity, kron
from torchquantum_open.core.matrix.entries import is_close, is_hermitian
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array, is_tracked, is_varied, plain
from torchquantum_open.operators.bosons import destroy
from torchquantum_open.solvers.intake import Call


class Mode:
    """The subsystem at `axis` among those of `sizes`.

    Attributes:
        lowering: its annihilation operator on the whole space.
        edge: the projector on its top levels: two, as a parity may keep either of them empty.
    """

    def __init__(self, sizes: list[int], axis: int, like: Qobj) -> None:
        self.axis, self.cutoff = axis, sizes[axis]
        self._split = math.prod(sizes[:axis]), self.cutoff, math.prod(sizes[axis + 1 :])
        a = destroy(self.cutoff, device=like.device, dtype=like.dtype)._matrix
        self._top = top = np.arange(self.cutoff)[-2 if self.cutoff > 3 else -1 :]
        self.lowering = self._extended(a)
        self.edge = self._extended(
            Sparse.from_entries(a.shape, top, top, a.values.new_ones(len(top)))
        )
        self._roots = np.sqrt(np.arange(1, self.cutoff))

    @cached_property
    def _positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of a + a†."""
        return np.linalg.eigh(np.diag(self._roots, -1))

    def moments(self, state: Qobj) -> tuple[np.ndarray, np.ndarray]:
        """⟨a⟩ and the population of the top levels, for each batch member."""
        y = host_array(state._matrix.to_dense().values)
        if state.type == "ket":
            y = y.reshape(*state.batch_shape, *self._split)
            reduced = np.einsum("...inj,...imj->...nm", y, y.conj())
        else:
            y = y.reshape(*state.batch_shape, *self._split, *self._split)
            reduced = np.einsum("...injimj->...nm", y)
        weight = np.abs(reduced.trace(0, -2, -1)).clip(np.finfo(reduced.dtype).tiny)
        mean = reduced.diagonal(-1, -2, -1) @ self._roots
        return mean / weight, np.abs(reduced[..., self._top, self._top].sum(-1)) / weight

    def recentred(self, state: Qobj, shift: np.ndarray) -> Qobj:
        """D†ψ or D†ρD, where D = exp(shift a† − shift* a)."""
        y = state._matrix.to_dense().values
        inverse = tensor_on(self._displacement(-shift), y.device).to(y.dtype).unsqueeze(-3)

        def applied(y: Tensor) -> Tensor:
            product = inverse @ y.reshape(*y.shape[:-2], *self._split[:2], -1)
            return product.reshape(*product.shape[:-3], *y.shape[-2:])

        moved = applied(y) if state.type == "ket" else _tidied(applied(applied(y).mH).mH)
        return Qobj._wrap(Dense(moved), state._dims)

    def _displacement(self, shift: np.ndarray) -> np.ndarray:
        """It is exp(i|shift|(a + a†)), turned in phase space."""
        shift = np.asarray(shift, complex)[..., None, None]
        positions, vectors = self._positions
        turned = np.exp(1j * np.angle(-1j * shift) * np.arange(self.cutoff)[:, None]) * vectors
        phases = np.exp(1j * np.abs(shift) * positions)
        return (turned * phases) @ turned.conj().swapaxes(-1, -2)

    def _extended(self, matrix: Matrix) -> Matrix:
        before, after = (identity(n, matrix.dtype, matrix.device) for n in self._split[::2])
        return kron(kron(before, matrix), after)


def _tidied(rho: Tensor) -> Tensor:
    """A Hermitian matrix without its skew round-off, which would double the engine's work."""
    if not is_hermitian(Dense(rho)):
        return rho.resolve_conj()
    values = plain(rho)
    hermitian = (values + values.mH) / 2
    return hermitian + (rho - values) if is_tracked(rho) else hermitian


def read_modes(op_list: Any, call: Call) -> tuple[Qobj, list[Mode]]:
    """The first of `op_list`, and the mode that each annihilates."""
    listed = op_list if isinstance(op_list, list | tuple) else [op_list]
    if not listed:
        raise ValueError("op_list is empty; list the annihilation operator of each mode to shift")
    operators = [call.qobj(op, f"op_list[{k}]") for k, op in enumerate(listed)]
    modes = [_mode_of(op, f"op_list[{k}]", operators[0]) for k, op in enumerate(operators)]
    if len({mode.axis for mode in modes}) < len(modes):
        raise ValueError("op_list has one mode twice; list each once")
    return operators[0], modes


def _mode_of(operator: Qobj, name: str, first: Qobj) -> Mode:
    if operator._dims.is_restricted:
        raise ValueError(
            f"{name} is on the restricted space {operator._dims}, whose limit on excitations "
            "would not survive a shift; use a plain tensor product of modes"
        )
    fits = operator.isoper and operator._dims == first._dims == first._dims.transposed()
    if fits and not operator.batch_shape and not is_varied(operator._matrix.values):
        sizes = list(operator.dims[0])
        for axis in np.flatnonzero(np.array(sizes) > 1).tolist():
            mode = Mode(sizes, axis, operator)
            with torch.no_grad():
                if is_close(mode.lowering, operator._matrix):
                    return mode
    raise ValueError(
        f"{name} must be the plain annihilation operator of one subsystem, on the whole space, as "
        f"tensor(destroy(N), qeye(2)) is; got another {operator.type} with dims {operator.dims}"
    )
