"""A problem made ready for the kernels, and its forward solve."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import torch

from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.contract import Block, IntegrationFailure, Monitor, Settings
from torchquantum_open.engines.native import forward
from torchquantum_open.engines.native.forward import Outputs, Tape, advance, make_tape
from torchquantum_open.engines.native.generator import Generator, build_generator, real_channels
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.layout import Functionals, Layout, Subspace
from torchquantum_open.engines.native.pairs import Pairs, of_member
from torchquantum_open.engines.native.taylor import (
    MAX_ORDER,
    Control,
    Pieces,
    Workspace,
    make_workspace,
)
from torchquantum_open.engines.native.threads import run_members
from torchquantum_open.engines.system import Problem

# Errors are weighed at the start of a step, and an entry can shrink by this factor before its end.
_DECAY_IN_A_STEP = 1e3


def make_control(
    settings: Settings, scale: float, dtype: torch.dtype, cancelled: np.ndarray
) -> Control:
    """The step control for a vector whose largest entry is about `scale`."""
    ceiling = min(1e150 * scale, 1e-3 * torch.finfo(dtype).max)
    atol, rtol = max(settings.atol, 1e-30) * scale, settings.rtol / _DECAY_IN_A_STEP
    return Control(rtol, atol, settings.max_step, 1e-100 * scale, ceiling, cancelled)


class Run:
    """Every batch member's state and clock, and what they share. The arithmetic is float64."""

    def __init__(
        self, problem: Problem, wanted: Sequence[bool], settings: Settings, monitor: Monitor
    ) -> None:
        self.problem, self.settings, self.monitor = problem, settings, monitor
        self.batch_shape = problem.batch_shape
        self.members = list(product(*map(range, self.batch_shape)))
        system, (n, m) = problem.system, problem.state.shape[-2:]
        self.pairs = Pairs(system.terms, n, m, wanted[1:])

        start = host_array(problem.state).reshape(*problem.state.shape[:-2], n * m)
        occupied = np.asarray(start.any(axis=tuple(range(start.ndim - 1))) | wanted[0])
        self.subspace = Subspace(self.pairs, occupied, system.hermitian_block)
        start = start.take(self.subspace.members, axis=-1)
        self.layout = Layout(self.subspace, self.subspace.is_hermitian(start))
        self.states = np.empty((len(self.members), self.layout.size))
        self.states.reshape(*self.batch_shape, self.layout.size)[...] = self.layout.encode(start)
        self.cancelled = np.zeros(1, np.bool_)
        self.controls = [self.control(scale) for scale in np.abs(self.states).max(axis=1).tolist()]
        self.clocks = np.zeros((len(self.members), forward.CLOCK_SIZE))
        self.clocks[:, forward.TIME] = problem.times[0]

        if system.table is None:
            self.edges, self.table = problem.times[[0, -1]], np.zeros((1, 0, 1))
        else:
            self.edges = np.ascontiguousarray(system.table.edges)
            self.table = host_array(system.table.polynomials)
        self.polynomials, self.channels = real_channels(self.table)
        self._generators: dict[int, Generator] = {}
        self._idle_workspaces: list[Workspace] = []

    def control(self, scale: float) -> Control:
        return make_control(self.settings, scale or 1.0, self.problem.state.dtype, self.cancelled)

    def generator(self, index: int) -> Generator:
        key = index if self.pairs.batched else 0
        if key not in self._generators:
            self._generators[key] = build_generator(
                self.pairs, self.members[key], self.channels, self.layout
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

    def work_bound(self) -> float:
        """More vector operations than the solve takes; infinite if that is unknown or large."""
        if self.pairs.batched or self.subspace.plane > 1e5:
            return math.inf
        generator, duration = self.generator(0), self.edges[-1] - self.edges[0]
        rate, *norms = generator.norms.tolist()
        for channel, norm in enumerate(norms):
            rate += norm * np.abs(self.polynomials[..., channel, :]).sum(axis=-1).max()
        steps = (
            len(self.edges)
            + len(self.problem.times) / 8
            + duration * (rate / 3 + 1 / self.settings.max_step)
        )
        n, m = self.pairs.n, self.pairs.m
        one_product = len(generator.stencil.runs) + len(self.pairs.dense) * n * m * (n + m) / WIDTH
        return len(self.members) * MAX_ORDER * steps * (one_product + self.layout.size + 50)

    def report_progress(self) -> None:
        reached = self.clocks[:, forward.TIME].tolist()
        fraction = (sum(reached) / len(reached) - self.edges[0]) / (self.edges[-1] - self.edges[0])
        self.monitor.report(fraction)

    def solve(self, first: int, last: int, tapes: Sequence[Tape] = ()) -> Block:
        """Go on to times[last − 1]; report from times[first] as far as every member got."""
        problem, size, count = self.problem, self.layout.size, len(self.members)
        times, keep = problem.times[first:last].copy(), problem.keep[first:last]
        slots = np.where(keep, keep.cumsum() - 1, -1)
        readings = np.zeros((count, problem.functionals.shape[0], len(times)), np.complex128)
        kept = np.empty((count, np.count_nonzero(keep), size))
        shared = None if problem.functionals.batch_shape else self.functionals(0, self.layout)
        no_tape = make_tape(0, size)
        self.clocks[:, forward.OUTPUTS] = 0

        def worker(indices: Iterator[int]) -> None:
            series = np.empty((MAX_ORDER + 1, readings.shape[1]), np.complex128)
            for index in indices:
                generator, pieces = self.generator(index), self.pieces(index)
                functionals = shared or self.functionals(index, self.layout)
                outputs = Outputs(times, functionals, readings[index], slots, kept[index].ravel())
                try:
                    work = self._idle_workspaces.pop()
                except IndexError:
                    work = make_workspace(generator, pieces)
                advance(
                    generator,
                    pieces,
                    self.controls[index],
                    work,
                    series,
                    self.states[index],
                    self.clocks[index],
                    times[-1],
                    self.settings.max_steps,
                    outputs,
                    tapes[index] if tapes else no_tape,
                )
                self._idle_workspaces.append(work)

        run_members(worker, count, self.work_bound(), self.cancelled, self.report_progress)
        self.report_progress()
        if last == len(problem.times):
            self._idle_workspaces.clear()
        totals = self.clocks.sum(axis=0)
        self.monitor.steps = int(totals[forward.STEPS])
        self.monitor.evaluations = int(totals[forward.EVALUATIONS])

        reached = int(self.clocks[:, forward.OUTPUTS].min())
        states = self.layout.decode(kept[:, : np.count_nonzero(keep[:reached])])
        return Block(
            self.tensor(readings[..., :reached], (readings.shape[1], reached)),
            self.tensor(states, (states.shape[1], *problem.state.shape[-2:])),
        )

    def tensor(self, array: np.ndarray, shape: tuple[int, ...]) -> torch.Tensor:
        return torch.from_numpy(array.reshape(*self.batch_shape, *shape)).to(
            self.problem.state.dtype
        )


def raise_any_failure(clocks: np.ndarray) -> None:
    """Raise for the member that stopped first, if any did."""
    if not clocks[:, forward.STATUS].any():
        return
    clock = min((c for c in clocks if c[forward.STATUS]), key=lambda c: c[forward.TIME])
    time, status = float(clock[forward.TIME]), clock[forward.STATUS]
    if status == forward.OVERFLOW:
        raise IntegrationFailure.overflow(time)
    if status == forward.STIFF:
        raise IntegrationFailure.stiff(time, float(clock[forward.LAST_STEP]))
    if status == forward.DIVERGED:
        raise IntegrationFailure.diverged(time, float(clock[forward.LAST_STEP]))
    raise IntegrationFailure.out_of_steps(time)
