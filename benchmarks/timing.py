"""How a setting is timed, and how the fastest of many is found without running them all in full."""

import gc
import math
import signal
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter

import numpy as np

RTOL, ATOL = 1e-6, 1e-8
ALLOWED_ERROR = 2e-5
# For the largest of a hundred deviations, which a right answer exceeds on under 1% of seeds.
ALLOWED_SAMPLING_ERRORS = 4.0

MOST_RUNS = 201
SLOW_SECONDS = 6.0
# A setting is timed in full if its estimate is within this factor of the best one's.
RANKING_MARGIN = 1.5
# A preview is stopped at this multiple of the best one's time, and never before these seconds.
HOPELESS_MARGIN, LEAST_PATIENCE = 2.0, 0.5
# A contender is not run again if it took this multiple of the best one's time.
REPEAT_MARGIN = 1.3

Call = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Setting:
    """One library with one choice of options.

    `prepare(fraction)` is not timed. It builds new operators, and returns the call to time, which
    solves the first `fraction` of the interval and returns the answer in host memory.

    A call is `stoppable` if an interruption leaves nothing running. A setting with a `preview` is
    ranked on that fraction, in place of its row's.
    """

    name: str
    prepare: Callable[[float], Call]
    stoppable: bool = False
    preview: float | None = None


@dataclass(frozen=True, order=True)
class Estimate:
    """The time that a full run would take."""

    seconds: float
    lower_bound: bool


class GaveUp(BaseException):
    """A call ran out of time or steps. It is no `Exception`, which solvers may catch and retry."""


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


def run(
    setting: Setting, fraction: float = 1.0, patience: float = math.inf
) -> tuple[float, np.ndarray]:
    call = setting.prepare(fraction)
    with _deadline(patience if setting.stoppable else math.inf):
        start = perf_counter()
        answer = call()
        return perf_counter() - start, answer


def estimate(setting: Setting, fraction: float, hopeless: float) -> Estimate:
    """From runs over a `fraction` of the interval, stopped once they point beyond `hopeless`."""
    fraction = setting.preview or fraction
    patience = max(hopeless * fraction, LEAST_PATIENCE)
    samples: list[float] = []
    try:
        while len(samples) < 3 and sum(samples) < 0.5:
            samples.append(run(setting, fraction, patience)[0])
    except GaveUp:
        print(f"  {setting.name}: gave up", file=sys.stderr)
        return Estimate(min(samples, default=patience) / fraction, lower_bound=not samples)
    print(f"  {setting.name}: about {min(samples) / fraction:.3g} s", file=sys.stderr)
    return Estimate(min(samples) / fraction, lower_bound=False)


def extrapolate(setting: Setting) -> tuple[float, float]:
    """The seconds of a full run, and the fraction that was run to tell. Set-up counts once."""
    fraction = 4.0**-7
    run(setting, fraction)  # Keeps first-call imports out of the estimate.
    shorter = run(setting, fraction)[0]
    while True:
        fraction *= 4
        longer = run(setting, fraction)[0]
        if fraction == 1 or longer - shorter > max(0.7, 0.3 * shorter):
            return longer + (longer - shorter) * (1 - fraction) / (0.75 * fraction), fraction
        shorter = longer


def measure(
    setting: Setting,
    target: Target,
    *,
    warm: bool,
    to_beat: float = math.inf,
    patience: float = math.inf,
) -> Timing:
    """Time full runs. The first is discarded, unless it is long and the setting `warm` already."""
    gc.collect()
    first = run(setting, patience=patience)
    runs = [first] if warm and first[0] > 1 else []
    while not _enough([seconds for seconds, _ in runs], to_beat):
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
    Previews are quickest if the likely winners come first. With no `budget`, none is stopped.
    """
    estimates: dict[Setting, Estimate] = {}
    for setting in settings:
        hopeless = HOPELESS_MARGIN * min((e.seconds for e in estimates.values()), default=budget)
        estimates[setting] = estimate(setting, fraction, hopeless if budget < math.inf else budget)
    timings: list[Timing] = []
    left_out: list[str] = []
    cutoff = to_beat = math.inf
    for setting in sorted(settings, key=estimates.__getitem__):
        expected = estimates[setting].seconds
        if expected > cutoff:
            break
        if timings and sum(timing.seconds for timing in timings) + expected > budget:
            left_out.append(setting.name)
            continue
        try:
            patience = budget if timings else math.inf
            timings.append(measure(setting, target, warm=True, to_beat=to_beat, patience=patience))
        except GaveUp:
            left_out.append(setting.name)
            continue
        if timings[-1].accurate:
            expected = timings[-1].seconds if estimates[setting].lower_bound else expected
            cutoff = min(cutoff, RANKING_MARGIN * expected)
            to_beat = min(to_beat, timings[-1].seconds)
    return min(timings, key=lambda timing: (not timing.accurate, timing.seconds)), left_out


def _enough(samples: list[float], to_beat: float) -> bool:
    total = sum(samples)
    if total > SLOW_SECONDS or (total > 1 and min(samples) > REPEAT_MARGIN * to_beat):
        return True
    return len(samples) >= MOST_RUNS or (len(samples) >= 3 and total > 1)


@contextmanager
def _deadline(seconds: float) -> Iterator[None]:
    """Raise `GaveUp` in a block that takes longer, on systems that have alarms."""
    if seconds == math.inf or not hasattr(signal, "SIGALRM"):
        yield
        return

    overdue = False

    def give_up(*_: object) -> None:
        nonlocal overdue
        overdue = True
        raise GaveUp

    before = signal.signal(signal.SIGALRM, give_up)
    # The alarm repeats, as compiled code may swallow an exception.
    signal.setitimer(signal.ITIMER_REAL, seconds, 0.5)
    try:
        yield
    except Exception as error:
        if overdue:  # SciPy's integrators turn an interruption into an error of their own.
            raise GaveUp from error
        raise
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
