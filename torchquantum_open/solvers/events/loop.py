"""The one loop that leads from event to event, whatever is integrated between them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import first_order_only, host_array, is_varied, plain
from torchquantum_open.engines.contract import IntegrationFailure, Settings
from torchquantum_open.engines.retiming import rate_of_change
from torchquantum_open.solvers.events.event import Firing
from torchquantum_open.solvers.events.lookout import Lookout
from torchquantum_open.solvers.events.trigger import Condition, Stage, Trigger
from torchquantum_open.solvers.schedule import Times

# Crossings are simultaneous within this share of the duration, or this many rtol of a sample.
_SIMULTANEOUS, _SIMULTANEOUS_TURN = 1e-9, 20
# An event is stuck once it fires this often in a row, each time within such a share of a sample.
_MOST_REPEATS, _INSTANT = 4, 1e-3
# The slope of a condition is a central difference over this share of a sample.
_NUDGE = 1e-4


class Course(Protocol):
    """What is integrated between events, and records the outputs on the way."""

    def scout(
        self, stage: Any, y: Tensor, start: float, horizon: float, lookout: Lookout
    ) -> tuple[float, np.ndarray]:
        """How far it looked, and the times of the first crossings up to there, or infinity."""

    def cross(self, stage: Any, y: Tensor, start: float, end: float, last: bool) -> Tensor:
        """The state at `end`. Record the outputs before it, and at it too if it is the `last`."""

    def spacing(self, stage: Any, time: float) -> float:
        """A time within which the state changes little."""

    def refuse_derivative(self, trigger: Trigger) -> None:
        """Raise if there can be no derivative through the time of this event."""


class Due(NamedTuple):
    """A trigger that fires now: for which members and, if it is listed, at what tensor's time."""

    trigger: Trigger
    members: np.ndarray
    listed: Tensor | None


