"""A quantum object as the plain tensors of a `state_dict`. Saved files rely on these names."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchquantum_open.core.matrix import Dense, Matrix, Sparse
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array

DATA = ":data"
DENSE = (DATA,)
SPARSE = (":values", ":indices", ":shape")


def save(qobj: Qobj) -> dict[str, Tensor]:
    """The tensors that stand for `qobj`, by the ending of their keys."""
    if qobj._source is not None:
        return {DATA: qobj._source}
    matrix = qobj._matrix
    if isinstance(matrix, Dense):
        return {DATA: matrix.values}
    indices = torch.stack(matrix.pattern.on(matrix.device))
    shape = torch.tensor(matrix.shape, dtype=torch.int64, device=matrix.device)
    return dict(zip(SPARSE, (matrix.values, indices, shape), strict=True))


def load(qobj: Qobj, saved: Mapping[str, Tensor], assign: bool) -> Qobj:
    """`qobj` with the `saved` entries; in their dtype and on their device if `assign`."""
    if not all(isinstance(tensor, Tensor) for tensor in saved.values()):
        raise ValueError("expected tensors")
    if (source := qobj._source) is not None:
        _check_shape(saved[DATA].shape, source.shape)
        source.detach().copy_(saved[DATA].detach())
        return qobj
    matrix = Dense(saved[DATA].detach()) if DATA in saved else _sparse(saved)
    _check_shape((*matrix.batch_shape, *matrix.shape), (*qobj.batch_shape, *qobj.shape))
    if not assign:
        matrix = matrix.with_values(matrix.values.to(qobj.device, qobj.dtype, copy=True))
    return Qobj._wrap(matrix, qobj._dims)


def _sparse(saved: Mapping[str, Tensor]) -> Matrix:
    values = saved[":values"].detach()
    indices, shape = host_array(saved[":indices"]).copy(), host_array(saved[":shape"])
    fits = indices.shape == (2, *values.shape[-1:]) and shape.shape == (2,)
    if not (fits and ((indices >= 0) & (indices < shape[:, None])).all()):
        raise ValueError("expected one row and one column within the shape for each value")
    return Sparse.from_entries((int(shape[0]), int(shape[1])), indices[0], indices[1], values)


def _check_shape(saved: tuple[int, ...], own: tuple[int, ...]) -> None:
    if saved != own:
        raise ValueError(
            f"size mismatch: saved with {tuple(saved)}, but the model has {tuple(own)}"
        )
