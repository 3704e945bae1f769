"""Running out of room in a solve whose state grows."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchquantum_open.engines.contract import IntegrationFailure


@contextmanager
def failing_at(time: float) -> Iterator[None]:
    """Turn a refusal by `require_room` into a failed solve, which keeps its results so far."""
    try:
        yield
    except ValueError as refusal:
        cause, _, remedy = str(refusal).partition("; ")
        raise IntegrationFailure(time, cause, remedy[:1].upper() + remedy[1:]) from None
