"""Operators and states of one bosonic mode, on the N Fock levels that start at `offset`."""

import math

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import complex_dtype
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import assembly, checks
from torchquantum_open.operators.checks import Device, DType, Parameter
from torchquantum_open.operators.powers import log_factorials, powers, scaled_powers

__all__ = [
    "coherent",
    "coherent_dm",
    "create",
    "destroy",
    "displace",
    "momentum",
    "num",
    "phase",
    "position",
    "squeeze",
    "thermal_dm",
]

_METHODS = ("operator", "analytic")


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
    return _unitary(create(N, offset, device=amplitude.device) * amplitude, dtype)


def squeeze(
    N: int, z: Parameter, offset: int = 0, *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The squeezing S(z) = exp[(z*a² − za†²)/2], exponentiated after truncation."""
    strength = checks.parameter(z, "z", device)
    raising = create(N, offset, device=strength.device)
    return _unitary((raising @ raising) * (-strength / 2), dtype)


def phase(N: int, phi0: Parameter = 0, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The Pegg-Barnett phase operator Σₘ φₘ|φₘ⟩⟨φₘ|, with eigenvalues φₘ = φ₀ + 2πm/N."""
    size = checks.integer(N, "N", minimum=1)
    start = checks.real_parameter(phi0, "phi0", device)[..., None, None]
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
    levels = _levels(N, offset)
    if method is None:
        method = "analytic" if offset else "operator"
    checks.choice(method, "method", _METHODS)
    if method == "analytic":
        amplitudes = _coherent_amplitudes(checks.parameter(alpha, "alpha", device), levels)
    elif offset:
        raise ValueError(
            f"method='operator' displaces the vacuum and needs offset=0, got offset={offset}; "
            "use method='analytic'"
        )
    else:
        amplitudes = displace(N, alpha, device=device).data[..., 0].contiguous()
    return assembly.ket([len(levels)], amplitudes, None, dtype)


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
    return coherent(N, alpha, offset, method, device=device, dtype=dtype).proj()


def thermal_dm(
    N: int, n: Parameter, method: str = "operator", *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The thermal state of mean occupation `n`, with populations nᵏ/(1 + n)ᵏ⁺¹.

    `method="operator"` scales the N populations to sum to 1; `method="analytic"` does not.
    """
    levels = _levels(N, 0)
    checks.choice(method, "method", _METHODS)
    mean = checks.non_negative_parameter(n, "n", device)
    weights = powers(mean / (1 + mean), levels)
    total = weights.sum(-1) if method == "operator" else 1 + mean
    return assembly.diagonal_operator([len(levels)], weights / total[..., None], None, dtype)


def _levels(N: int, offset: int) -> np.ndarray:
    return checks.integer(offset, "offset", minimum=0) + np.arange(checks.integer(N, "N", 1))


def _unitary(half: Qobj, dtype: DType) -> Qobj:
    """exp(A − A†) for A = `half`, rounded to `dtype` only at the end."""
    return (half - half.dag()).to_dense().expm().to(complex_dtype(dtype))


def _coherent_amplitudes(alpha: Tensor, levels: np.ndarray) -> Tensor:
    mantissa, logarithm = scaled_powers(alpha, levels)
    # Not abs(α)², whose second derivative is lost at zero.
    photons = (alpha * alpha.conj()).real[..., None]
    return mantissa * torch.exp(logarithm - (photons + log_factorials(levels, alpha.device)) / 2)
