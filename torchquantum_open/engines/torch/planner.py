"""The lengths and orders of Taylor steps, fixed in advance by a system's norms.

No step depends on a state. So none waits for the device, a trajectory does not depend on those
beside it, and a derivative is accurate even where the state stands still.
"""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchquantum_open.core.tracking import outside_transforms
from torchquantum_open.engines.bounds import term_norm
from torchquantum_open.engines.contract import MIN_SHARE, IntegrationFailure, Settings
from torchquantum_open.engines.system import LinearSystem

_MAX_ORDER = 24
# More steps than this could never be taken from Python.
_MOST_STEPS = 1e8


class Step(NamedTuple):
    """It lies within one piece of the table."""

    start: float
    stop: float
    piece: int
    order: int


class Planner:
    """Cuts time into steps, by a scalar series that bounds the terms of every state's."""

    def __init__(
        self, system: LinearSystem, edges: np.ndarray, settings: Settings, tracked: bool
    ) -> None:
        self._edges, self._settings = edges, settings
        self._duration = float(self._edges[-1] - self._edges[0])
        self._tolerance = settings.atol + 1e-3 * settings.rtol
        with outside_transforms():
            self._rates = _rate_series(system.plain())
        if tracked and self._duration:
            self._rates += _room_for_derivatives(system) / self._duration
        self.cut = cache(self._parts_and_order)

    def tolerance(self, span: float) -> float:
        return max(self._tolerance * max(span / self._duration, MIN_SHARE), 1e-17)

    def steps(self, stops: np.ndarray) -> list[Step]:
        """Steps that end on each of `stops` and of the table's edges."""
        steps: list[Step] = []
        inner = self._edges[(self._edges > stops[0]) & (self._edges < stops[-1])]
        knots = np.union1d(stops, inner)
        pieces = self._edges[1:-1].searchsorted(knots[:-1], "right").tolist()
        for (start, stop), piece in zip(pairwise(knots.tolist()), pieces, strict=True):
            # Rounded, so that the intervals of an even grid share one answer.
            parts, order = self.cut(piece, float(f"{stop - start:.4g}"))
            if len(steps) + parts > self._settings.max_steps:
                raise IntegrationFailure.out_of_steps(start)
            ends = [start + (stop - start) * k / parts for k in range(parts)] + [stop]
            steps += [Step(a, b, piece, order) for a, b in pairwise(ends)]
        return steps

    def _parts_and_order(
        self, piece: int, length: float, most: int = _MAX_ORDER
    ) -> tuple[int, int]:
        parts = max(1, length * self._rates[piece, 0] / 4, length / self._settings.max_step)
        while parts < _MOST_STEPS:
            if order := self._order(piece, length / math.ceil(parts), most):
                return math.ceil(parts), order
            parts = max(1.25 * parts, parts + 1)
        raise IntegrationFailure.stiff(float(self._edges[piece]), length / parts)

    def _order(self, piece: int, span: float, most: int) -> int | None:
        share = span / (self._edges[piece + 1] - self._edges[piece])
        rates = (span * self._rates[piece] * share ** np.arange(self._rates.shape[1])).tolist()
        bounds = [1.0]
        for n in range(1, most + len(rates) + 1):
            bounds.append(sum(r * b for r, b in zip(rates, reversed(bounds), strict=False)) / n)
        tails = np.cumsum(bounds[::-1])[::-1]
        enough = np.flatnonzero(tails[3 : most + 2] <= self.tolerance(span))
        return int(enough[0]) + 2 if len(enough) else None


def _rate_series(system: LinearSystem) -> np.ndarray:
    """Bounds on the Taylor coefficients of ‖G‖ in s, anywhere on each piece: (P, degree + 1)."""
    table = system.table
    norms: dict[int | None, float] = {}
    for term in system.terms:
        norms[term.coefficient] = norms.get(term.coefficient, 0.0) + term_norm(term)
    if table is None:
        return np.array([[norms[None]]])
    columns, width = table.polynomials.shape[-2:]
    by_column = np.array([norms.get(k, 0.0) for k in range(columns)])
    rates = np.stack([table.peaks(j) @ by_column / math.factorial(j) for j in range(width)], -1)
    rates[:, 0] += norms.get(None, 0.0)
    return rates


def _room_for_derivatives(system: LinearSystem) -> np.ndarray:
    """The series of the fastest unit coefficient that a piece can hold: a zero may turn into it."""
    table = system.table
    width = 1 if table is None else table.polynomials.shape[-1]
    return np.array([(2.0 * (width - 1)) ** j / math.factorial(j) for j in range(width)])
