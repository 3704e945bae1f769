"""Walks all trajectories over the same steps, in stretches that a backward pass runs again."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import is_tracked, plain
from torchquantum_open.engines.contract import IntegrationFailure, Settings
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.process import Diffusion, Process
from torchquantum_open.engines.rerun import rerun
from torchquantum_open.engines.torch.planner import Planner, Step
from torchquantum_open.engines.torch.trajectories.maps import Maps
from torchquantum_open.engines.torch.trajectories.series import Series

# The graph of one stretch holds about this many entries for each order of a series.
_STRETCH_ENTRIES, _LONGEST_STRETCH = 1 << 20, 64

# What a step passes to the next: the states, and then whatever else the scheme needs.
Carry = tuple[Tensor, ...]
# Takes one step, and may add to a list of things that it notes down.
Advance = Callable[[Maps, Series, Step, Carry, list[Tensor]], Carry]


class Trace(NamedTuple):
    """With axes as in `Runs`. `notes` are those of all steps, stacked along the first axis."""

    readings: Tensor
    states: Tensor
    weights: Tensor
    notes: Tensor | None


class Lockstep(ABC):
    """What the simulators of both kinds share."""

    def __init__(self, process: Process, settings: Settings) -> None:
        self.process, self.tracked = process, any(map(is_tracked, process.tensors()))
        self.planner = Planner(process.system, process.edges, settings, self.tracked)
        self.steps = self.planner.steps(self.stops())
        self._maps = Maps(process)
        self._outputs = {time: index for index, time in enumerate(process.times.tolist())}
        self._cancelled = False

    @abstractmethod
    def stops(self) -> np.ndarray:
        """The times on which steps must end."""

    def cancel(self) -> None:
        self._cancelled = True

    def departure(self, draws: Draws) -> Tensor:
        """The states at the start. They have weight 1, but a derivative still changes it."""
        starts = self.process.drawn_starts(draws)
        return self.process.scaled(starts, plain(self.process.weight(starts)))

    def walk(self, advance: Advance, carry: Carry, report: Callable[[float], None] | None) -> Trace:
        process, carried, tensors = self.process, len(carry), self.process.tensors()
        parts = [self._observe(self._maps, carry[0], 0)]
        notes: list[Tensor] = []
        length = self._stretch_length(carry[0])
        for first in range(0, len(self.steps), length):
            if self._cancelled:
                break
            steps = self.steps[first : first + length]
            found = rerun(partial(self._stretch, advance, steps, carried), [*carry, *tensors])
            carry = tuple(found[:carried])
            if not plain(carry[0]).isfinite().all():
                raise self.failure(steps)
            parts.append(found[carried : carried + 3])
            notes += found[carried + 3 :]
            if report is not None:
                report((steps[-1].stop - process.times[0]) / np.ptp(process.times))
        readings, states, weights = zip(*parts, strict=True)
        return Trace(
            torch.cat(readings, dim=-1),
            torch.cat(states, dim=-3),
            torch.cat(weights, dim=-1),
            torch.cat(notes) if notes else None,
        )

    def failure(self, steps: Sequence[Step]) -> IntegrationFailure:
        """Why states that were finite before `steps` are not after them."""
        return IntegrationFailure.overflow(steps[0].start)

    def _stretch_length(self, y: Tensor) -> int:
        if not self.tracked:
            return _LONGEST_STRETCH
        entries = y.numel() * self.process.entries_per_row()
        return max(1, min(_LONGEST_STRETCH, math.floor(_STRETCH_ENTRIES / entries)))

    def _stretch(
        self, advance: Advance, steps: Sequence[Step], carried: int, *tensors: Tensor
    ) -> list[Tensor]:
        carry, given = tensors[:carried], tensors[carried:]
        maps = Maps(self.process.with_tensors(given)) if self.tracked else self._maps
        series, y = Series(maps), carry[0]
        leading = y.shape[:-2]
        no_readings = y.new_zeros((*leading, len(self.process.observables), 0))
        no_states, no_weights = y.unsqueeze(-3)[..., :0, :, :], y.real.new_zeros((*leading, 0))
        parts: list[Sequence[Tensor]] = [(no_readings, no_states, no_weights)]
        notes: list[Tensor] = []
        for step in steps:
            carry = advance(maps, series, step, carry, notes)
            if step.stop in self._outputs:
                parts.append(self._observe(maps, carry[0], self._outputs[step.stop]))
        readings, states, weights = zip(*parts, strict=True)
        seen = [torch.cat(readings, dim=-1), torch.cat(states, dim=-3), torch.cat(weights, dim=-1)]
        return [*carry, *seen, *([torch.stack(notes)] if notes else [])]

    def _observe(self, maps: Maps, y: Tensor, index: int) -> Sequence[Tensor]:
        weight = self.process.weight(y)
        y = self.process.scaled(y, weight)
        kept = y.unsqueeze(-3)[..., : int(self.process.keep[index]), :, :]
        return maps.read(y).unsqueeze(-1), kept, weight.unsqueeze(-1)


class DiffusionLockstep(Lockstep):
    """A walk that stops at the middle of each step of the grid, where that step's noise acts.

    Attributes:
        due: for the time of each middle, the number of its step.
    """

    process: Diffusion

    def __init__(self, process: Diffusion, settings: Settings) -> None:
        self.lengths, self.middles = np.diff(process.grid), process.middles
        self.due = {time: k for k, time in enumerate(self.middles.tolist())}
        super().__init__(process, settings)

    def stops(self) -> np.ndarray:
        return np.union1d(self.process.times, self.middles)

    def failure(self, steps: Sequence[Step]) -> IntegrationFailure:
        grid = self.process.grid
        lengths = self.lengths[(grid[1:] > steps[0].start) & (grid[:-1] < steps[-1].stop)]
        return IntegrationFailure.diverged(steps[0].start, float(lengths.max()))

    def binned(self, notes: Tensor | None, y: Tensor, width: int) -> Tensor:
        """The steps' notes, each of `width` numbers, as sums of shape (..., bins, width)."""
        sums = y.real.new_zeros((self.process.bin_count, *y.shape[:-2], width)).double()
        if notes is not None:
            sums = sums.index_add(0, tensor_on(self.process.bins, y.device), notes.double())
        return sums.movedim(0, -2)
