"""Wrap computed entries as quantum objects, on the device and in the form asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchquantum_open.core.arguments import complex_dtype
from torchquantum_open.core.dims import as_dims
from torchquantum_open.core.matrix import Dense, Sparse
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import checks
from torchquantum_open.operators.checks import Device, DType

_STORAGES = ("dense", "sparse", "csr", "dia")


def precision(dtype: DType) -> torch.dtype | None:
    """The complex dtype that `dtype` asks for; None if it names a storage, or is None itself."""
    if isinstance(dtype, str):
        checks.choice(dtype.lower(), "dtype, unless it is a torch dtype,", _STORAGES)
        return None
    return None if dtype is None else complex_dtype(dtype)


def converted(obj: Qobj, dtype: DType) -> Qobj:
    """`obj` in the precision or, as in QuTiP, the storage that `dtype` names."""
    return obj if dtype is None else obj.to(precision(dtype) or dtype)


def ket(
    sizes: Sequence[Any], amplitudes: np.ndarray | Tensor, device: Device, dtype: DType
) -> Qobj:
    """The ket with `amplitudes`, of shape (*batch, n)."""
    matrix = Dense(_entries(amplitudes, device, dtype)[..., None])
    return converted(Qobj._wrap(matrix, [sizes, [1]]), dtype)


def dense_operator(
    sizes: Sequence[Any], matrix: np.ndarray | Tensor, device: Device, dtype: DType
) -> Qobj:
    """The operator with `matrix`, of shape (*batch, n, n)."""
    return converted(Qobj._wrap(Dense(_entries(matrix, device, dtype)), [sizes, sizes]), dtype)


def sparse_operator(
    sizes: Sequence[Any],
    rows: ArrayLike,
    cols: ArrayLike,
    values: ArrayLike | Tensor,
    device: Device,
    dtype: DType,
    *,
    column_sizes: Sequence[Any] | None = None,
) -> Qobj:
    """The operator with `values`, of shape (*batch, count), which add where positions repeat.

    Zeros stay out of its pattern, unless a derivative flows through them.
    """
    dims = as_dims([sizes, sizes if column_sizes is None else column_sizes])
    rows, cols = np.asarray(rows, np.int64), np.asarray(cols, np.int64)
    if isinstance(values, Tensor) and values.numel():
        # As a row, to let the storage decide which of its zeros can be dropped.
        row = Dense(_entries(values, None, dtype)[..., None, :]).to_sparse()
        kept, entries = row.pattern.cols, row.values
    elif isinstance(values, Tensor):
        kept, entries = np.arange(len(rows)), _entries(values, None, dtype)
    else:
        kept = np.flatnonzero(np.asarray(values))
        entries = _entries(np.asarray(values)[kept], None, dtype)
    matrix = Sparse.from_entries(dims.shape, rows[kept], cols[kept], entries)
    return converted(Qobj._wrap(matrix.with_values(matrix.values.to(device=device)), dims), dtype)


def diagonal_operator(
    sizes: Sequence[Any], diagonal: np.ndarray | Tensor, device: Device, dtype: DType
) -> Qobj:
    """The sparse operator with `diagonal`, of shape (*batch, n)."""
    levels = np.arange(diagonal.shape[-1])
    return sparse_operator(sizes, levels, levels, diagonal, device, dtype)


def ladder_operator(
    elements: np.ndarray, above: complex, below: complex, device: Device, dtype: DType
) -> Qobj:
    """The operator with multiples of `elements` just above and just below its diagonal."""
    # Entry (k, k + 1) and then entry (k + 1, k), which is the order of a pattern.
    steps = np.arange(len(elements))[:, None]
    rows, cols = (steps + np.array([0, 1])).ravel(), (steps + np.array([1, 0])).ravel()
    values = np.outer(elements, [above, below]).ravel()
    return sparse_operator([len(elements) + 1], rows, cols, values, device, dtype)


def _entries(values: np.ndarray | Tensor, device: Device, dtype: DType) -> Tensor:
    if isinstance(values, np.ndarray):
        values = torch.from_numpy(np.ascontiguousarray(values, dtype=np.complex128))
    return values.to(device=device, dtype=precision(dtype) or torch.complex128)
