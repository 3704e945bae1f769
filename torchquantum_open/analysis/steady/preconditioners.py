"""Approximate inverses of a Liouvillian: the exact inverse of its evolution between jumps.

That evolution is ρ ↦ Kρ + ρK†, which is diagonal in the eigenbasis of K. Arrays of stacked columns
hold ρᵀ, on which K acts as its conjugate.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.linear.inverses import Inverse
from torchquantum_open.core.arguments import tensor_on

# Harmonics beyond the cutoff on each side. We take the first number that the modes fit in.
_PADDINGS = (4, 8, 14, 22, 36, 64)


def between_jumps(K: Tensor, jumps: list[Tensor], rate: float, shift: complex) -> Inverse:
    """The inverse of ρ ↦ Kρ + ρK† − shift · ρ, where `rate` is a typical rate of decay.

    The diagonal of each of `jumps` in the eigenbasis is kept too, which takes care of dephasing.
    """
    exponents, V, W = _modes(K.conj(), rate)
    pairs = _pair_exponents(exponents)
    for C in jumps:
        diagonal = (W * (C.conj() @ V).mT).sum(-1)
        diagonal = diagonal - diagonal.mean()  # K already has the part that comes from the trace.
        pairs = pairs + diagonal[:, None] * diagonal.conj()
    weights = 1 / (_decaying(pairs, rate) - shift)
    stages = _stages(V, W, weights)

    def inverse(b: Tensor, adjoint: bool) -> Tensor:
        into, into_dag, weights, back, back_dag = stages[adjoint]
        return (back @ (into @ b.reshape(K.shape) @ into_dag).mul_(weights) @ back_dag).flatten()

    return inverse


def between_jumps_driven(
    K: Tensor, K_plus: Tensor, K_minus: Tensor, frequency: float, cutoff: int, rate: float
) -> Inverse:
    """The inverse of ρ ↦ K(t)ρ + ρK(t)† − dρ/dt, on the harmonics of ρ from −cutoff to cutoff.

    K(t) = K + K₊ exp(iωt) + K₋ exp(−iωt). Its Floquet modes take the place of the eigenbasis.
    """
    conjugates = K.conj(), K_minus.conj(), K_plus.conj()
    for padding in _PADDINGS:
        highest = cutoff + padding
        count = 2 * highest + 1
        harmonics = torch.arange(-highest, highest + 1, dtype=torch.float64, device=K.device)
        times = (harmonics + highest) * (2 * math.pi / frequency / count)
        waves = torch.exp(1j * frequency * times[:, None] * harmonics) / count**0.5
        exponents, V, W = _floquet_modes(*conjugates, frequency, times, rate)
        beyond = waves[:, harmonics.abs() >= padding].mH @ V.expand(count, -1, -1).flatten(1)
        if beyond.abs().max() < 0.02 * count**0.5:
            break
    pairs = _decaying(_pair_exponents(exponents), rate)
    weights = 1 / (pairs - 1j * frequency * harmonics[:, None, None])
    stages = _stages(V, W, weights)
    kept = waves[:, padding:-padding]

    def inverse(b: Tensor, adjoint: bool) -> Tensor:
        into, into_dag, weights, back, back_dag = stages[adjoint]
        x = into @ (kept @ b.reshape(2 * cutoff + 1, -1)).reshape(weights.shape) @ into_dag
        x = waves @ (waves.mH @ x.flatten(1) * weights.flatten(1))
        return (kept.mH @ (back @ x.reshape(weights.shape) @ back_dag).flatten(1)).flatten()

    return inverse


def _stages(V: Tensor, W: Tensor, weights: Tensor) -> list[list[Tensor]]:
    """The factors of X ↦ V (weights ∘ W X W†) V†, and of its adjoint."""
    both = (W, W.mH, weights, V, V.mH), (V.mH, V, weights.conj(), W.mH, W)
    return [[factor.resolve_conj().contiguous() for factor in factors] for factors in both]


def _pair_exponents(exponents: Tensor) -> Tensor:
    return exponents[:, None] + exponents.conj()


def _decaying(pairs: Tensor, rate: float) -> Tensor:
    """`pairs`, kept away from the zero that a dark state has."""
    return torch.complex(pairs.real.clamp(max=-1e-4 * rate), pairs.imag)


def _modes(K: Tensor, rate: float) -> tuple[Tensor, Tensor, Tensor]:
    """λ, V and V⁻¹ with K ≈ V λ V⁻¹. Near an exceptional point, K is nudged off it."""
    nudge = tensor_on(np.random.default_rng(0).normal(size=K.shape), K.device) / len(K) ** 0.5
    for size in (0, 1e-3 * rate):
        exponents, V = torch.linalg.eig(K + size * nudge)
        W = torch.linalg.inv_ex(V).inverse
        if W.abs().max() < 1e4:
            break
    return exponents, V, W


def _floquet_modes(
    K: Tensor, K_plus: Tensor, K_minus: Tensor, frequency: float, times: Tensor, rate: float
) -> tuple[Tensor, Tensor, Tensor]:
    """λ, and periodic V(t) and V(t)⁻¹ at `times`, such that V(t) exp(λt) solves dψ/dt = K(t)ψ."""
    period, count = 2 * math.pi / frequency, len(times)
    if -K.diagonal().real.min() * period > 15:
        # One period would damp modes to below rounding, so the drive is left to the iteration.
        return _modes(K, rate)
    substeps = math.ceil(64 / count)
    step = period / count / substeps
    flows = [torch.eye(len(K), dtype=K.dtype, device=K.device)]
    for k in range(count * substeps):
        wave = complex(np.exp(1j * frequency * step * (k + 0.5)))
        flows.append(torch.matrix_exp(step * (K + wave * K_plus + K_minus / wave)) @ flows[-1])
    multipliers, start, _ = _modes(flows[-1], min(1, rate * period))
    exponents = multipliers.log() / period
    V = torch.stack(flows[:-1:substeps]) @ start
    # An exponent is defined up to a multiple of iω. Take the one nearest to the mode's mean energy,
    # so that the mode needs few harmonics.
    energies = (V.conj() * (K @ V)).sum((0, 1)).imag / V.abs().square().sum((0, 1))
    exponents = exponents + 1j * frequency * ((energies - exponents.imag) / frequency).round()
    V = V * torch.exp(-exponents * times[:, None, None])
    return exponents, V, torch.linalg.inv_ex(V).inverse
