"""Whether rounding has spoilt a solve whose exponents cancel each other.

Near a pole of a bath, two exponents have nearly one rate and large, opposite coefficients. Their
ADOs are then large and cancel in ρ, which magnifies rounding errors at every level. The gain is at
most about the cancellation to the power of the depth, and about the square of the largest ADO.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.tracking import host_array, plain
from torchquantum_open.operators.baths.expansion import Expansion

# The largest estimate of the error that a result may have. The error itself is usually less.
_WORST_ERROR = {torch.complex128: 1e-5, torch.complex64: 1e-2}


def cancellation(baths: Sequence[Expansion]) -> float:
    """The largest ratio of the sizes of a bath's terms, summed, to its correlation function."""
    return max(map(_cancellation, baths))


def _cancellation(bath: Expansion) -> float:
    own = slice(None, None, 1 + bath.fermionic)
    first, second, rates = (host_array(x)[..., own] for x in (bath.first, bath.second, bath.rates))
    lifetimes = 1 / np.where(rates == 0, np.inf, np.abs(rates))
    times = np.concatenate([np.zeros_like(lifetimes[..., :1]), lifetimes], axis=-1)
    decays = np.exp(-times[..., None] * rates[..., None, :])
    peak = np.hypot(*(np.abs(decays @ c[..., None]) for c in (first, second))).max(axis=(-2, -1))
    total = np.hypot(np.abs(first), np.abs(second)).sum(axis=-1)
    return float((total / np.maximum(peak, np.finfo(float).tiny + 1e-100 * total)).max())


def require_resolved(y: Tensor, size: float, cancellation: float, depth: int) -> None:
    """`y` holds scaled ADOs of a solve in which ρ began with entries of `size`."""
    allowed = _WORST_ERROR[y.dtype] / torch.finfo(y.dtype).eps
    if depth * np.log(max(cancellation, 1)) <= np.log(allowed):
        return
    if float(plain(y).abs().max()) > size * allowed**0.5:
        raise ValueError(
            f"the exponents of a bath cancel to 1 part in {cancellation:.3g}, so at "
            f"max_depth={depth} rounding errors spoil the result; two of its rates are too close, "
            "such as gamma and a multiple of 2πT: move them apart, or lower max_depth"
        )
