"""The progress bar, which by default stays away from short runs."""

import sys
import time
from typing import Any, Self

_PATIENCE_SECONDS = 2.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


class Progress:
    """A bar on stderr: always if `show`, never if not, and once a run proves long if None."""

    def __init__(self, label: str, show: bool | None) -> None:
        self._label, self._show = label, show
        self._started = 0.0
        self._bar: Any = None

    def __enter__(self) -> Self:
        self.report(0.0)
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._bar is not None:
            if failure is None:
                self.report(1.0)
            self._bar.close()
        self._show, self._bar = False, None

    def report(self, fraction: float) -> None:
        if self._bar is not None:
            self._bar.update(min(fraction, 1.0) - self._bar.n)
        elif self._show or (self._show is None and self._is_long(fraction)):
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._label,
                total=1.0,
                initial=fraction,
                bar_format=_FORMAT,
                miniters=0,
                mininterval=_redraw_seconds(),
            )

    def _is_long(self, fraction: float) -> bool:
        if fraction == 0:
            return False
        # Counted from the first progress, so that compiling does not make a run long.
        self._started = self._started or time.perf_counter()
        return fraction < 1 and time.perf_counter() - self._started > _PATIENCE_SECONDS


def _redraw_seconds() -> float:
    """A log file keeps every drawing, so it gets few."""
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    return 0.1 if interactive else 10.0
