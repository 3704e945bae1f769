"""One trajectory between its events, as the event loop drives it.

A jump process has no memory, so every segment draws fresh numbers from a child of the trajectory's
seed. A diffusion draws its noise once, and its events fall on the ends of its steps.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.tracking import host_array, is_varied, outside_transforms
from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.dispatch import jump_crossings, simulator
from torchquantum_open.engines.draws import Draws, child
from torchquantum_open.engines.process import Diffusion, JumpLog, Process, Runs
from torchquantum_open.engines.system import LinearSystem
from torchquantum_open.solvers.events.lookout import Lookout
from torchquantum_open.solvers.events.sampling import (
    Spacings,
    Windows,
    first_changes,
    sampled_crossings,
)
from torchquantum_open.solvers.events.trigger import Trigger
from torchquantum_open.solvers.observables import StateForm

# The state is read this share of a sample before and after each jump.
_AROUND_A_JUMP = 1e-6


@dataclass(frozen=True)
class RandomStage:
    """A process from its one start, of weight 1, and the events that may end it."""

    process: Process
    form: StateForm
    triggers: Sequence[Trigger]

    @property
    def system(self) -> LinearSystem:
        return self.process.system

    def start(self) -> Tensor:
        return self.process.starts.squeeze(-3).expand(*self.process.batch_shape, -1, -1)


class _Course(ABC):
    """What it records has a first axis of length 1, for the one trajectory.

    Attributes:
        varied: whether a derivative was met, and dropped as the course is not `differentiable`.
    """

    def __init__(
        self, process: Process, settings: Settings, draws: Draws, odds: Tensor, differentiable: bool
    ) -> None:
        self._process, self._settings, self._draws = process, settings, draws
        self._differentiable, self.varied = differentiable, False
        self._spacings, self._windows = Spacings(process.times, settings.max_step), Windows()
        self._odds, self._reported = odds.unsqueeze(-1), 0
        self._readings: list[Tensor] = []
        self._states: list[Tensor] = []
        self._past_odds: list[Tensor] = []
        self._steps = 0

    @abstractmethod
    def _segment(self, stage: RandomStage, y: Tensor, times: np.ndarray, keep: np.ndarray) -> Runs:
        """Run through `times` for the record. It may go on past them, and that is forgotten."""

    def spacing(self, stage: RandomStage, time: float) -> float:
        return self._spacings.of(stage.system).at(time)

    def refuse_derivative(self, trigger: Trigger) -> None:
        raise ValueError(
            f"trajectories have no derivative through the time of the event {trigger.name!r}, "
            "which noise makes erratic; give it times= with no gradient, or use torch.no_grad()"
        )

    def cross(self, stage: RandomStage, y: Tensor, start: float, end: float, last: bool) -> Tensor:
        process = self._process
        wanted = slice(self._reported, process.times.searchsorted(end, "right" if last else "left"))
        outputs, keep = process.times[wanted], process.keep[wanted]
        times = np.unique(np.concatenate([[start, end], outputs]))
        kept = np.isin(times, outputs[keep]) | (times == end)
        runs = self._segment(stage, y, times, kept)

        # A trajectory that was stopped holds its state for the remaining times.
        left = len(process.times) - wanted.stop if last else 0
        places = np.append(times.searchsorted(outputs), np.full(left, len(times) - 1))
        keep, self._reported = (
            process.keep[wanted.start : wanted.stop + left],
            int(wanted.stop + left),
        )
        index, slots = (tensor_on(p, y.device) for p in (places, (kept.cumsum() - 1)[places[keep]]))
        odds = self._odds * (y.real.new_ones(len(times)) if runs.odds is None else runs.odds[0])
        self._readings.append(runs.readings.index_select(-1, index))
        self._states.append(runs.states.index_select(-3, slots))
        self._past_odds.append(odds.index_select(-1, index))
        self._odds, self._steps = odds[..., len(times) - 1, None], self._steps + runs.steps
        return runs.states[0].select(-3, int(kept.sum()) - 1)

    def runs(self) -> Runs:
        readings, states = torch.cat(self._readings, dim=-1), torch.cat(self._states, dim=-3)
        return Runs(readings, states, steps=self._steps)

    def _part(self, stage: RandomStage, y: Tensor, times: np.ndarray, keep: np.ndarray) -> Process:
        weight = stage.process.weight(y)
        if np.abs(host_array(weight) - 1).max() > max(1e-6, tolerance(y.dtype)):
            raise ValueError(
                f"an event's action left the state unnormalised at t = {times[0]:g}; a trajectory "
                "draws probabilities from it, so return state.unit()"
            )
        starts = stage.process.scaled(y, weight).unsqueeze(-3)
        system = stage.system.between(times[0], times[-1])
        return replace(stage.process, system=system, starts=starts, times=times, keep=keep)

    def _simulate(self, part: Process, draws: Draws, recorded: bool) -> Runs:
        """Derivatives are kept only in what is `recorded`, and only if that is differentiable."""
        if any(map(is_varied, part.tensors())):
            if recorded and self._differentiable:
                return simulator(part, replace(self._settings, engine="torch")).run(draws)
            self.varied = True
        with outside_transforms():
            return simulator(part.plain(), self._settings).run(draws)


class Jumping(_Course):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._jumps: list[tuple[np.ndarray, ...]] = []
        self._scouted = -np.inf

    def scout(
        self, stage: RandomStage, y: Tensor, start: float, horizon: float, lookout: Lookout
    ) -> tuple[float, np.ndarray]:
        spacing = self._spacings.of(stage.system)
        times = spacing.after(start, self._windows.size(y), horizon)
        self._scouted = float(times[-1])

        def part(wanted: np.ndarray) -> Process:
            # Always to the same end, so that the steps, and the jumps found on them, are the same.
            times = np.unique(np.concatenate([[start, self._scouted], wanted]))
            return replace(self._part(stage, y, times, np.isin(times, wanted)), observables=())

        def run(wanted: np.ndarray) -> Runs:
            return self._simulate(part(wanted), self._numbers(), recorded=False)

        if gauges := lookout.gauges(self._settings.engine):
            watched, bearings = part(times[:0]), lookout.bearings()
            with outside_transforms():
                found = jump_crossings(
                    watched.plain(), self._numbers(), gauges, bearings, self._settings
                )
            self._windows.adapt(found)
            return self._scouted, found
        jumps = run(times[:0]).jumps
        assert jumps is not None
        near = jumps.times[:, None] + _AROUND_A_JUMP * spacing.at(start) * np.array([-1, 1])
        times = np.union1d(times, near[(near > start) & (near < self._scouted)])
        found = sampled_crossings(
            lambda wanted: run(wanted).states[0].movedim(-3, 0), start, times, lookout, jumps.times
        )
        self._windows.adapt(found)
        return self._scouted, found

    def runs(self) -> Runs:
        members, times, channels = map(np.concatenate, zip(*self._jumps, strict=True))
        order, batch = members.argsort(kind="stable"), self._process.batch_shape
        counts = np.bincount(members, minlength=math.prod(batch)).reshape(1, *batch)
        odds = torch.cat(self._past_odds, dim=-1).unsqueeze(0)
        log = JumpLog(counts, times[order], channels[order])
        return replace(super().runs(), odds=odds, jumps=log)

    def _numbers(self) -> Draws:
        (seed,), segment = self._draws.seeds, len(self._jumps)
        return Draws([child(seed, segment) if segment else seed])

    def _segment(self, stage: RandomStage, y: Tensor, times: np.ndarray, keep: np.ndarray) -> Runs:
        if self._scouted > (end := times[-1]):
            times, keep = np.append(times, self._scouted), np.append(keep, False)
        part = self._part(stage, y, times, keep)
        runs, self._scouted = self._simulate(part, self._numbers(), recorded=True), -np.inf
        counts, times, channels = runs.jumps or (
            np.zeros(0, int),
            np.zeros(0),
            np.zeros(0, np.int32),
        )
        members = np.arange(counts.size).repeat(counts.ravel())
        self._jumps.append(tuple(values[times <= end] for values in (members, times, channels)))
        return runs


class Diffusing(_Course):
    _process: Diffusion

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._wiener = self._draws.increments(self._process.grid, self._process.monitored)
        self._signals: list[Tensor] = []
        self._gains: list[Tensor] = []

    def scout(
        self, stage: RandomStage, y: Tensor, start: float, horizon: float, lookout: Lookout
    ) -> tuple[float, np.ndarray]:
        grid = self._process.grid
        times = np.append(grid[(grid > start) & (grid < horizon)], horizon)[: self._windows.size(y)]
        part = self._part(stage, y, np.append(start, times), np.arange(1 + len(times)) > 0)
        states = self._simulate(*self._on_steps(part), recorded=False).states[0].movedim(-3, 0)
        first, _ = first_changes(lookout.read(states, times), lookout)
        found = np.append(times, np.inf)[first]
        self._windows.adapt(found)
        return float(times[-1]), found

    def runs(self) -> Runs:
        process, runs = self._process, super().runs()

        def binned(by_step: list[Tensor], axis: int) -> Tensor:
            values = torch.cat(by_step, dim=axis).movedim(axis, 0)[: len(process.bins)]
            bins = tensor_on(process.bins[: len(values)], values.device)
            sums = values.new_zeros((process.bin_count, *values.shape[1:]))
            return sums.index_add(0, bins, values).movedim(0, axis)

        gains = binned(self._gains, -1) if self._gains else None
        return replace(runs, signals=binned(self._signals, -2), gains=gains)

    def _segment(self, stage: RandomStage, y: Tensor, times: np.ndarray, keep: np.ndarray) -> Runs:
        runs = self._simulate(*self._on_steps(self._part(stage, y, times, keep)), recorded=True)
        self._signals += filter(torch.is_tensor, [runs.signals])
        self._gains += filter(torch.is_tensor, [runs.gains])
        return runs

    def _on_steps(self, part: Process) -> tuple[Diffusion, Draws]:
        """With the steps and the noise that lie between its first and last times."""
        assert isinstance(part, Diffusion)
        whole, ends = self._process, part.times[[0, -1]]
        first, last = whole.middles.searchsorted(ends).tolist()
        grid = np.concatenate([ends[:1], whole.grid[first + 1 : last], ends[1:][: last - first]])
        signals = None if whole.signals is None else whole.signals[..., first:last, :]
        draws = Draws([child(self._draws.seeds[0], 1 + first)], self._wiener[:, first:last])
        return replace(part, grid=grid, bins=np.arange(last - first), signals=signals), draws
