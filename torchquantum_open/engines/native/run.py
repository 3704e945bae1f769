"""A problem made ready for the kernels, and its forward solve."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import torch

from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.contract import Block, Monitor, Settings
from torchquantum_open.engines.native import costs
from torchquantum_open.engines.native.forward import NO_TAPE, Tape, advance
from torchquantum_open.engines.native.generator import Generator, build_generator, real_channels
from torchquantum_open.engines.native.groups import Common, Group, advance_group
from torchquantum_open.engines.native.layout import Functionals, Layout, Subspace
from torchquantum_open.engines.native.pairs import Pairs, mixing_of, of_member, of_members
from torchquantum_open.engines.native.reports import (
    CLOCK_SIZE,
    EVALUATIONS,
    OUTPUTS,
    STEPS,
    TIME,
    Outputs,
    slots_of,
)
from torchquantum_open.engines.native.solve import Solve
from torchquantum_open.engines.native.threads import run_members
from torchquantum_open.engines.native.workspace import (
    Control,
    Pieces,
    Workspace,
    make_workspace,
    workspace_bytes,
)
from torchquantum_open.engines.room import require_bytes
from torchquantum_open.engines.system import Problem

# Errors are weighed at the start of a step, and an entry can shrink by this factor before its end.
_DECAY_IN_A_STEP = 1e3
# Batches of at least this many go in groups of about as many, which hold at most so many values.
_GROUP, _GROUP_VALUES = 32, 1 << 18
# About what Python's objects for a batch member take, and the indices for an entry of the state.
_MEMBER_BYTES, _INDEX_BYTES = 400, 16
_NO_CHANNELS = np.zeros((1, 0, 1))


def make_control(settings: Settings, scale: float, dtype: torch.dtype) -> Control:
    """The step control for a vector whose largest entry is about `scale`."""
    ceiling = min(1e150 * scale, 1e-3 * torch.finfo(dtype).max)
    atol, rtol = max(settings.atol, 1e-30) * scale, settings.rtol / _DECAY_IN_A_STEP
    return Control(rtol, atol, settings.max_step, 1e-100 * scale, ceiling)


class Run:
    """Every batch member's state and clock, and what they share. The arithmetic is float64.

    Attributes:
        bytes: about the memory that it takes, apart from its generators.
    """

    def __init__(
        self, problem: Problem, wanted: Sequence[bool], settings: Settings, monitor: Monitor
    ) -> None:
        self.problem, self.settings, self.monitor = problem, settings, monitor
        self.batch_shape = problem.batch_shape
        system, (n, m) = problem.system, problem.state.shape[-2:]
        count = math.prod(self.batch_shape)
        # Each member's final state, and the indices that number the entries.
        reported = count * (_MEMBER_BYTES + 16 * n * m) + _INDEX_BYTES * n * m
        require_bytes(reported, "to lay out its states")
        self.pairs = Pairs(system.terms, n, m, wanted[1:])

        start = host_array(problem.state).reshape(*problem.state.shape[:-2], n * m)
        occupied = np.asarray(start.any(axis=tuple(range(start.ndim - 1))) | wanted[0])
        self.subspace = Subspace(self.pairs, occupied, system.hermitian_block)
        # Finding whether one plane will do takes time and a few copies of the start.
        copied = 4 * start.nbytes // (n * m) * len(self.subspace.members)
        least = max(workspace_bytes(self.subspace.plane, _NO_CHANNELS), copied)
        require_bytes(reported + least, "for its states and work vectors")
        start = start.take(self.subspace.members, axis=-1)
        self.layout = Layout(self.subspace, self.subspace.is_hermitian(start))

        if system.table is None:
            self.edges, self.table = problem.times[[0, -1]], _NO_CHANNELS
        else:
            self.edges = np.ascontiguousarray(system.table.edges)
            self.table = host_array(system.table.polynomials)
        self.polynomials, self.channels = real_channels(self.table)

        self.threads_at_work = min(count, torch.get_num_threads())
        self.bytes = reported + 16 * count * self.layout.size
        self.bytes += self.threads_at_work * workspace_bytes(self.layout.size, self.polynomials)
        require_bytes(self.bytes, "for its states and work vectors")

        self.members = list(product(*map(range, self.batch_shape)))
        self.states = np.empty((count, self.layout.size))
        self.states.reshape(*self.batch_shape, self.layout.size)[...] = self.layout.encode(start)
        self.cancelled = np.zeros(1, np.bool_)
        self.controls = [self.control(scale) for scale in np.abs(self.states).max(axis=1).tolist()]
        self.clocks = np.zeros((count, CLOCK_SIZE))
        self.clocks[:, TIME] = problem.times[0]
        self._alike = not self.pairs.batched and self.polynomials.ndim == 3
        self._generators: dict[int, Generator] = {}
        self._workloads: dict[int, costs.Workload] = {}
        self._choices: dict[int, costs.Choice] = {}
        self._idle_workspaces: list[Workspace] = []

    def control(self, scale: float) -> Control:
        return make_control(self.settings, scale or 1.0, self.problem.state.dtype)

    def generator(self, index: int) -> Generator:
        key = index if self.pairs.batched else 0
        if key not in self._generators:
            copies = len(self.members) if self.pairs.batched else 1
            self._generators[key] = build_generator(
                self.pairs, self.members[key], self.channels, self.layout, copies=copies
            )
        return self._generators[key]

    def pieces(self, index: int) -> Pieces:
        return Pieces(
            self.edges, np.ascontiguousarray(of_member(self.polynomials, self.members[index], 3))
        )

    def functionals(self, index: int, layout: Layout) -> Functionals:
        matrix = self.problem.functionals
        values = of_member(host_array(matrix.values), self.members[index], 1)
        return layout.functionals(matrix.pattern.rows, matrix.pattern.cols, values)

    def workload(self, index: int) -> costs.Workload:
        key = 0 if self._alike else index
        if key not in self._workloads:
            counts = len(self.problem.times), int(np.count_nonzero(self.problem.keep))
            self._workloads[key] = costs.Workload(
                self.generator(key), self.pieces(key), self.settings, *counts
            )
        return self._workloads[key]

    def seconds(self) -> float:
        """More than the solve takes; infinite if that is unknown or large."""
        if not self._alike or self.subspace.plane > 1e5:
            return math.inf
        load = self.workload(0)
        return len(self.members) * load.taylor(load.radians)

    def threads(self, index: int, seconds: float) -> int:
        """For work of `seconds` on one member."""
        return self.workload(index).threads(seconds, torch.get_num_threads() // len(self.members))

    def report_progress(self) -> None:
        reached = self.clocks[:, TIME].tolist()
        fraction = (sum(reached) / len(reached) - self.edges[0]) / (self.edges[-1] - self.edges[0])
        self.monitor.report(fraction)

    def solve(self, first: int, last: int, tapes: Sequence[Tape] = ()) -> Block:
        """Go on to times[last − 1]; report from times[first] as far as every member got."""
        problem, size, count = self.problem, self.layout.size, len(self.members)
        times, keep = problem.times[first:last].copy(), problem.keep[first:last]
        slots = slots_of(keep)
        entries = problem.functionals.shape[0] * len(times)
        require_bytes(self.bytes + 16 * count * entries, "for its expectation values")
        readings = np.zeros((count, problem.functionals.shape[0], len(times)), np.complex128)
        kept = np.empty((count, np.count_nonzero(keep), size))
        shared = None if problem.functionals.batch_shape else self.functionals(0, self.layout)
        self.clocks[:, OUTPUTS] = 0

        seconds, left, choice = self.seconds(), np.arange(count), None
        # A choice that all share is made here, as it may show that the solve needs no threads.
        if shared and seconds < math.inf:
            solve = self._begin(0)
            choice = self._choose(0, solve, shared, bool(tapes), times[-1])
            seconds = count * choice.seconds
            self._idle_workspaces.append(solve.work)
        if shared and count >= _GROUP and not tapes and not (choice and choice.advance):
            left = self._advance_groups(Outputs(times, shared, readings, slots, kept))

        def worker(places: Iterator[int]) -> None:
            for index in map(left.item, places):
                functionals = shared or self.functionals(index, self.layout)
                outputs = Outputs(times, functionals, readings[index], slots, kept[index].ravel())
                self._advance(index, outputs, tapes[index] if tapes else NO_TAPE)

        if len(left):
            run_members(worker, len(left), seconds, self.cancelled, self.report_progress)
        self.report_progress()
        if last == len(problem.times):
            self._idle_workspaces.clear()
        totals = self.clocks.sum(axis=0)
        self.monitor.steps = int(totals[STEPS])
        self.monitor.evaluations = int(totals[EVALUATIONS])

        reached = int(self.clocks[:, OUTPUTS].min())
        states = self.layout.decode(kept[:, : np.count_nonzero(keep[:reached])])
        return Block(
            self.tensor(readings[..., :reached], (readings.shape[1], reached)),
            self.tensor(states, (states.shape[1], *problem.state.shape[-2:])),
        )

    def _advance_groups(self, outputs: Outputs) -> np.ndarray:
        """Carry the brief members to the last of the batch's `outputs`, and return the others."""
        pairs, space, load, solve = self.pairs, self.subspace, self.workload(0), self._begin(0)
        count, radians = len(self.members), costs.radians_in_a_group(solve, load)
        self._idle_workspaces.append(solve.work)
        in_taylor_steps = self.settings.method in ("auto", "taylor")
        only_runs = not pairs.dense and not len(load.generator.loose.weights)
        if not only_runs or not in_taylor_steps or not load.radians < 10 * radians:
            return np.arange(count)
        common = Common(
            load.generator,
            pairs.rows,
            mixing_of(self.channels, pairs.sparse),
            space.members,
            space.positions,
            self.edges,
            outputs.times,
            outputs.functionals,
            outputs.slots,
            self.settings.max_steps,
            radians,
        )
        members, taken = np.array(self.members), np.zeros(count, np.bool_)
        kept = outputs.states.reshape(count, -1)
        arrays = np.array(self.controls), self.states, self.clocks, outputs.readings, kept, taken
        size = max(1, min(_GROUP, _GROUP_VALUES // (1 + len(pairs.rows.entries))))

        def worker(numbers: Iterator[int]) -> None:
            work = make_workspace(load.generator, load.pieces, self.cancelled)
            for part in (slice(size * number, size * (number + 1)) for number in numbers):
                values = pairs.stacked_values(members[part if pairs.batched else slice(0)])
                polynomials = of_members(self.polynomials, members[part], 3)
                group = Group(values, polynomials, *(array[part] for array in arrays))
                advance_group(common, group, work, NO_TAPE)

        seconds = count * load.taylor(radians)
        run_members(worker, -(-count // size), seconds, self.cancelled, self.report_progress)
        if taken.any():
            self.monitor.methods.add("taylor")
        return np.flatnonzero(~taken)

    def _begin(self, index: int) -> Solve:
        load = self.workload(index)
        try:
            work = self._idle_workspaces.pop()
        except IndexError:
            work = make_workspace(load.generator, load.pieces, self.cancelled)
        state, clock = self.states[index], self.clocks[index]
        return Solve(load.generator, load.pieces, self.controls[index], work, state, clock)

    def _choose(
        self, index: int, solve: Solve, functionals: Functionals, recorded: bool, stop: float
    ) -> costs.Choice:
        key = 0 if self._alike else index
        choice = self._choices.get(key) or costs.choose(
            solve, self.workload(index), len(self.subspace.members), len(functionals.rows), recorded
        )
        # A choice can hold large matrices, so it is kept only for those who will come back to it.
        if not key or stop < self.edges[-1]:
            self._choices[key] = choice
        return choice

    def _advance(self, index: int, outputs: Outputs, tape: Tape) -> None:
        """Carry one member to the last of `outputs`."""
        load, solve = self.workload(index), self._begin(index)
        stop, max_steps = float(outputs.times[-1]), self.settings.max_steps
        choice = self._choose(index, solve, outputs.functionals, tape is not NO_TAPE, stop)
        solve.seconds = choice.seconds * (stop - solve.clock[TIME]) / load.duration
        solve.threads = self.threads(index, solve.seconds)

        def take_taylor_steps(*_: object) -> None:
            advance(solve, stop, max_steps, outputs, tape)
            self.monitor.methods.add("taylor")

        if choice.advance:
            choice.advance(solve, max_steps=max_steps, outputs=outputs)
            self.monitor.methods.add(choice.method)
        if solve.clock[TIME] < stop and not self.cancelled[0]:
            if choice.advance:
                # What it left may not be finite, and the rest may be long enough to need Ctrl-C.
                solve.work = make_workspace(solve.generator, solve.pieces, self.cancelled)
                seconds = load.taylor(load.radians)
                run_members(take_taylor_steps, 1, seconds, self.cancelled, lambda: None)
            else:
                take_taylor_steps()
        self._idle_workspaces.append(solve.work)

    def tensor(self, array: np.ndarray, shape: tuple[int, ...]) -> torch.Tensor:
        return torch.from_numpy(array.reshape(*self.batch_shape, *shape)).to(
            self.problem.state.dtype
        )
