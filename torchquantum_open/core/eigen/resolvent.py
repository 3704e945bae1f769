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
from torchquantum_open.core.eigen.levels import Levels, Member
from torchquantum_open.core.tracking import host_array


def solve_columns(levels: Levels, columns: Tensor, adjoint: bool) -> Tensor:
    """Each column times its level's M⁻¹, or the adjoint of that. NaN marks a failure."""
    device = columns.device
    if levels.spectrum is not None:
        every, basis = levels.spectrum
        gaps = every[..., None] - tensor_on(levels.values, device)[..., None, :]
        scale, noise = (tensor_on(x[..., None], device) for x in (levels.scale, levels.noise))
        return basis @ (basis.mH @ columns / torch.where(gaps.abs() <= noise, scale, gaps))
    given, vectors = host_array(columns), host_array(levels.vectors)
    solved = np.zeros_like(given)
    for *batch, k in np.argwhere(given.any(axis=-2)).tolist():
        member = tuple(batch)
        multiplet = vectors[member][:, levels.same[member][k]]
        solved[member][:, k] = _solve(levels, member, k, multiplet, given[member][:, k], adjoint)
    return tensor_on(solved, device)


def left_vectors(levels: Levels, needed: np.ndarray) -> Tensor:
    """The `needed` columns of W; NaN for a level that rounding could merge with another."""
    V, device = levels.vectors, levels.vectors.device
    if levels.hermitian:
        return V
    weights = tensor_on((needed * levels.scale)[..., None, :], device)
    W = solve_columns(levels, V * weights, adjoint=True)
    sensitivity = host_array(torch.linalg.vector_norm(W, dim=-2))
    defects = np.abs(host_array(W.mH @ V) - np.eye(V.shape[-1])) * levels.same
    sound = (sensitivity * levels.noise < levels.gaps) & (defects.max(-1) < 1e-5)
    return torch.where(tensor_on((sound | ~needed)[..., None, :], device), W, torch.nan)


def _solve(
    levels: Levels, member: Member, k: int, V: np.ndarray, target: np.ndarray, adjoint: bool
) -> Any:
    """x with M x = target, or M† x = target, for level k of one member."""
    from scipy.sparse import linalg

    A, value, s = levels.operator(member), levels.values[member][k], levels.scale[member][0]
    if not np.isfinite(target).all():
        return np.nan
    if adjoint:
        A, value = A.H if isinstance(A, linalg.LinearOperator) else A.conj().T, np.conj(value)
    if isinstance(A, np.ndarray):
        try:
            return np.linalg.solve(A - value * np.eye(len(A)) + s * V @ V.conj().T, target)
        except np.linalg.LinAlgError:
            return np.nan

    def apply(x: np.ndarray) -> np.ndarray:
        return A @ x - value * x + s * (V @ (x.conj() @ V).conj())

    gap, inverse = levels.gaps[member][k], None
    if levels.factorise:
        lu = shifted_lu(A, value + 0.1j * gap)
        inverse = linalg.LinearOperator(A.shape, lu.solve, dtype=complex)
    tolerance = np.clip(levels.noise[member][0] / gap, 1e-11, 1e-8)
    M = linalg.LinearOperator(A.shape, apply, dtype=complex)
    x, failed = linalg.lgmres(M, target, M=inverse, rtol=tolerance, atol=0, maxiter=300)
    return np.nan if failed else x
