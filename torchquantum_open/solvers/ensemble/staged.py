"""Trajectories with events. Each goes through the event loop by itself, a segment at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch

from torchquantum_open.core.tracking import plain
from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.process import Diffusion, JumpLog, Process, Runs
from torchquantum_open.solvers.ensemble.courses import Diffusing, Jumping, RandomStage
from torchquantum_open.solvers.events.event import Firing
from torchquantum_open.solvers.events.loop import Loop
from torchquantum_open.solvers.events.trigger import Trigger
from torchquantum_open.solvers.observables import StateForm


@dataclass
class Log:
    """What one trajectory notes on its way.

    Attributes:
        varied: whether an event brought a derivative of its own.
        notes: for a solver's own use. They must be plain, and able to travel between processes.
    """

    firings: list[Firing] = field(default_factory=list)
    varied: bool = False
    notes: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class Staging:
    """The events of an ensemble. A solver whose stages differ overrides `first`.

    Attributes:
        shares_basis: whether all trajectories write their states alike, so that those have a mean.
    """

    shares_basis: ClassVar[bool] = True

    form: StateForm
    triggers: Sequence[Trigger]

    def first(self, process: Process, log: Log) -> RandomStage:
        return RandomStage(process, self.form, self.triggers)


class StagedSimulator:
    """`recording` says if autograd is on. Results are plain unless it is `differentiable`."""

    def __init__(
        self,
        process: Process,
        settings: Settings,
        staging: Staging,
        recording: bool,
        differentiable: bool = False,
    ) -> None:
        self._process, self._settings, self._staging = process, settings, staging
        self._recording, self._differentiable = recording, differentiable
        self._cancelled = False

    def cancel(self) -> None:
        self._cancelled = True

    def run(self, draws: Draws, report: Callable[[float], None] | None = None) -> Runs:
        found: list[Runs] = []
        with torch.set_grad_enabled(self._recording):
            for k, seed in enumerate(draws.seeds):
                if found and self._cancelled:
                    break
                own = Draws([seed], None if draws.wiener is None else draws.wiener[k : k + 1])
                found.append(self._one(own))
                if report is not None:
                    report(len(found) / len(draws))
        return _stacked(found)

    def _one(self, draws: Draws) -> Runs:
        process, log = self._process, Log()
        start = process.drawn_starts(draws)[0]
        weight = process.weight(start)
        first = replace(process, starts=process.scaled(start, weight).unsqueeze(-3))
        kind = Diffusing if isinstance(process, Diffusion) else Jumping
        course = kind(process, self._settings, draws, weight / plain(weight), self._differentiable)
        start_time, stop = process.times[[0, -1]].tolist()
        loop = Loop(course, self._staging.first(first, log), start_time, stop, self._settings)
        loop.run()
        log.firings = [firing._replace(time=plain(firing.time)) for firing in loop.firings]
        log.varied = course.varied
        return replace(course.runs(), logs=[log])


def _stacked(runs: Sequence[Runs]) -> Runs:
    def joined(name: str) -> Any:
        parts = [getattr(run, name) for run in runs]
        return None if parts[0] is None else torch.cat(parts)

    logs = [run.jumps for run in runs if run.jumps is not None]
    return Runs(
        **{name: joined(name) for name in ("readings", "states", "odds", "signals", "gains")},
        jumps=JumpLog(*map(np.concatenate, zip(*logs, strict=True))) if logs else None,
        steps=sum(run.steps for run in runs),
        logs=[log for run in runs for log in run.logs or ()],
    )
