"""Fermionic baths, with C⁺(t) = ⟨B†(t)B(0)⟩ and C⁻(t) = ⟨B(t)B†(0)⟩ for the coupling B†Q + Q†B."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.tracking import host_array
from torchquantum_open.operators.baths.base import Bath, require_equal_lengths, require_positive
from torchquantum_open.operators.baths.expansion import Expansion, spectrum_of
from torchquantum_open.operators.baths.poles import (
    misses_a_pole,
    require_off_matsubara,
    require_off_poles,
    require_temperature,
    thermal_poles,
)
from torchquantum_open.operators.checks import integer

__all__ = ["FermionicBath", "LorentzianBath", "LorentzianPadeBath"]

# By what share the rates of a pair may miss being conjugate.
_PAIRING = 1e-9


class FermionicBath(Bath):
    """C⁺(t) = Σ ck_plus·exp(−vk_plus·t) and C⁻(t) = Σ ck_minus·exp(−vk_minus·t), for t ≥ 0.

    Args:
        Q: the system's annihilation operator.
        ck_plus, vk_plus, ck_minus, vk_minus: lists of one length, as for `BosonicBath`. The
            exponents form pairs: vk_minus[k] is the complex conjugate of vk_plus[k].
        tag: a name by which to find this bath's auxiliary operators.
    """

    def __init__(
        self, Q: Any, ck_plus: Any, vk_plus: Any, ck_minus: Any, vk_minus: Any, tag: Any = None
    ) -> None:
        super().__init__(Q, tag)
        self._hold_lists(ck_plus=ck_plus, vk_plus=vk_plus, ck_minus=ck_minus, vk_minus=vk_minus)
        self._expansion()

    def power_spectrum_plus(self, w: Any) -> Tensor:
        """The rate at which a level at w fills: J(w) f((w − μ)/T), as the exponents give it."""
        return self._spectrum(slice(0, None, 2), -self._argument(w, "w"))

    def power_spectrum_minus(self, w: Any) -> Tensor:
        """The rate at which it empties: J(w) f((μ − w)/T)."""
        return self._spectrum(slice(1, None, 2), self._argument(w, "w"))

    def _spectrum(self, side: slice, w: Tensor) -> Tensor:
        terms = self._expansion()
        terms.warn_if_too_short("the bath")
        return spectrum_of(terms.first[..., side], terms.rates[..., side], w)

    def _expansion(self) -> Expansion:
        names = ("ck_plus", "vk_plus", "ck_minus", "vk_minus")
        _, vk_plus, _, vk_minus = lists = self._read_lists(*names)
        require_equal_lengths(**dict(zip(names, lists, strict=True)))
        if not vk_plus.shape[-1]:
            raise ValueError("ck_plus and ck_minus are empty; a bath needs an exponent")
        require_positive(vk_plus.real, "the real part of vk_plus", or_zero=True)
        if not np.allclose(host_array(vk_minus), host_array(vk_plus).conj(), _PAIRING, 0):
            raise ValueError(
                "vk_minus must be the complex conjugate of vk_plus, entry by entry; list every "
                "rate on both sides, with a coefficient of 0 where a side lacks it"
            )
        return self._paired(*lists)

    def _paired(
        self, ck_plus: Tensor, vk_plus: Tensor, ck_minus: Tensor, vk_minus: Tensor
    ) -> Expansion:
        def in_turns(plus: Tensor, minus: Tensor) -> Tensor:
            return torch.stack([plus, minus], dim=-1).flatten(-2)

        return Expansion(
            self.Q,
            self.tag,
            ("+", "-") * ck_plus.shape[-1],
            in_turns(ck_plus, ck_minus),
            in_turns(ck_minus.conj(), ck_plus.conj()),
            in_turns(vk_plus, vk_minus),
        )


class LorentzianBath(FermionicBath):
    """A lead with J(ω) = gamma·w² / ((ω − mu)² + w²), with `Nk` Matsubara terms.

    C^±(t) = (1/2π) ∫ J(ω) f(±(ω − mu)/T) exp(±iωt) dω, where f is the Fermi function. `gamma`, `w`,
    `mu` and `T` may be trainable tensors or batches, and are held by reference.
    """

    _pade = False

    def __init__(
        self, Q: Any, gamma: Any, w: Any, mu: Any, T: Any, Nk: int, tag: Any = None
    ) -> None:
        Bath.__init__(self, Q, tag)
        self.Nk = integer(Nk, "Nk", minimum=0)
        self._hold(gamma=gamma, w=w, mu=mu, T=T)
        self._expansion()

    def _expansion(self) -> Expansion:
        gamma, w, mu, T = self._read_real("gamma", "w", "mu", "T")
        require_positive(gamma, "the coupling strength gamma", or_zero=True)
        require_positive(w, "the width w")
        require_temperature(T)
        poles, weights = thermal_poles(T, self.Nk, fermionic=True, pade=self._pade)
        require_off_poles(w, "w", poles)
        thermal = 1j * gamma * w**2 * T * weights / (poles**2 - w**2)
        if self._pade:
            at_width = gamma * w / 4 - thermal.sum(-1, keepdim=True)
        else:
            require_off_matsubara(w, "w", T, fermionic=True)
            at_width = gamma * w / 4 * (1 - 1j * torch.tan(w / (2 * T)))
        coefficients, decays = torch.cat([at_width, thermal], -1), torch.cat([w, poles], -1)
        paired = self._paired(coefficients, decays - 1j * mu, coefficients, decays + 1j * mu)
        too_short = not self._pade and misses_a_pole(w, T, poles, weights, fermionic=True)
        return paired._replace(too_short=too_short)


class LorentzianPadeBath(LorentzianBath):
    """`LorentzianBath` with `Nk` Padé terms, which converge far faster than Matsubara's."""

    _pade = True
