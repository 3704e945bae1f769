"""A system's factor pairs in NumPy, arranged so that a kernel can walk the rows of A ⊗ Bᵀ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.system import Term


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
        values = host_array(matrix.values).reshape(*matrix.batch_shape, -1)
        batch_axes = tuple(range(values.ndim - 1))
        kept = np.arange(values.shape[-1]) if wanted else values.any(batch_axes).nonzero()[0]
        self.values = values[..., kept]
        if isinstance(matrix, Sparse):
            self.rows, self.columns = matrix.pattern.rows[kept], matrix.pattern.cols[kept]
        else:
            self.rows, self.columns = np.divmod(kept, size)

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
        self.rows, self.adjoint_rows = self._compress(False), self._compress(True)

    def values(self, member: tuple[int, ...]) -> np.ndarray:
        """The values of all sparse factors, one after the other."""
        parts = [of_member(f.values, member, 1) if self.batched else f.values for f in self.factors]
        return np.concatenate([np.zeros(0, np.complex128), *parts])

    def _compress(self, adjoint: bool) -> Rows:
        rows, columns, first_row = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], 0
        for index, factor in enumerate(self.factors):
            transposed = bool(index % 2) != adjoint
            rows.append((factor.columns if transposed else factor.rows) + first_row)
            columns.append(factor.rows if transposed else factor.columns)
            first_row += factor.size
        all_rows = np.concatenate(rows)
        entries = all_rows.argsort(kind="stable")
        starts = np.bincount(all_rows + 1, minlength=first_row + 1).cumsum()
        return Rows(self.n, self.m, starts, np.concatenate(columns)[entries], entries)
