"""The initial state as a factor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix import Sparse
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.matrix.entries import is_hermitian
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import outside_transforms, plain
from torchquantum_open.solvers.intake import Call, require_dims
from torchquantum_open.solvers.low_rank.state import LowRankState, factor_dims


def read_start(given: Any, space: Dims, call: Call) -> LowRankState:
    """`state0`, checked."""
    if isinstance(given, LowRankState):
        held, is_matrix = call.qobj(given._held, "state0"), given._is_matrix
    elif isinstance(given, list | tuple):
        raise TypeError("state0 is a list; for a mixture of kets, pass LowRankState(kets)")
    else:
        held = call.qobj(given, "state0")
        is_matrix = not held.isket
    if held.type not in ("ket", "oper") or (is_matrix and held.shape[0] != held.shape[1]):
        raise TypeError(
            f"state0 must be a ket, a density matrix or a LowRankState, got type {held.type!r} of "
            f"shape {held.shape}; for a factor V of ρ = VV†, pass LowRankState(V)"
        )
    expected = space if is_matrix else Dims(space.rows, held._dims.cols)
    require_dims("state0", held._dims, expected, "H")
    if not is_matrix:
        held = Qobj._wrap(held._matrix, factor_dims(space, held.shape[1]))
    return LowRankState._of(held, is_matrix)


def plain_factor(rho: Qobj) -> Tensor:
    """V with VV† = ρ, without a derivative. A sparse ρ is taken only on the states that it uses."""
    with outside_transforms():
        matrix = rho._matrix.with_values(plain(rho._matrix.values))
        used = np.arange(rho.shape[0])
        if isinstance(matrix, Sparse):
            rows, cols = matrix.pattern.rows, matrix.pattern.cols
            is_used = used == 0
            is_used[rows] = is_used[cols] = True
            used = used[is_used]
            places = used.searchsorted(rows), used.searchsorted(cols)
            matrix = Sparse.from_entries((len(used), len(used)), *places, matrix.values)
        require_room(
            (*rho.batch_shape, len(used), len(used)),
            matrix.values,
            copies=3,
            what="factorising a state0",
            remedy="pass a ket or a LowRankState, or use mcsolve",
        )
        if not is_hermitian(matrix):
            raise ValueError("state0 must be Hermitian to be written as VV†; use mesolve")
        weights, vectors = torch.linalg.eigh(matrix.to_dense().values)
        rounding = torch.finfo(weights.dtype).eps * weights.abs().amax(-1, keepdim=True)
        # The output of another solver is positive only to its tolerance.
        if (weights < -(1e-6 * weights[..., -1:] + 100 * rounding)).any():
            raise ValueError(
                f"state0 must be positive to be written as VV†, but has the eigenvalue "
                f"{float(weights.min()):.3g}; use mesolve"
            )
        count = max(1, int((weights > 10 * rounding).sum(-1).max()))
        block = (vectors * weights.clamp(min=0).sqrt()[..., None, :])[..., -count:]
        shape = (*block.shape[:-2], rho.shape[0], count)
        remedy = "pass a purer state, or use mcsolve"
        require_room(shape, block, 2, what="a factor of state0", remedy=remedy)
        empty = block.new_zeros(shape)
        return empty.index_copy(-2, tensor_on(used, block.device), block)
