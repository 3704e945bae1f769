"""The text that stands for a quantum object."""

import numpy as np

from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.matrix.entries import is_hermitian
from torchquantum_open.core.tracking import host_array

# A sparse matrix with more positions than this is shown as a list of its first entries.
_LARGEST_GRID = 400
_LISTED_ENTRIES = 8


def describe(matrix: Matrix, dims: Dims) -> str:
    """One line of properties, then the entries."""
    fields = [f"dims={dims}", f"shape={dims.shape}", f"type={dims.type!r}"]
    if matrix.batch_shape:
        fields.append(f"batch_shape={matrix.batch_shape}")
    fields.append(f"sparse (nnz={matrix.pattern.nnz})" if isinstance(matrix, Sparse) else "dense")
    fields.append(str(matrix.dtype).removeprefix("torch."))
    if matrix.device.type != "cpu":
        fields.append(f"device='{matrix.device}'")
    if matrix.values.requires_grad:
        fields.append("requires_grad=True")
    if matrix.values.is_meta:
        return "Qobj: " + ", ".join(fields)
    if dims.rows == dims.cols:
        fields.append(f"isherm={is_hermitian(matrix)}")
    return f"Qobj: {', '.join(fields)}\n{_entries(matrix)}"


def _entries(matrix: Matrix) -> str:
    if not isinstance(matrix, Sparse) or matrix.shape[0] * matrix.shape[1] <= _LARGEST_GRID:
        return _numbers(host_array(matrix.to_dense().values))
    pattern = matrix.pattern
    values = host_array(matrix.values[..., :_LISTED_ENTRIES])
    lines = [
        f"  ({pattern.rows[k]}, {pattern.cols[k]})  {_numbers(values[..., k])}"
        for k in range(values.shape[-1])
    ]
    if pattern.nnz > len(lines):
        lines.append(f"  ... and {pattern.nnz - len(lines)} more")
    return "\n".join(lines) or "  all zero"


def _numbers(values: np.ndarray) -> str:
    values = values + 0  # turns -0.0 into 0.0
    return np.array2string(np.asarray(values if values.imag.any() else values.real))
