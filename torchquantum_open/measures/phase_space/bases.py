"""The functions of one coordinate in which the distributions are expanded, free of overflow."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# Few enough that the polynomials cannot overflow in between.
_STEPS_BETWEEN_RESCALINGS = 16
# This far beyond its peak, every function is below the smallest double.
_TAIL = 60.0


def hermite_functions(u: Tensor, count: int) -> Tensor:
    """hₙ(u) = Hₙ(u) exp(−u²/2)/√(2ⁿ n! √π) for n < `count`, of shape (count, points)."""

    def step(n: int, u: Tensor, last: Tensor, before: Tensor) -> Tensor:
        return torch.addcmul(-math.sqrt((n - 1) / n) * before, u, last, value=math.sqrt(2 / n))

    return _gaussian_times_polynomials(u, count, math.pi**-0.25, step, variance=1)


def smoothed_hermite_functions(u: Tensor, count: int) -> Tensor:
    """hₙ convolved with the unit normal distribution: uⁿ exp(−u²/4)/√(2ⁿ⁺¹ n! √π)."""

    def step(n: int, u: Tensor, last: Tensor, before: Tensor) -> Tensor:
        return u * last / math.sqrt(2 * n)

    return _gaussian_times_polynomials(u, count, (4 * math.pi) ** -0.25, step, variance=2)


def _gaussian_times_polynomials(
    u: Tensor, count: int, first: float, step: Callable[..., Tensor], variance: float
) -> Tensor:
    """Pₙ(u) exp(−u²/2variance), where P₀ = `first` and `step` gives Pₙ from the two before.

    Apart, the polynomials overflow and the Gaussian underflows. So their size is moved into its
    exponent as they grow; the product does not depend on how much, and neither do its derivatives.
    """
    reach = math.sqrt(2 * count) + _TAIL
    u = u.clamp(-reach, reach)
    exponent = -(u**2) / (2 * variance)
    last, before = torch.full_like(u, first), torch.zeros_like(u)
    blocks = []
    for start in range(0, count, _STEPS_BETWEEN_RESCALINGS):
        rows = []
        for n in range(start, min(start + _STEPS_BETWEEN_RESCALINGS, count)):
            rows.append(last)
            last, before = step(n + 1, u, last, before), last
        blocks.append(torch.stack(rows) * exponent.exp())
        size = torch.hypot(last.detach(), before.detach()).clamp(min=1)
        last, before, exponent = last / size, before / size, exponent + size.log()
    return torch.cat(blocks)
