"""The linear systems of perturbation theory.

For a level λ whose multiplet has the columns V, M = A − λ + s V V† is invertible, unless λ is an
exceptional point. Here s is the size of A. The left eigenvectors, with W†V = 1, solve M†W = s V.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.eigen.finding import shifted_lu
from torchquantum_open.core.eigen.levels import Levels
from torchquantum_open.core.tracking import host_array


def solve_columns(levels: Levels, columns: Tensor, adjoint: bool) -> Tensor:
    """Each column times its level's M⁻¹, or the adjoint of that. NaN marks a failure."""
    device = columns.device
    if levels.spectrum is not None:
        every, basis = levels.spectrum
        gaps = every[..., None] - tensor_on(levels.values, device)[..., None, :]
        scale, noise = (tensor_on(x[..., None], device) for x in (_size(levels), levels.noise))
        return basis @ (basis.mH @ columns / torch.where(gaps.abs() <= noise, scale, gaps))
    given, vectors, scale_of = host_array(columns), host_array(levels.vectors), _size(levels)
    solved = np.zeros_like(given)
    for *batch, k in np.argwhere(given.any(axis=-2)).tolist():
        member = tuple(batch)
        solved[member][:, k] = _solve(
            levels.operator(member),
            levels.values[member][k],
            vectors[member][:, levels.same[member][k]] * np.sqrt(scale_of[member]),
            given[member][:, k],
            adjoint,
            levels.factorise,
            float(np.clip(levels.noise[member][0] / scale_of[member][0], 1e-11, 1e-8)),
        )
    return tensor_on(solved, device)


def left_vectors(levels: Levels, needed: np.ndarray) -> Tensor:
    """The `needed` columns of W. They are NaN for a level that rounding could merge with another."""
    V, device = levels.vectors, levels.vectors.device
    if levels.hermitian:
        return V
    weights = tensor_on((needed * _size(levels))[..., None, :], device)
    W = solve_columns(levels, V * weights, adjoint=True)
    distances = np.abs(levels.values[..., None] - levels.values[..., None, :])
    gaps = np.minimum(
        np.where(levels.same, _size(levels)[..., None], distances).min(-1), levels.clearance
    )
    sensitivity = host_array(torch.linalg.vector_norm(W, dim=-2))
    defects = np.abs(host_array(W.mH @ V) - np.eye(V.shape[-1])) * levels.same
    sound = (sensitivity * levels.noise < gaps) & (defects.max(-1) < 1e-6)
    return torch.where(tensor_on((sound | ~needed)[..., None, :], device), W, torch.nan)


def _size(levels: Levels) -> np.ndarray:
    return np.where(levels.scale > 0, levels.scale, 1.0)


def _solve(
    A: Any,
    value: complex,
    border: np.ndarray,
    target: np.ndarray,
    adjoint: bool,
    factorise: bool,
    tolerance: float,
) -> Any:
    """x with (A − value + border border†) x = target, or with the adjoint of that matrix."""
    from scipy.sparse import linalg

    if not np.isfinite(target).all():
        return np.nan
    if isinstance(A, np.ndarray):
        M = A - value * np.eye(len(A)) + border @ border.conj().T
        try:
            return np.linalg.solve(M.conj().T if adjoint else M, target)
        except np.linalg.LinAlgError:
            return np.nan
    if adjoint:
        A, value = A.H if isinstance(A, linalg.LinearOperator) else A.conj().T, np.conj(value)
    size = np.linalg.norm(border[:, 0]) ** 2
    precondition = shifted_lu(A, value + 1e-7j * size).solve if factorise else lambda x: x

    def apply(x: np.ndarray) -> np.ndarray:
        return A @ x - value * x + border @ (x.conj() @ border).conj()

    M = linalg.LinearOperator(A.shape, apply, dtype=complex)
    inverse = linalg.LinearOperator(A.shape, precondition, dtype=complex)
    x, _ = linalg.gcrotmk(M, target, M=inverse, rtol=tolerance, atol=0, m=30, k=10, maxiter=300)
    converged = np.linalg.norm(apply(x) - target) <= 100 * tolerance * np.linalg.norm(target)
    return x if converged else np.nan
