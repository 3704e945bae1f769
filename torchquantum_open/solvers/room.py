"""What a solve must be able to hold, checked before it starts and whenever its state grows."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from torchquantum_open.core.matrix.checks import NoRoom, require_room
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.engines.contract import IntegrationFailure

# No method takes a step with fewer arrays of the state's size.
STEP_COPIES = 6


def require_room_to_evolve(start: Qobj, as_projector: bool = False) -> None:
    rows, columns = start.shape
    columns = rows if as_projector else columns
    require_room(
        (*start.batch_shape, rows, columns),
        start._matrix.values,
        STEP_COPIES,
        what="the evolving state",
        remedy="use a smaller space or batch"
        + ", or kets instead: mcsolve, ssesolve and lr_mesolve work on those" * (columns > 1),
    )


def require_room_for_states(count: int, shape: tuple[int, ...], like: Tensor) -> None:
    require_room(
        (count, *shape),
        like,
        what="the stored states",
        remedy="give e_ops for what you need at every time, and keep fewer states with saveat",
    )


def require_room_for_values(shape: tuple[int, ...], like: Tensor) -> None:
    require_room(
        shape, like, what="the expectation values", remedy="use fewer times, or a smaller batch"
    )


@contextmanager
def failing_at(time: float) -> Iterator[None]:
    """Turn a refusal by `require_room` into a failed solve, which keeps its results so far."""
    try:
        yield
    except NoRoom as refusal:
        cause, remedy = refusal.args
        raise IntegrationFailure(time, cause, remedy[:1].upper() + remedy[1:]) from None
