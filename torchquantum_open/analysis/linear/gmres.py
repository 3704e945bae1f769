"""Restarted GMRES on any device. SciPy's is for the host only, and orthogonalises in Python."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array

Map = Callable[[Tensor], Tensor]

_BASIS_ENTRIES = 1 << 25
_LONGEST_CYCLE, _SHORTEST_CYCLE = 300, 20
_CYCLES = 40


def gmres(A: Map, precondition: Map, b: Tensor, rtol: float, noise: float) -> Tensor | None:
    """An x with ‖b − A x‖ ≤ rtol ‖b‖ + noise ‖x‖, or None if the iteration stalls."""
    length = min(len(b), _LONGEST_CYCLE, max(_SHORTEST_CYCLE, _BASIS_ENTRIES // len(b)))
    basis = b.new_empty((length + 1, len(b)))
    x, residual, left = torch.zeros_like(b), b, _length(b)
    goal = rtol * left
    if left == 0:
        return x
    for _ in range(_CYCLES):
        step = _cycle(lambda v: A(precondition(v)), residual / left, goal / left / 2, basis)
        x = x + left * precondition(step)
        residual = b - A(x)
        before, left = left, _length(residual)
        if left <= goal + noise * _length(x):
            return x
        if not left < 0.8 * before:
            break
    return None


def _cycle(A: Map, start: Tensor, goal: float, basis: Tensor) -> Tensor:
    """The vector of the Krylov space that A takes closest to the unit vector `start`."""
    from scipy.linalg import lstsq

    length = len(basis) - 1
    hessenberg = np.zeros((length + 1, length), complex)
    # With null · hessenberg = 0 and null[0] = 1, the least residual is 1 / ‖null‖.
    null = np.zeros(length + 1, complex)
    basis[0], null[0] = start, 1
    for k in range(length):
        known, column = basis[: k + 1], hessenberg[: k + 1, k]
        # A is near the identity. Taking that out first spares most second passes.
        vector, column[k] = A(basis[k]) - basis[k], 1
        for _ in range(2):
            # As a row, since complex matrix products are twice as fast as matrix-vector ones.
            overlaps = vector[None] @ known.mH
            vector = vector - (overlaps @ known)[0]
            removed, height = host_array(overlaps)[0], _length(vector)
            column += removed
            if height > 0.3 * _host_length(removed):
                break
        if not np.isfinite(height):
            return torch.zeros_like(start)
        hessenberg[k + 1, k] = height
        if height <= 1e-15 * _host_length(column):
            break
        null[k + 1] = -(null[: k + 1] @ column) / height
        if _host_length(null) * max(goal, 1e-14) >= 1:
            break
        torch.mul(vector, 1 / height, out=basis[k + 1])
    weights = lstsq(hessenberg[: k + 2, : k + 1], np.eye(k + 2)[0], lapack_driver="gelsy")[0]
    return tensor_on(weights, start.device) @ basis[: k + 1]


def _length(vector: Tensor) -> float:
    return float(torch.vdot(vector, vector).real) ** 0.5


def _host_length(vector: np.ndarray) -> float:
    return float(np.vdot(vector, vector).real) ** 0.5
