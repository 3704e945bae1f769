"""Bosonic baths, with C(t) = ⟨X(t)X(0)⟩ for the coupling Q ⊗ X."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquantum_open.core.matrix.storage import sum_at, take
from torchquantum_open.core.tracking import host_array, is_tracked
from torchquantum_open.operators.baths.base import Bath, require_equal_lengths, require_positive
from torchquantum_open.operators.baths.expansion import Expansion, spectrum_of, with_room
from torchquantum_open.operators.checks import flag

__all__ = ["BosonicBath"]

# Fixed rates that differ by less than this share are one rate.
_SAME_RATE = 1e-12


class BosonicBath(Bath):
    """C(t) = Σ ck_real·exp(−vk_real·t) + i Σ ck_imag·exp(−vk_imag·t), for t ≥ 0.

    Args:
        Q: the system's coupling operator, which is Hermitian.
        ck_real, vk_real, ck_imag, vk_imag: each a list with a number or a batch for every
            exponent, or an array whose last axis counts them. Tensors are held by reference.
        combine: whether terms with one rate become one exponent. Trainable rates are one only if
            they are the same tensor.
        tag: a name by which to find this bath's auxiliary operators.
    """

    def __init__(
        self,
        Q: Any,
        ck_real: Any,
        vk_real: Any,
        ck_imag: Any,
        vk_imag: Any,
        combine: bool = True,
        tag: Any = None,
    ) -> None:
        super().__init__(Q, tag)
        self._combine = flag(combine, "combine")
        self._hold_lists(ck_real=ck_real, vk_real=vk_real, ck_imag=ck_imag, vk_imag=vk_imag)
        self._expansion()

    def correlation_function(self, t: Any) -> Tensor:
        """C(t) of the exponents, with C(−t) = C(t)*, in the shape (*batch, *t.shape)."""
        t = self._argument(t, "t")
        coefficients, rates = (with_room(values, t) for values in self._terms())
        past = t < 0
        values = (coefficients * torch.exp(-rates * torch.where(past, -t, t)[..., None])).sum(-1)
        return torch.where(past, values.conj(), values)

    def power_spectrum(self, w: Any, *, exact: bool = False) -> Tensor:
        """S(w) = ∫ C(t) exp(iwt) dt, in the shape (*batch, *w.shape).

        As in QuTiP, it is that of the exponents, which is what `heomsolve` sees. With `exact`, a
        bath that has a spectral density J gives 2J(w)(n(w) + 1), whatever its `Nk`.
        """
        w = self._argument(w, "w")
        return self._exact_spectrum(w) if exact else self._expanded_spectrum(w)

    def _expanded_spectrum(self, w: Tensor) -> Tensor:
        return spectrum_of(*self._terms(), w)

    def _exact_spectrum(self, w: Tensor) -> Tensor:
        return self._expanded_spectrum(w)

    def _terms(self) -> tuple[Tensor, Tensor]:
        """The coefficients and rates of C(t)."""
        expansion = self._expansion()
        expansion.warn_if_too_short("the bath")
        return expansion.first + 1j * expansion.second, expansion.rates

    def _expansion(self) -> Expansion:
        ck_real, vk_real, ck_imag, vk_imag = self._read_lists(
            "ck_real", "vk_real", "ck_imag", "vk_imag"
        )
        require_equal_lengths(ck_real=ck_real, vk_real=vk_real)
        require_equal_lengths(ck_imag=ck_imag, vk_imag=vk_imag)
        require_positive(vk_real.real, "the real part of vk_real", or_zero=True)
        require_positive(vk_imag.real, "the real part of vk_imag", or_zero=True)
        rates = torch.cat([vk_real, vk_imag], dim=-1)
        if not rates.shape[-1]:
            raise ValueError("ck_real and ck_imag are both empty; a bath needs an exponent")
        return self._merged(ck_real, ck_imag, rates, self._twins(host_array(rates)))

    def _twins(self, rates: np.ndarray) -> list[int]:
        """For each rate, the first that is sure to equal it."""
        sources = [*self._sources("vk_real"), *self._sources("vk_imag")]
        rates = rates.reshape(-1, len(sources))
        twins: list[int] = []
        for k, source in enumerate(sources):
            rate = rates[:, k, None]
            close = (np.abs(rates - rate) <= _SAME_RATE * np.abs(rate)).all(axis=0)
            first = next(j for j in np.flatnonzero(close).tolist() if sources[j] == source)
            twins.append(k if first == k else twins[first])
        return twins

    def _sources(self, name: str) -> list[tuple[int, int | None] | None]:
        """For each rate, the trainable tensor and the entry that it comes from; None if fixed."""
        if name in self._items:
            entries = [(getattr(self, item), None) for item in self._items[name]]
        else:
            entries = [(getattr(self, name), k) for k in range(getattr(self, name).shape[-1])]  # type: ignore[misc]
        return [
            (id(tensor), k) if isinstance(tensor, nn.Parameter) or is_tracked(tensor) else None
            for tensor, k in entries
        ]

    def _merged(
        self, ck_real: Tensor, ck_imag: Tensor, rates: Tensor, twins: Sequence[int]
    ) -> Expansion:
        """`rates` has those of the real part first, and `twins` the first place of each."""
        kept, owners = np.unique(twins if self._combine else range(len(twins)), return_inverse=True)
        real, imaginary = np.split(owners, [ck_real.shape[-1]])
        kinds = tuple("R" * (k in real) + "I" * (k in imaginary) for k in range(len(kept)))
        first, second = (
            sum_at(values.to(torch.complex128), places, len(kept))
            for values, places in ((ck_real, real), (ck_imag, imaginary))
        )
        rates = take(rates.to(torch.complex128), kept)
        return Expansion(self.Q, self.tag, kinds, first, second, rates)
