"""Reading entries, diagonals and symmetries without making a sparse matrix dense."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.matrix.algebra import add
from torchquantum_open.core.matrix.checks import aligned, broadcast_batches, require_room
from torchquantum_open.core.matrix.storage import Dense, Matrix, Sparse, sum_at, take
from torchquantum_open.core.tracking import host_array, is_tracked


def tolerance(*dtypes: torch.dtype) -> float:
    """The difference, relative to the largest entry, that counts as round-off."""
    return 1e-5 if torch.complex64 in dtypes or torch.float32 in dtypes else 1e-12


def diagonal(matrix: Matrix) -> Tensor:
    if isinstance(matrix, Dense):
        return matrix.values.diagonal(dim1=-2, dim2=-1)
    part = matrix.select(matrix.pattern.rows == matrix.pattern.cols)
    return sum_at(part.values, part.pattern.rows, min(matrix.shape))


def flat_entries(matrix: Matrix, keys: np.ndarray) -> Tensor:
    """The entries at the positions `keys` of the matrix flattened by rows."""
    if isinstance(matrix, Dense):
        return take(matrix.values.flatten(-2), keys)
    # One more entry, a zero, answers for every position outside the pattern.
    return take(torch.nn.functional.pad(matrix.values, (0, 1)), matrix.pattern.find(keys))


def entries(matrix: Matrix, index: Any) -> Tensor:
    """`array[index]` as in NumPy, for each member of the batch."""
    index = index if isinstance(index, tuple) else (index,)
    index = tuple(host_array(part) if isinstance(part, Tensor) else part for part in index)
    n, m = matrix.shape
    rows = np.broadcast_to(np.arange(n)[:, None], (n, m))[index]
    cols = np.broadcast_to(np.arange(m), (n, m))[index]
    require_room((*matrix.batch_shape, *rows.shape), matrix.values, copies=2)
    values = flat_entries(matrix, np.ravel(rows * m + cols))
    return values.reshape((*matrix.batch_shape, *rows.shape))


def entrywise_dot(a: Matrix, b: Matrix) -> Tensor:
    """Σᵢⱼ aᵢⱼ bᵢⱼ, without conjugation."""
    broadcast_batches(a.batch_shape, b.batch_shape)
    if isinstance(a, Sparse):
        return torch.mul(*aligned(a.values, flat_entries(b, a.pattern.keys()))).sum(-1)
    if isinstance(b, Sparse):
        return entrywise_dot(b, a)
    return torch.mul(*aligned(a.values, b.values)).sum((-2, -1))


def is_close(a: Matrix, b: Matrix) -> bool:
    """Whether each member of `a` equals that of `b` up to round-off in its largest entry."""
    difference = add(a, b.scale(-1))
    scale = np.maximum(_largest(a), _largest(b))
    return bool((_largest(difference) <= tolerance(a.dtype, b.dtype) * scale).all())


def is_hermitian(matrix: Matrix) -> bool:
    """Whether each member equals its adjoint up to round-off in its largest entry."""
    if matrix.shape[0] != matrix.shape[1]:
        return False
    values = host_array(matrix.values)
    if isinstance(matrix, Dense):
        transposed, facing = values.swapaxes(-1, -2), values
    else:
        pattern, order = matrix.pattern.transposed()
        transposed = values if order is None else values.take(order, axis=-1)
        facing = values
        if not pattern.same_as(matrix.pattern):
            padding = np.zeros((*values.shape[:-1], 1), values.dtype)
            facing = np.append(values, padding, -1).take(matrix.pattern.find(pattern.keys()), -1)
    with np.errstate(invalid="ignore"):
        skew = facing - transposed.conj()
    if not np.count_nonzero(skew):
        return True
    error = _largest(matrix, skew)
    return bool((error <= tolerance(matrix.dtype) * _largest(matrix, values)).all())


def without_small(matrix: Matrix, atol: float | None) -> Matrix:
    """Real and imaginary parts below `atol` set to zero; by default, those that are round-off.

    Only values change: derivatives pass through, so a tracked matrix keeps its pattern.
    """
    values = host_array(matrix.values)
    limit = np.asarray(tolerance(matrix.dtype) / 100 * _largest(matrix) if atol is None else atol)
    limit = limit.reshape(limit.shape + (1,) * (values.ndim - limit.ndim))
    small = np.where(abs(values.real) < limit, values.real, 0).astype(values.dtype)
    small.imag = np.where(abs(values.imag) < limit, values.imag, 0)
    tidy = matrix.with_values(matrix.values - torch.from_numpy(small).to(matrix.device))
    if isinstance(tidy, Dense) or is_tracked(tidy.values):
        return tidy
    return tidy.select((values != small).any(axis=tuple(range(values.ndim - 1))))


def _largest(matrix: Matrix, values: np.ndarray | None = None) -> np.ndarray:
    """The largest modulus in each member of `matrix`, or of `values` laid out like it."""
    values = host_array(matrix.values) if values is None else values
    return np.abs(values).max(axis=(-2, -1) if isinstance(matrix, Dense) else -1, initial=0)
