"""The levels of a Hamiltonian, and a coupling filtered by a spectrum at their differences.

`eigh` sees only plain values. The derivative enters as δ, a change of H whose value is zero.
Between levels it turns the basis by δ/ω, and within a level it stays in H. For the filtered
operator this amounts to divided differences of the spectrum, with no division by a vanishing gap.
It is exact to first order only, and callers fence it.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array, is_varied, outside_transforms, plain
from torchquantum_open.solvers.redfield.spectra import Spectrum

# Below some fraction of the largest energy, a slope is more accurate than a divided difference.
# The spectrum's own scale chooses it between these.
_NEAREST, _NEAR = 1e-8, 1e-6


class Eigenbasis:
    """Of H with the shape (*batch, len(times), n, n).

    With `blur`, the derivative fades across gaps below that energy.

    Attributes:
        energies: ascending, shape (*batch, len(times), n).
        noise: energies closer than this are one level; shape (*batch, len(times), 1).
        frequencies: entry (a, c) is the energy released from c to a; exactly 0 within a level.
        vectors: the eigenvectors as columns, with the derivative of the levels' subspaces.
        shift: zero, with the derivative of H within each level; None if H has no derivative.
        is_rigid: whether the equation has no derivative in directions that split a level.
    """

    def __init__(
        self,
        H: Tensor,
        times: Tensor,
        precision: float,
        spectra: Sequence[Spectrum],
        secular: bool,
        blur: np.ndarray | None = None,
    ) -> None:
        H, self.times, self.is_rigid = (H + H.mH) / 2, times, secular
        value = plain(H)
        with outside_transforms():
            energies, self.vectors = torch.linalg.eigh(value)
        self.energies = host_array(energies)
        scale = np.abs(self.energies).max(-1, keepdims=True)
        self.noise = precision * scale
        self.frequencies = _differences(merged(self.energies, self.noise))
        self.together = self.frequencies == 0
        self.shift: Tensor | None = None
        self._slopes: dict[Spectrum, Tensor] = {}
        if not is_varied(H):
            return

        def within(gap: np.ndarray) -> np.ndarray:
            return _differences(merged(self.energies, np.maximum(gap, self.noise))) == 0

        if (within(_NEAR * scale).sum(-1) > 1).any():
            slopes = {S: S.slope_at_zero(float(scale.max()), times) for S in spectra}
            smooth = {S: slope for S, slope in slopes.items() if slope is not None}
            self._slopes = {S: slope.value for S, slope in smooth.items()}
            self.is_rigid = secular or len(smooth) < len(slopes)
            if not self.is_rigid:
                reach = min((slope.reach for slope in smooth.values()), default=0.0)
                self.together = within(np.clip(reach, _NEAREST * scale, _NEAR * scale))
        self.change = self.inside(H - value)
        self.shift = self.change * self.tensor(self.together)
        inverse_gaps = 1 / np.where(self.together, np.inf, self.frequencies)
        if blur is not None and self.is_rigid:
            inverse_gaps = inverse_gaps / (1 + (blur * inverse_gaps) ** 2)
        self.vectors = self.vectors + self.vectors @ (self.change * self.tensor(inverse_gaps))

    def tensor(self, array: np.ndarray) -> Tensor:
        return tensor_on(array, self.vectors.device)

    def inside(self, operator: Tensor) -> Tensor:
        """From the user's basis to this one."""
        return self.vectors.mH @ operator @ self.vectors

    def outside(self, operator: Tensor) -> Tensor:
        return self.vectors @ operator @ self.vectors.mH

    def hamiltonian(self) -> Tensor:
        """H in this basis."""
        diagonal = torch.diag_embed(self.tensor(self.energies)).to(self.vectors.dtype)
        return diagonal if self.shift is None else diagonal + self.shift

    def filtered(self, B: Tensor, spectrum: Spectrum) -> Tensor:
        """Λ with the entries ½ S(ω) B, for B in this basis."""
        result = self._values(spectrum, self.tensor(self.frequencies)) * B
        if self.shift is not None:
            result = result + self._times_slope(B @ self.shift - self.shift @ B, spectrum)
        return result / 2

    def require_finite_slopes(self, filtered: Tensor, spectrum: Spectrum) -> None:
        """If `filtered` has a derivative, refuse a spectrum that would make it NaN."""
        if is_varied(filtered):
            w = self.frequencies.reshape(*self.frequencies.shape[:-2], -1)
            spectrum.require_finite_slopes(w, self.times, moving=self.shift is not None)

    def _values(self, spectrum: Spectrum, w: Tensor) -> Tensor:
        return spectrum(w.flatten(-2), self.times).unflatten(-1, w.shape[-2:])

    def _times_slope(self, zero: Tensor, spectrum: Spectrum) -> Tensor:
        """S'(ω) · zero, as S(ω + zero) − S(ω), which serves every mode of differentiation."""
        within, result = self.tensor(self.together), torch.zeros_like(zero)
        if not self.together.all():
            # Autograd is kept away from w = 0, where it often meets 0/0.
            elsewhere = self.frequencies[~self.together].max()
            w = self.tensor(np.where(self.together, elsewhere, self.frequencies))
            moves = torch.cat([zero.real, zero.imag, torch.zeros_like(zero.real)], -1)
            points = w.tile(3) + moves * (~within).tile(3)
            real, imaginary, still = self._values(spectrum, points).chunk(3, -1)
            result = torch.complex(real - still, imaginary - still)
        if spectrum in self._slopes:
            result = result + self._slopes[spectrum][..., None, None] * zero * within
        return result


def merged(ascending: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each run of values whose steps are within `noise`, set to the first of them."""
    starts = np.diff(ascending, prepend=-np.inf) > noise
    return np.maximum.accumulate(np.where(starts, ascending, -np.inf), -1)


def _differences(energies: np.ndarray) -> np.ndarray:
    return energies[..., None, :] - energies[..., None]
