"""Ways to solve A x = b on plain values. Each is set up once, and then solves with A or A†."""

import math
from collections.abc import Callable
from functools import cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.linear.gmres import Map, gmres
from torchquantum_open.analysis.linear.kronecker import KroneckerSum
from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.matrix.checks import broadcast_batches
from torchquantum_open.core.tracking import host_array

# The rounding error of A x, relative to ‖A‖ ‖x‖.
ROUNDING = torch.finfo(torch.float64).eps
# The residual, relative to ‖b‖, at which an iteration stops.
RTOL = 1e-11


class Inverse(Protocol):
    """A⁻¹ b, or A⁻† b, for `b` of shape (*batch, size). A singular A gives huge values or NaN."""

    def __call__(self, b: Tensor, adjoint: bool, /) -> Tensor: ...


class NoSolution(SolverError):
    """A failure that belongs to no time of an evolution."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(math.inf, cause, remedy)
        self.args = cause, remedy

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}."


def length(x: Tensor) -> Tensor:
    """The Euclidean norm along the last axis."""
    return torch.linalg.vector_norm(x, dim=-1)


def dense_lu(A: KroneckerSum) -> Inverse:
    """All members at once, on their device."""
    A.require_dense(3)
    lu, pivots, _ = torch.linalg.lu_factor_ex(A.assembled().to_dense().values)

    def inverse(b: Tensor, adjoint: bool) -> Tensor:
        return torch.linalg.lu_solve(lu, pivots, b[..., None], adjoint=adjoint)[..., 0]

    return inverse


def sparse_lu(A: KroneckerSum) -> Inverse:
    """SuperLU, on a copy on the host."""
    return by_member(A, lambda index: _superlu(A.member(index)))


def iterative(
    A: KroneckerSum, preconditioner: Callable[[tuple[int, ...]], Inverse], fallback: bool = False
) -> Inverse:
    """GMRES, which gives NaN where it stalls, or with `fallback` turns to `sparse_lu` there.

    `preconditioner(index)` is an approximate inverse of that member of the batch.
    """
    return by_member(A, lambda index: _krylov(A.member(index), preconditioner(index), fallback))


def by_member(A: KroneckerSum, build: Callable[[tuple[int, ...]], Inverse]) -> Inverse:
    """From inverses that each take one vector, for the member of A at an index."""
    members = [build(index) for index in np.ndindex(A.batch_shape)]
    numbers = np.arange(len(members)).reshape(A.batch_shape)

    def inverse(b: Tensor, adjoint: bool) -> Tensor:
        batch = broadcast_batches(tuple(b.shape[:-1]), A.batch_shape)
        pairs = zip(
            np.broadcast_to(numbers, batch).flat,
            b.expand(*batch, -1).reshape(-1, A.size),
            strict=True,
        )
        return torch.stack([members[k](v, adjoint) for k, v in pairs]).reshape(*batch, -1)

    return inverse


def _superlu(A: KroneckerSum) -> Inverse:
    from scipy.sparse.linalg import splu

    try:
        # Liouvillians have nearly symmetric patterns, for which this ordering fills in least.
        lu = splu(A.to_scipy().tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return lambda b, adjoint: torch.full_like(b, math.nan)
    return lambda b, adjoint: tensor_on(lu.solve(host_array(b), "H" if adjoint else "N"), b.device)


def _krylov(A: KroneckerSum, preconditioner: Inverse, fallback: bool) -> Inverse:
    noise = 4 * ROUNDING * float(A.norm)
    action = cache(lambda adjoint: _fastest_action(A.dag() if adjoint else A))
    direct: Inverse | None = None

    def inverse(b: Tensor, adjoint: bool) -> Tensor:
        nonlocal direct
        if direct is None:
            x = gmres(action(adjoint), lambda v: preconditioner(v, adjoint), b, RTOL, noise)
            if x is not None or not fallback:
                return torch.full_like(b, math.nan) if x is None else x
            direct = _superlu(A)
        return direct(b, adjoint)

    return inverse


def _fastest_action(A: KroneckerSum) -> Map:
    if A.device.type != "cpu" or A.entries > min(64 * A.size, 1 << 25):
        return A.apply
    matrix = A.to_scipy()
    return lambda x: torch.from_numpy(matrix @ x.numpy(force=True))
