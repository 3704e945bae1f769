"""Feeds the trajectory kernels, one batch member at a time, and gathers what they write."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.matrix import identity
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.functionals import trace_rows
from torchquantum_open.engines.native.dials import make_dials, make_signs
from torchquantum_open.engines.native.pairs import of_member
from torchquantum_open.engines.native.reports import (
    CLOCK_SIZE,
    STATUS,
    TIME,
    raise_any_failure,
    slots_of,
)
from torchquantum_open.engines.native.run import make_control
from torchquantum_open.engines.native.threads import run_members
from torchquantum_open.engines.native.trajectories.diffusion import Signals, run_diffusion
from torchquantum_open.engines.native.trajectories.jumps import Log, run_jumps
from torchquantum_open.engines.native.trajectories.model import Model, Models
from torchquantum_open.engines.native.trajectories.passage import Reports, Voyage, Watch
from torchquantum_open.engines.native.workspace import Workspace, make_workspace
from torchquantum_open.engines.process import FILTER_ATOL, Diffusion, JumpLog, Process, Runs
from torchquantum_open.engines.watch import Bearings, Gauge

Report = Callable[[float], None] | None
# Takes a member's index, its voyage and its starts, and runs its trajectories.
Sail = Callable[[int, Voyage, np.ndarray], None]


class _Simulator:
    """What both kinds share. Several threads may run trajectories at once."""

    def __init__(self, process: Process, settings: Settings) -> None:
        self.process, self.settings = process, settings
        self.batch_shape = process.batch_shape
        self.members = list(product(*map(range, self.batch_shape)))
        self.models = Models(process)
        self.cancelled = np.zeros(1, np.bool_)
        # The largest entry of a state of weight 1 can be this small.
        scale = len(self.models.layout.subspace.members) ** -0.5
        self.control = make_control(settings, scale, process.starts.dtype)
        self.slots = slots_of(process.keep)
        self._idle_workspaces: list[Workspace] = []
        self._first_model = self.models.of(self.members[0])

    def cancel(self) -> None:
        self.cancelled[0] = True

    def sail_all(self, draws: Draws, report: Report, sail: Sail) -> tuple[Tensor, Tensor]:
        """The readings and the states of all members."""
        process, layout = self.process, self.models.layout
        shape, times = (len(self.members), len(draws)), process.times
        starts = host_array(process.drawn_starts(draws)).reshape(*shape[::-1], -1)
        starts = layout.encode(starts.take(layout.subspace.members, axis=-1).swapaxes(0, 1))
        readings = np.zeros((*shape, len(process.observables), len(times)), np.complex128)
        kept = np.count_nonzero(process.keep)
        states = np.zeros((*shape, kept * layout.size))
        clocks = np.zeros((len(self.members), CLOCK_SIZE))
        clocks[:, TIME] = times[0]

        def worker(indices: Iterator[int]) -> None:
            for index in indices:
                model = self.models.of(self.members[index]) if index else self._first_model
                work, limit = self._workspace(model), self.settings.max_steps
                factors = np.ones(1 + model.channels.pieces.polynomials.shape[1])
                reports = Reports(times, self.slots, readings[index], states[index])
                clock, phase = clocks[index], np.zeros(1)
                voyage = Voyage(model, self.control, limit, work, factors, reports, clock, phase)
                sail(index, voyage, starts[index])
                if not clocks[index, STATUS]:  # or it may hold NaN
                    self._idle_workspaces.append(work)

        if report is None:
            worker(iter(range(len(self.members))))
        else:

            def poll() -> None:
                elapsed = clocks[:, TIME].mean() - times[0]
                report(elapsed and elapsed / (times[-1] - times[0]))

            run_members(worker, len(self.members), math.inf, self.cancelled, poll)
        raise_any_failure(clocks)
        decoded = layout.decode(states.reshape(*shape, kept, layout.size))
        decoded = decoded.reshape(*shape, kept, *process.starts.shape[-2:])
        dtype = process.starts.dtype
        return self.tensor(readings).to(dtype), self.tensor(decoded).to(dtype)

    def by_trajectory(self, array: np.ndarray) -> np.ndarray:
        """From the axes (member, trajectory, ...) to (trajectory, *batch, ...)."""
        return array.swapaxes(0, 1).reshape(array.shape[1], *self.batch_shape, *array.shape[2:])

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(self.by_trajectory(array))

    def _workspace(self, model: Model) -> Workspace:
        try:
            return self._idle_workspaces.pop()
        except IndexError:
            work = make_workspace(model.drift.generator, model.drift.pieces, self.cancelled)
        if len(model.forms.dense.sides):
            return work._replace(matrices=np.empty((3, *self.process.starts.shape[-2:]), complex))
        return work


class JumpSimulator(_Simulator):
    # The jumps that each trajectory has room for. It grows until they all fit.
    _room = 255

    def run(self, draws: Draws, report: Report = None) -> Runs:
        return self._run(draws, report, lambda index: None)

    def crossings(self, draws: Draws, gauges: Sequence[Gauge], bearings: Bearings) -> np.ndarray:
        """Along one trajectory, the time at which each condition first crosses in each member."""
        process, found = self.process, np.empty((len(self.members), len(gauges)))
        starts, size = process.starts, process.system.hermitian_block
        unit = identity(size or starts.shape[-2], starts.dtype, starts.device)
        weight = Gauge(trace_rows([unit], starts) if size else unit, not size, np.zeros(()), False)

        def watch(index: int) -> Watch:
            member = self.members[index]
            dials = make_dials([*gauges, weight], member, self.models.layout)
            return Watch(dials, make_signs(gauges, bearings, member, found[index]))

        self._run(draws, None, watch)
        return found.T.reshape(len(gauges), *self.batch_shape)

    def _run(self, draws: Draws, report: Report, watch: Callable[[int], Watch | None]) -> Runs:
        uniform = draws.uniform(2 * self._room + 1)
        logs: dict[int, Log] = {}
        steps = np.zeros(len(self.members), np.int64)

        def sail(index: int, voyage: Voyage, starts: np.ndarray) -> None:
            nonlocal uniform
            while True:
                numbers = uniform
                shape = (len(draws), numbers.shape[1] // 2)
                counts, rates = np.zeros(len(draws), np.int64), np.empty(len(self.process.channels))
                log = Log(counts, np.empty(shape), np.empty(shape, np.int32), rates)
                steps[index] = run_jumps(voyage, starts, numbers, log, watch(index))
                if steps[index] >= 0:
                    break
                self._room = max(self._room, 4 * shape[1])
                uniform = draws.uniform(2 * self._room + 1)
                voyage.reports.readings[:] = 0
            filled = np.arange(shape[1]) < counts[:, None]
            logs[index] = Log(counts, log.times[filled], log.channels[filled], rates)

        readings, states = self.sail_all(draws, report, sail)
        jumps = self._merged([logs[index] for index in sorted(logs)])
        return Runs(readings, states, jumps=jumps, steps=int(steps.sum()))

    def _merged(self, logs: list[Log]) -> JumpLog:
        counts = np.array([log.counts for log in logs])
        trajectories = np.indices(counts.shape)[1].ravel().repeat(counts.ravel())
        order = trajectories.argsort(kind="stable")
        return JumpLog(
            self.by_trajectory(counts),
            np.concatenate([log.times for log in logs])[order],
            np.concatenate([log.channels for log in logs])[order],
        )


class DiffusionSimulator(_Simulator):
    process: Diffusion

    def __init__(self, process: Diffusion, settings: Settings) -> None:
        super().__init__(process, settings)
        if process.signals is not None:
            rtol = max(self.control.atol, 1e-16)
            self.control = self.control._replace(rtol=rtol, atol=FILTER_ATOL)

    def run(self, draws: Draws, report: Report = None) -> Runs:
        process, shape = self.process, (len(self.members), len(draws))
        sums = np.zeros((*shape, process.bin_count, process.monitored))
        gains = np.zeros((*shape, process.bin_count))
        given = process.signals is not None
        if process.signals is None:
            increments = draws.increments(process.grid, process.monitored)
        else:
            increments = host_array(process.signals)

        def sail(index: int, voyage: Voyage, starts: np.ndarray) -> None:
            own = of_member(increments, self.members[index], 2) if given else increments
            own = np.require(np.broadcast_to(own, (len(draws), *own.shape[-2:])), float, ["C", "W"])
            signals = Signals(process.grid, own, given, process.bins, sums[index], gains[index])
            run_diffusion(voyage, starts, signals)

        readings, states = self.sail_all(draws, report, sail)
        steps = math.prod(shape) * (len(process.grid) - 1)
        return Runs(
            readings, states, signals=self.tensor(sums), gains=self.tensor(gains), steps=steps
        )
