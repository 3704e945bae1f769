"""The Taylor series of a process's drift, over a span that may differ between trajectories."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.engines.torch.planner import Step
from torchquantum_open.engines.torch.trajectories.maps import Maps


class Series:
    """The terms yₙ₊₁ = h/(n + 1) · (G₀ yₙ + Σₖ Gₖ Σⱼ cₖⱼ yₙ₋ⱼ), where cₖ = Σⱼ cₖⱼ sʲ."""

    def __init__(self, maps: Maps) -> None:
        self._maps, self._table = maps, maps.process.system.table
        self._varying = [column for column in maps.drift if column is not None]
        if self._table is not None:
            width, device = self._table.polynomials.shape[-1], self._table.polynomials.device
            i, j = np.indices((width, width))
            self._binomials = tensor_on(np.vectorize(math.comb)(i, j).astype(float), device)
            self._origin_powers = tensor_on(np.maximum(i - j, 0).astype(float), device)
            self._span_powers = tensor_on(j.astype(float), device)

    def polynomials(self, step: Step, elapsed: Tensor, span: Tensor) -> Tensor | None:
        """The cₖⱼ, of shape (..., K, degree + 1), over `span` from `elapsed` into the step."""
        if self._table is None:
            return None
        left, right = self._table.edges[step.piece : step.piece + 2].tolist()
        origin = ((step.start - left + elapsed) / (right - left))[..., None, None]
        scale = (span / (right - left))[..., None, None]
        change = self._binomials * origin**self._origin_powers * scale**self._span_powers
        polynomials = self._table.polynomials.select(-3, step.piece)
        return polynomials @ change.to(polynomials.dtype)

    def terms(self, y: Tensor, step: Step, elapsed: Tensor, span: Tensor) -> list[Tensor]:
        """`elapsed` and `span` are float64: single numbers, or one for each state."""
        drift, terms = self._maps.drift, [y]
        local = self.polynomials(step, elapsed, span) if self._varying else None
        local = None if local is None else local[..., self._varying, :].to(y.dtype)
        length = span.to(y.dtype)[..., None, None]
        for n in range(step.order):
            images = [drift[None](terms[-1])] if None in drift else []
            if local is not None:
                recent = torch.stack(terms[: -local.shape[-1] - 1 : -1], dim=-3).flatten(-2)
                sources = (local[..., : recent.shape[-2]] @ recent).unflatten(-1, y.shape[-2:])
                pairs = zip(self._varying, sources.unbind(-3), strict=True)
                images += [drift[column](source) for column, source in pairs]
            terms.append(summed(images) * (length / (n + 1)))
        return terms

    def across(self, y: Tensor, step: Step) -> Tensor:
        """Y at the end of the step."""
        span = torch.full((), step.stop - step.start, dtype=torch.float64, device=y.device)
        return summed(self.terms(y, step, torch.zeros_like(span), span))


def summed(tensors: Sequence[Tensor]) -> Tensor:
    return reduce(torch.add, tensors)
