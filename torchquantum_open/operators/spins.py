"""Operators and states of one spin, in the basis m = j, j − 1, ..., −j."""

from numbers import Real
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import assembly, checks
from torchquantum_open.operators.checks import Device, DType, Parameter
from torchquantum_open.operators.discrete import basis, fock_dm
from torchquantum_open.operators.powers import log_factorials, scaled_powers

__all__ = [
    "jmat",
    "sigmam",
    "sigmap",
    "sigmax",
    "sigmay",
    "sigmaz",
    "spin_coherent",
    "spin_state",
]

# Each component's multiples of J₊ and J₋.
_LADDER_WEIGHTS = {"x": (0.5, 0.5), "y": (-0.5j, 0.5j), "+": (1, 0), "-": (0, 1)}
_STATE_TYPES = ("ket", "bra", "dm")


def sigmax(*, device: Device = None, dtype: DType = None) -> Qobj:
    """The Pauli operator σx = σ⁺ + σ⁻."""
    return assembly.ladder_operator(np.ones(1), 1, 1, device, dtype)


def sigmay(*, device: Device = None, dtype: DType = None) -> Qobj:
    """The Pauli operator σy = i(σ⁻ − σ⁺)."""
    return assembly.ladder_operator(np.ones(1), -1j, 1j, device, dtype)


def sigmaz(*, device: Device = None, dtype: DType = None) -> Qobj:
    """The Pauli operator σz, which is +1 on `basis(2, 0)` and −1 on `basis(2, 1)`."""
    return assembly.diagonal_operator([2], np.array([1, -1]), device, dtype)


def sigmap(*, device: Device = None, dtype: DType = None) -> Qobj:
    """The raising operator σ⁺, which takes `basis(2, 1)` to `basis(2, 0)`."""
    return assembly.ladder_operator(np.ones(1), 1, 0, device, dtype)


def sigmam(*, device: Device = None, dtype: DType = None) -> Qobj:
    """The lowering operator σ⁻, which takes `basis(2, 0)` to `basis(2, 1)`."""
    return assembly.ladder_operator(np.ones(1), 0, 1, device, dtype)


@overload
def jmat(j: float, which: str, *, device: Device = None, dtype: DType = None) -> Qobj: ...
@overload
def jmat(
    j: float, which: None = None, *, device: Device = None, dtype: DType = None
) -> tuple[Qobj, ...]: ...
def jmat(
    j: float, which: str | None = None, *, device: Device = None, dtype: DType = None
) -> Qobj | tuple[Qobj, ...]:
    """The component "x", "y", "z", "+" or "-" of a spin j, or by default (Jx, Jy, Jz); ħ = 1."""
    if which is None:
        return tuple(jmat(j, axis, device=device, dtype=dtype) for axis in "xyz")
    checks.choice(which, "which", ("x", "y", "z", "+", "-"))
    size = _multiplicity(j)
    steps = np.arange(size)
    if which == "z":
        return assembly.diagonal_operator([size], (size - 1) / 2 - steps, device, dtype)
    elements = np.sqrt(steps * (size - steps))[1:]
    return assembly.ladder_operator(elements, *_LADDER_WEIGHTS[which], device, dtype)


def spin_state(
    j: float, m: float, type: str = "ket", *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The eigenstate |j, m⟩ of Jz, as a "ket", a "bra" or a "dm"."""
    checks.choice(type, "type", _STATE_TYPES)
    size = _multiplicity(j)
    index, remainder = divmod(size - 1 - _doubled(m, "m"), 2)
    if remainder or not 0 <= index < size:
        raise ValueError(f"m must be one of j, j − 1, ..., −j for j = {j}, got {m}")
    if type == "dm":
        return fock_dm(size, index, device=device, dtype=dtype)
    state = basis(size, index, device=device, dtype=dtype)
    return state.dag() if type == "bra" else state


def spin_coherent(
    j: float,
    theta: Parameter,
    phi: Parameter,
    type: str = "ket",
    *,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """The spin j pointing along the polar angle θ and azimuth φ, as a "ket", a "bra" or a "dm".

    |θ, φ⟩ = exp[θ(exp(iφ)J₋ − exp(−iφ)J₊)/2] |j, j⟩
    """
    checks.choice(type, "type", _STATE_TYPES)
    size = _multiplicity(j)
    polar, azimuth = _angles(theta, phi, device)
    flips = np.arange(size)
    up, log_up = scaled_powers(torch.cos(polar / 2), size - 1 - flips)
    down, log_down = scaled_powers(torch.sin(polar / 2) * torch.exp(1j * azimuth), flips)
    factorials = log_factorials(flips, polar.device)
    log_binomials = factorials[-1] - factorials - factorials.flip(0)
    amplitudes = up * down * torch.exp(log_up + log_down + log_binomials / 2)
    state = assembly.ket([size], amplitudes, None, dtype)
    if type == "dm":
        return state.proj()
    return state.dag() if type == "bra" else state


def _angles(theta: Parameter, phi: Parameter, device: Device) -> tuple[Tensor, Tensor]:
    """Both angles on one device, checked to broadcast against each other."""
    if device is None:
        devices = {angle.device for angle in (theta, phi) if isinstance(angle, Tensor)}
        if len(devices) > 1:
            raise ValueError(
                f"theta and phi must be on one device, got {sorted(map(str, devices))}; "
                "move one of them or pass device="
            )
        device = next(iter(devices), None)
    polar = checks.real_parameter(theta, "theta", device)
    azimuth = checks.real_parameter(phi, "phi", device)
    try:
        np.broadcast_shapes(polar.shape, azimuth.shape)
    except ValueError:
        raise ValueError(
            "theta and phi must have shapes that broadcast, "
            f"got {tuple(polar.shape)} and {tuple(azimuth.shape)}"
        ) from None
    return polar, azimuth


def _multiplicity(j: float) -> int:
    size = _doubled(j, "j") + 1
    if size < 1:
        raise ValueError(f"j must not be negative, got {j}")
    return size


def _doubled(value: Any, name: str) -> int:
    """Twice a quantum number that is whole or half-integer."""
    if isinstance(value, np.ndarray | Tensor):
        value = value.tolist()
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be one real number, got {value!r}")
    twice = 2 * float(value)
    if not twice.is_integer():
        raise ValueError(f"{name} must be a multiple of 1/2, got {value}")
    return int(twice)