class Loop:
    """Where a run stands.

    Attributes:
        firings: the user's events so far.
        stopped_at: the time at which an event ended the run, with its derivative.
    """

    def __init__(
        self, course: Course, stage: Stage, start: float, stop: float, settings: Settings
    ) -> None:
        self._course, self._stop, self._margin = course, stop, _SIMULTANEOUS * (stop - start)
        self._repeats: dict[Any, tuple[np.ndarray, np.ndarray]] = {}
        self.stage, self.y, self.time = stage, stage.start(), start
        self._settings = settings
        self.firings: list[Firing] = []
        self.stopped_at: Tensor | None = None

    def run(self) -> None:
        if not self.stage.triggers:
            self.y = self._course.cross(self.stage, self.y, self.time, self._stop, last=True)
            self.time = self._stop
            return
        self._lookout = self._new_lookout()
        due, crossed = self._listed(self.time), self._none_crossed()
        while True:
            if due:
                self._fire(due, crossed)
            if self.stopped_at is not None:
                self._course.cross(self.stage, self.y, self.time, self.time, last=True)
                return
            end, crossed = self._next_halt()
            due = self._due(end, crossed)
            last = end >= self._stop and not due
            self.y, self.time = self._course.cross(self.stage, self.y, self.time, end, last), end
            if last:
                return
            if not due:
                self._lookout.settle(self._lookout.at(self.y, end))

    def _new_lookout(self) -> Lookout:
        return Lookout(self.stage, self.y, self.time, self._settings)

    def _none_crossed(self) -> np.ndarray:
        return np.zeros(self._lookout.bearings().sides.shape, bool)

    def _next_halt(self) -> tuple[float, np.ndarray]:
        lists = (t.times.values for t in self.stage.triggers if t.times is not None)
        horizon = min([self._stop, *(float(t) for v in lists for t in v[v > self.time][:1])])
        if not self._lookout.conditions or self.time >= horizon:
            return horizon, self._none_crossed()
        # Two conditions for one instant differ by the solver's error.
        turning = self._settings.rtol * self._course.spacing(self.stage, self.time)
        self._lookout.margin = margin = max(self._margin, _SIMULTANEOUS_TURN * turning)
        looked, found = self._course.scout(self.stage, self.y, self.time, horizon, self._lookout)
        end = min(looked, float(found.min()))
        return end, found <= end + margin

    def _listed(self, time: float) -> list[Due]:
        everyone = np.ones(self.y.shape[:-2], bool)
        return [
            Due(trigger, everyone, trigger.times.tensor[place])
            for trigger in self.stage.triggers
            if trigger.times is not None
            for place in np.flatnonzero(trigger.times.values == time).tolist()
        ]

    def _due(self, end: float, crossed: np.ndarray) -> list[Due]:
        """In the order of the triggers."""
        triggers = self.stage.triggers
        watching = (trigger for trigger in triggers if trigger.condition is not None)
        due = [Due(t, mask, None) for t, mask in zip(watching, crossed, strict=True) if mask.any()]
        due += self._listed(end) if end > self.time else []
        places = {id(trigger): place for place, trigger in enumerate(triggers)}
        return sorted(due, key=lambda item: places[id(item.trigger)])

    def _fire(self, due: Sequence[Due], crossed: np.ndarray) -> None:
        stage, before = self.stage, self._lookout.at(self.y, self.time)
        # The times come first, since an action may move another event's condition.
        delays = [self._delay(item) for item in due]
        for item, delay in zip(due, delays, strict=True):
            if item.listed is None:
                self._require_progress(item)
            if not item.trigger.is_internal or self.stage is stage:
                self._act(item, delay)
            if self.stopped_at is not None:
                return
        if self.stage is stage:
            self._lookout.release(crossed, before, self._lookout.at(self.y, self.time))
        else:
            self._lookout = self._new_lookout()

    def _act(self, item: Due, delay: Tensor | None) -> None:
        """Run on for the delay, act, and run back: the engines see only the plain time."""
        trigger, stage, y = item.trigger, self.stage, self._shifted(self.y, delay, 1)
        time = self.time if delay is None else self.time + delay
        new = trigger.act and trigger.act(time, stage.form.objects(y.unsqueeze(0))[0])
        members = tensor_on(item.members, y.device)
        if isinstance(new, Qobj):
            state = stage.form.tensor(new).to(y.dtype).expand(y.shape)
            y = state if trigger.is_internal else torch.where(members[..., None, None], state, y)
        elif new is not None:
            self.stage, y = new, new.start()
        if not trigger.is_internal:
            when = torch.full(members.shape, self.time, dtype=torch.float64, device=y.device)
            self.firings.append(
                Firing(trigger.name, when if delay is None else when + delay, members)
            )
        if trigger.stops:
            if not item.members.all():
                raise ValueError(
                    f"the event {trigger.name!r} would stop only some members of the batch; "
                    "solve them one by one, or drop stop= and read the times from result.events"
                )
            self.stopped_at = self.firings[-1].time
        self.y = y if trigger.stops else self._shifted(y, delay, -1)

    def _shifted(self, y: Tensor, delay: Tensor | None, sign: int) -> Tensor:
        if delay is None:
            return y
        rate = rate_of_change(self.stage.system, y, self.time)
        return y + sign * delay[..., None, None].to(y.dtype) * rate

    def _delay(self, item: Due) -> Tensor | None:
        """Zero, with the derivative of the event's time; None if that has none."""
        trigger, y = item.trigger, self.y
        if trigger.is_internal:
            return None
        if trigger.condition is None:
            assert item.listed is not None
            moved = item.listed.to(y.device)
        else:
            moved = -trigger.condition.values(self.stage.form, y.unsqueeze(0), _at(self.time))[0]
        if not is_varied(moved):
            return None
        self._course.refuse_derivative(trigger)
        delay = (moved - plain(moved)).double()
        if trigger.condition is not None:
            slopes = np.where(
                item.members, self._slope(trigger.condition, trigger.name, item.members), np.inf
            )
            delay = delay / tensor_on(slopes, y.device)
        return first_order_only(delay, "the time of an event has only a first derivative")

    def _slope(self, condition: Condition, name: Any, members: np.ndarray) -> np.ndarray:
        """The rate at which the condition passes zero."""
        y, rate = plain(self.y), plain(rate_of_change(self.stage.system, self.y, self.time))
        nudge = _NUDGE * self._course.spacing(self.stage, self.time)
        steps = nudge * np.array([-4, -1, 1, 4])
        states = torch.stack([(y + step * rate).to(torch.complex128) for step in steps.tolist()])
        with torch.no_grad():
            values = host_array(condition.values(self.stage.form, states, _at(self.time + steps)))
        near, far = (values[2] - values[1]) / (2 * nudge), (values[3] - values[0]) / (8 * nudge)
        if (members & ~(np.abs(near - far) < 0.1 * np.abs(near))).any():
            raise ValueError(
                f"the time of the event {name!r} at t = {self.time:g} has no derivative, as its "
                "condition jumps there or only touches its level; use a smooth condition"
            )
        return near

    def _require_progress(self, item: Due) -> None:
        fresh = np.full(item.members.shape, -np.inf), np.zeros(item.members.shape, int)
        last, repeats = self._repeats.get(item.trigger.name, fresh)
        is_soon = self.time - last < _INSTANT * self._course.spacing(self.stage, self.time)
        repeats = np.where(item.members, (repeats + 1) * is_soon, repeats)
        self._repeats[item.trigger.name] = np.where(item.members, self.time, last), repeats
        if (repeats >= _MOST_REPEATS).any():
            raise IntegrationFailure(
                self.time,
                f"the event {item.trigger.name!r} fires again and again at one instant",
                "Let its action move the state well away from the condition's level, or stop there",
            )


def _at(times: float | np.ndarray) -> Times:
    values = np.atleast_1d(np.array(times, float))
    return Times(torch.from_numpy(values), values)
