"""Expectation values in a density matrix, as linear functionals of the flattened state."""

from collections.abc import Sequence

import numpy as np
import torch

from torchquantum_open.core.matrix import Matrix, Pattern, Sparse
from torchquantum_open.core.matrix.checks import broadcast_batches


def trace_row(operator: Matrix, stacked: bool) -> Sparse:
    """The row that gives tr(O Y), from Y flattened by rows or, if `stacked`, by columns."""
    sparse = operator.to_sparse() if stacked else operator.to_sparse().transpose()
    columns, (n, m) = sparse.pattern.keys(), sparse.shape
    return Sparse(Pattern((1, n * m), np.zeros_like(columns), columns), sparse.values)


def stack_rows(
    rows: Sequence[Sparse], length: int, dtype: torch.dtype, device: torch.device
) -> Sparse:
    """Any number of single rows of `length`, as one matrix."""
    if len(rows) == 1:
        return rows[0]
    batch = broadcast_batches(*(row.batch_shape for row in rows))
    nothing = torch.zeros((*batch, 0), dtype=dtype, device=device)
    pattern = Pattern(
        (len(rows), length),
        np.repeat(np.arange(len(rows)), np.array([row.pattern.nnz for row in rows], np.int64)),
        np.concatenate([np.zeros(0, np.int64), *(row.pattern.cols for row in rows)]),
    )
    return Sparse(
        pattern, torch.cat([nothing, *(row.values.expand(*batch, -1) for row in rows)], dim=-1)
    )


def trace_rows(operators: Sequence[Matrix], state: torch.Tensor) -> Sparse:
    """One row for each operator, for density matrices that are held like `state`."""
    n, m = state.shape[-2:]
    rows = [trace_row(operator, stacked=m == 1) for operator in operators]
    return stack_rows(rows, n * m, state.dtype, state.device)
