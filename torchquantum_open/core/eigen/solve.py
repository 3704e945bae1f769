"""From the arguments of the eigenvalue methods to differentiable eigenvalues and eigenvectors."""

import math
from numbers import Integral
from typing import Any, NamedTuple, NoReturn

import numpy as np
from torch import Tensor

from torchquantum_open.core.arguments import as_number, tensor_on
from torchquantum_open.core.eigen.derivatives import (
    DEGENERATE_VECTOR,
    differentiable,
    with_fixed_phase,
)
from torchquantum_open.core.eigen.finding import dense_levels, sparse_levels
from torchquantum_open.core.eigen.krylov import NotConverged, is_small
from torchquantum_open.core.eigen.levels import Levels, Selection
from torchquantum_open.core.matrix import Matrix, Sparse, add
from torchquantum_open.core.matrix.entries import diagonal, is_hermitian
from torchquantum_open.core.tracking import host_array, is_varied, outside_transforms, plain

# With `sparse=None`, a few levels of a sparse matrix larger than this are found iteratively.
_LARGE = 512


class Request(NamedTuple):
    """The arguments as the user gave them."""

    sparse: bool | None
    sort: str
    eigvals: int
    tol: float
    maxiter: int
    sigma: Any = None
    phase_fix: int | None = None


class Eigenpairs(NamedTuple):
    """Shapes (*batch, k), (*batch, n, k) and (*batch, k)."""

    values: Tensor
    vectors: Tensor
    degenerate: np.ndarray

    def columns(self) -> list[Tensor]:
        """The vectors one by one."""
        columns = [self.vectors[..., k, None] for k in range(self.vectors.shape[-1])]
        for k, column in enumerate(columns):
            # Even a gradient of zero is refused: in Σ λ |v⟩⟨v| at λ = 0, it hides a finite term.
            if column.requires_grad and self.degenerate[..., k].all():
                column.register_hook(_refuse)
        return columns


def eigenpairs(matrix: Matrix, request: Request, vectors: bool = True) -> Eigenpairs:
    """Unless `vectors`, those of the result are not to be used."""
    size, entry = matrix.shape[0], request.phase_fix
    if entry is not None:
        entry = read_integer(entry, "phase_fix", -size, size - 1) % size
    varied, fixed = is_varied(matrix.values), matrix.with_values(plain(matrix.values))
    with outside_transforms():
        levels = _find(fixed, request, vectors or varied)
    if varied:
        values, columns = differentiable(levels, matrix.apply(levels.vectors), vectors)
    else:
        values, columns = tensor_on(levels.values, matrix.device), levels.vectors
    values = values.real.to(matrix.dtype.to_real()) if levels.hermitian else values.to(matrix.dtype)
    if not vectors:
        return Eigenpairs(values, columns, np.zeros(0, bool))
    return Eigenpairs(values, with_fixed_phase(columns, entry).to(matrix.dtype), levels.degenerate)


def read_integer(value: Any, name: str, least: int, most: float = math.inf) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not least <= int(value) <= most:
        limit = "" if most == math.inf else f" and at most {most}"
        raise ValueError(f"{name} must be at least {least}{limit}, got {value}")
    return int(value)


def _find(matrix: Matrix, request: Request, vectors: bool) -> Levels:
    size, sparse, tol = matrix.shape[0], request.sparse, request.tol
    wanted, maxiter = _selection(request, size), read_integer(request.maxiter, "maxiter", 1)
    if sparse not in (None, True, False):
        raise TypeError(f"sparse must be True, False or None, got {sparse!r}")
    if not (isinstance(tol, int | float) and 0 <= tol < 1):
        raise ValueError(f"tol must be a number from 0 (rounding) to below 1, got {tol!r}")
    if 0 in matrix.batch_shape:
        raise ValueError(f"the operator is an empty batch, of shape {matrix.batch_shape}")
    if not matrix.values.isfinite().all():
        raise ValueError("the operator has NaN or infinite entries; check what it was built from")
    hermitian = is_hermitian(matrix) and not _has_linewidths(matrix)
    if sparse is None:
        dependable = hermitian or wanted.sigma is not None
        sparse = dependable and isinstance(matrix, Sparse) and size > _LARGE
    if not sparse or is_small(size, wanted.count):
        return dense_levels(matrix, hermitian, wanted, vectors)
    try:
        return sparse_levels(matrix.to_sparse(), hermitian, wanted, tol, maxiter)
    except NotConverged as failure:
        raise RuntimeError(
            f"{failure}; raise maxiter, pass a sigma near the wanted levels, or use sparse=False"
        ) from None


def _has_linewidths(matrix: Matrix) -> bool:
    """Whether the diagonal is complex beyond the rounding that shows in the other entries.

    Beside a large frequency, a decay rate can be as small as what `is_hermitian` lets pass.
    """
    widths = np.abs(host_array(diagonal(matrix)).imag)
    if not widths.any():
        return False
    skew = np.abs(host_array(add(matrix, matrix.dag().scale(-1)).values))
    rounding = np.finfo(widths.dtype).eps * np.abs(host_array(matrix.values)).max()
    elsewhere = np.count_nonzero(skew > 0.02 * widths.max()) - np.count_nonzero(
        widths > 0.01 * widths.max()
    )
    return bool(widths.max() > 4 * rounding and not elsewhere)


def _selection(request: Request, size: int) -> Selection:
    if request.sort not in ("low", "high"):
        raise ValueError(f"sort must be 'low' or 'high', got {request.sort!r}")
    count = read_integer(request.eigvals, "eigvals", 0, size)
    sign = 1 if request.sort == "low" else -1
    if request.sigma is None:
        return Selection(count or size, sign)
    sigma = host_array(as_number(request.sigma, "sigma"))
    if sigma.ndim or not np.isfinite(sigma):
        raise ValueError(f"sigma must be one finite number, got {request.sigma!r}")
    if not count:
        raise ValueError("sigma picks the levels nearest to it; say how many with eigvals")
    return Selection(count, sign, complex(sigma))


def _refuse(gradient: Tensor | None) -> NoReturn:
    raise RuntimeError(DEGENERATE_VECTOR)
