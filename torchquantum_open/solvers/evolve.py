"""From an equation to a result: the steps that all deterministic solvers share."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.matrix.entries import is_hermitian
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import is_tracked
from torchquantum_open.engines.contract import Block, IntegrationFailure, Monitor, Settings
from torchquantum_open.engines.dispatch import integrate, resolve
from torchquantum_open.engines.retiming import retime_outputs, retime_start
from torchquantum_open.engines.system import Problem
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.observables import Observables, StateForm
from torchquantum_open.solvers.progress import Progress
from torchquantum_open.solvers.result import Expectations, Result
from torchquantum_open.solvers.schedule import Times, saved_times


def evolve(equation: Equation, e_ops: Any, call: Call) -> Result:
    """Integrate `equation` over the call's tlist."""
    started, options = time.perf_counter(), call.options
    observables = Observables(e_ops, equation, call, from_states=is_tracked(call.tlist.tensor))
    saved = saved_times(call.tlist, options.saveat, options.store_states, bool(observables.keys))
    problem = _problem(equation, observables, saved, call)
    tracked = any(map(is_tracked, problem.tensors()))
    settings = resolve(options.settings, problem.state.device, tracked)
    saves_the_end = options.saveat is None and len(saved.values) > 0
    collector = _Collector(equation, problem, observables, call.tlist, saved, saves_the_end)
    monitor = Monitor()

    def result() -> Result:
        return collector.result(
            {
                "solver": call.solver,
                "engine": settings.engine,
                "method": settings.method,
                "steps": monitor.steps,
                "evaluations": monitor.evaluations,
                "run time": time.perf_counter() - started,
            }
        )

    try:
        with Progress(call.solver, options.progress_bar) as progress:
            monitor.report = progress.report
            for block in _blocks(problem, settings, monitor):
                collector.take(block)
    except IntegrationFailure as failure:
        if not collector.covered:
            collector.take(_first_block(problem))
        raise SolverError(failure.time, failure.cause, failure.remedy, result()) from None
    return result()


def _problem(equation: Equation, observables: Observables, saved: Times, call: Call) -> Problem:
    system, tlist = equation.system(call), call.tlist
    state = equation.state()
    require_room((len(saved.values), *call.batch_shape, *state.shape[-2:]), state)
    if observables.need_states or is_tracked(tlist.tensor):
        # These apply operators to the engine's states, so those need every batch axis.
        state = state.expand(*call.batch_shape, *state.shape[-2:])
    if is_tracked(tlist.tensor):
        state = retime_start(system, state, tlist.tensor[0])
    times = tlist.values
    if call.options.saveat is not None or np.count_nonzero(times[1:] == times[:-1]):
        times = np.union1d(times, saved.values)
    keep = np.full(len(times), observables.need_states)
    keep[times.searchsorted(saved.values)] = keep[-1] = True
    return Problem(system, state, times, observables.functionals, keep)


def _blocks(problem: Problem, settings: Settings, monitor: Monitor) -> Iterator[Block]:
    if len(problem.times) == 1:
        return iter([_first_block(problem)])
    return integrate(problem, settings, monitor)


def _first_block(problem: Problem) -> Block:
    """The report for the starting time, which needs no engine."""
    state = problem.state.expand(*problem.batch_shape, *problem.state.shape[-2:])
    readings = problem.functionals.apply(state.flatten(-2).unsqueeze(-1))
    return Block(readings, state.unsqueeze(-3)[..., : int(problem.keep[0]), :, :])


class _Collector:
    """Takes from each block what the result needs, so that the block can be freed."""

    def __init__(
        self,
        equation: Equation,
        problem: Problem,
        observables: Observables,
        tlist: Times,
        saved: Times,
        saves_the_end: bool,
    ) -> None:
        self.form, self.problem, self.observables = StateForm.of(equation), problem, observables
        self.tlist, self.saved, self.saves_the_end = tlist, saved, saves_the_end
        self.covered = self.measured = 0
        self.values: list[Tensor] = []
        self.states: list[Qobj] = []
        self.final_state: Qobj | None = None

    def take(self, block: Block) -> None:
        covering = slice(self.covered, self.covered + block.readings.shape[-1])
        times, self.covered = self.problem.times[covering], covering.stop
        if not len(times):
            return
        kept_times, device = times[self.problem.keep[covering]], block.states.device
        by_time = block.states.movedim(-3, 0)

        def states_at(wanted: Times) -> Tensor:
            places = tensor_on(kept_times.searchsorted(wanted.values), device)
            states = by_time.index_select(0, places)
            if is_tracked(wanted.tensor):
                return retime_outputs(self.problem.system, states, wanted.tensor)
            return states

        outputs = self.tlist.part(self.tlist.between(times[0], times[-1]))
        self.measured += len(outputs.values)
        if len(outputs.values) and self.observables.keys:
            readings = block.readings
            if not np.array_equal(times, outputs.values):
                readings = readings.index_select(
                    -1, tensor_on(times.searchsorted(outputs.values), device)
                )
            states = states_at(outputs) if self.observables.need_states else None
            values = self.observables.measure(readings, states, outputs)
            # Joined at once: small pieces left between the freed blocks would fragment the heap.
            joined = [torch.cat(pair, dim=-1) for pair in zip(self.values, values, strict=False)]
            self.values = joined or values
        saved = self.saved.part(self.saved.between(times[0], times[-1]))
        if len(saved.values):
            self.states += self.form.objects(states_at(saved))
        if self.covered < len(self.problem.times):
            return
        if self.saves_the_end:
            self.final_state = self.states[-1]
        else:
            end = self.tlist.part(slice(-1, None))
            (self.final_state,) = self.form.objects(states_at(end))

    def result(self, stats: dict[str, Any]) -> Result:
        state, block = self.problem.state, self.problem.system.hermitian_block
        hermitian = block is not None and is_hermitian(Dense(state.reshape(-1, block, block)))
        return Result(
            times=self.tlist.tensor[: self.measured].to(state.device),
            expect=Expectations(
                self.observables.finish(self.values, hermitian), self.observables.keys
            ),
            states=self.states,
            state_times=self.saved.tensor[: len(self.states)].to(state.device),
            final_state=self.final_state,
            stats=stats,
        )
