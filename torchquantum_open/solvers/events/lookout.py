"""Keeps track of the side of zero on which each condition is, from one segment to the next."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.tracking import host_array, plain
from torchquantum_open.engines.watch import Bearings
from torchquantum_open.solvers.events.trigger import Condition, Stage
from torchquantum_open.solvers.schedule import Times

# A crossing that ends within this share of its condition's scale was a smooth one.
_SMOOTH = 1e-5


class Lookout:
    """For the conditions of one stage. Arrays have the shape (conditions, *batch)."""

    def __init__(self, stage: Stage, y: Tensor, time: float, margin: float, atol: float) -> None:
        self.form, self._margin = stage.form, margin
        self.conditions: Sequence[Condition] = [
            trigger.condition for trigger in stage.triggers if trigger.condition is not None
        ]
        self._directions = np.array([float(c.direction) for c in self.conditions])
        shape = (len(self.conditions), *y.shape[:-2])
        precisions = [atol if c.precision is None else c.precision for c in self.conditions]
        self._rounding = np.maximum(self._each(precisions, shape), 100 * torch.finfo(y.dtype).eps)
        weight = (
            float(host_array(y.abs().max())) ** (1 + self.form.is_ket) if self.conditions else 0
        )
        self._scales = self._each([weight * c.size() for c in self.conditions], shape)
        self._sides, self._offsets = np.zeros(shape), np.zeros(shape)
        self.settle(self.at(y, time))
        self._sides = np.where(self._in_band(self._last), 0, self._sides)

    def bearings(self) -> Bearings:
        bands = self._rounding * self._scales
        return Bearings(self._sides, self._offsets, bands, self._directions, self._margin)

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
        self._scales = np.maximum(self._scales, np.abs(values).max(0))
        return values

    def at(self, y: Tensor, time: float) -> np.ndarray:
        return self.read(y.unsqueeze(0), np.array([time]))[0]

    def settle(self, values: np.ndarray) -> None:
        """Take up the `values` at the end of a segment, or after an action."""
        # One that is at zero has not crossed yet: it is where it was, or can only fire from.
        directions = self._each(self._directions, values.shape)
        undecided = np.where((directions == 0) | (self._sides == 0), self._sides, -directions)
        self._sides = np.where(self._in_band(values), undecided, np.sign(values - self._offsets))
        self._last = values

    def release(self, fired: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        """A condition that fired, and that the actions left at zero, takes its side afresh."""
        stayed = np.abs(after) <= 10 * np.abs(before) + self._rounding * self._scales
        at_zero = fired & stayed & (np.abs(before) <= _SMOOTH * self._scales)
        self._offsets = np.where(at_zero, after, np.where(fired, 0, self._offsets))
        self.settle(after)
        self._sides = np.where(fired & self._in_band(after), 0, self._sides)

    def _in_band(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values - self._offsets) <= self._rounding * self._scales

    @staticmethod
    def _each(values: Sequence[float] | np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(np.reshape(values, (-1, *[1] * (len(shape) - 1))), shape)
