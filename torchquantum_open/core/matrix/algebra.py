"""Sums and products. Patterns decide the structure of a result; values never do."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch

from torchquantum_open.core.matrix.checks import (
    aligned,
    broadcast_batches,
    require_batch_room,
    require_room,
    require_sparse_room,
)
from torchquantum_open.core.matrix.pattern import Pattern, keys_of, merge, union
from torchquantum_open.core.matrix.storage import Dense, Matrix, Sparse, sum_at, take


def identity(n: int, dtype: torch.dtype, device: torch.device | str) -> Sparse:
    diagonal = np.arange(n)
    return Sparse(Pattern((n, n), diagonal, diagonal), torch.ones(n, dtype=dtype, device=device))


def add(*matrices: Matrix) -> Matrix:
    """The sum of matrices of one shape; sparse if they all are."""
    if len(matrices) == 1:
        return matrices[0]
    if len(matrices) > 2:
        return _add_many(matrices)
    a, b = matrices
    batch = broadcast_batches(a.batch_shape, b.batch_shape)
    if not (isinstance(a, Sparse) and isinstance(b, Sparse)):
        require_batch_room(batch, a.shape, a.values)
        return Dense(torch.add(*aligned(a.to_dense().values, b.to_dense().values)))
    if a.pattern.nnz < b.pattern.nnz:
        a, b = b, a
    parts = aligned(a.values, b.values)
    require_batch_room(batch, (a.pattern.nnz,), a.values)
    if a.pattern.same_as(b.pattern):
        return Sparse(a.pattern, torch.add(*parts))
    pattern, places = union(a.pattern, b.pattern)
    values = torch.cat([part.expand(*batch, -1) for part in parts] if batch else parts, -1)
    return Sparse(pattern, sum_at(values, places, pattern.nnz))


def matmul(a: Matrix, b: Matrix) -> Matrix:
    """The matrix product; sparse if both factors are."""
    batch = broadcast_batches(a.batch_shape, b.batch_shape)
    if isinstance(a, Sparse) and isinstance(b, Sparse):
        return _sparse_matmul(a, b, batch)
    require_room((*batch, a.shape[0], b.shape[1]), a.values)
    if isinstance(a, Dense) and isinstance(b, Dense) and a.shape[1] == b.shape[0] == 1:
        return Dense(torch.mul(*aligned(a.values, b.values)))
    if isinstance(b, Dense):
        return Dense(a.apply(b.values))
    return Dense(b.transpose().apply(a.values.mT).mT)


def sum_of_squares(matrices: Sequence[Matrix]) -> Matrix:
    """Σ A†A, for one or more matrices of one shape and device."""
    # With at most one entry in each row, as ladder operators have, A†A is diagonal.
    ladders = [m for m in matrices if isinstance(m, Sparse) and m.pattern.has_single_entries()]
    squares = [matmul(m.dag(), m) for m in matrices if m not in ladders]
    if ladders:
        values, size = _joined_values(ladders), ladders[0].shape[1]
        cols = np.concatenate([ladder.pattern.cols for ladder in ladders])
        diagonal = np.arange(size)
        pattern = Pattern((size, size), diagonal, diagonal)
        squares.append(Sparse(pattern, sum_at(values.conj() * values, cols, size)))
    return add(*squares)


def kron(a: Matrix, b: Matrix) -> Matrix:
    """The Kronecker product; sparse if either factor is, unless it extends a dense vector."""
    batch = broadcast_batches(a.batch_shape, b.batch_shape)
    shape = (a.shape[0] * b.shape[0], a.shape[1] * b.shape[1])
    sparse_factors = isinstance(a, Sparse) + isinstance(b, Sparse)
    if sparse_factors == 2 or (sparse_factors == 1 and min(shape) > 1):
        a, b = a.to_sparse(), b.to_sparse()
        require_sparse_room(batch, a.pattern.nnz * b.pattern.nnz, a.values)
        return _sparse_kron(a, b, shape)
    require_room((*batch, *shape), a.values)
    left, right = aligned(a.to_dense().values, b.to_dense().values)
    return Dense(
        (left[..., :, None, :, None] * right[..., None, :, None, :]).reshape(*batch, *shape)
    )


def stack(matrices: list[Matrix]) -> Matrix:
    """Matrices of one shape as the members of a new first batch axis; sparse if they all are."""
    batch = broadcast_batches(*[matrix.batch_shape for matrix in matrices])
    sparse = [matrix for matrix in matrices if isinstance(matrix, Sparse)]
    first: Matrix
    if len(sparse) < len(matrices):
        require_batch_room((len(matrices), *batch), matrices[0].shape, matrices[0].values)
        first = matrices[0].to_dense()
        parts = [matrix.to_dense().values.expand(*batch, -1, -1) for matrix in matrices]
    else:
        pattern, _ = merge(sparse[0].shape, np.concatenate([m.pattern.keys() for m in sparse]))
        require_batch_room((len(matrices), *batch), (pattern.nnz,), sparse[0].values)
        spread = (sum_at(m.values, pattern.find(m.pattern.keys()), pattern.nnz) for m in sparse)
        parts = [values.expand(*batch, -1) for values in spread]
        first = Sparse(pattern, parts[0])
    return first.with_values(torch.stack([aligned(first.values, part)[1] for part in parts]))


def _add_many(matrices: tuple[Matrix, ...]) -> Matrix:
    """The sparse ones are merged in a single sort."""
    sparse = [matrix for matrix in matrices if isinstance(matrix, Sparse)]
    terms: list[Matrix] = [matrix for matrix in matrices if isinstance(matrix, Dense)]
    if sparse:
        keys = np.concatenate([matrix.pattern.keys() for matrix in sparse])
        terms.append(Sparse.from_keys(sparse[0].shape, keys, _joined_values(sparse)))
    return reduce(add, terms)


def _joined_values(matrices: Sequence[Sparse]) -> torch.Tensor:
    """The values of one after those of the other."""
    if len(matrices) == 1:
        return matrices[0].values
    batch = broadcast_batches(*[matrix.batch_shape for matrix in matrices])
    parts = [aligned(matrices[0].values, matrix.values)[1] for matrix in matrices]
    return torch.cat([part.expand(*batch, -1) for part in parts] if batch else parts, -1)


def _sparse_matmul(a: Sparse, b: Sparse, batch: tuple[int, ...]) -> Sparse:
    left, right = aligned(a.values, b.values)
    shape = (a.shape[0], b.shape[1])
    # Each entry (i, k) of a meets the whole row k of b.
    indptr = b.pattern.indptr
    starts = indptr[a.pattern.cols]
    counts = indptr[1:][a.pattern.cols] - starts
    ends = counts.cumsum()
    products = int(ends[-1]) if len(ends) else 0
    if products > 4 * max(*shape, a.shape[1], 32) ** 2:
        return _filled_matmul(a, b)
    require_sparse_room(batch, products, left)
    from_a = np.arange(len(counts)).repeat(counts)
    from_b = np.arange(products) + (starts + counts - ends)[from_a]
    values = take(left, from_a) * take(right, from_b)
    return Sparse.from_entries(shape, a.pattern.rows[from_a], b.pattern.cols[from_b], values)


def _filled_matmul(a: Sparse, b: Sparse) -> Sparse:
    """For patterns so full that listing every product would outweigh the dense matrices."""
    product = matmul(a.to_dense(), b.to_dense())
    keys = np.flatnonzero(_occupied(a.pattern) @ _occupied(b.pattern))
    pattern = Pattern.from_keys(product.shape, keys)
    return Sparse(pattern, take(product.values.flatten(-2), keys))


def _occupied(pattern: Pattern) -> np.ndarray:
    mask = np.zeros(pattern.shape, dtype=np.float32)
    mask[pattern.rows, pattern.cols] = 1
    return mask


def _sparse_kron(a: Sparse, b: Sparse, shape: tuple[int, int]) -> Sparse:
    left, right = aligned(a.values, b.values)
    corners = keys_of(shape, a.pattern.rows * b.shape[0], a.pattern.cols * b.shape[1])
    keys = corners[:, None] + keys_of(shape, b.pattern.rows, b.pattern.cols)
    values = (left.unsqueeze(-1) * right.unsqueeze(-2)).flatten(-2)
    return Sparse.from_keys(shape, keys.ravel(), values)
