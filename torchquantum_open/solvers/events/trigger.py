"""Events as the loop sees them, and the stages between which they lead."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number
from torchquantum_open.core.coefficients.watch import Guard
from torchquantum_open.core.matrix import Matrix
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.tracking import host_array, outside_transforms, plain
from torchquantum_open.core.with_qutip import is_qutip_object
from torchquantum_open.engines.functionals import trace_row
from torchquantum_open.engines.system import LinearSystem
from torchquantum_open.engines.watch import Gauge
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.events.event import Event
from torchquantum_open.solvers.intake import Call, require_dims
from torchquantum_open.solvers.observables import (
    FunctionMeasure,
    StateForm,
    operator_measure,
    read_e_op,
)
from torchquantum_open.solvers.schedule import Times, read_inner_times


@dataclass(frozen=True)
class Condition:
    """Re⟨O⟩ − level, or |⟨O⟩| − level if `modulus`, or a function's value − level.

    `precision` takes the place of `atol` in the band within which it has no sign.
    """

    source: Matrix | FunctionMeasure
    level: Tensor | float
    direction: int = 0
    modulus: bool = False
    precision: float | None = None

    def values(self, form: StateForm, states: Tensor, times: Times) -> Tensor:
        """Shape (time, *batch), from the engine's states of shape (time, *batch, n, m)."""
        if isinstance(self.source, FunctionMeasure):
            found = self.source(states, times)
            if found.is_complex() or found.shape[:-1] not in ((), states.shape[1:-2]):
                raise ValueError(
                    f"{self.source.name} must return one real number for each batch member, got "
                    f"{found.dtype} of shape {tuple(found.shape[:-1])}; take .real or .abs()"
                )
        else:
            found = operator_measure(self.source, form)(states, times)
        found = found.abs() if self.modulus else found.real
        return found.expand(*states.shape[1:-2], -1).movedim(-1, 0) - self.level

    def gauge(self, form: StateForm) -> Gauge | None:
        """What a kernel can watch, if it can."""
        if isinstance(self.source, FunctionMeasure):
            return None
        with outside_transforms():
            matrix = self.source.with_values(plain(self.source.values))
            row = matrix.to_sparse() if form.is_ket else trace_row(matrix, form.by_columns)
        return Gauge(row, form.is_ket, self.plain_level(), self.modulus)

    def plain_level(self) -> np.ndarray:
        return host_array(self.level) if isinstance(self.level, Tensor) else np.array(self.level)

    def size(self) -> float:
        """The scale of its values, if that is known beforehand; else 0."""
        if isinstance(self.source, FunctionMeasure):
            return 0.0
        return float(np.abs(host_array(self.source.values)).max(initial=0))


@dataclass(frozen=True)
class Trigger:
    """When `condition` crosses zero, or at each of `times`, call `act(t, state)`.

    Attributes:
        act: returns None, a new state, or a new stage, which begins from its own start.
        is_internal: the solver's own change of basis. No result depends on just when that comes,
            so its time has no derivative, and it acts on a whole batch at once.
    """

    name: Any
    act: "Callable[[Any, Qobj], Qobj | Stage | None] | None"
    condition: Condition | None = None
    times: Times | None = None
    stops: bool = False
    is_internal: bool = False


class Stage(Protocol):
    """One system, with the events that may end it."""

    @property
    def form(self) -> StateForm: ...

    @property
    def system(self) -> LinearSystem: ...

    @property
    def triggers(self) -> Sequence[Trigger]: ...

    def start(self) -> Tensor:
        """The engine's state with which it begins, with all batch axes."""


def read_events(equation: Equation, call: Call) -> list[Trigger]:
    """The call's `events`, checked."""
    return [read_event(event, k, equation, call) for k, event in enumerate(listed_events(call))]


def listed_events(call: Call) -> Sequence[Event]:
    given = call.options.given.get("events", ())
    events = [given] if isinstance(given, Event) else given
    if not isinstance(events, list | tuple) or not all(isinstance(e, Event) for e in events):
        raise TypeError(f"events must be a tq.Event or a list of them, got {given!r:.80}")
    return events


def read_event(event: Event, place: int, equation: Equation, call: Call) -> Trigger:
    name, condition, times = f"events[{place}]", None, None
    if event.times is not None:
        times = read_inner_times(event.times, f"{name}.times", call.tlist)
        times = call.tlist.snapped(times)
        if not (np.diff(times.values) > 0).all():
            raise ValueError(f"{name}.times has a repeated time; list each once")
    else:
        source = read_e_op(event.condition, f"{name}.condition", equation, call)
        if isinstance(source, Qobj) and not source.isherm:
            raise ValueError(
                f"{name}.condition must be Hermitian, to have a real value; use (O + O.dag()) / 2"
            )
        level = as_number(event.level, f"{name}.level", device=equation.start.device)
        if level.is_complex() or not np.isfinite(host_array(level)).all():
            raise ValueError(f"{name}.level must be real and finite, got {event.level!r:.60}")
        call.add_batch(tuple(level.shape), f"{name}.level")
        matrix = equation.cast(source._matrix) if isinstance(source, Qobj) else source
        condition = Condition(matrix, level, event.direction)
    action = event.action and _Checked(event.action, f"{name}.action")
    return Trigger(
        place if event.name is None else event.name, action, condition, times, event.stop
    )


@dataclass(frozen=True)
class _Checked:
    """A user's action, whose result must be able to take the old state's place."""

    action: Callable[[Any, Qobj], Any]
    name: str

    def __call__(self, time: Any, state: Qobj) -> Qobj | None:
        with Guard(self.name, needed=False):
            found = self.action(time, state)
        if found is None:
            return None
        if not (isinstance(found, Qobj) or is_qutip_object(found)):
            raise TypeError(f"{self.name} must return a state or None, got {type(found).__name__}")
        new = as_qobj(found, self.name)
        new = new.proj() if new.type == "ket" and state.type == "oper" else new
        if new.type == "oper" and state.type == "ket":
            raise TypeError(
                f"{self.name} returned an operator, but the state is a ket; return a ket, or give "
                "mesolve a density matrix to start from"
            )
        require_dims(f"the state from {self.name}", new._dims, state._dims, "the old one")
        if new.batch_shape not in ((), state.batch_shape) or new.device != state.device:
            raise ValueError(
                f"{self.name} returned a batch {new.batch_shape} on {new.device} for one of "
                f"{state.batch_shape} on {state.device}; give the initial state those too"
            )
        if not torch.isfinite(plain(new._matrix.values)).all():
            raise ValueError(f"{self.name} returned a state with NaN or infinite entries")
        return new
