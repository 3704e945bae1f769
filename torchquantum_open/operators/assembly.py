"""Wrap computed entries as quantum objects, on the device and in the precision asked for."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchquantum_open.core.arguments import complex_dtype
from torchquantum_open.core.matrix import Dense, Pattern, Sparse
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators.checks import Device, DType


def ket(sizes: list[int], amplitudes: np.ndarray | Tensor, device: Device, dtype: DType) -> Qobj:
    """The ket with `amplitudes`, of shape (*batch, n)."""
    return Qobj._wrap(Dense(_entries(amplitudes, device, dtype)[..., None]), [sizes, [1]])


def dense_operator(
    sizes: list[int], matrix: np.ndarray | Tensor, device: Device, dtype: DType
) -> Qobj:
    return Qobj._wrap(Dense(_entries(matrix, device, dtype)), [sizes, sizes])


def sparse_operator(
    sizes: list[int],
    rows: ArrayLike,
    cols: ArrayLike,
    values: ArrayLike,
    device: Device,
    dtype: DType,
) -> Qobj:
    """The operator with fixed `values` at distinct positions. Zeros stay out of its pattern."""
    rows, cols, values = np.asarray(rows, np.int64), np.asarray(cols, np.int64), np.asarray(values)
    order = np.lexsort((cols, rows))
    order = order[values[order] != 0]
    size = math.prod(sizes)
    pattern = Pattern((size, size), rows[order], cols[order])
    return Qobj._wrap(Sparse(pattern, _entries(values[order], device, dtype)), [sizes, sizes])


def diagonal_operator(
    sizes: list[int], diagonal: np.ndarray | Tensor, device: Device, dtype: DType
) -> Qobj:
    """The sparse operator with `diagonal`, of shape (*batch, n), without its untracked zeros."""
    size = diagonal.shape[-1]
    # As a row, to let the storage decide which of its zeros can be dropped.
    row = Dense(_entries(diagonal, None, dtype)[..., None, :]).to_sparse()
    pattern = Pattern((size, size), row.pattern.cols, row.pattern.cols)
    return Qobj._wrap(Sparse(pattern, row.values.to(device=device)), [sizes, sizes])


def ladder_operator(
    elements: np.ndarray, above: complex, below: complex, device: Device, dtype: DType
) -> Qobj:
    """The operator with multiples of `elements` just above and just below its diagonal."""
    steps = np.arange(len(elements))
    rows, cols = np.concatenate([steps, steps + 1]), np.concatenate([steps + 1, steps])
    values = np.concatenate([above * elements, below * elements])
    return sparse_operator([len(elements) + 1], rows, cols, values, device, dtype)


def _entries(values: np.ndarray | Tensor, device: Device, dtype: DType) -> Tensor:
    if isinstance(values, np.ndarray):
        values = torch.from_numpy(np.ascontiguousarray(values, dtype=np.complex128))
    return values.to(device=device, dtype=complex_dtype(dtype))
