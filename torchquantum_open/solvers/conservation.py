"""Whether a generator conserves probability, judged by one random projection at every time."""

import math
from collections.abc import Callable

import numpy as np

from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.table import Table
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.process import Sum
from torchquantum_open.solvers.intake import Call

# How much weight may be gained or lost over the solve.
_SLACK = 1e-6


def changes_norm(terms: Sum, table: Table | None, call: Call) -> bool:
    """For terms that act on a ket."""
    return _leaks(terms, table, call, _norm_rate)


def changes_trace(terms: Sum, table: Table | None, call: Call) -> bool:
    """For terms that act on a density matrix with its columns stacked."""
    return _leaks(terms, table, call, _trace_rate)


def _entries(matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values = host_array(matrix.values).reshape(*matrix.batch_shape, -1)
    if isinstance(matrix, Sparse):
        return matrix.pattern.rows, matrix.pattern.cols, values
    return *np.divmod(np.arange(values.shape[-1]), matrix.shape[1]), values


def _probe(count: int) -> np.ndarray:
    """Of unequal sizes, or gain on one level would hide an equal loss on another."""
    sizes, turns = np.random.default_rng(0).random((2, count))
    return (0.5 + sizes) * np.exp(2j * np.pi * turns)


def _norm_rate(matrix: Matrix) -> np.ndarray:
    """z†Kz for a random z. Its real part vanishes if K conserves the norm."""
    rows, cols, values = _entries(matrix)
    z = _probe(matrix.shape[0])
    return np.asarray((values * z[rows].conj() * z[cols]).sum(-1))


def _trace_rate(matrix: Matrix) -> np.ndarray:
    """tr 𝓛Z for a random Z."""
    rows, cols, values = _entries(matrix)
    on_diagonal = rows % (math.isqrt(matrix.shape[0]) + 1) == 0
    return np.asarray((values * (on_diagonal * _probe(matrix.shape[1])[cols])).sum(-1))


def _leaks(terms: Sum, table: Table | None, call: Call, rate_of: Callable) -> bool:
    """Whether the real part of the terms' summed rates amounts to something over the solve."""
    if not terms:
        return False
    lengths = np.diff(call.span[[0, -1]] if table is None else table.edges)
    samples = None if table is None else table.samples()
    # Axes: batch, piece, time within the piece.
    rates, rounding, allowed = np.zeros((1, 1), complex), np.zeros((1, 1)), _SLACK
    for term in terms:
        assert term.left is not None
        factor, values = np.ones((1, 1)), host_array(term.left.values)
        if samples is not None and term.coefficient is not None:
            factor = samples[..., term.coefficient, :]
            # Conjugate functions that are written separately are also sampled separately.
            allowed += call.options.coefficient_tolerance * term.left.shape[0]
        rates = rates + rate_of(term.left)[..., None, None] * factor
        sizes = np.abs(values).reshape(*term.left.batch_shape, 1, 1, -1).sum(-1)
        rounding = rounding + 4 * np.finfo(values.dtype).eps * sizes * np.abs(factor)
    return bool((((np.abs(rates.real) - rounding).mean(-1) * lengths).sum(-1) > allowed).any())
