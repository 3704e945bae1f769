"""Purity and entropies."""

from math import e, inf, log
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchquantum_open.core.matrix.checks import aligned
from torchquantum_open.core.matrix.roots import positive_spectrum, support_logm
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import plain
from torchquantum_open.measures.spectra import bounded, schmidt_coefficients
from torchquantum_open.measures.states import (
    SLACK,
    as_state,
    as_states,
    is_ket,
    positive_matrix,
    read_part,
    refuse_sparse_solver,
    round_off,
    trace,
    trace_of_product,
)

__all__ = [
    "entanglement",
    "entropy_conditional",
    "entropy_linear",
    "entropy_mutual",
    "entropy_relative",
    "entropy_vn",
    "purity",
]


def purity(rho: Qobj) -> Tensor:
    """tr ρ²."""
    rho = as_state(rho, "rho")
    return bounded(trace_of_product(rho, rho), high=1)


def entropy_linear(rho: Qobj) -> Tensor:
    """1 − tr ρ²."""
    return 1 - purity(rho)


def entropy_vn(rho: Qobj, base: float = e, sparse: bool = False) -> Tensor:
    """The von Neumann entropy S(ρ) = −tr(ρ log ρ)."""
    refuse_sparse_solver(sparse)
    unit = _unit(base)
    return bounded(_entropy(as_state(rho, "rho"))) / unit


def entropy_conditional(rho: Qobj, selB: Any, base: float = e, sparse: bool = False) -> Tensor:
    """S(A|B) = S(ρ) − S(B), where B is the subsystems `selB` and A is all the others."""
    refuse_sparse_solver(sparse)
    rho, unit = as_state(rho, "rho"), _unit(base)
    part = read_part(rho, selB, "selB")
    return (_entropy(rho) - _entropy_of_part(rho, part)) / unit


def entropy_mutual(
    rho: Qobj, selA: Any, selB: Any, base: float = e, sparse: bool = False
) -> Tensor:
    """I(A:B) = S(A) + S(B) − S(AB). Subsystems in neither `selA` nor `selB` are traced out."""
    refuse_sparse_solver(sparse)
    rho, unit = as_state(rho, "rho"), _unit(base)
    a, b = read_part(rho, selA, "selA"), read_part(rho, selB, "selB")
    if set(a) & set(b):
        raise ValueError(f"selA and selB must have no subsystem in common, got {a} and {b}")
    apart = _entropy_of_part(rho, a) + _entropy_of_part(rho, b)
    return bounded(apart - _entropy_of_part(rho, a + b)) / unit


def entropy_relative(
    rho: Qobj, sigma: Qobj, base: float = e, sparse: bool = False, tol: float = 1e-12
) -> Tensor:
    """S(ρ‖σ) = tr ρ(log ρ − log σ).

    It is infinite, with a zero gradient, if ρ has a population above `tol` where σ has none.
    """
    refuse_sparse_solver(sparse)
    (rho, sigma), unit = as_states(rho=rho, sigma=sigma), _unit(base)
    if not (isinstance(tol, Real) and tol >= 0):
        raise ValueError(f"tol must be a number that is zero or positive, got {tol!r}")
    mean_log, outside = (_mean_log_of_ket if is_ket(sigma) else _mean_log_of_matrix)(rho, sigma)
    is_infinite = outside > max(tol, round_off(rho, sigma)) * plain(trace(rho))
    return torch.where(is_infinite, inf, bounded(-_entropy(rho) - mean_log) / unit)


def entanglement(state: Qobj, sel: Any, base: float = e) -> Tensor:
    """The von Neumann entropy of the subsystems `sel` of a pure state."""
    state, unit = as_state(state, "state"), _unit(base)
    part = read_part(state, sel, "sel")
    purities = plain(trace_of_product(state, state) / trace(state) ** 2)
    if (purities < 1 - SLACK).any():
        raise ValueError(
            f"state must be pure, but its purity is {purities.min():.4g}; for a mixed state use "
            "negativity or concurrence, or entropy_vn(state.ptrace(sel)) for the entropy of a part"
        )
    return bounded(_entropy_of_part(state, part, "state")) / unit


def _unit(base: Any) -> float:
    if not (isinstance(base, Real) and 1 < float(base) < inf):
        raise ValueError(f"base must be a number above 1, such as 2 or math.e, got {base!r}")
    return log(base)


def _entropy(state: Qobj, name: str = "rho") -> Tensor:
    if is_ket(state):
        return _shannon(trace(state).unsqueeze(-1))
    logarithm = state._like(support_logm(positive_matrix(state, name)))
    return -trace_of_product(state, logarithm)


def _entropy_of_part(state: Qobj, part: list[int], name: str = "rho") -> Tensor:
    if is_ket(state):
        return _shannon(schmidt_coefficients(state, part) ** 2)
    return _entropy(state.ptrace(part), name)


def _shannon(weights: Tensor) -> Tensor:
    return -(weights * torch.where(plain(weights) > 0, weights, 1).log()).sum(-1)


def _mean_log_of_ket(rho: Qobj, sigma: Qobj) -> tuple[Tensor, Tensor]:
    """tr(ρ log σ) on the support of σ, and the population of ρ off it."""
    weight = trace(sigma)
    inside = trace_of_product(rho, sigma) / weight
    return inside * weight.log(), plain(trace(rho) - inside)


def _mean_log_of_matrix(rho: Qobj, sigma: Qobj) -> tuple[Tensor, Tensor]:
    """tr(ρ log σ) on the support of σ, and the largest population of ρ off it."""
    matrix = positive_matrix(sigma, "sigma")
    values, vectors = positive_spectrum(plain(matrix.values))
    entries, vectors = aligned(plain(rho._matrix.to_dense().values), vectors)
    rows = vectors.mH @ entries
    populations = (rows * (rows.conj() if is_ket(rho) else vectors.mT)).sum(-1).real
    mean_log = trace_of_product(rho, sigma._like(support_logm(matrix)))
    return mean_log, (populations * (values == 0)).amax(-1)
