"""The Wigner function of a state of N levels, as a finite sum of products of Hermite functions.

With ħ = 1, W(x, p) = (1/π) ∫ ⟨x + s|ρ|x − s⟩ exp(−2ips) ds. The kernel is a Gaussian times a
polynomial of degree 2N − 2, so it equals Σ Kⱼₖ hⱼ(√2 x) hₖ(√2 s) with j, k < 2N − 1. The Fourier
transform only multiplies hₖ by (−i)ᵏ, which leaves W = Σ Cₖⱼ hₖ(√2 p) hⱼ(√2 x).
"""

import math

import torch
from torch import Tensor

from torchquantum_open.measures.phase_space.bases import hermite_functions

# How far the lattice goes beyond the highest level's turning point, in widths of its Airy tail.
_MARGIN = 9.0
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
        reach = math.sqrt(self.terms) + _MARGIN / self.terms ** (1 / 6)
        spacing = 2 * math.pi / (4 * reach)
        half = math.ceil(reach / spacing)
        sites = torch.arange(-half, half + 1, dtype=torch.int64, device=device)
        positions = spacing * sites.to(torch.float64)
        self._sites = len(sites)
        self.batch_size = max(1, _WORKSPACE // len(sites) ** 2)

        # A column of zeros at each end stands for all positions beyond the lattice.
        waves = hermite_functions(positions, levels)[offset:]
        self._waves = torch.nn.functional.pad(waves, (1, 1))
        self._rotation = _rotation(half, device)

        weight = math.sqrt(2) * spacing / math.pi**0.25
        self._projector = weight * hermite_functions(math.sqrt(2) * positions, self.terms)
        # Re ρ gives the even k and i Im ρ the odd, so with (−i)ᵏ the signs run +, +, −, −.
        signs = [[(-1) ** (k // 2)] for k in range(self.terms)]
        self._signs = torch.tensor(signs, dtype=torch.float64, device=device)

    def coefficients(self, rho: Tensor) -> Tensor:
        """C, of shape (batch, terms, terms), for the Hermitian parts of a batch of matrices."""
        real_form = (rho.real + rho.real.mT + rho.imag - rho.imag.mT) / 2
        in_position = self._waves.mT @ real_form @ self._waves
        kernel = in_position.flatten(-2).gather(1, self._rotation.expand(len(rho), -1))
        kernel = kernel.unflatten(1, (self._sites, self._sites))
        return self._signs * (self._projector @ kernel @ self._projector.mT)


def _rotation(half: int, device: torch.device) -> Tensor:
    """For each pair of sites (s, x), the flat index of (x + s, x − s) in the padded matrix."""
    sites, edge = 2 * half + 1, half + 1
    sums = torch.arange(-2 * half, 2 * half + 1, dtype=torch.int64, device=device)
    x_plus_s = (sums.clamp(-edge, edge) + edge).unfold(0, sites, 1)
    return x_plus_s.flip(0).add_(x_plus_s, alpha=sites + 2).flatten()
