"""Forward mode. The tangent of a linear system is one more: d(δY)/dt = G δY + δG Y."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.matrix import Dense, Matrix, Pattern, Sparse, identity, kron
from torchquantum_open.core.table import Table
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.system import LinearSystem, Problem

# δG is scaled to about this over the duration, so that the absolute tolerance means something
# whatever the parameter's unit. Too large is harmless, and oscillation makes δY smaller than δG·T.
_TARGET_SIZE = 1e3


def tangent_problem(problem: Problem, tangents: Sequence[Tensor]) -> tuple[Problem, float]:
    """The problem for Y stacked above scale · δY, whose functionals read the lower half; and scale.

    `tangents` are those of `problem.tensors()`.
    """
    system, state = problem.system, problem.state
    change = problem.with_tensors(tangents)
    table = system.table
    if table is not None and change.system.table is not None:
        both = torch.cat([table.polynomials, change.system.table.polynomials], dim=-2)
        table = replace(table, polynomials=both)
    exposure = _exposures(problem.times, table)

    sources = []
    for term, moved in zip(system.terms, change.system.terms, strict=True):
        if moved.left is not None:
            sources.append(replace(term, left=moved.left))
        if moved.right is not None:
            sources.append(replace(term, right=moved.right))
        if term.coefficient is not None:
            sources.append(replace(term, coefficient=term.coefficient + (len(exposure) - 1) // 2))
    sizes = [_peak(t.left) * _peak(t.right) * exposure[t.coefficient] for t in sources]
    start_size = _peak(Dense(change.state)) / (_peak(Dense(state)) or 1.0)
    scale = 1 / (max(sum(sizes) / _TARGET_SIZE, start_size) or 1.0)

    n, m = state.shape[-2:]
    unit = identity(n, state.dtype, state.device)
    same = identity(2, state.dtype, state.device)
    down = Sparse(Pattern((2, 2), np.array([1]), np.array([0])), state.new_full((1,), scale))
    terms = [replace(t, left=t.left and kron(same, t.left)) for t in system.terms]
    terms += [
        replace(t, left=kron(down, t.left or unit))
        for t, size in zip(sources, sizes, strict=True)
        if size != 0
    ]
    pattern = problem.functionals.pattern
    lower_half = Pattern((pattern.shape[0], 2 * n * m), pattern.rows, pattern.cols + n * m)
    stacked = replace(
        problem,
        system=LinearSystem(tuple(terms), table),
        state=torch.cat([state, scale * change.state], dim=-2),
        functionals=Sparse(lower_half, problem.functionals.values),
    )
    return stacked, scale


def _peak(matrix: Matrix | None) -> float:
    if matrix is None:
        return 1.0
    return float(matrix.values.abs().max()) if matrix.values.numel() else 0.0


def _exposures(times: np.ndarray, table: Table | None) -> dict[int | None, float]:
    """Roughly ∫|c| dt for each column of the table, and for the constant."""
    exposures: dict[int | None, float] = {None: times[-1] - times[0]}
    if table is not None:
        peaks = host_array(table.polynomials.abs().amax(dim=-1))
        peaks = peaks.reshape(-1, *peaks.shape[-2:]).max(axis=0)
        exposures.update(enumerate((np.diff(table.edges) @ peaks).tolist()))
    return exposures
