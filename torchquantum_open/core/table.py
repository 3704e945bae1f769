"""Coefficients as polynomial pieces: the only form in which an engine sees time dependence."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array


@dataclass(frozen=True)
class Table:
    """K coefficients on P pieces that they share.

    On piece p, coefficient k is Σⱼ polynomials[..., p, k, j] sʲ, where s runs from 0 at `edges[p]`
    to 1 at `edges[p + 1]`.

    Attributes:
        edges: float64, shape (P + 1,), strictly increasing.
        polynomials: float64 or complex128, shape (*batch, P, K, degree + 1), with its history.
        sharp: bool, shape (P + 1,). True at both ends and wherever a coefficient, or its derivative
            to a parameter, jumps or has a kink. The engines stop at every edge, sharp or not; only
            the separation of a function t -> Qobj reads this.
    """

    edges: np.ndarray
    polynomials: Tensor
    sharp: np.ndarray

    def at(self, times: np.ndarray) -> Tensor:
        """The coefficients at `times`, with shape (*batch, times, K)."""
        pieces = self.edges[1:-1].searchsorted(times, "right")
        s = (times - self.edges[pieces]) / np.diff(self.edges)[pieces]
        powers, device = np.vander(s, self.polynomials.shape[-1], True), self.polynomials.device
        polynomials = self.polynomials.index_select(-3, tensor_on(pieces, device))
        return (polynomials * tensor_on(powers[:, None], device)).sum(-1)

    def samples(self, order: int = 0) -> np.ndarray:
        """The derivatives of `order` to s at points across each piece: (*batch, P, K, points)."""
        polynomials = host_array(self.polynomials)
        points = np.linspace(0, 1, 2 * polynomials.shape[-1])
        derived = np.polynomial.polynomial.polyder(polynomials, order, axis=-1)
        return derived @ np.vander(points, derived.shape[-1], True).T

    def peaks(self, order: int = 0) -> np.ndarray:
        """The largest magnitude of `samples(order)` in any member, with shape (P, K)."""
        sizes = np.abs(self.samples(order)).max(-1)
        return sizes.reshape(-1, *sizes.shape[-2:]).max(0)


def sliver_width(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The width of the thin piece that carries the derivative of a jump at each of `times`."""
    return np.maximum(2.0**-36 * (edges[-1] - edges[0]), 4 * np.spacing(np.abs(times)))
