"""How long the steps are. Taking turns between K and the jumps errs by about h³ in each.

That error comes from the jumps' own rate, and from how fast the collapse operators change in the
frame that K moves: C′ = Ċ − [K, C], and so on for C″. It is measured on the present state.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array, is_varied, outside_transforms, plain
from torchquantum_open.engines import bounds
from torchquantum_open.engines.contract import IntegrationFailure
from torchquantum_open.engines.system import LinearSystem
from torchquantum_open.solvers.low_rank.jumps import applied, by_channel
from torchquantum_open.solvers.low_rank.truncation import weight

# This many random mixtures of the columns stand for all of them.
_SKETCHES = 3
# A state that is dark now may not stay so: steps grow gradually, and there are never very few.
_GROWTH, _FEWEST = 1.5, 8
# In units of the duration: times this close are one, and steps this short would never end.
_SAME_TIME, _HOPELESS = 1e-10, 1e-8
_TINY = 1e-300


class Gauge:
    """Estimates the error of a step, on plain values."""

    def __init__(self, drift: LinearSystem, channels: LinearSystem, start: Tensor) -> None:
        self._has_tangent = any(map(is_varied, [start, *drift.tensors(), *channels.tensors()]))
        self._random = np.random.default_rng(0)
        with outside_transforms():
            self._drift, self._channels = drift.plain(), channels.plain()
            self._adjoint = self._drift.adjoint()
            self._drift_slope, self._slope = _slope(self._drift), _slope(self._channels)
            self._curvature = self._slope and _slope(self._slope)
            self.fastest_turn = float(bounds.rates(self._drift).max())
            self.fastest_jumps = float(bounds.rates(self._channels).max()) ** 2

    def error(self, factor: Tensor, time: float) -> Tensor:
        """For each member, in units of h³ and of its trace."""
        with outside_transforms():
            sketch = plain(factor)
            if sketch.shape[-1] > _SKETCHES:
                sketch = sketch @ self._phases((sketch.shape[-1], _SKETCHES), sketch)
            found = self._measured(sketch, time)
            if self._has_tangent:
                found = torch.maximum(found, self._measured(self._near(sketch), time))
            return found

    def _near(self, v: Tensor) -> Tensor:
        """States to which a change of K could lead: a derivative may move while its state rests."""
        lefts = [term.left for term in self._drift.terms if term.left is not None]
        images = [k.with_values(self._phases(k.values.shape, v)).apply(v) for k in lefts]
        return sum(images, v)

    def _phases(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        phases = np.exp(2j * np.pi * self._random.random(tuple(shape)))
        return tensor_on(phases, like.device).to(like.dtype)

    def _measured(self, v: Tensor, time: float) -> Tensor:
        def by(system: LinearSystem | None, y: Tensor) -> Tensor | float:
            return 0.0 if system is None else applied(system, y, time)

        def K(y: Tensor) -> Tensor:
            return applied(self._drift, y, time)

        def C(y: Tensor, extra: Tensor | float = 0.0) -> Tensor:
            return by_channel(applied(self._channels, y, time) + extra, v.shape[-2])

        v = v / weight(v).clamp(min=_TINY).sqrt().clamp(min=1e-30)[..., None, None].to(v.dtype)
        v1 = K(v)
        v2 = K(v1) + by(self._drift_slope, v)
        a, a1 = C(v), C(v1, by(self._slope, v))
        a2 = C(v2, 2 * by(self._slope, v1) + by(self._curvature, v))
        moved = K(a)
        b = a1 - moved
        c = a2 - by(self._drift_slope, a) - K(a1 + b)
        return _error(a, b, c, moved + by(self._adjoint, a))


def _error(a: Tensor, b: Tensor, c: Tensor, damped: Tensor) -> Tensor:
    """From Cv, C′v, C″v and (K + K†)Cv, each with the channels as its first axis."""
    rates = weight(a)

    def turning(y: Tensor) -> Tensor:
        overlap = (a.conj() * y).sum((-2, -1))
        return 1j * (overlap.imag / rates.clamp(min=_TINY))[..., None, None]

    # The phase of a collapse operator has no effect, however fast it turns.
    spin = turning(b)
    b, c = b - spin * a, c - 2 * spin * b + spin * (spin * a)
    c = c - turning(c) * a
    total, slopes = rates.sum(0), weight(b)
    rate = torch.maximum(total, (weight(damped).sum(0) / total.clamp(min=_TINY)).sqrt())
    bending = ((weight(c) * rates).sqrt() + slopes).sum(0) / 12
    return bending + rate * ((slopes * rates).sqrt().sum(0) + total * rate) / 6


def _slope(system: LinearSystem) -> LinearSystem | None:
    """The derivative of the operator to time, or None if it is zero."""
    table = system.table
    if table is None or table.polynomials.shape[-1] == 1:
        return None
    scales = np.arange(1, table.polynomials.shape[-1]) / np.diff(table.edges)[:, None, None]
    slopes = table.polynomials[..., 1:] * tensor_on(scales, table.polynomials.device)
    terms = tuple(term for term in system.terms if term.coefficient is not None)
    return LinearSystem(terms, replace(table, polynomials=slopes))


class Steps:
    """One step after the other. The state is right only between them, so they end on the outputs.

    Attributes:
        start, end: of the present step. They are equal once the last has been taken.
    """

    def __init__(
        self,
        outputs: np.ndarray,
        systems: list[LinearSystem],
        gauge: Gauge,
        tol: float,
        max_step: float,
    ) -> None:
        first, last = outputs.min(), outputs.max()
        self._duration = float(last - first)
        self._margin = max(_SAME_TIME * self._duration, 8 * np.spacing(abs(outputs).max()))
        tables = [system.table for system in systems if system.table is not None]
        self._sharp = np.concatenate([[first], *(table.edges[table.sharp] for table in tables)])
        # A piece of high degree can hide a pulse, so it takes several steps.
        marks = [
            np.linspace(t.edges[:-1], t.edges[1:], 2 + (t.polynomials.shape[-1] - 1) // 4).ravel()
            for t in tables
        ]
        self._stops = np.unique(np.concatenate([outputs, *marks]))
        self._allowed = tol / self._duration
        self._longest = min(max_step, self._duration / _FEWEST)
        # Where no state has been measured yet, only the norms of the operators are known.
        worst = self._length_for(gauge.fastest_jumps * gauge.fastest_turn**2)
        self._safe = max(min(worst, 1 / (gauge.fastest_turn + _TINY)), _HOPELESS * self._duration)
        self._length = math.inf
        self.start = self.end = float(first)

    def advance(self, error: Tensor | None) -> None:
        """Go on to the next step, given the gauge's `error` in the middle of this one."""
        previous, self.start = self.start, self.end
        place = self._stops.searchsorted(self.start + self._margin, "right")
        if place == len(self._stops):
            return
        fitting = self._length_for(0 if error is None else float(host_array(error).max()))
        if not fitting >= _HOPELESS * self._duration:
            raise IntegrationFailure(
                self.start,
                f"the jumps need steps of {fitting:.3g}, too short to ever reach the end",
                "Raise tol, or use mesolve",
            )
        self._length = min(fitting, _GROWTH * self._length, self._longest)
        passed = (self._sharp > previous + self._margin) & (
            self._sharp <= self.start + self._margin
        )
        if error is None or passed.any():
            self._length = min(self._length, self._safe)
        stop = float(self._stops[place])
        count = math.ceil((stop - self.start) / self._length - 1e-6)
        self.end = stop if count <= 1 else self.start + (stop - self.start) / count

    def _length_for(self, error: float) -> float:
        return math.sqrt(self._allowed / (error + _TINY))
