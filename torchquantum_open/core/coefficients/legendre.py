"""Polynomials of degree 7 through Gauss-Legendre nodes on [0, 1].

Their error is orthogonal to every polynomial of that degree, so most of it cancels in a solve.
"""

from math import comb

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on

ORDER = 8
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
NODES = (_ROOTS + 1) / 2
# Right factors: values at the nodes to a Legendre series, and that series to powers of s. Applied
# one after the other they lose no digits; their product, with entries near 1e5, would lose five.
_TO_SERIES = (
    np.polynomial.legendre.legvander(_ROOTS, ORDER - 1)
    * _WEIGHTS[:, None]
    * (np.arange(ORDER) + 0.5)
)
TO_POWERS = np.array(
    [[(-1) ** (n + k) * comb(n, k) * comb(n + k, k) for k in range(ORDER)] for n in range(ORDER)],
    dtype=float,
)


def series(samples: np.ndarray) -> np.ndarray:
    """The Legendre series through `samples`, of shape (..., 8); exact for a constant."""
    level = samples[..., :1]
    terms = ((samples - level).reshape(-1, ORDER) @ _TO_SERIES).reshape(samples.shape)
    terms[..., :1] += level
    return terms


def interpolate(samples: Tensor) -> Tensor:
    """`series(samples) @ TO_POWERS`, with history."""
    to_series, to_powers = (
        tensor_on(matrix, samples.device).to(samples.dtype) for matrix in (_TO_SERIES, TO_POWERS)
    )
    level = samples[..., :1]
    return (samples - level) @ to_series @ to_powers + torch.nn.functional.pad(
        level, (0, ORDER - 1)
    )
