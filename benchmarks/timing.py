"""How a setting is timed, and how the fastest of many is found without running them all in full."""

import gc
import statistics
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np

RTOL, ATOL = 1e-6, 1e-8
ALLOWED_ERROR = 2e-5

MOST_RUNS = 21
SLOW_SECONDS = 6.0
# A setting is timed in full if its estimate is within this factor of the best one's.
RANKING_MARGIN = 1.5

Call = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Setting:
    """One library with one choice of options.

    `prepare(fraction)` is not timed. It builds new operators, and returns the call to time, which
    solves the first `fraction` of the interval and returns the answer in host memory.
    """

    name: str
    prepare: Callable[[float], Call]


@dataclass(frozen=True)
class Target:
    """The right answer and the error allowed, which is in units of `sampling_error` if given."""

    values: np.ndarray
    allowed: float = ALLOWED_ERROR
    sampling_error: np.ndarray | None = None

    def error(self, answer: np.ndarray) -> float:
        unit = 1.0 if self.sampling_error is None else self.sampling_error
        return float(np.max(np.abs(answer - self.values) / unit))

    def show(self, error: float) -> str:
        return f"{error:.1e}" if self.sampling_error is None else f"{error:.1f}σ"


@dataclass(frozen=True)
class Timing:
    """The median of `runs` runs, and their largest distance from the target."""

    name: str
    seconds: float
    runs: int
    error: float
    accurate: bool


def run(setting: Setting, fraction: float = 1.0) -> tuple[float, np.ndarray]:
    call = setting.prepare(fraction)
    start = perf_counter()
    answer = call()
    return perf_counter() - start, answer


def estimate(setting: Setting, fraction: float) -> float:
    """The seconds that a full run would take, from runs over a `fraction` of the interval."""
    samples: list[float] = []
    while len(samples) < 3 and sum(samples) < 0.5:
        samples.append(run(setting, fraction)[0])
    seconds = min(samples) / fraction
    print(f"  {setting.name}: about {seconds:.3g} s", file=sys.stderr)
    return seconds


def measure(setting: Setting, target: Target, *, warm: bool) -> Timing:
    """Time full runs. The first is discarded, unless it is slow and the setting `warm` already."""
    gc.collect()
    first = run(setting)
    runs = [first] if warm and first[0] > SLOW_SECONDS else []
    while not _enough([seconds for seconds, _ in runs]):
        runs.append(run(setting))
    samples, answers = zip(*runs, strict=True)
    error = target.error(np.array(answers))
    seconds = statistics.median(samples)
    timing = Timing(setting.name, seconds, len(runs), error, accurate=error <= target.allowed)
    print(f"  {timing.name}: {seconds:.3g} s, error {target.show(error)}", file=sys.stderr)
    return timing


def fastest(
    settings: Sequence[Setting], target: Target, fraction: float, budget: float
) -> tuple[Timing, list[str]]:
    """The fastest accurate setting, or the fastest of all if none is accurate.

    Also names the contenders that were left out to keep one full run of each within `budget`.
    """
    estimates = {setting: estimate(setting, fraction) for setting in settings}
    timings: list[Timing] = []
    left_out: list[str] = []
    cutoff = float("inf")
    for setting in sorted(settings, key=estimates.__getitem__):
        if estimates[setting] > cutoff:
            break
        if timings and sum(timing.seconds for timing in timings) + estimates[setting] > budget:
            left_out.append(setting.name)
            continue
        timings.append(measure(setting, target, warm=True))
        if timings[-1].accurate:
            cutoff = min(cutoff, RANKING_MARGIN * estimates[setting])
    return min(timings, key=lambda timing: (not timing.accurate, timing.seconds)), left_out


def _enough(samples: list[float]) -> bool:
    total = sum(samples)
    return len(samples) >= MOST_RUNS or (len(samples) >= 3 and total > 1) or total > SLOW_SECONDS
