"""Taylor steps for the linear system, with their lengths and orders fixed in advance by its norms.

No step depends on a state. So none waits for the device, a trajectory does not depend on those
beside it, and a derivative is accurate even where the state stands still.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import is_tracked, outside_transforms
from torchquantum_open.engines.bounds import term_norm
from torchquantum_open.engines.contract import IntegrationFailure, Settings
from torchquantum_open.engines.process import Process
from torchquantum_open.engines.torch.trajectories.maps import Maps

_MAX_ORDER = 24
# A step's share of the tolerance is its share of the duration, but no less than this.
_MIN_SHARE = 1e-6
# More steps than this could never be taken from Python.
_HOPELESS_STEPS = 1e8


class Step(NamedTuple):
    """It lies within one piece of the table."""

    start: float
    stop: float
    piece: int
    order: int


class Planner:
    """Cuts time into steps, by a scalar series that bounds the terms of every state's."""

    def __init__(self, process: Process, settings: Settings) -> None:
        self._edges, self._settings = process.edges, settings
        self._duration = float(self._edges[-1] - self._edges[0])
        self._tolerance = settings.atol + 1e-3 * settings.rtol
        with outside_transforms():
            self._rates = _rate_series(process.plain())
        if any(map(is_tracked, process.tensors())) and self._duration:
            self._rates += _room_for_derivatives(process) / self._duration
        self._cut = cache(self._parts_and_order)

    def tolerance(self, span: float) -> float:
        return max(self._tolerance * max(span / self._duration, _MIN_SHARE), 1e-17)

    def steps(self, stops: np.ndarray) -> list[Step]:
        """Steps that end on each of `stops` and of the table's edges."""
        steps: list[Step] = []
        inner = self._edges[(self._edges > stops[0]) & (self._edges < stops[-1])]
        knots = np.union1d(stops, inner)
        pieces = self._edges[1:-1].searchsorted(knots[:-1], "right").tolist()
        for (start, stop), piece in zip(pairwise(knots.tolist()), pieces, strict=True):
            # Rounded, so that the intervals of an even grid share one answer.
            parts, order = self._cut(piece, float(f"{stop - start:.4g}"))
            if len(steps) + parts > self._settings.max_steps:
                raise IntegrationFailure.out_of_steps(start)
            ends = [start + (stop - start) * k / parts for k in range(parts)] + [stop]
            steps += [Step(a, b, piece, order) for a, b in pairwise(ends)]
        return steps

    def _parts_and_order(self, piece: int, length: float) -> tuple[int, int]:
        parts = max(1, length * self._rates[piece, 0] / 4, length / self._settings.max_step)
        while parts < _HOPELESS_STEPS:
            if order := self._order(piece, length / math.ceil(parts)):
                return math.ceil(parts), order
            parts = max(1.25 * parts, parts + 1)
        raise IntegrationFailure.stiff(float(self._edges[piece]), length / parts)

    def _order(self, piece: int, span: float) -> int | None:
        share = span / (self._edges[piece + 1] - self._edges[piece])
        rates = (span * self._rates[piece] * share ** np.arange(self._rates.shape[1])).tolist()
        bounds = [1.0]
        for n in range(1, _MAX_ORDER + len(rates) + 1):
            bounds.append(sum(r * b for r, b in zip(rates, reversed(bounds), strict=False)) / n)
        tails = np.cumsum(bounds[::-1])[::-1]
        enough = np.flatnonzero(tails[3 : _MAX_ORDER + 2] <= self.tolerance(span))
        return int(enough[0]) + 2 if len(enough) else None


def _rate_series(process: Process) -> np.ndarray:
    """Bounds on the Taylor coefficients of ‖G‖ in s, anywhere on each piece: (P, degree + 1)."""
    table = process.system.table
    norms: dict[int | None, float] = {}
    for term in process.system.terms:
        norms[term.coefficient] = norms.get(term.coefficient, 0.0) + term_norm(term)
    if table is None:
        return np.array([[norms[None]]])
    columns, width = table.polynomials.shape[-2:]
    by_column = np.array([norms.get(k, 0.0) for k in range(columns)])
    rates = np.stack([table.peaks(j) @ by_column / math.factorial(j) for j in range(width)], -1)
    rates[:, 0] += norms.get(None, 0.0)
    return rates


def _room_for_derivatives(process: Process) -> np.ndarray:
    """The series of the fastest unit coefficient that a piece can hold: a zero may turn into it."""
    table = process.system.table
    width = 1 if table is None else table.polynomials.shape[-1]
    return np.array([(2.0 * (width - 1)) ** j / math.factorial(j) for j in range(width)])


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
