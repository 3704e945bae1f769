"""How close two states are."""

import torch
from torch import Tensor

from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.matrix.roots import sqrtm
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import plain
from torchquantum_open.measures.spectra import bounded, fidelity_spectrum, root, trace_norm
from torchquantum_open.measures.states import (
    as_states,
    density_matrix,
    is_ket,
    positive_matrix,
    refuse_sparse_solver,
    round_off,
    trace,
    trace_of_product,
)

__all__ = ["bures_angle", "bures_dist", "fidelity", "hellinger_dist", "hilbert_dist", "tracedist"]

# A larger density matrix is never diagonalised just to compare it with a ket.
_LARGEST_REFINED = 1024


def fidelity(A: Qobj, B: Qobj) -> Tensor:
    """F = tr √(√A B √A), which is not squared: for two kets it is |⟨A|B⟩|."""
    A, B = as_states(A=A, B=B)
    if is_ket(A) or is_ket(B):
        square = trace_of_product(A, B)
        if not _root_loses_digits(square, A, B):
            return bounded(root(square), high=1)
    spectrum = fidelity_spectrum(positive_matrix(A, "A").values, positive_matrix(B, "B").values)
    return bounded(spectrum.sum(-1), high=1)


def tracedist(A: Qobj, B: Qobj, sparse: bool = False, tol: float = 0) -> Tensor:
    """The trace distance ½ tr|A − B|."""
    _refuse_iteration(sparse, tol)
    A, B = as_states(A=A, B=B)
    noise = round_off(A, B) * plain(trace(A))
    if is_ket(A) and is_ket(B):
        return bounded(root(_squared_distance(A, B), floor=noise**2), high=1)
    distance = trace_norm(density_matrix(A) - density_matrix(B)) / 2
    return bounded(torch.where(plain(distance) > noise, distance, 0), high=1)


def hilbert_dist(A: Qobj, B: Qobj) -> Tensor:
    """tr (A − B)², the Hilbert-Schmidt distance. As in QuTiP, no root is taken."""
    A, B = as_states(A=A, B=B)
    if is_ket(A) and is_ket(B):
        return 2 * _squared_distance(A, B) + (trace(A) - trace(B)) ** 2 / 2
    difference = density_matrix(A) - density_matrix(B)
    return trace_of_product(difference, difference)


def bures_dist(A: Qobj, B: Qobj) -> Tensor:
    """√(2 − 2F), where F is the `fidelity`."""
    return _chord(fidelity(A, B))


def bures_angle(A: Qobj, B: Qobj) -> Tensor:
    """arccos F, where F is the `fidelity`."""
    return 2 * torch.asin(bures_dist(A, B) / 2)


def hellinger_dist(A: Qobj, B: Qobj, sparse: bool = False, tol: float = 0) -> Tensor:
    """√(2 − 2 tr √A √B)."""
    _refuse_iteration(sparse, tol)
    A, B = as_states(A=A, B=B)
    return _chord(bounded(trace_of_product(_sqrt(A, "A"), _sqrt(B, "B")), high=1))


def _refuse_iteration(sparse: bool, tol: float) -> None:
    refuse_sparse_solver(sparse)
    if tol != 0:
        raise ValueError(f"tol is not supported, as the result is exact; got {tol!r}, leave it out")


def _chord(cosine: Tensor) -> Tensor:
    """√(2 − 2 cos), which is zero where the root would only magnify round-off."""
    if (largest := plain(cosine)).gt(1).any():
        raise ValueError(
            f"A and B must be normalised, but their overlap is {largest.max():.4g}; use unit()"
        )
    return root(2 - 2 * cosine, floor=32 * torch.finfo(cosine.dtype).eps)


def _sqrt(state: Qobj, name: str) -> Qobj:
    """√ρ; for a ket, the ket whose projector that is."""
    if is_ket(state):
        return state / trace(state) ** 0.25
    matrix = positive_matrix(state, name).values
    # A solver's negative eigenvalues are put on zero, or their roots would be imaginary.
    values, vectors = torch.linalg.eigh(plain(matrix))
    deficit = (vectors * values.clamp(max=0).unsqueeze(-2)) @ vectors.mH
    return state._like(sqrtm(Dense(matrix - deficit)))


def _root_loses_digits(square: Tensor, a: Qobj, b: Qobj) -> bool:
    """Whether ⟨ψ|ρ|ψ⟩ is so small that its root would magnify its round-off."""
    if (is_ket(a) and is_ket(b)) or a.shape[0] > _LARGEST_REFINED:
        return False
    return bool((plain(square / (trace(a) * trace(b))) < round_off(a, b) ** 0.5).any())


def _squared_distance(a: Qobj, b: Qobj) -> Tensor:
    """From the part of b orthogonal to a, since 1 − |⟨a|b⟩|² cancels for close kets."""
    weight = trace(a)
    orthogonal = b - a * (a.overlap(b) / weight)
    return weight * trace(orthogonal) + ((weight - trace(b)) / 2) ** 2
