"""The two ways to hold a matrix. Both are immutable, and their values carry the batch axes."""

from math import prod

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix.checks import (
    aligned,
    broadcast_batches,
    require_batch_room,
    require_room,
)
from torchquantum_open.core.matrix.pattern import Pattern, keys_of, merge
from torchquantum_open.core.tracking import host_array, is_tracked

# A product gathers at most about this many entries at a time.
_GATHER_LIMIT = 1 << 23


class Dense:
    """A matrix whose `values` have shape (*batch, n, m)."""

    __slots__ = ("values",)

    def __init__(self, values: Tensor) -> None:
        self.values = values

    @property
    def shape(self) -> tuple[int, int]:
        shape = self.values.shape
        return shape[-2], shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)[:-2]

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        return self.values.device

    def with_values(self, values: Tensor) -> "Dense":
        return Dense(values)

    def to_dense(self) -> "Dense":
        return self

    def to_sparse(self) -> "Sparse":
        """Without the entries that are zero in the whole batch, unless they have a derivative."""
        flat = self.values.flatten(-2)
        if is_tracked(flat) or flat.is_meta:
            keys = np.arange(flat.shape[-1])
        else:
            keys = np.flatnonzero(host_array(flat).reshape(-1, flat.shape[-1]).any(axis=0))
            flat = take(flat, keys)
        return Sparse(Pattern.from_keys(self.shape, keys), flat)

    def scale(self, factor: complex | Tensor) -> "Dense":
        return Dense(_scaled(self, factor, matrix_axes=2))

    def conj(self) -> "Dense":
        return Dense(self.values.conj().resolve_conj())

    def transpose(self) -> "Dense":
        return Dense(self.values.mT)

    def dag(self) -> "Dense":
        return Dense(self.values.mH.resolve_conj())

    def apply(self, y: Tensor) -> Tensor:
        """The product with `y` of shape (*batch, m, k)."""
        values, y = aligned(self.values, y)
        return values @ y


class Sparse:
    """A matrix whose `values`, of shape (*batch, nnz), lie on one `pattern` for the whole batch."""

    __slots__ = ("pattern", "values")

    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self.pattern = pattern
        self.values = values

    @staticmethod
    def from_entries(
        shape: tuple[int, int], rows: np.ndarray, cols: np.ndarray, values: Tensor
    ) -> "Sparse":
        """From entries in any order; those at the same position are summed."""
        rows, cols = np.asarray(rows, dtype=np.int64), np.asarray(cols, dtype=np.int64)
        return Sparse.from_keys(shape, keys_of(shape, rows, cols), values)

    @staticmethod
    def from_keys(shape: tuple[int, int], keys: np.ndarray, values: Tensor) -> "Sparse":
        """As `from_entries`, with positions counted in the matrix flattened by rows."""
        pattern, places = merge(shape, keys)
        return Sparse(pattern, values if places is None else sum_at(values, places, pattern.nnz))

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)[:-1]

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        return self.values.device

    def with_values(self, values: Tensor) -> "Sparse":
        return Sparse(self.pattern, values)

    def to_dense(self) -> Dense:
        shape = (*self.batch_shape, *self.shape)
        require_room(shape, self.values)
        return Dense(sum_at(self.values, self.pattern.keys(), prod(self.shape)).reshape(shape))

    def to_sparse(self) -> "Sparse":
        return self

    def select(self, keep: np.ndarray) -> "Sparse":
        """Only the entries where the mask `keep` is true."""
        kept = np.flatnonzero(keep)
        pattern = Pattern.from_keys(self.shape, self.pattern.keys()[kept])
        return Sparse(pattern, take(self.values, kept))

    def scale(self, factor: complex | Tensor) -> "Sparse":
        return Sparse(self.pattern, _scaled(self, factor, matrix_axes=1))

    def conj(self) -> "Sparse":
        return Sparse(self.pattern, self.values.conj().resolve_conj())

    def transpose(self) -> "Sparse":
        pattern, order = self.pattern.transposed()
        return Sparse(pattern, self.values if order is None else take(self.values, order))

    def dag(self) -> "Sparse":
        return self.transpose().conj()

    def apply(self, y: Tensor) -> Tensor:
        """The product with `y` of shape (*batch, m, k)."""
        values, y = aligned(self.values, y)
        (n, m), nnz, k = self.shape, self.pattern.nnz, y.shape[-1]
        if k > 4 and 16 * nnz > n * m:
            return Sparse(self.pattern, values).to_dense().values @ y
        batch = broadcast_batches(self.batch_shape, y.shape[:-2])
        rows, cols = self.pattern.on(y.device)
        if k == 1:
            return _sum_at(values * _gather(y.squeeze(-1), cols), rows, n).unsqueeze(-1)
        result = y.new_zeros((*batch, n, k))
        step = max(n, _GATHER_LIMIT // max(1, k * prod(batch)))
        for start in range(0, max(nnz, 1), step):
            part = slice(start, start + step)
            terms = values[..., part, None] * y.index_select(-2, cols[part])
            result = result.scatter_add(-2, rows[part, None].expand(terms.shape), terms)
        return result


Matrix = Dense | Sparse


def take(values: Tensor, index: np.ndarray) -> Tensor:
    """`values[..., index]`."""
    return _gather(values, tensor_on(index, values.device))


def sum_at(values: Tensor, places: np.ndarray, length: int) -> Tensor:
    """A last axis of `length`, with each of `values` added at its place."""
    return _sum_at(values, tensor_on(places, values.device), length)


def _gather(values: Tensor, index: Tensor) -> Tensor:
    if values.ndim == 1:
        return values.index_select(0, index)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def _sum_at(values: Tensor, index: Tensor, length: int) -> Tensor:
    if values.ndim == 1:
        return values.new_zeros(length).scatter_add_(0, index, values)
    zeros = values.new_zeros((*values.shape[:-1], length))
    return zeros.scatter_add_(-1, index.expand(values.shape), values)


def _scaled(matrix: Matrix, factor: complex | Tensor, matrix_axes: int) -> Tensor:
    """The values times `factor`, in their own precision."""
    values = matrix.values
    if isinstance(factor, Tensor) and factor.ndim:
        batch = broadcast_batches(factor.shape, matrix.batch_shape)
        require_batch_room(batch, values.shape[-matrix_axes:], values)
        dtype = values.dtype.to_complex() if factor.is_complex() else values.dtype
        values, factor = aligned(values, factor.to(dtype)[(..., *[None] * matrix_axes)])
    return values * factor
