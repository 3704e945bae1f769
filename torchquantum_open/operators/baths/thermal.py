"""Bosonic baths in equilibrium, given by a spectral density J and a temperature.

C(t) = (1/π) ∫₀^∞ J(ω) [coth(ω/2T) cos ωt − i sin ωt] dω has an exponent for each pole of J, and
for each of the first `Nk` poles of the coth.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array
from torchquantum_open.operators.baths.base import Bath, require_positive
from torchquantum_open.operators.baths.bosonic import BosonicBath
from torchquantum_open.operators.baths.expansion import Expansion, with_room
from torchquantum_open.operators.baths.poles import (
    CLOSEST,
    misses_a_pole,
    require_off_matsubara,
    require_off_poles,
    require_temperature,
    thermal_poles,
)
from torchquantum_open.operators.checks import flag, integer
from torchquantum_open.operators.superoperators import lindblad_dissipator

__all__ = ["DrudeLorentzBath", "DrudeLorentzPadeBath", "UnderDampedBath"]


class ThermalBath(BosonicBath):
    """A bath whose exponents follow from `parameters`, the last of which is T."""

    def __init__(self, Q: Any, Nk: int, combine: bool, tag: Any, **parameters: Any) -> None:
        Bath.__init__(self, Q, tag)
        self.Nk, self._combine = integer(Nk, "Nk", minimum=0), flag(combine, "combine")
        self._hold(**parameters)
        self._expansion()

    def terminator(self) -> tuple[Tensor, Qobj]:
        """δ, and the superoperator δ(2QρQ − Q²ρ − ρQ²) to add to the system's Liouvillian.

        It stands for the exponents beyond `Nk`, as white noise 2δ·δ(t). Both are values of this
        moment: call it inside a training loop.
        """
        zero = self._argument(0.0, "w")
        delta = (self._exact_spectrum(zero) - self._expanded_spectrum(zero)) / 2
        return delta, lindblad_dissipator(self.Q) * (2 * delta)

    def _checked(self) -> tuple[Tensor, ...]:
        """The parameters, of the shape (*batch, 1)."""
        raise NotImplementedError

    @staticmethod
    def _friction(w: Tensor, *parameters: Tensor) -> Tensor:
        """J(w)/w, from the parameters other than T."""
        raise NotImplementedError

    def _exact_spectrum(self, w: Tensor) -> Tensor:
        *parameters, T = (with_room(value, w)[..., 0] for value in self._checked())
        return 2 * self._friction(w, *parameters) * T * _emission(w / T)


def _emission(x: Tensor) -> Tensor:
    """x(n(x) + 1), smooth at 0 and accurate in both tails."""
    small = x.abs() < 1e-2
    near, far = torch.where(small, x, 0.0), torch.where(small, 1.0, x)
    series = 1 + near / 2 + near**2 / 12 - near**4 / 720 + near**6 / 30240
    return torch.where(small, series, -far.abs() / torch.expm1(-far.abs()) * far.clamp(max=0).exp())


class DrudeLorentzBath(ThermalBath):
    """J(ω) = 2·lam·gamma·ω / (ω² + gamma²), with `Nk` Matsubara terms.

    `lam`, `gamma` and `T` may be trainable tensors or batches, and are held by reference. The other
    arguments are those of `BosonicBath`.
    """

    _pade = False

    def __init__(
        self, Q: Any, lam: Any, gamma: Any, T: Any, Nk: int, combine: bool = True, tag: Any = None
    ) -> None:
        super().__init__(Q, Nk, combine, tag, lam=lam, gamma=gamma, T=T)

    def _checked(self) -> tuple[Tensor, ...]:
        lam, gamma, T = self._read_real("lam", "gamma", "T")
        require_positive(lam, "the coupling strength lam", or_zero=True)
        require_positive(gamma, "the width gamma")
        require_temperature(T)
        return lam, gamma, T

    @staticmethod
    def _friction(w: Tensor, *parameters: Tensor) -> Tensor:
        lam, gamma = parameters
        return 2 * lam * gamma / (w**2 + gamma**2)

    def _expansion(self) -> Expansion:
        lam, gamma, T = self._checked()
        poles, weights = thermal_poles(T, self.Nk, fermionic=False, pade=self._pade)
        require_off_matsubara(gamma, "gamma", T, fermionic=False)
        require_off_poles(gamma, "gamma", poles)
        strength = lam * gamma
        thermal = 4 * T * weights * poles / (poles**2 - gamma**2)
        ck_real = strength * torch.cat([1 / torch.tan(gamma / (2 * T)), thermal], dim=-1)
        rates = torch.cat([gamma, poles, gamma], dim=-1)
        merged = self._merged(ck_real, -strength, rates, [*range(self.Nk + 1), 0])
        return merged._replace(too_short=misses_a_pole(gamma, T, poles, weights, fermionic=False))


class DrudeLorentzPadeBath(DrudeLorentzBath):
    """`DrudeLorentzBath` with `Nk` Padé terms, which converge far faster than Matsubara's."""

    _pade = True


