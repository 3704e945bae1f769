"""x = (iω − M)⁻¹ b at many frequencies. Vectors have the shape (*batch, frequency, size).

Derivatives solve the same equation again, so none passes through eigenvectors, and degenerate
eigenvalues do no harm.
"""

from collections.abc import Iterator
from functools import partial
from math import prod

import torch
from torch import Tensor

from torchquantum_open.analysis.linear.implicit import linear_solve
from torchquantum_open.analysis.linear.inverses import ROUNDING, sparse_lu
from torchquantum_open.analysis.linear.kronecker import KroneckerSum
from torchquantum_open.core.matrix import Sparse
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.tracking import outside_transforms, plain

# Frequencies go in groups whose matrices have about this many entries in all.
_GROUP_ENTRIES = 1 << 19
_REFINEMENTS = 3


def resolvent(M: Sparse, w: Tensor, b: Tensor, diagonalise: bool) -> Iterator[Tensor]:
    """x for one group of frequencies after another. `b` has the shape (*batch, size)."""
    M = M.with_values(M.values.unsqueeze(-2))
    modes = _Modes(M.with_values(plain(M.values))) if diagonalise else None
    for group in w.split(1 + _GROUP_ENTRIES // (1 + prod(M.values.shape))):
        A = KroneckerSum(((M.scale(-1),),)).shifted(1j * group)
        fixed = A.plain()
        inverse = partial(modes.solve, fixed, plain(group)) if modes else partial(_direct, fixed)
        yield linear_solve(A, b.unsqueeze(-2), inverse)


def _direct(A: KroneckerSum, b: Tensor, adjoint: bool) -> Tensor:
    # Factorised anew for a derivative: the factors of all frequencies might not fit in memory.
    return sparse_lu(A)(b, adjoint)


class _Modes:
    """M = V Λ V⁻¹."""

    def __init__(self, M: Sparse) -> None:
        try:
            require_room((*M.batch_shape, *M.shape), M.values, copies=5)
        except ValueError as error:
            raise ValueError(f'pass solver="solve", because with "es" {error}') from None
        with outside_transforms():
            self.eigenvalues, vectors = torch.linalg.eig(M.to_dense().values)
            self.vectors = vectors.squeeze(-3)
            self.inverse = torch.linalg.inv_ex(self.vectors).inverse

    def solve(self, A: KroneckerSum, w: Tensor, b: Tensor, adjoint: bool) -> Tensor:
        """For A = iω − M. Near a defective M the modes are no basis, and LU takes over."""
        poles, applied = 1j * w[:, None] - self.eigenvalues, A.dag() if adjoint else A
        x, residual = torch.zeros_like(b), b
        for _ in range(_REFINEMENTS):
            if adjoint:
                x = x + (residual @ self.vectors.conj() / poles.conj()) @ self.inverse.conj()
            else:
                x = x + (residual @ self.inverse.mT / poles) @ self.vectors.mT
            residual = b - applied.apply(x)
            allowed = 16 * ROUNDING * A.norm * x.abs().amax(-1)
            if ((residual.abs().amax(-1) <= allowed) & allowed.isfinite()).all():
                return x
        return _direct(A, b, adjoint)
