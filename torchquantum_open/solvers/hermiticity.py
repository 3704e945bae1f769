"""Whether superoperators keep states Hermitian, which decides if expectation values are real.

𝓛 does so if it equals its mirror image, ρ ↦ 𝓛[ρ†]†. The terms of a drive f(t) a + f*(t) a† do not
one by one, so the difference is taken for their sum at every time, through one random projection.
It is judged by what it does over the solve: beside a large Hamiltonian, a term that matters can be
smaller than the Hamiltonian's rounding error.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.matrix.pattern import keys_of, merge
from torchquantum_open.core.table import Table
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.intake import Call, Operator


def keeps_hermitian(
    superoperators: Sequence[Operator],
    table: Table | None,
    columns: Mapping[Coefficient, int],
    call: Call,
) -> bool:
    """Whether their sum moves a state from Hermitian by much less than the solve's tolerance."""
    if not superoperators:
        return True
    allowed = 0.1 * call.options.settings.atol
    # Axes: batch, piece, time within the piece.
    difference = np.zeros((1, 1), complex)
    samples = None if table is None else table.samples()
    for superoperator in superoperators:
        for matrix, coefficient in superoperator.parts:
            odd, even = (part[..., None, None] for part in _projections(matrix))
            allowed = max(allowed, tolerance(matrix.dtype))
            if samples is None or coefficient is None:
                difference = difference + odd
            else:
                values = samples[..., columns[coefficient], :]
                difference = difference + values.real * odd + 1j * values.imag * even
                # Conjugate functions that are written separately are also sampled separately.
                allowed = max(allowed, call.options.coefficient_tolerance)
    lengths = np.diff(call.span[[0, -1]] if table is None else table.edges)
    return bool(((np.abs(difference).mean(axis=-1) * lengths).sum(axis=-1) <= allowed).all())


def _projections(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """xᵀ(𝓛 − 𝓛')z and xᵀ(𝓛 + 𝓛')z, where 𝓛' is the mirror image. Entries cancel before the sum."""
    size, values = matrix.shape[0], host_array(matrix.values)
    swap = np.arange(size).reshape(math.isqrt(size), -1).T.ravel()
    x, z = np.exp(2j * np.pi * np.random.default_rng(0).random((2, size)))
    if not isinstance(matrix, Sparse):
        mirrored = values[..., swap[:, None], swap].conj()
        return np.asarray((values - mirrored) @ z @ x), np.asarray((values + mirrored) @ z @ x)
    rows, cols, count = matrix.pattern.rows, matrix.pattern.cols, matrix.pattern.nnz
    keys = np.append(matrix.pattern.keys(), keys_of(matrix.shape, swap[rows], swap[cols]))
    union, places = merge(matrix.shape, keys)
    places = np.arange(2 * count) if places is None else places
    own, mirrored = np.zeros((2, *matrix.batch_shape, union.nnz), complex)
    own[..., places[:count]], mirrored[..., places[count:]] = values, values.conj()
    weights = x[union.rows] * z[union.cols]
    return np.asarray((own - mirrored) @ weights), np.asarray((own + mirrored) @ weights)
