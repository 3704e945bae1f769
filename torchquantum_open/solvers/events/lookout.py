"""Keeps track of the side of zero on which each condition is, from one segment to the next.

Near zero a value has no sign, lest the solver's error fire an event. That band is `atol` times the
level or, for a level of 0, times the largest value so far.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.tracking import host_array, plain
from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.watch import Bearings, Gauge
from torchquantum_open.solvers.events.trigger import Condition, Stage
from torchquantum_open.solvers.schedule import Times


class Lookout:
    """For the conditions of one stage. Arrays have the shape (conditions, *batch).

    Attributes:
        margin: as in `Bearings`.
    """

    def __init__(self, stage: Stage, y: Tensor, time: float, settings: Settings) -> None:
        self.form, self.margin = stage.form, 0.0
        self.conditions: Sequence[Condition] = [
            trigger.condition for trigger in stage.triggers if trigger.condition is not None
        ]
        shape = (len(self.conditions), *y.shape[:-2])
        self._directions = np.array([float(c.direction) for c in self.conditions])
        self._sides, self._offsets = np.zeros(shape), np.zeros(shape)
        self._bands, self._widenings, self._peaks = np.zeros((3, *shape))
        rounding = 100 * torch.finfo(y.dtype).eps
        # A crossing that ends within this share of its condition's range was a smooth one.
        self._smooth = 30 * max(settings.rtol, 1e-6, rounding)
        for k, condition in enumerate(self.conditions):
            asked = settings.atol if condition.precision is None else condition.precision
            level, precision = np.abs(condition.plain_level()), max(asked, rounding)
            size = condition.size() * float(host_array(y.abs().max())) ** (1 + self.form.is_ket)
            self._bands[k] = np.where(level, precision * level, rounding * size)
            self._widenings[k], self._peaks[k] = np.where(level, 0, precision), level
        if self.conditions:
            self.settle(self.at(y, time))

    def bearings(self) -> Bearings:
        return Bearings(
            self._sides, self._offsets, self._bands, self._widenings, self._directions, self.margin
        )

    def gauges(self, engine: str) -> list[Gauge] | None:
        """The conditions, if a kernel of that engine can watch them all."""
        found = [c.gauge(self.form) for c in self.conditions] if engine == "native" else [None]
        known = [gauge for gauge in found if gauge is not None]
        return known if len(known) == len(found) else None

    def read(self, states: Tensor, times: np.ndarray) -> np.ndarray:
        """The values in states of shape (time, *batch, n, m), as (time, conditions, *batch)."""
        if not self.conditions:
            return np.zeros((len(times), *self._sides.shape))
        when, states = Times(torch.from_numpy(times), times), plain(states)
        with torch.no_grad():
            found = [host_array(c.values(self.form, states, when)) for c in self.conditions]
        values = np.stack(found, axis=1).astype(np.float64)
        for index in np.argwhere(~np.isfinite(values))[:1]:
            raise ValueError(f"the condition of an event is not finite at t = {times[index[0]]:g}")
        return values

    def at(self, y: Tensor, time: float) -> np.ndarray:
        return self.read(y.unsqueeze(0), np.array([time]))[0]

    def note(self, sizes: np.ndarray) -> None:
        """Take up the magnitudes that the values have reached."""
        self._peaks = np.maximum(self._peaks, sizes)
        self._bands = np.maximum(self._bands, self._widenings * sizes)

    def settle(self, values: np.ndarray) -> None:
        """Take up the `values` at the end of a segment, or after an action."""
        self.note(np.abs(values))
        # One that is at zero has not crossed yet: it is where it was, or can only fire from.
        directions = self._directions.reshape(-1, *[1] * (values.ndim - 1))
        undecided = np.where((directions == 0) | (self._sides == 0), self._sides, -directions)
        self._sides = np.where(self._in_band(values), undecided, np.sign(values - self._offsets))

    def release(self, fired: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        """A condition that fired, and that the actions left at zero, takes its side afresh."""
        stayed = np.abs(after) <= 10 * np.abs(before) + self._bands
        smooth = np.abs(before) <= self._smooth * self._peaks + 10 * self._bands
        self._offsets = np.where(fired & stayed & smooth, after, np.where(fired, 0, self._offsets))
        self.settle(after)
        self._sides = np.where(fired & self._in_band(after), 0, self._sides)

    def _in_band(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values - self._offsets) <= self._bands
