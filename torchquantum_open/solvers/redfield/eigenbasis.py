"""The levels of a Hamiltonian, and a coupling filtered by a spectrum at their differences.

`eigh` sees only plain values. The derivative enters as δ, a change of H whose value is zero.
Between levels it turns the basis by δ/ω, and within a level it stays in H. For the filtered
operator this amounts to divided differences of the spectrum, with no division by a vanishing gap.
It is exact to first order only, and callers fence it.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array, is_varied, outside_transforms, plain
from torchquantum_open.solvers.redfield.spectra import Spectrum

# Below this fraction of the largest energy, a slope is more accurate than a divided difference.
_NEAR = 1e-8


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
        near = _differences(merged(self.energies, np.maximum(_NEAR * scale, self.noise))) == 0
        if (near.sum(-1) > 1).any():
            slopes = {S: S.slope_at_zero(float(scale.max()) or 1.0, times) for S in spectra}
            self._slopes = {S: slope for S, slope in slopes.items() if slope is not None}
            self.is_rigid = secular or len(self._slopes) < len(slopes)
            self.together = self.together if self.is_rigid else near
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

    @cached_property
    def frequency_shifts(self) -> Tensor:
        """Zero, with the derivative of `frequencies` if no level splits."""
        assert self.shift is not None
        shifts = self.shift.diagonal(dim1=-2, dim2=-1).real
        return shifts[..., None, :] - shifts[..., None]

    def filtered(self, B: Tensor, spectrum: Spectrum) -> Tensor:
        """Λ with the entries ½ S(ω) B, for B in this basis."""
        result = self._values(spectrum, self.tensor(self.frequencies)) * B
        if self.shift is not None:
            result = result + self._times_slope(B @ self.shift - self.shift @ B, spectrum)
        return result / 2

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
