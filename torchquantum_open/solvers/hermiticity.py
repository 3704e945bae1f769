"""Whether superoperators keep states Hermitian, which decides if expectation values are real.

The terms of a drive f(t) a + f*(t) a† do not do so one by one, so their sum 𝓛 is tested at every
time, through one number: for generic Hermitian X and Z, tr(X 𝓛[Z]) is real only if 𝓛 passes.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.table import Table
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.intake import Operator


def keeps_hermitian(
    superoperators: Sequence[Operator],
    table: Table | None,
    columns: Mapping[Coefficient, int],
    sampling_error: float,
) -> bool:
    """Whether the sum passes the test, up to rounding and to the table's own error."""
    if not superoperators:
        return True
    parts = [part for superoperator in superoperators for part in superoperator.parts]
    probes = _hermitian_probes(math.isqrt(parts[0][0].shape[0]))
    # Axes: batch, piece, time within the piece.
    total, rounding = np.zeros((1, 1), complex), np.zeros((1, 1))
    for matrix, coefficient in parts:
        products = _products(matrix, *probes)
        weight = (
            1.0 if table is None or coefficient is None else _samples(table, columns[coefficient])
        )
        total = total + weight * products.sum(axis=-1)[..., None, None]
        size = tolerance(matrix.dtype) * np.linalg.norm(products, axis=-1)[..., None, None]
        rounding = rounding + np.abs(weight) * size
    excess = np.maximum(np.abs(total.imag) - rounding, 0)
    if table is None or all(coefficient is None for _, coefficient in parts):
        return not excess.any()
    return bool((excess.mean(axis=-1) @ np.diff(table.edges) <= sampling_error).all())


def _hermitian_probes(n: int) -> np.ndarray:
    halves = np.exp(2j * np.pi * np.random.default_rng(0).random((2, n, n)))
    return (halves + halves.conj().swapaxes(1, 2)).reshape(2, n * n)


def _products(matrix: Matrix, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The terms of the test number, along the last axis."""
    values = host_array(matrix.values)
    if isinstance(matrix, Sparse):
        return values * x[matrix.pattern.rows] * z[matrix.pattern.cols]
    return (values * x[:, None] * z).reshape(*matrix.batch_shape, -1)


def _samples(table: Table, column: int) -> np.ndarray:
    polynomials = host_array(table.polynomials)[..., column, :]
    width = polynomials.shape[-1]
    return polynomials @ np.vander(np.linspace(0, 1, 2 * width), width, increasing=True).T
