"""What a solver returns."""

import time
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.contract import Monitor, Settings
from torchquantum_open.solvers.events.event import Firing

__all__ = ["Result"]


class Work(NamedTuple):
    """What the engine has done so far."""

    steps: int = 0
    evaluations: int = 0
    methods: frozenset[str] = frozenset()

    def after(self, monitor: Monitor) -> "Work":
        return Work(
            self.steps + monitor.steps,
            self.evaluations + monitor.evaluations,
            self.methods | monitor.methods,
        )

    def stats(self, solver: str, settings: Settings, started: float) -> dict[str, Any]:
        """Those of a result, for a call that began when `perf_counter` read `started`."""
        return {
            "solver": solver,
            "engine": settings.engine,
            "method": " and ".join(sorted(self.methods)) or settings.method,
            "steps": self.steps,
            "evaluations": self.evaluations,
            "run time": time.perf_counter() - started,
        }


def exported(value: Any) -> Any:
    """A part of a result, without history and on the host: arrays in NumPy, and states detached."""
    if isinstance(value, Tensor):
        return host_array(value).copy()
    if isinstance(value, list):
        return [exported(item) for item in value]
    if isinstance(value, Firing):
        return value._replace(time=exported(value.time), members=exported(value.members))
    return value.detach().cpu() if hasattr(value, "detach") else copy(value)


class Expectations(list):
    """Expectation values by position, and also by name where `e_ops` was a dict."""

    def __init__(self, values: Sequence[Any], keys: Sequence[Any]) -> None:
        super().__init__(values)
        self._keys = list(keys)

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return super().__getitem__(index)
        if index not in self._keys:
            raise KeyError(f"e_ops has no {index!r}; its keys are {self._keys}")
        return super().__getitem__(self._keys.index(index))


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of a time evolution. All tensors carry their autograd history.

    Attributes:
        times: `tlist`, as float64.
        expect: for each of `e_ops`, a tensor of shape (*batch, len(times)); or a list, for a
            function that returns quantum objects or None.
        states: the states at `state_times`.
        state_times: `saveat` if given; else all of `tlist` or, with `e_ops`, only its end.
        final_state: the state at the last time.
        events: the events that fired, in order.
        stats: the solver, engine and method, their steps and evaluations, and the run time.
    """

    times: Tensor
    expect: Expectations
    states: list[Qobj]
    state_times: Tensor
    final_state: Qobj | None
    stats: dict[str, Any]
    events: list = field(default_factory=list)

    @property
    def e_data(self) -> dict[Any, Tensor]:
        """`expect` as a dict, under the keys of `e_ops` or their positions."""
        return dict(zip(self.expect._keys, self.expect, strict=True))

    def numpy(self) -> "Result":
        """A copy with NumPy arrays for its times and expectation values, and detached states."""

        return Result(
            times=exported(self.times),
            expect=Expectations(exported(self.expect), self.expect._keys),
            states=exported(self.states),
            state_times=exported(self.state_times),
            final_state=exported(self.final_state),
            stats=dict(self.stats),
            events=exported(self.events),
        )

    def __repr__(self) -> str:
        stats = self.stats
        return (
            f"Result of {stats['solver']}: {len(self.times)} times, {len(self.expect)} e_ops, "
            f"{len(self.states)} states ({stats['engine']} engine, {stats['method']}, "
            f"{stats['steps']} steps, {stats['run time']:.3g} s)"
        )
