"""Refusing work that cannot fit in memory, with a solver's own advice."""

from torch import Tensor

from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.engines.contract import IntegrationFailure


def require_capacity(
    entries: int, like: Tensor, subject: str, remedy: str, time: float | None = None
) -> None:
    """Refuse `subject`, if `entries` numbers like those of `like` exceed its device's memory.

    Within a run, give the `time`: the solve then fails as any other, with its results so far.
    """
    entries = min(entries, 1 << 200)
    try:
        require_room((entries,), like)
    except ValueError:
        size = entries * like.element_size() / 2**30
        cause = f"{subject} needs about {size:,.0f} GiB, more than the memory of {like.device}"
        if time is None:
            raise ValueError(f"{cause}; {remedy}") from None
        raise IntegrationFailure(time, cause, remedy[0].upper() + remedy[1:]) from None
