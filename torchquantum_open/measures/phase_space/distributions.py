"""The Wigner and Husimi functions on a grid."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number, widen
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.subsystems import require_product
from torchquantum_open.core.tracking import host_array, plain
from torchquantum_open.measures.phase_space.bases import (
    hermite_functions,
    smoothed_hermite_functions,
)
from torchquantum_open.measures.phase_space.expansion import HermiteExpansion
from torchquantum_open.measures.states import ket_or_operator
from torchquantum_open.operators import checks
from torchquantum_open.operators.checks import Parameter

__all__ = ["qfunc", "wigner"]

_SQRT2 = math.sqrt(2)
# Relative to the largest entry; it lets through what a solver's tolerance leaves.
_ALLOWED_NON_HERMITICITY = 1e-4
# A bound on the error of Q, relative to its greatest possible value.
_ROUND_OFF = 1e-12
# The expansion of N levels takes about this many times N² real numbers.
_WORKING_COPIES = 50


def wigner(
    psi: Qobj,
    xvec: Parameter,
    yvec: Parameter | None = None,
    method: str = "clenshaw",
    g: float | Tensor = _SQRT2,
    sparse: bool = False,
    parfor: bool = False,
    offset: int = 0,
) -> Tensor:
    """W = (g²/2π) tr[ρ D(α) (−1)^(a†a) D(α)†] at α = g(x + iy)/2, of shape (*batch, y, x).

    `psi` is a ket, bra or density matrix of one mode, whose lowest level is `offset`. It is not
    normalised first. `yvec` is `xvec` by default. QuTiP's methods "clenshaw", "iterative" and
    "laguerre" name the same function, and one algorithm serves them all.
    """
    checks.choice(method, "method", ("clenshaw", "iterative", "laguerre"))
    _require_default("sparse", sparse, False)
    _require_default("parfor", parfor, False)
    offset = checks.integer(offset, "offset", minimum=0)
    state = _one_mode(psi, "psi")
    yvec = xvec if yvec is None else yvec
    values = _on_grid(hermite_functions, state, xvec, yvec, _scale(g, state.device), offset)
    return values.to(state.dtype.to_real())


def qfunc(
    state: Qobj,
    xvec: Parameter,
    yvec: Parameter,
    g: float | Tensor = _SQRT2,
    precompute_memory: float = 1024,
    cutoff: int = 170,
) -> Tensor:
    """Q = (g²/4π) ⟨α|ρ|α⟩ at α = g(x + iy)/2, of shape (*batch, y, x).

    `state` is a ket, bra or density matrix of one mode. It is not normalised first.
    """
    _require_default("precompute_memory", precompute_memory, 1024)
    _require_default("cutoff", cutoff, 170)
    entries = _one_mode(state, "state")
    scale = _scale(g, entries.device)
    values = _on_grid(smoothed_hermite_functions, entries, xvec, yvec, scale, offset=0)

    # Round-off must not make a probability negative. The derivatives are left as they are.
    norm = torch.linalg.matrix_norm(entries.detach(), keepdim=True)
    largest = scale.detach() ** 2 / (4 * math.pi) * (norm**2 if _is_ket(entries) else norm)
    deficit = values.detach().clamp(max=0)
    values = values - deficit * (deficit > -_ROUND_OFF * largest)
    return values.to(entries.dtype.to_real())


def _on_grid(
    basis: Callable[[Tensor, int], Tensor],
    state: Tensor,
    xvec: Parameter,
    yvec: Parameter,
    g: Tensor,
    offset: int,
) -> Tensor:
    """(g²/2) Σ Cₖⱼ fₖ(gy) fⱼ(gx) in double precision, where f is the `basis`."""
    x, y = _axis(xvec, "xvec", state.device), _axis(yvec, "yvec", state.device)
    *batch, size, columns = state.shape
    require_room((*batch, len(y), len(x)), x, copies=2)
    require_room((offset + size,) * 2, x, copies=_WORKING_COPIES)
    expansion = HermiteExpansion(size, offset, state.device)
    along_x, along_y = basis(g * torch.cat([x, y]), expansion.terms).split([len(x), len(y)], 1)
    parts = []
    for members in widen(state).reshape(-1, size, columns).split(expansion.batch_size):
        rho = members * members.mH if _is_ket(members) else members
        parts.append(along_y.mT @ expansion.coefficients(g**2 / 2 * rho) @ along_x)
    return torch.cat(parts).reshape(*batch, len(y), len(x))


def _is_ket(entries: Tensor) -> bool:
    return entries.shape[-1] == 1


def _one_mode(value: Any, name: str) -> Tensor:
    """The entries of a ket or of a density matrix."""
    state = ket_or_operator(value, name)
    if sum(size > 1 for size in state.dims[0]) > 1:
        require_product(state._dims, "a phase-space function")
        raise ValueError(
            f"{name} must be the state of one mode, got dims {state.dims}; choose one with ptrace()"
        )
    entries = state.to_dense().data
    if not state.isket:
        _require_hermitian(plain(entries), name)
    return entries


def _require_hermitian(rho: Tensor, name: str) -> None:
    defect, largest = ((part.abs().amax((-2, -1))) for part in (rho - rho.mH, rho))
    if host_array(defect > _ALLOWED_NON_HERMITICITY * largest).any():
        raise ValueError(
            f"{name} must be Hermitian, got an operator A that is not; "
            "transform (A + A.dag())/2 and (A - A.dag())/2j, the real and imaginary parts"
        )


def _axis(value: Parameter, name: str, device: torch.device) -> Tensor:
    points = checks.real_parameter(as_number(value, name, device=device), name, None)
    if points.ndim > 1:
        raise ValueError(
            f"{name} must be a number or one-dimensional, got shape {tuple(points.shape)}; "
            "pass the axes of the grid, not a meshgrid"
        )
    return points.reshape(-1)


def _scale(g: float | Tensor, device: torch.device) -> Tensor:
    scale = checks.real_parameter(as_number(g, "g", device=device), "g", None)
    if scale.ndim or host_array(scale) <= 0:
        raise ValueError(f"g must be one positive number, got {g!r}")
    return scale


def _require_default(name: str, value: Any, default: Any) -> None:
    if value != default:
        raise ValueError(
            f"{name}={value!r} is not supported: it tunes an algorithm that is not used here; "
            "leave it out"
        )