class UnderDampedBath(ThermalBath):
    """J(ω) = lam²·gamma·ω / ((ω² − w0²)² + gamma²ω²), with `Nk` Matsubara terms.

    `lam`, `gamma`, `w0` and `T` may be trainable tensors or batches, and are held by reference. It
    may be overdamped too, but not critically damped. The other arguments are as for `BosonicBath`.
    """

    def __init__(
        self,
        Q: Any,
        lam: Any,
        gamma: Any,
        w0: Any,
        T: Any,
        Nk: int,
        combine: bool = True,
        tag: Any = None,
    ) -> None:
        super().__init__(Q, Nk, combine, tag, lam=lam, gamma=gamma, w0=w0, T=T)

    def _checked(self) -> tuple[Tensor, ...]:
        lam, gamma, w0, T = self._read_real("lam", "gamma", "w0", "T")
        require_positive(gamma, "the width gamma")
        require_positive(w0, "the frequency w0")
        require_temperature(T)
        return lam, gamma, w0, T

    @staticmethod
    def _friction(w: Tensor, *parameters: Tensor) -> Tensor:
        lam, gamma, w0 = parameters
        return lam**2 * gamma / ((w**2 - w0**2) ** 2 + (gamma * w) ** 2)

    def _expansion(self) -> Expansion:
        lam, gamma, w0, T = self._checked()
        if (np.abs(host_array(gamma / (2 * w0)) - 1) < CLOSEST).any():
            raise ValueError(
                "gamma = 2·w0 is critical damping, where the bath's coefficients diverge; move "
                "gamma or w0 by a percent or more"
            )
        frequency = (w0**2 - gamma**2 / 4).to(torch.complex128).sqrt()
        signed = torch.cat([frequency, -frequency], dim=-1)
        resonances = gamma / 2 - 1j * signed
        require_off_matsubara(resonances, "a decay rate from gamma and w0", T, fermionic=False)
        poles, weights = thermal_poles(T, self.Nk, fermionic=False, pade=False)
        ck_imag = 0.25j * lam**2 / signed
        resonant = -1j * ck_imag / torch.tanh(0.5j * resonances / T)
        thermal = -2 * lam**2 * gamma * T * poles / ((poles**2 + w0**2) ** 2 - (gamma * poles) ** 2)
        ck_real = torch.cat([resonant, thermal.to(torch.complex128)], dim=-1)
        rates = torch.cat([resonances, poles.to(torch.complex128), resonances], dim=-1)
        merged = self._merged(ck_real, ck_imag, rates, [*range(self.Nk + 2), 0, 1])
        too_short = misses_a_pole(resonances, T, poles, weights, fermionic=False)
        return merged._replace(too_short=too_short)
