"""All that a worker needs to run trajectories and to sum them up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array, is_varied, outside_transforms, plain
from torchquantum_open.engines import bounds
from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.dispatch import simulator
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.process import Diffusion, Process, Runs, Simulator
from torchquantum_open.solvers.ensemble.staged import StagedSimulator, Staging
from torchquantum_open.solvers.ensemble.tally import Kept, Tally, squared
from torchquantum_open.solvers.observables import FunctionMeasure
from torchquantum_open.solvers.schedule import Times, select_times

# A chunk on the native engine: at most about half a second, so that little is lost to Ctrl-C.
_NATIVE_WORK, _NATIVE_TRAJECTORIES, _NATIVE_ENTRIES, _FEWEST_CHUNKS = 5e8, 256, 1 << 21, 8
# It is set up and tallied under the GIL, so a job is cut into fewer if they would be below this.
_BRIEF_WORK = 4e7
# A chunk on the torch engine: as much as fits. A backward pass holds more for each state.
_TORCH_TRAJECTORIES, _TORCH_ENTRIES, _TORCH_COPIES, _TRACKED_COPIES = 2048, 1 << 24, 64, 256

# A smaller product is not worth waking BLAS's threads, which then spin on the trajectories' cores.
_BRIEF_PRODUCT = 1 << 21
# Trajectories with events run one by one.
_STAGED_TRAJECTORIES = 8


class Reading(NamedTuple):
    """An expectation value that the engine reports, at this place among the observables."""

    place: int
    hermitian: bool


class Samples(NamedTuple):
    """Single trajectories, along the first axis, at the times that the result has."""

    expect: list[Tensor]
    states: Tensor
    expect_odds: Tensor | None
    state_odds: Tensor | None


@dataclass(frozen=True, kw_only=True)
class Job:
    """A process, and what to report of it.

    Attributes:
        tlist: the times of the expectation values.
        state_times: those of the states; the result's final state is from the last.
        recording: whether the caller has autograd on.
        wiener: the noise of every trajectory, if the user gave it.
        staging: the events, if there are any.
    """

    process: Process
    settings: Settings
    sources: Sequence[Reading | FunctionMeasure]
    tlist: np.ndarray
    state_times: np.ndarray
    averages_states: bool
    keeps_runs: bool
    keeps_jumps: bool
    recording: bool
    wiener: np.ndarray | None = None
    staging: Staging | None = None

    @property
    def has_functions(self) -> bool:
        return not all(isinstance(source, Reading) for source in self.sources)

    def simulator(
        self, process: Process | None = None, settings: Settings | None = None
    ) -> Simulator:
        """For the job's own process and settings, unless others are given."""
        process, settings = process or self.process, settings or self.settings
        if self.staging is None:
            return simulator(process, settings)
        return StagedSimulator(process, settings, self.staging, self.recording)

    def plain(self) -> "Job":
        with outside_transforms():
            return replace(self, process=self.process.plain())

    def sizes(self) -> list[float]:
        """For each expectation value, its operator's largest entry; 1 for a function."""
        return [
            float(np.abs(host_array(self.process.observables[source.place].values)).max(initial=0))
            if isinstance(source, Reading)
            else 1.0
            for source in self.sources
        ]

    def draws(self, seeds: Sequence[SeedSequence], first: int) -> Draws:
        """Those of the trajectories from number `first` on, which have `seeds`."""
        wiener = None if self.wiener is None else self.wiener[first : first + len(seeds)]
        return Draws(seeds, wiener)

    def chunk_size(self, total: int, tracked: bool = False) -> int:
        """It depends on the job alone, so sums are rounded alike wherever they are made."""
        if self.staging is not None:
            return max(1, min(_STAGED_TRAJECTORIES, total // _FEWEST_CHUNKS))
        process = self.process
        members, size = math.prod(process.batch_shape), math.prod(process.starts.shape[-2:])
        steps = len(process.grid) * len(process.channels) if isinstance(process, Diffusion) else 0
        reported = np.count_nonzero(process.keep) * size + len(self.sources) * len(process.times)
        if tracked or self.settings.engine == "torch":
            copies = _TRACKED_COPIES if tracked else _TORCH_COPIES
            working = size * (copies + 4 * process.entries_per_row() + len(process.channels))
            fitting = _TORCH_ENTRIES / (members * (reported + steps + working))
            return max(1, int(min(_TORCH_TRAJECTORIES, fitting)))
        with outside_transforms():
            radians = bounds.rates(process.system) @ np.diff(process.edges)
        products = 3 * radians + 10 * (steps + len(process.edges)) + 4 * len(process.times)
        work = members * products * (size * process.entries_per_row() + 100)
        fitting = min(_NATIVE_WORK / work, _NATIVE_ENTRIES / (members * (reported + steps + size)))
        chunks = (
            _FEWEST_CHUNKS if total * work > _FEWEST_CHUNKS * _BRIEF_WORK else _FEWEST_CHUNKS // 2
        )
        return max(1, int(min(_NATIVE_TRAJECTORIES, fitting, math.ceil(total / chunks))))

    def samples(self, runs: Runs) -> Samples:
        times = self.process.times
        kept = times[self.process.keep]
        readings = select_times(runs.readings, -1, times, self.tlist)
        along = (
            select_times(runs.states, -3, kept, self.tlist) if self.has_functions else runs.states
        )
        expect = []
        for source in self.sources:
            if isinstance(source, Reading):
                values = readings[..., source.place, :]
                expect.append(values.real if source.hermitian else values)
            else:
                expect.append(self._measured(source, along))
        odds = [
            None if runs.odds is None else select_times(runs.odds, -1, times, wanted)
            for wanted in (self.tlist, self.state_times)
        ]
        return Samples(expect, select_times(runs.states, -3, kept, self.state_times), *odds)

    def _measured(self, measure: FunctionMeasure, states: Tensor) -> Tensor:
        times = Times(torch.from_numpy(self.tlist), self.tlist)
        if measure.takes_batches:
            return measure(states.movedim(-3, 0), times)
        return torch.stack([measure(run.movedim(-3, 0), times) for run in states])

    def summed_states(self, states: Tensor, weights: Tensor | None = None) -> Tensor:
        """Σ weight · ρ over the trajectories, from the process's states."""
        weighted = states if weights is None else weights[..., None, None] * states
        if not self.process.is_ket:
            return weighted.sum(0)
        return weighted[..., 0].movedim(0, -1) @ states[..., 0].movedim(0, -2).conj()

    def _summed_plain_states(self, states: Tensor) -> Tensor:
        brief = states.numel() * states.shape[-2] <= _BRIEF_PRODUCT
        if not (brief and self.process.is_ket and states.device.type == "cpu"):
            return self.summed_states(states)
        kets = host_array(states)[..., 0]
        return torch.from_numpy(np.einsum("k...i,k...j->...ij", kets, kets.conj()))

    def summarise(self, runs: Runs, draws: Draws) -> tuple[Tally, Kept]:
        """Plain values, from trajectories that have no derivative."""
        with torch.set_grad_enabled(self.recording):
            samples = self.samples(runs)
            varied = any(map(is_varied, samples.expect)) or any(
                log.varied for log in runs.logs or ()
            )
        with outside_transforms():
            expect, states = [plain(values) for values in samples.expect], plain(samples.states)
            means = [values.mean(0) for values in expect]
            squares = [squared(v - mean).sum(0) for v, mean in zip(expect, means, strict=True)]
            summed = self._summed_plain_states(states) if self.averages_states else None
            kept = self.kept(runs, expect, states)._replace(wiener=self._wiener(draws))
        return Tally(len(draws), means, squares, summed, runs.steps, varied), kept

    def kept(self, runs: Runs, expect: list[Tensor], states: Tensor) -> Kept:
        process, kept = self.process, Kept(expect, states) if self.keeps_runs else Kept()
        kept = kept._replace(logs=None if runs.logs is None else tuple(runs.logs))
        if not isinstance(process, Diffusion):
            return kept._replace(jumps=runs.jumps if self.keeps_jumps else None)
        if process.signals is not None and runs.gains is not None:
            return kept._replace(log_likelihood=runs.gains.sum(-1))
        return kept._replace(signals=runs.signals if process.bin_count else None)

    def _wiener(self, draws: Draws) -> Tensor | None:
        """The noise in each bin. Drawing it again costs less than a step of the scheme."""
        process = self.process
        if not isinstance(process, Diffusion) or process.signals is not None:
            return None
        if not process.bin_count:
            return None
        firsts = process.bins.searchsorted(np.arange(process.bin_count))
        sums = np.add.reduceat(draws.increments(process.grid, process.monitored), firsts, axis=1)
        return tensor_on(sums, process.starts.device)
