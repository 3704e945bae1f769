"""How close two states are."""

import torch
from torch import Tensor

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

__all__ = ["fidelity", "tracedist"]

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
    refuse_sparse_solver(sparse)
    if tol != 0:
        raise ValueError(f"tol is not supported, as the result is exact; got {tol!r}, leave it out")
    A, B = as_states(A=A, B=B)
    noise = round_off(A, B) * plain(trace(A))
    if is_ket(A) and is_ket(B):
        return bounded(root(_squared_distance(A, B), floor=noise**2), high=1)
    distance = trace_norm(density_matrix(A) - density_matrix(B)) / 2
    return bounded(torch.where(plain(distance) > noise, distance, 0), high=1)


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
