"""The error that a failed solve raises, and warnings."""

import sys
import warnings
from typing import Any

__all__ = ["SolverError"]

# Torch's frames lie between ours when a solve is differentiated.
_NOT_THE_USERS = ("torchquantum_open.", "torch.")


class SolverError(RuntimeError):
    """A solve that could not finish.

    Attributes:
        time: how far it got.
        cause: what went wrong.
        remedy: what to try.
        result: the solver's usual result for the times before that, if there is one.
    """

    def __init__(self, time: float, cause: str, remedy: str, result: Any = None) -> None:
        super().__init__(time, cause, remedy, result)
        self.time, self.cause, self.remedy, self.result = time, cause, remedy, result

    def __str__(self) -> str:
        partial = "" if self.result is None else " The results so far are in this error's .result."
        return f"the solve stopped at t = {self.time:.6g}: {self.cause}. {self.remedy}.{partial}"


def warn(message: str) -> None:
    """Warn, and point to the user's line however deep in the package this is called."""
    frame: Any = sys._getframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)
