"""Whole powers of a parameter whose derivatives, of any order, stay right at zero."""

import numpy as np
import torch
from torch import Tensor

# Small enough that no weight times a power of it overflows, large enough to divide by safely.
_SMALLEST_SCALE = 1e-3


def powers(base: Tensor, exponents: np.ndarray) -> Tensor:
    """baseᵏ for each k ≥ 0 in `exponents`, along a new last axis.

    By repeated squaring: `torch.pow` goes through a logarithm and gives NaN at a complex zero.
    """
    square = base[..., None]
    result = torch.ones_like(square)
    for bit in range(max(int(exponents.max()).bit_length(), 1)):
        if bit:
            square = square * square
        needed = torch.as_tensor(exponents >> bit & 1, dtype=torch.bool, device=base.device)
        result = torch.where(needed, result * square, result)
    return result


def scaled_powers(base: Tensor, exponents: np.ndarray) -> tuple[Tensor, Tensor]:
    """baseᵏ as mantissa · exp(logarithm) with |mantissa| ≤ 1, so that neither part overflows.

    The scale cancels between the two parts, so the mantissa alone carries the derivative.
    """
    scale = base.detach().abs().clamp(min=_SMALLEST_SCALE)
    orders = torch.as_tensor(exponents, dtype=scale.dtype, device=scale.device)
    return powers(base / scale, exponents), orders * scale.log()[..., None]


def log_factorials(numbers: np.ndarray, device: torch.device) -> Tensor:
    return torch.lgamma(torch.as_tensor(numbers + 1, dtype=torch.float64, device=device))
