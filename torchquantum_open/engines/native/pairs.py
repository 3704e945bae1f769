"""A system's factor pairs in NumPy, arranged so that a kernel can walk the rows of A ⊗ Bᵀ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.native.jit import kernel
from torchquantum_open.engines.system import Term

_NONE = np.zeros(0, np.int64)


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


class Factor:
    """The entries of one factor that are not zero in some member, or whose derivative is wanted."""

    def __init__(self, matrix: Matrix | None, size: int, wanted: bool) -> None:
        self.matrix, self.size, self.wanted = matrix, size, wanted
        if matrix is None:
            self.rows = self.columns = np.arange(size)
            self.values = np.ones(size)
            return
        self.values = host_array(matrix.values).reshape(*matrix.batch_shape, -1)
        kept: np.ndarray | slice = slice(None)
        if not wanted and np.count_nonzero(self.values) < self.values.size:
            kept = np.flatnonzero(self.values.any(axis=tuple(range(self.values.ndim - 1))))
            self.values = self.values[..., kept]
        if isinstance(matrix, Sparse):
            self.rows, self.columns = matrix.pattern.rows[kept], matrix.pattern.cols[kept]
        else:
            self.rows, self.columns = np.divmod(np.arange(size * size)[kept], size)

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


def of_member(array: np.ndarray, member: tuple[int, ...], own_axes: int) -> np.ndarray:
    """One batch member of an array whose leading axes broadcast to the batch."""
    shape = array.shape[: array.ndim - own_axes]
    indices = member[len(member) - len(shape) :]
    return array[tuple(i % size for i, size in zip(indices, shape, strict=True))]


class Pairs:
    """The terms of a system, split into those for the stencil and those for BLAS."""

    def __init__(self, terms: Sequence[Term], n: int, m: int, wanted: Sequence[bool]) -> None:
        flags = iter(wanted)

        def factor(matrix: Matrix | None, size: int) -> Factor:
            return Factor(matrix, size, matrix is not None and next(flags))

        self.n, self.m = n, m
        self.all = [
            Pair(
                factor(t.left, n),
                factor(t.right, m),
                0 if t.coefficient is None else 1 + t.coefficient,
            )
            for t in terms
        ]
        self.dense = [pair for pair in self.all if pair.is_crowded()]
        self.sparse = [pair for pair in self.all if not pair.is_crowded()]
        self.factors = [side for pair in self.sparse for side in (pair.left, pair.right)]
        self.batched = any(p.left.values.ndim > 1 or p.right.values.ndim > 1 for p in self.all)
        self.rows, self.adjoint_rows = self._compress()

    def values(self, member: tuple[int, ...]) -> np.ndarray:
        """The values of all sparse factors, one after the other."""
        parts = [of_member(f.values, member, 1) if self.batched else f.values for f in self.factors]
        return np.concatenate([np.zeros(0, np.complex128), *parts])

    def _compress(self) -> tuple[Rows, Rows]:
        """The rows of the pairs, and of their adjoints."""
        # The rows of Bᵀ are the columns of B.
        sides = [
            (f.columns, f.rows) if k % 2 else (f.rows, f.columns)
            for k, f in enumerate(self.factors)
        ]
        rows, columns = (np.concatenate([_NONE, *(side[k] for side in sides)]) for k in (0, 1))
        counts = np.array([len(factor.rows) for factor in self.factors], np.int64)
        return (
            Rows(self.n, self.m, *_sort_by_row(rows, columns, counts, self.n, self.m)),
            Rows(self.n, self.m, *_sort_by_row(columns, rows, counts, self.n, self.m)),
        )


def _sort_by_row(
    rows: np.ndarray, columns: np.ndarray, counts: np.ndarray, n: int, m: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = np.zeros(len(counts) // 2 * (n + m) + 2, np.int64)
    sorted_columns, entries = np.empty((2, len(rows)), np.int64)
    _counting_sort(rows, columns, counts, n, m, starts, sorted_columns, entries)
    return starts[:-1], sorted_columns, entries


@kernel
def _counting_sort(
    rows: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
    n: int,
    m: int,
    starts: np.ndarray,
    sorted_columns: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Sort each factor's entries. `starts` is filled one place late, and ends up in place."""
    first_entry = first_row = 0
    for factor in range(len(counts)):
        last_entry, size = first_entry + counts[factor], m if factor % 2 else n
        for entry in range(first_entry, last_entry):
            starts[first_row + rows[entry] + 2] += 1
        for row in range(first_row, first_row + size):
            starts[row + 2] += starts[row + 1]
        for entry in range(first_entry, last_entry):
            place = starts[first_row + rows[entry] + 1]
            starts[first_row + rows[entry] + 1] += 1
            sorted_columns[place], entries[place] = columns[entry], entry
        first_entry, first_row = last_entry, first_row + size
