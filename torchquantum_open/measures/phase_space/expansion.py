"""The Wigner function of a state of N levels, as a finite sum of products of Hermite functions.

With ħ = 1, W(x, p) = (1/π) ∫ ⟨x + s|ρ|x − s⟩ exp(−2ips) ds. The kernel is a Gaussian times a
polynomial of degree 2N − 2, so it equals Σ Kⱼₖ hⱼ(√2 x) hₖ(√2 s) with j, k < 2N − 1. The Fourier
transform only multiplies hₖ by (−i)ᵏ, which leaves W = Σ Cₖⱼ hₖ(√2 p) hⱼ(√2 x).
"""

import math

import torch
from torch import Tensor

from torchquantum_open.measures.phase_space.bases import hermite_functions

# How far the lattice goes beyond the highest level's turning point, for tails below round-off.
_MARGIN = 5.0
# Entries of the kernels that are held at one time, unless a single one is larger.
_WORKSPACE = 2**21


class HermiteExpansion:
    """The linear map from ρ, on `size` levels starting at `offset`, to the coefficients C.

    K comes from sums over a lattice that depends on the levels alone. They confine both position
    and momentum to ±reach, so the integrands hold no wave number above 4·reach, and the sums
    equal the integrals to round-off.
    """

    def __init__(self, size: int, offset: int, device: torch.device) -> None:
        levels = offset + size
        self.terms = 2 * levels - 1
        reach = math.sqrt(self.terms) + _MARGIN
        spacing = 2 * math.pi / (4 * reach)
        half = math.ceil(reach / spacing)
        sites = torch.arange(-half, half + 1, dtype=torch.int64, device=device)
        positions = spacing * sites.to(torch.float64)
        self.batch_size = max(1, _WORKSPACE // len(sites) ** 2)

        # A column of zeros at each end stands for all positions beyond the lattice.
        waves = hermite_functions(positions, levels)[offset:]
        self._waves = torch.nn.functional.pad(waves, (1, 1))
        x, s, edge = sites, sites[:, None], half + 1
        row, column = ((x + shift).clamp(-edge, edge) + edge for shift in (s, -s))
        self._rotation = row * (2 * edge + 1) + column

        weight = math.sqrt(2) * spacing / math.pi**0.25
        self._over_x = weight * hermite_functions(math.sqrt(2) * positions, self.terms)
        # Re ρ gives the even k and i Im ρ the odd, so with (−i)ᵏ the signs run +, +, −, −.
        k = torch.arange(self.terms, dtype=torch.int64, device=device)[:, None]
        self._over_s = torch.where(k % 4 < 2, self._over_x, -self._over_x)

    def coefficients(self, rho: Tensor) -> Tensor:
        """C, of shape (batch, terms, terms), for the Hermitian parts of a batch of matrices."""
        real_form = (rho.real + rho.real.mT + rho.imag - rho.imag.mT) / 2
        in_position = self._waves.mT @ real_form @ self._waves
        kernel = in_position.flatten(-2)[:, self._rotation]
        return self._over_s @ kernel @ self._over_x.mT
