"""From an unravelling to a result: the steps that all trajectory solvers share."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np
import torch

from torchquantum_open.core.errors import SolverError, warn
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import is_varied
from torchquantum_open.engines.contract import IntegrationFailure
from torchquantum_open.engines.dispatch import resolve
from torchquantum_open.engines.process import Jumps, Process
from torchquantum_open.engines.system import factors_of
from torchquantum_open.solvers.ensemble.cluster import on_cluster
from torchquantum_open.solvers.ensemble.derivative import with_derivatives
from torchquantum_open.solvers.ensemble.job import Job, Reading
from torchquantum_open.solvers.ensemble.options import read_ensemble_options, read_flag
from torchquantum_open.solvers.ensemble.result import Interrupted, Outline, TrajectoryResult
from torchquantum_open.solvers.ensemble.staged import Staging
from torchquantum_open.solvers.ensemble.tally import Kept, Tally
from torchquantum_open.solvers.ensemble.unravelling import Unravelling
from torchquantum_open.solvers.ensemble.workers import Chunk, Outcomes, in_turn, on_threads
from torchquantum_open.solvers.events.trigger import read_events
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.observables import FunctionMeasure, StateForm, read_e_ops
from torchquantum_open.solvers.progress import Progress
from torchquantum_open.solvers.room import require_room_for_values
from torchquantum_open.solvers.schedule import saved_times

# Kets longer than this are averaged into density matrices only on request.
_LARGEST_UNASKED_AVERAGE = 1024
# Fewer trajectories say too little about their own spread to stop on.
_FEWEST_FOR_A_TARGET = 100
# With a target or a timeout, a chunk is no larger than this, so that the run can stop in time.
_CHUNK_BETWEEN_CHECKS = 128


class Ensemble:
    """One call of a trajectory solver.

    Attributes:
        fields: those of a `Process`; the solver makes one of its kind, and passes it to `run`.
        staging: the user's events, if any; a solver may put its own in their place.
        result_type: a solver may put a subclass here, which reads the trajectories' notes.
    """

    result_type: type[TrajectoryResult] = TrajectoryResult

    def __init__(
        self, unravelling: Unravelling, e_ops: Any, call: Call, kind: str, ntraj: int | None = None
    ) -> None:
        """`ntraj` overrides the keyword."""
        self._started, self._call = time.perf_counter(), call
        options, equation = call.options, unravelling.equation
        for name, times in (("tlist", call.tlist.tensor), ("saveat", options.saveat)):
            if isinstance(times, torch.Tensor) and is_varied(times):
                raise ValueError(
                    f"{call.solver} has no derivative to {name}; detach it, and scale the "
                    "operators by the duration instead"
                )
        self._form, named = StateForm.of(equation), read_e_ops(e_ops, equation, call)
        self._keys = tuple(named)
        triggers = read_events(equation, call)
        self.staging = Staging(self._form, triggers) if triggers else None
        given = options.given if ntraj is None else {**options.given, "ntraj": ntraj}
        self.options = read_ensemble_options(given, len(named))
        self._saved = saved_times(call.tlist, options.saveat, options.store_states, bool(named))
        self._state_times = self._saved.values
        if not len(self._state_times) or self._state_times[-1] < call.tlist.values[-1]:
            self._state_times = np.append(self._state_times, call.tlist.values[-1])

        asked = not named or "saveat" in given
        asked |= any(given.get(name) for name in ("store_states", "store_final_state"))
        is_small = not self._form.is_ket or equation.start.shape[0] <= _LARGEST_UNASKED_AVERAGE
        self._averages = is_small or (asked and not self.options.keep_runs)
        # Once now, as building the terms is slow, and again when the whole batch is known.
        self._require_room(
            equation.start._matrix.values, call.batch_shape, self._averages and not is_small
        )

        system, channels = unravelling.terms(call)
        dtype = factors_of(system.terms)[0].dtype
        operators: list[Qobj] = []
        self._sources: list[Reading | FunctionMeasure] = []
        for e_op in named.values():
            if isinstance(e_op, Qobj):
                self._sources.append(Reading(len(operators), e_op.isherm))
                operators.append(e_op)
            else:
                self._sources.append(e_op)
        listed = [trigger.times.values for trigger in triggers if trigger.times is not None]
        times = np.unique(np.concatenate([call.tlist.values, self._state_times, *listed]))
        self.fields: dict[str, Any] = {
            "system": system,
            "channels": channels,
            "starts": _with_batch(unravelling.starts(dtype), call.batch_shape if triggers else ()),
            "times": times,
            "keep": np.isin(times, self._state_times) | (len(operators) < len(named)),
            "observables": tuple(
                o._matrix.with_values(o._matrix.values.to(dtype)) for o in operators
            ),
        }
        tracked = any(map(is_varied, Jumps(**self.fields).tensors()))
        self.settings = resolve(options.settings, equation.start.device, tracked, kind)

    def run(
        self,
        process: Process,
        channels: tuple[int, ...],
        current_scale: float = 1.0,
        wiener: np.ndarray | None = None,
        stats: dict[str, Any] | None = None,
    ) -> TrajectoryResult:
        """`channels` and `current_scale` are as in `Outline`."""
        call, options, job = self._call, self.options, self._job(process, wiener)
        outline = Outline(
            call.solver,
            tuple(call.tlist.values.tolist()),
            tuple(self._saved.values.tolist()),
            self._keys,
            self._form,
            process.batch_shape,
            channels,
            current_scale,
            isinstance(process, Jumps),
            process.starts.device,
        )
        finished = _Finished()

        def result(end_condition: str) -> Any:
            if finished.tally is None:
                return None
            tally, seeds = finished.tally, options.seeds[: finished.count]
            tally, kept = with_derivatives(job, tally, finished.kept(), seeds)
            found = {
                "solver": call.solver,
                "engine": self.settings.engine,
                "method": self.settings.method,
                "steps": tally.steps,
                **(stats or {}),
                "end_condition": end_condition,
                "run time": time.perf_counter() - self._started,
            }
            return self.result_type._of(outline, tally, kept, (seeds,), found)

        try:
            end_condition = self._collect(job.plain(), finished)
        except IntegrationFailure as failure:
            raise SolverError(
                failure.time, failure.cause, failure.remedy, result("failed")
            ) from None
        except BrokenExecutor as error:
            cause = f"the executor broke after {finished.count} trajectories ({error})"
            remedy = "Start a new one; if its workers ran out of memory, use fewer"
            raise SolverError(process.times[0], cause, remedy, result("failed")) from error
        except KeyboardInterrupt:
            if finished.tally is None:
                raise
            raise Interrupted(result("interrupted")) from None
        return result(end_condition)

    def _job(self, process: Process, wiener: np.ndarray | None) -> Job:
        given, keep_runs = self._call.options.given, self.options.keep_runs
        averages = self._averages and (self.staging is None or self.staging.shares_basis)
        self._require_room(process.starts, process.batch_shape, averages)
        return Job(
            process=process,
            settings=self.settings,
            sources=self._sources,
            tlist=self._call.tlist.values,
            state_times=self._state_times,
            averages_states=averages,
            keeps_runs=keep_runs,
            keeps_jumps=read_flag(given, "store_jumps", True),
            recording=torch.is_grad_enabled(),
            wiener=wiener,
            staging=self.staging,
        )

    def _require_room(self, like: torch.Tensor, batch: tuple[int, ...], averages: bool) -> None:
        (n, m), ntraj = self._form.dims.shape, len(self.options.seeds)
        states = (*batch, len(self._state_times), n)
        values = (len(self._keys), *batch, len(self._call.tlist.values))
        require_room_for_values(values, like)
        if averages:
            remedy = "give e_ops and ask for no states, or keep fewer with saveat"
            require_room((*states, n), like, 3, what="the mean density matrices", remedy=remedy)
        if self.options.keep_runs:
            remedy = "lower ntraj, use fewer times, or drop keep_runs_results"
            require_room((ntraj, *states, m), like, 2, what="the runs' states", remedy=remedy)
            require_room((ntraj, *values), like, what="the runs' values", remedy=remedy)

    def _collect(self, job: Job, finished: "_Finished") -> str:
        """Run chunks into `finished`, and say why that ended."""
        options, target, total = self.options, self.options.target, len(self.options.seeds)
        with Progress(self._call.solver, self._call.options.progress_bar) as progress:

            def report(running: float) -> None:
                progress.report((finished.count + running) / total)

            with closing(self._outcomes(job, report)) as outcomes:
                for outcome in outcomes:
                    tally = finished.take(*outcome)
                    report(0)
                    enough = tally.count >= min(_FEWEST_FOR_A_TARGET, total)
                    if target is not None and enough and tally.meets(target, job.sizes()):
                        return "target tolerance reached"
                    if (
                        time.perf_counter() - self._started > options.timeout
                        and tally.count < total
                    ):
                        return "timeout"
        if target is not None:
            warn(f"target_tol was not reached in ntraj={total} trajectories; raise ntraj")
        return "ntraj reached"

    def _outcomes(self, job: Job, report: Callable[[float], None]) -> Outcomes:
        options, executor = self.options, self.options.executor
        total = len(options.seeds)
        size = job.chunk_size(total)
        if options.target is not None or options.timeout < math.inf:
            size = min(size, _CHUNK_BETWEEN_CHECKS)
        chunks: Iterator[Chunk] = ((k, options.seeds[k : k + size]) for k in range(0, total, size))
        if isinstance(executor, ThreadPoolExecutor):
            return on_threads(job, chunks, executor._max_workers, executor)
        if executor is not None:
            return on_cluster(job, chunks, executor)
        if self.settings.engine == "torch" or size >= total or job.staging is not None:
            return in_turn(job, chunks, report)
        return on_threads(job, chunks, options.threads, None)


def _with_batch(starts: torch.Tensor, batch_shape: tuple[int, ...]) -> torch.Tensor:
    return starts.expand(*batch_shape, *starts.shape[-3:]) if batch_shape else starts


class _Finished:
    """The trajectories so far. Ctrl-C between any two statements leaves it consistent."""

    def __init__(self) -> None:
        self.tally: Tally | None = None
        self._kept: list[tuple[int, Kept]] = []

    @property
    def count(self) -> int:
        return 0 if self.tally is None else self.tally.count

    def take(self, tally: Tally, kept: Kept) -> Tally:
        if not self._kept or any(item is not None for item in kept):
            self._kept.append((self.count, kept))
        self.tally = tally if self.tally is None else self.tally + tally
        return self.tally

    def kept(self) -> Kept:
        return Kept.joined([kept for first, kept in self._kept if first < self.count])
