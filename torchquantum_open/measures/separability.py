"""Measures of entanglement that hold for mixed states too."""

from math import log
from typing import Any

import torch
from torch import Tensor

from torchquantum_open.core.linalg import partial_transpose
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import plain
from torchquantum_open.measures.spectra import (
    bounded,
    fidelity_spectrum,
    root,
    schmidt_coefficients,
    trace_norm,
)
from torchquantum_open.measures.states import (
    as_state,
    is_ket,
    positive_matrix,
    read_part,
    round_off,
    trace,
)

__all__ = ["concurrence", "negativity"]


def concurrence(rho: Qobj) -> Tensor:
    """max(0, s₁ − s₂ − s₃ − s₄) for two qubits, with s² the eigenvalues of ρ (σy⊗σy) ρ* (σy⊗σy)."""
    rho = as_state(rho, "rho")
    if rho._dims.rows != (2, 2):
        raise ValueError(
            f"rho must be a state of two qubits, with sizes [2, 2], got dims {rho._dims}; "
            "pick two with ptrace(), or use negativity"
        )
    if is_ket(rho):
        a, b, c, d = rho._matrix.to_dense().values.squeeze(-1).unbind(-1)
        determinant = a * d - b * c
        return bounded(2 * root((determinant * determinant.conj()).real), high=1)
    matrix = positive_matrix(rho, "rho").values
    signs = torch.tensor([1, -1, -1, 1], dtype=rho.dtype, device=rho.device)
    flipped = signs.outer(signs) * matrix.flip(-2, -1).conj()
    spectrum = fidelity_spectrum(matrix, flipped)
    excess = spectrum[..., 0] - spectrum[..., 1:].sum(-1)
    is_entangled = plain(excess) > round_off(rho) * plain(trace(rho))
    return bounded(torch.where(is_entangled, excess, 0), high=1)


def negativity(
    rho: Qobj, subsys: Any, method: str = "tracenorm", logarithmic: bool = False
) -> Tensor:
    """N = (‖ρᵀ‖₁ − tr ρ)/2, transposing the subsystems `subsys`; or log₂(2N + 1) if `logarithmic`.

    The methods "tracenorm" and "eigenvalues" name the same number, and it is computed in one way.
    """
    rho = as_state(rho, "rho")
    part, count = read_part(rho, subsys, "subsys"), len(rho._dims.rows)
    if method not in ("tracenorm", "eigenvalues"):
        raise ValueError(f"method must be 'tracenorm' or 'eigenvalues', got {method!r}")
    if is_ket(rho):
        norm = schmidt_coefficients(rho, part).sum(-1) ** 2
    else:
        norm = trace_norm(partial_transpose(rho, [k in part for k in range(count)]))
    excess = bounded(norm - trace(rho))
    return excess.log1p() / log(2) if logarithmic else excess / 2
