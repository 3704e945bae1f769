"""Matrices from and to the containers of torch, NumPy and SciPy."""

from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number, tensor_on
from torchquantum_open.core.matrix.pattern import keys_of, merge
from torchquantum_open.core.matrix.storage import Dense, Matrix, Sparse, sum_at
from torchquantum_open.core.tracking import first_order_only, host_array, is_varied

_SPARSE_LIMIT = (
    "torch's sparse tensors would give zero; read .to_dense().data, and build trainable operators "
    "as parameters times fixed ones"
)


def as_matrix(data: Any, dtype: torch.dtype, device: torch.device | str | None) -> Matrix:
    """A copy of `data` with its history. A vector becomes a column, and a number a 1×1 matrix."""
    if hasattr(data, "tocoo"):
        matrix = _from_scipy(data.tocoo())
    else:
        tensor = data if isinstance(data, Tensor) else as_number(data, "data")
        matrix = _from_strided(tensor) if tensor.layout == torch.strided else _from_sparse(tensor)
    if 0 in matrix.shape:
        raise ValueError(f"data must have at least one row and column, got shape {matrix.shape}")
    values = matrix.values
    copy = isinstance(data, Tensor)
    return matrix.with_values(values.to(device or values.device, dtype, copy=copy))


def as_sparse_tensor(matrix: Sparse) -> Tensor:
    """A coalesced COO tensor of shape (*batch, n, m), with the history of the values."""
    batch, pattern = matrix.batch_shape, matrix.pattern
    members = np.indices(batch).reshape(len(batch), prod(batch)).repeat(pattern.nnz, axis=1)
    positions = np.tile(np.stack([pattern.rows, pattern.cols]), prod(batch))
    return torch.sparse_coo_tensor(
        tensor_on(np.concatenate([members, positions]), matrix.device),
        _once_differentiable(matrix.values).flatten(),
        (*batch, *matrix.shape),
        dtype=matrix.dtype,
        device=matrix.device,
        is_coalesced=True,
        check_invariants=False,
    )


def _once_differentiable(values: Tensor) -> Tensor:
    return first_order_only(values, _SPARSE_LIMIT) if is_varied(values) else values


def _refuse_second_derivatives(gradient: Tensor) -> None:
    # Torch cuts the graph between this tensor and the user's, so a later refusal is never reached.
    if torch.is_grad_enabled():
        raise RuntimeError(f"second derivatives are not available: {_SPARSE_LIMIT}")


def _from_strided(tensor: Tensor) -> Matrix:
    return Dense(tensor if tensor.ndim >= 2 else tensor.reshape(tensor.numel(), 1))


def _from_scipy(coo: Any) -> Matrix:
    if len(coo.shape) != 2:
        raise ValueError(f"SciPy sparse data must have two axes, got shape {coo.shape}")
    rows, cols = coo.row.astype(np.int64), coo.col.astype(np.int64)
    shape = (int(coo.shape[0]), int(coo.shape[1]))
    return Sparse.from_entries(shape, rows, cols, as_number(coo.data, "data"))


def _from_sparse(tensor: Tensor) -> Matrix:
    if tensor.dense_dim() or tensor.ndim < 2:
        return _from_strided(tensor.to_dense())
    coo = tensor.to_sparse_coo().coalesce()
    *members, rows, cols = host_array(coo.indices())
    *batch, n, m = coo.shape
    pattern, places = merge((n, m), keys_of((n, m), rows, cols))
    places = np.arange(len(rows)) if places is None else places
    if batch:
        places = places + np.ravel_multi_index(members, batch) * pattern.nnz
    given = coo.values()
    if given.requires_grad:
        given.register_hook(_refuse_second_derivatives)
    values = sum_at(given, places, prod(batch) * pattern.nnz)
    return Sparse(pattern, values.reshape(*batch, pattern.nnz))
