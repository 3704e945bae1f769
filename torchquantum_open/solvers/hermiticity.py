"""Whether a master equation keeps states Hermitian, which decides if expectation values are real.

The terms of f(t) a + f*(t) a† are not Hermitian one by one, so the sum is tested at every time,
through one number: x†Hx for a generic vector x is real only if H is Hermitian. Likewise
tr(X 𝓛[Z]), for generic Hermitian X and Z, is real only if 𝓛 keeps matrices Hermitian.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.table import Table
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.intake import Operator


def keeps_hermitian(
    operators: Sequence[Operator],
    table: Table | None,
    columns: Mapping[Coefficient | None, int],
    sampling_error: float,
) -> bool:
    """Whether the operators' sum passes the test, up to rounding and to the table's own error."""
    if table is not None:
        points = 2 * table.polynomials.shape[-1]
        powers = np.vander(np.linspace(0, 1, points), points // 2, increasing=True)
        samples = host_array(table.polynomials) @ powers.T
    total: np.ndarray | complex = 0j
    rounding: np.ndarray | float = 0.0
    varies = False
    for operator in operators:
        for matrix, coefficient in operator.parts:
            products = _products(matrix, operator.issuper)
            value = products.sum(axis=-1)[..., None, None]
            size = tolerance(matrix.dtype) * np.linalg.norm(products, axis=-1)[..., None, None]
            if coefficient is not None:
                weight, varies = samples[..., columns[coefficient], :], True
                value, size = value * weight, size * np.abs(weight)
            total, rounding = total + value, rounding + size
    excess = np.maximum(np.abs(np.imag(total)) - rounding, 0)
    if table is None or not varies:
        return not excess.any()
    return bool((excess.mean(axis=-1) @ np.diff(table.edges) <= sampling_error).all())


def _products(matrix: Matrix, issuper: bool) -> np.ndarray:
    """The terms of the test number, along the last axis."""
    left, right = _probes(matrix.shape[0], issuper)
    values = host_array(matrix.values)
    if isinstance(matrix, Sparse):
        return values * left[matrix.pattern.rows] * right[matrix.pattern.cols]
    return (values * left[:, None] * right).reshape(*matrix.batch_shape, -1)


def _probes(size: int, issuper: bool) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    if not issuper:
        x = np.exp(2j * np.pi * random.random(size))
        return x.conj(), x
    n = round(size**0.5)
    halves = np.exp(2j * np.pi * random.random((2, n, n)))
    x, z = (halves + halves.conj().swapaxes(1, 2)).reshape(2, size)
    return x, z
