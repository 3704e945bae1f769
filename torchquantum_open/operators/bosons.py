"""Operators and states of one bosonic mode, on the N Fock levels that start at `offset`."""

import math

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import assembly, checks, room
from torchquantum_open.operators.checks import Device, DType, Parameter
from torchquantum_open.operators.powers import log_factorials, powers, scaled_powers

__all__ = [
    "coherent",
    "coherent_dm",
    "create",
    "destroy",
    "displace",
    "momentum",
    "n_thermal",
    "num",
    "phase",
    "position",
    "squeeze",
    "thermal_dm",
]

_METHODS = ("operator", "analytic")
# Beyond this x, exp(−x) is zero in double precision.
_UNDERFLOW = 746
_FEWER_LEVELS = "use fewer levels, or for a state coherent(..., method='analytic')"


def destroy(N: int, offset: int = 0, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The annihilation operator, a|n⟩ = √n |n − 1⟩."""
    return assembly.ladder_operator(np.sqrt(_levels(N, offset)[1:]), 1, 0, device, dtype)


def create(N: int, offset: int = 0, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The creation operator, a†|n⟩ = √(n + 1) |n + 1⟩."""
    return assembly.ladder_operator(np.sqrt(_levels(N, offset)[1:]), 0, 1, device, dtype)


def num(N: int, offset: int = 0, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The number operator, with the diagonal offset, ..., offset + N − 1."""
    levels = _levels(N, offset)
    return assembly.diagonal_operator([len(levels)], levels, device, dtype)


def position(N: int, offset: int = 0, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The quadrature x = (a + a†)/√2."""
    return assembly.ladder_operator(np.sqrt(_levels(N, offset)[1:] / 2), 1, 1, device, dtype)


def momentum(N: int, offset: int = 0, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The quadrature p = i(a† − a)/√2."""
    return assembly.ladder_operator(np.sqrt(_levels(N, offset)[1:] / 2), -1j, 1j, device, dtype)


def displace(
    N: int, alpha: Parameter, offset: int = 0, *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The displacement D(α) = exp(αa† − α*a), exponentiated after truncation and so unitary."""
    amplitude = checks.parameter(alpha, "alpha", device)
    _require_exponential(N, amplitude)
    return _unitary(create(N, offset, device=amplitude.device) * amplitude, dtype)


def squeeze(
    N: int, z: Parameter, offset: int = 0, *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The squeezing S(z) = exp[(z*a² − za†²)/2], exponentiated after truncation."""
    strength = checks.parameter(z, "z", device)
    _require_exponential(N, strength)
    raising = create(N, offset, device=strength.device)
    return _unitary((raising @ raising) * (-strength / 2), dtype)


def phase(N: int, phi0: Parameter = 0, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The Pegg-Barnett phase operator Σₘ φₘ|φₘ⟩⟨φₘ|, with eigenvalues φₘ = φ₀ + 2πm/N."""
    size = checks.integer(N, "N", minimum=1)
    start = checks.real_parameter(phi0, "phi0", device)[..., None, None]
    room.require(*start.shape[:-2], size, size, copies=6)
    levels = torch.arange(size, dtype=torch.float64, device=start.device)
    gaps, step = levels[:, None] - levels, math.pi / size
    # The sum over m is arithmetico-geometric, and depends on the gap between two levels alone.
    weights = step / torch.sin(step * gaps.where(gaps != 0, 1))
    off_diagonal = -1j * weights * torch.exp(1j * gaps * (start - step))
    matrix = torch.where(gaps != 0, off_diagonal, start + (math.pi - step) + 0j)
    return assembly.dense_operator([size], matrix, None, dtype)


def coherent(
    N: int,
    alpha: Parameter,
    offset: int = 0,
    method: str | None = None,
    *,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """The coherent state |α⟩.

    `method="operator"`, the default without an offset, is D(α)|0⟩ and has norm 1.
    `method="analytic"` truncates the exact amplitudes exp(−|α|²/2) αⁿ/√n! and keeps their norm;
    it needs no matrix exponential, so it suits a large N.
    """
    if method is None:
        method = "analytic" if offset else "operator"
    checks.choice(method, "method", _METHODS)
    if method == "analytic":
        amplitudes = _coherent_amplitudes(checks.parameter(alpha, "alpha", device), N, offset)
    elif checks.integer(offset, "offset", minimum=0):
        raise ValueError(
            f"method='operator' displaces the vacuum and needs offset=0, got offset={offset}; "
            "use method='analytic'"
        )
    else:
        amplitudes = displace(N, alpha, device=device).data[..., 0].contiguous()
    return assembly.ket([N], amplitudes, None, dtype)


def coherent_dm(
    N: int,
    alpha: Parameter,
    offset: int = 0,
    method: str | None = None,
    *,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """The density matrix |α⟩⟨α|, with the arguments of `coherent`."""
    size = checks.integer(N, "N", minimum=1)
    room.require(size, size, copies=1, advice="use fewer levels, or the ket from coherent")
    state = coherent(N, alpha, offset, method, device=device, dtype=assembly.precision(dtype))
    return assembly.converted(state.proj(), dtype)


def thermal_dm(
    N: int, n: Parameter, method: str = "operator", *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The thermal state of mean occupation `n`, with populations nᵏ/(1 + n)ᵏ⁺¹.

    `method="operator"` scales the N populations to sum to 1; `method="analytic"` does not.
    """
    levels = _levels(N, 0)
    checks.choice(method, "method", _METHODS)
    mean = checks.non_negative_parameter(n, "n", device)
    room.require_sparse(*mean.shape, len(levels))
    weights = powers(mean / (1 + mean), levels)
    total = weights.sum(-1) if method == "operator" else 1 + mean
    return assembly.diagonal_operator([len(levels)], weights / total[..., None], None, dtype)


def n_thermal(w: Parameter, w_th: Parameter) -> Tensor:
    """The mean occupation 1/(exp(w/w_th) − 1) at the frequency `w` and temperature `w_th` = kT/ħ.

    At zero temperature it is the limit: 0 for w > 0 and −1 for w < 0. At the pole w = 0 it is 0, as
    in QuTiP. In both cases all derivatives are 0. Arrays broadcast.
    """
    frequency, temperature = checks.real_parameters(None, w=w, w_th=w_th)
    checks.non_negative_parameter(w_th, "w_th", None)
    gap = frequency.abs()
    # Elsewhere the stand-in keeps 0·∞ out of the derivatives.
    is_warm = (gap > 0) & (gap < _UNDERFLOW * temperature)
    x = gap.where(is_warm, 1) / temperature.where(is_warm, 1)
    occupation = (-torch.exp(-x) / torch.expm1(-x)).where(is_warm, 0)
    return torch.where(frequency < 0, -1 - occupation, occupation)


def _levels(N: int, offset: int) -> np.ndarray:
    size = checks.integer(N, "N", minimum=1)
    room.require_sparse(2 * size)
    return checks.integer(offset, "offset", minimum=0) + np.arange(size)


def _require_exponential(N: int, parameter: Tensor) -> None:
    size = checks.integer(N, "N", minimum=1)
    room.require(*parameter.shape, size, size, copies=20, advice=_FEWER_LEVELS)


def _unitary(half: Qobj, dtype: DType) -> Qobj:
    """exp(A − A†) for A = `half`, rounded to `dtype` only at the end."""
    return assembly.converted((half - half.dag()).to_dense().expm(), dtype)


def _coherent_amplitudes(alpha: Tensor, N: int, offset: int) -> Tensor:
    levels = _levels(N, offset)
    room.require(*alpha.shape, len(levels), copies=5)
    mantissa, logarithm = scaled_powers(alpha, levels)
    # Not abs(α)², whose second derivative is lost at zero.
    photons = (alpha * alpha.conj()).real[..., None]
    return mantissa * torch.exp(logarithm - (photons + log_factorials(levels, alpha.device)) / 2)
