"""An event as a user states it, and the record that it fired."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from torch import Tensor

__all__ = ["Event", "Firing"]


@dataclass(frozen=True, eq=False)
class Event:
    """Something that happens during a solve; pass one or a list as `events=`.

    Attributes:
        condition: a Hermitian operator, or a real function `(t, state)`. The event fires when its
            value crosses `level`. A value that starts there, or that an action moves across, does
            not fire it.
        action: a function `(t, state)` that returns the new state, or None to keep the old one.
        times: instead of a condition, the times at which to fire.
        level: a number, which may be trainable or a batch.
        direction: 1 to fire only on the way up, −1 only on the way down, 0 on both.
        stop: whether to end the run, after the action.
        name: what `result.events` calls it; by default its place in the list.
    """

    condition: Any = None
    action: Callable[[Any, Any], Any] | None = None
    _: KW_ONLY
    times: Any = None
    level: Any = 0.0
    direction: int = 0
    stop: bool = False
    name: Any = None

    def __post_init__(self) -> None:
        if (self.condition is None) == (self.times is None):
            raise ValueError("an Event needs either a condition or times=, and not both")
        if self.action is not None and (not callable(self.action) or hasattr(self.action, "dims")):
            raise TypeError(
                f"action must be a function (t, state), got {type(self.action).__name__}; "
                "to apply an operator U, write lambda t, state: U * state"
            )
        if self.direction not in (-1, 0, 1):
            raise ValueError(f"direction must be -1, 0 or 1, got {self.direction!r}")
        if self.times is not None and (
            self.direction or not isinstance(self.level, float) or self.level
        ):
            raise ValueError("level and direction belong to a condition; drop them, or times=")


class Firing(NamedTuple):
    """An event that fired.

    Attributes:
        time: with its derivative. In a batch, each member has its own derivative.
        members: in a batch, a mask of those for which it fired; else True.
    """

    name: Any
    time: Tensor
    members: Tensor
