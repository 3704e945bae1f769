"""Matrices seen as tensors with one axis for each subsystem of their rows and columns."""

from collections.abc import Sequence
from itertools import groupby
from math import prod

import numpy as np

from torchquantum_open.core.matrix.algebra import matmul
from torchquantum_open.core.matrix.storage import Dense, Matrix, Sparse


def rearrange(
    matrix: Matrix, sizes: Sequence[int], row_axes: Sequence[int], col_axes: Sequence[int]
) -> Matrix:
    """Split the entries, flattened by rows, into axes of `sizes`; regroup as rows and columns."""
    shape = (prod(sizes[axis] for axis in row_axes), prod(sizes[axis] for axis in col_axes))
    if isinstance(matrix, Sparse):
        keys = matrix.pattern.keys()
        rows, cols = _regrouped(keys, sizes, row_axes), _regrouped(keys, sizes, col_axes)
        return Sparse.from_entries(shape, rows, cols, matrix.values)
    batch = matrix.batch_shape
    # Axes of length 1 are left out, as torch limits the number of axes.
    axes = [axis for axis, length in enumerate(sizes) if length > 1]
    order = [1 + axes.index(axis) for axis in (*row_axes, *col_axes) if sizes[axis] > 1]
    split = matrix.values.reshape(prod(batch), *(sizes[axis] for axis in axes))
    return Dense(split.permute(0, *order).reshape(*batch, *shape))


def trace_out_operator(matrix: Matrix, sizes: Sequence[int], keep: Sequence[int]) -> Matrix:
    """The partial trace of an operator on subsystems of `sizes`, onto those in `keep`."""
    rest = [axis for axis in range(len(sizes)) if axis not in keep]
    n = prod(sizes[axis] for axis in keep)
    if isinstance(matrix, Sparse):
        rows, cols = matrix.pattern.rows, matrix.pattern.cols
        part = matrix.select(_regrouped(rows, sizes, rest) == _regrouped(cols, sizes, rest))
        rows, cols = (_regrouped(i, sizes, keep) for i in (part.pattern.rows, part.pattern.cols))
        return Sparse.from_entries((n, n), rows, cols, part.values)
    values, remaining = matrix.values, list(sizes)
    for axis in reversed(rest):
        split = (prod(remaining[:axis]), remaining.pop(axis), prod(remaining[axis:]))
        values = values.reshape(*matrix.batch_shape, *split, *split)
        values = values.diagonal(dim1=-5, dim2=-2).sum(-1)
    return Dense(values.reshape(*matrix.batch_shape, n, n))


def trace_out_ket(ket: Matrix, sizes: Sequence[int], keep: Sequence[int]) -> Matrix:
    """The partial trace of |ψ⟩⟨ψ| as ΨΨ†, where Ψ has the kept subsystems for rows."""
    factor = rearrange(ket, sizes, keep, [axis for axis in range(len(sizes)) if axis not in keep])
    return matmul(factor, factor.dag())


def _regrouped(index: np.ndarray, sizes: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    """The numbers made of the digits `axes` of `index`, whose digits have the bases `sizes`."""
    result = np.zeros_like(index)
    # Neighbouring digits move together, which spares most of the divisions.
    for _, run in groupby(enumerate(axes), key=lambda pair: pair[1] - pair[0]):
        neighbours = [axis for _, axis in run]
        base = prod(sizes[axis] for axis in neighbours)
        result = result * base + index // prod(sizes[neighbours[-1] + 1 :]) % base
    return result
