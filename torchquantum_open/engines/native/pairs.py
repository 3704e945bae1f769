"""A system's factor pairs in NumPy, arranged so that a kernel can walk the rows of A ⊗ Bᵀ."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.native.jit import inlined, kernel
from torchquantum_open.engines.system import Term

_NO_VALUES = np.zeros(0, np.complex128)


class Rows(NamedTuple):
    """The rows of all sparse pairs' A and Bᵀ, as one compressed-row structure.

    Pair p has the n rows of A from row p·(n + m) on, and then the m rows of Bᵀ. Row (i, j) of the
    pair holds the product of each entry of A's row i with each entry of Bᵀ's row j.
    """

    n: int
    m: int
    starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray  # where each entry's value is in `Pairs.values`


@inlined
def entries_of(rows: Rows, row: int) -> tuple[np.uint64, np.uint64]:
    """A row's range of entries. An unsigned index is not tested for counting from the end."""
    return np.uint64(rows.starts[np.uint64(row)]), np.uint64(rows.starts[np.uint64(row + 1)])


class Factor:
    """The entries of one factor that are not zero in some member, or whose derivative is wanted."""

    def __init__(self, matrix: Matrix | None, size: int, wanted: bool) -> None:
        self.matrix, self.size, self.wanted = matrix, size, wanted
        if matrix is None:
            self.rows = self.columns = np.arange(size)
            self.values = np.ones(size, np.complex128)
            return
        self.values = host_array(matrix.values)
        if isinstance(matrix, Sparse):
            self.rows, self.columns = matrix.pattern.rows, matrix.pattern.cols
        else:
            self.values = self.values.reshape(*matrix.batch_shape, -1)
            self.rows, self.columns = np.divmod(np.arange(size * size), size)
        if not wanted and np.count_nonzero(self.values) < self.values.size:
            kept = np.flatnonzero(self.values.any(axis=tuple(range(self.values.ndim - 1))))
            self.rows, self.columns = self.rows[kept], self.columns[kept]
            self.values = self.values[..., kept]

    def dense(self, member: tuple[int, ...]) -> np.ndarray:
        matrix = np.zeros((self.size, self.size), np.complex128)
        matrix[self.rows, self.columns] = of_member(self.values, member, 1)
        return matrix


class Pair(NamedTuple):
    left: Factor
    right: Factor
    column: int  # 0 for a constant term, else 1 + its column of the table

    @property
    def wanted(self) -> bool:
        return self.left.wanted or self.right.wanted

    def is_crowded(self) -> bool:
        """Whether two dense matrix products cost less than the entries of A ⊗ Bᵀ."""
        per_row = len(self.left.rows) * len(self.right.rows) / (self.left.size * self.right.size)
        dense_per_row = sum(
            side.size for side in (self.left, self.right) if side.matrix is not None
        )
        return per_row > 16 + 0.2 * dense_per_row


def mixing_of(channels: np.ndarray, pairs: Sequence[Pair]) -> np.ndarray:
    """Each pair's share in each channel."""
    return channels.take([pair.column for pair in pairs], axis=1)


def of_members(array: np.ndarray, members: np.ndarray, own_axes: int) -> np.ndarray:
    """`of_member` for each row of `members`, along a new first axis."""
    found = np.empty((len(members), *array.shape[array.ndim - own_axes :]), array.dtype)
    found[...] = of_member(array, tuple(members.T), own_axes)
    return found


def of_member(array: np.ndarray, member: tuple[int, ...], own_axes: int) -> np.ndarray:
    """One batch member of an array whose leading axes broadcast to the batch."""
    shape = array.shape[: array.ndim - own_axes]
    if not shape:
        return array
    indices = member[len(member) - len(shape) :]
    return array[tuple(i % size for i, size in zip(indices, shape, strict=True))]


class Pairs:
    """The terms of a system, split into those for the stencil and those for BLAS."""

    def __init__(self, terms: Sequence[Term], n: int, m: int, wanted: Sequence[bool]) -> None:
        flags, identities = iter(wanted), {size: Factor(None, size, False) for size in {n, m}}

        def factor(matrix: Matrix | None, size: int) -> Factor:
            return identities[size] if matrix is None else Factor(matrix, size, next(flags))

        self.n, self.m = n, m
        self.all = [
            Pair(
                factor(t.left, n),
                factor(t.right, m),
                0 if t.coefficient is None else 1 + t.coefficient,
            )
            for t in terms
        ]
        self.dense: list[Pair] = []
        self.sparse: list[Pair] = []
        for pair in self.all:
            (self.dense if pair.is_crowded() else self.sparse).append(pair)
        self.factors = [side for pair in self.sparse for side in (pair.left, pair.right)]
        self.batched = any(p.left.values.ndim > 1 or p.right.values.ndim > 1 for p in self.all)

    def values(self, member: tuple[int, ...]) -> np.ndarray:
        """The values of all sparse factors, one after the other."""
        parts = [
            f.values if f.values.ndim == 1 else of_member(f.values, member, 1) for f in self.factors
        ]
        return np.concatenate([_NO_VALUES, *parts])

    def stacked_values(self, members: np.ndarray) -> np.ndarray:
        """The `values` for each row of `members`."""
        parts = [of_members(factor.values, members, 1) for factor in self.factors]
        return np.concatenate(parts, axis=1, dtype=np.complex128)

    @cached_property
    def rows(self) -> Rows:
        return self._compress(adjoint=False)

    @cached_property
    def adjoint_rows(self) -> Rows:
        return self._compress(adjoint=True)

    def _compress(self, adjoint: bool) -> Rows:
        count = sum(len(factor.rows) for factor in self.factors)
        starts = np.zeros(len(self.sparse) * (self.n + self.m) + 2, np.int64)
        columns, entries, first_row = np.empty(count, np.int32), np.empty(count, np.int64), 0
        for k, f in enumerate(self.factors):
            # The rows of Bᵀ are the columns of B.
            places = (f.rows, f.columns) if k % 2 == adjoint else (f.columns, f.rows)
            _append_sorted(*places, first_row, f.size, starts, columns, entries)
            first_row += f.size
        return Rows(self.n, self.m, starts[:-1], columns, entries)


@kernel
def _append_sorted(
    rows: np.ndarray,
    columns: np.ndarray,
    first_row: int,
    size: int,
    starts: np.ndarray,
    sorted_columns: np.ndarray,
    entries: np.ndarray,
) -> None:
    """A counting sort of one factor. `starts` is filled one place late, and ends up in place."""
    first_entry = starts[first_row]
    for k in range(len(rows)):
        starts[np.uint64(first_row + rows[k] + 2)] += 1
    for row in range(first_row, first_row + size):
        starts[row + 2] += starts[row + 1]
    for k in range(len(rows)):
        cursor = np.uint64(first_row + rows[k] + 1)
        place = np.uint64(starts[cursor])
        starts[cursor] += 1
        sorted_columns[place], entries[place] = columns[k], first_entry + k
