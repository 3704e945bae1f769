"""Operators and states of one spin, in the basis m = j, j − 1, ..., −j."""

from numbers import Real
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import assembly, checks, room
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
    "spin_J_set",
    "spin_Jm",
    "spin_Jp",
    "spin_Jx",
    "spin_Jy",
    "spin_Jz",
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
    room.require_sparse(2 * size)
    steps = np.arange(size)
    if which == "z":
        return assembly.diagonal_operator([size], (size - 1) / 2 - steps, device, dtype)
    elements = np.sqrt(steps * (size - steps))[1:]
    return assembly.ladder_operator(elements, *_LADDER_WEIGHTS[which], device, dtype)


def spin_Jx(j: float, *, device: Device = None, dtype: DType = None) -> Qobj:
    """Jx = (J₊ + J₋)/2 of a spin j."""
    return jmat(j, "x", device=device, dtype=dtype)


def spin_Jy(j: float, *, device: Device = None, dtype: DType = None) -> Qobj:
    """Jy = (J₊ − J₋)/2i of a spin j."""
    return jmat(j, "y", device=device, dtype=dtype)


def spin_Jz(j: float, *, device: Device = None, dtype: DType = None) -> Qobj:
    """Jz of a spin j, with the diagonal j, j − 1, ..., −j."""
    return jmat(j, "z", device=device, dtype=dtype)


def spin_Jp(j: float, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The raising operator, J₊|j, m⟩ = √(j(j + 1) − m(m + 1)) |j, m + 1⟩."""
    return jmat(j, "+", device=device, dtype=dtype)


def spin_Jm(j: float, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The lowering operator, J₋|j, m⟩ = √(j(j + 1) − m(m − 1)) |j, m − 1⟩."""
    return jmat(j, "-", device=device, dtype=dtype)


def spin_J_set(j: float, *, device: Device = None, dtype: DType = None) -> tuple[Qobj, ...]:
    """(Jx, Jy, Jz) of a spin j."""
    return jmat(j, device=device, dtype=dtype)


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
    polar, azimuth = checks.real_parameters(device, theta=theta, phi=phi)
    batch = np.broadcast_shapes(polar.shape, azimuth.shape)
    room.require(*batch, size, copies=14 + size * (type == "dm"))
    flips = np.arange(size)
    up, log_up = scaled_powers(torch.cos(polar / 2), size - 1 - flips)
    down, log_down = scaled_powers(torch.sin(polar / 2) * torch.exp(1j * azimuth), flips)
    factorials = log_factorials(flips, polar.device)
    log_binomials = factorials[-1] - factorials - factorials.flip(0)
    amplitudes = up * down * torch.exp(log_up + log_down + log_binomials / 2)
    if type == "dm":
        state = assembly.ket([size], amplitudes, None, assembly.precision(dtype))
        return assembly.converted(state.proj(), dtype)
    state = assembly.ket([size], amplitudes, None, dtype)
    return state.dag() if type == "bra" else state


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
