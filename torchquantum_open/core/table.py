"""Coefficients as polynomial pieces: the only form in which an engine sees time dependence."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor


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


def sliver_width(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The width of the thin piece that carries the derivative of a jump at each of `times`."""
    return np.maximum(2.0**-36 * (edges[-1] - edges[0]), 4 * np.spacing(np.abs(times)))
