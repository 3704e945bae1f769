"""From an equation to a result: the steps that all deterministic solvers share."""

import time
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from torch import Tensor

from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import is_tracked, is_varied, outside_transforms
from torchquantum_open.engines.contract import (
    Block,
    IntegrationFailure,
    Monitor,
    Settings,
)
from torchquantum_open.engines.dispatch import crossings, integrate, resolve
from torchquantum_open.engines.retiming import retime_outputs, retime_start
from torchquantum_open.engines.system import Problem
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.events.lookout import Lookout
from torchquantum_open.solvers.events.loop import Loop
from torchquantum_open.solvers.events.sampling import Spacings, Windows, sampled_crossings
from torchquantum_open.solvers.events.trigger import Trigger, read_events
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.observables import joined_values
from torchquantum_open.solvers.progress import Progress
from torchquantum_open.solvers.result import Expectations, Result, Work
from torchquantum_open.solvers.room import (
    failing_at,
    require_room_for_states,
    require_room_for_values,
)
from torchquantum_open.solvers.schedule import Times, saved_times
from torchquantum_open.solvers.segment import LinearStage, Segment


def evolve(equation: Equation, e_ops: Any, call: Call) -> Result:
    """Integrate `equation` over the call's tlist, with the call's events."""
    started = time.perf_counter()
    return evolve_from(
        LinearStage.of(equation, e_ops, call, read_events(equation, call)), call, started
    )


def evolve_from(stage: LinearStage, call: Call, started: float) -> Result:
    """Go through `stage`, and through those to which its triggers lead.

    All stages have the same keys in `e_ops`. `started` is when the call began, by `perf_counter`.
    """
    tlist = call.tlist
    if stage.triggers and is_varied(tlist.tensor):
        raise ValueError(
            f"{call.solver} has no derivative to tlist here, where it runs in segments; detach it"
        )
    with Progress(call.solver, call.options.progress_bar) as progress:
        course = _Course(stage, call, progress)
        start, stop = tlist.values.item(0), tlist.values.item(-1)
        loop = Loop(course, stage, start, stop, call.options.settings)
        if is_tracked(tlist.tensor):
            loop.y = retime_start(stage.system, loop.y, tlist.tensor[0])
        try:
            loop.run()
        except IntegrationFailure as failure:
            so_far = course.result(loop, started, finished=False)
            raise SolverError(failure.time, failure.cause, failure.remedy, so_far) from None
    return course.result(loop, started, finished=True)


def kept_times(stage: LinearStage, y: Tensor, call: Call) -> Times:
    """When the states of the result are from, if there is room for all that it will hold."""
    options, count, batch = call.options, len(stage.observables.keys), y.shape[:-2]
    saved = saved_times(call.tlist, options.saveat, options.store_states, count > 0)
    require_room_for_states(len(saved.values), (*batch, *stage.kept_shape), y)
    require_room_for_values((count, *batch, len(call.tlist.values)), y)
    return saved


class _Course:
    """Integrates the segments between events, and gathers what they report."""

    def __init__(self, stage: LinearStage, call: Call, progress: Progress) -> None:
        options, self._call, self._progress = call.options, call, progress
        self._keys = stage.observables.keys
        y = stage.start()
        self._saved = kept_times(stage, y, call)
        timed = [call.tlist.tensor] if is_tracked(call.tlist.tensor) else []
        self._settings = self._resolved([y, *stage.system.tensors(), *timed])
        self._spacings, self._windows = Spacings(call.span, options.settings.max_step), Windows()
        self._expect: list[list[Tensor]] = []
        self._states: list[Qobj] = []
        self._measured, self._work = 0, Work()

    def spacing(self, stage: LinearStage, time: float) -> float:
        return self._spacings.of(stage.system).at(time)

    def refuse_derivative(self, trigger: Trigger) -> None:
        """Every event's time has one."""

    def scout(
        self, stage: LinearStage, y: Tensor, start: float, horizon: float, lookout: Lookout
    ) -> tuple[float, np.ndarray]:
        settings = self._settings

        def problem(times: np.ndarray) -> Problem:
            whole = stage.problem(y, np.append(start, times), np.ones(1 + len(times), bool))
            return whole.plain()

        def probe(times: np.ndarray) -> Tensor:
            plain_problem = problem(times)
            with outside_transforms():
                blocks = integrate(plain_problem, settings, Monitor())
                return Block.joined(blocks).states.movedim(-3, 0)[1:]

        if gauges := lookout.gauges(settings.engine):
            return horizon, crossings(
                problem(np.array([horizon])), gauges, lookout.bearings(), settings
            )
        times = self._spacings.of(stage.system).after(start, self._windows.size(y), horizon)
        found = sampled_crossings(probe, start, times, lookout)
        self._windows.adapt(found)
        return float(times[-1]), found

    def cross(self, stage: LinearStage, y: Tensor, start: float, end: float, last: bool) -> Tensor:
        outputs, saved = (
            times.during(start, end, last) for times in (self._call.tlist, self._saved)
        )
        segment = Segment(stage, y, (start, end), outputs, saved)
        # The graph keeps the monitor, so that must not lead back to the results.
        span, report = self._call.span, self._progress.report
        first, duration = span[0], span[-1] - span[0]
        monitor = Monitor(lambda done: report((start - first + done * (end - start)) / duration))
        # An action may bring a derivative that the start did not have.
        if self._settings.gradient == "backprop" and self._settings.engine == "native":
            self._settings = self._resolved(segment.problem.tensors())
        try:
            # Later segments may be larger than the first, and by then there are results to keep.
            with failing_at(start) if start > first else nullcontext():
                segment.solve(self._settings, monitor)
        finally:
            self._expect += filter(None, [segment.expect()])
            self._states += segment.states
            self._measured += segment.measured
            self._work = self._work.after(monitor)
        return segment.last_state

    def result(self, loop: Loop, started: float, finished: bool) -> Result:
        call, device = self._call, loop.y.device
        states, state_times = self._states, self._saved.part(slice(len(self._states))).tensor
        final_state = self._final_state(loop) if finished else None
        keeps_the_end = call.options.saveat is None and call.options.store_states is None
        if loop.stopped_at is not None and final_state is not None and keeps_the_end and self._keys:
            states, state_times = [final_state], loop.stopped_at.reshape(-1)[:1]
        expect = [joined_values(parts) for parts in zip(*self._expect, strict=True)]
        expect = expect or [loop.y.real.new_zeros((*loop.y.shape[:-2], 0)) for _ in self._keys]
        return Result(
            times=call.tlist.part(slice(self._measured)).tensor.to(device),
            expect=Expectations(expect, self._keys),
            states=states,
            state_times=state_times.to(device),
            final_state=final_state,
            events=loop.firings,
            stats=self._work.stats(call.solver, self._settings, started),
        )

    def _final_state(self, loop: Loop) -> Qobj:
        if loop.stopped_at is None and self._call.options.saveat is None and self._states:
            return self._states[-1]
        stage, end = loop.stage, self._call.tlist.tensor[-1:]
        assert isinstance(stage, LinearStage)
        y = loop.y.unsqueeze(0)
        return stage.kept(retime_outputs(stage.system, y, end) if is_tracked(end) else y)[0]

    def _resolved(self, tensors: Sequence[Tensor]) -> Settings:
        tracked = any(map(is_tracked, tensors))
        return resolve(self._call.options.settings, tensors[0].device, tracked)
