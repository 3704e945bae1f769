"""The cost model: which method takes a solve, and on how many threads.

Times are in seconds, from one core of an AMD EPYC with AVX2. Only their ratios matter much.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from torchquantum_open.core.errors import warn
from torchquantum_open.engines.contract import FINEST_ATOL, HOPELESS_STEPS, MIN_SHARE, Settings
from torchquantum_open.engines.native import chebyshev, ellipse, propagator, signals
from torchquantum_open.engines.native.generator import Generator
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.reports import Outputs
from torchquantum_open.engines.native.solve import Solve
from torchquantum_open.engines.native.workspace import MAX_ORDER, Pieces

# For one vector of lanes: a run of the stencil, a load and an addition, and a reflection.
_RUN, _LOAD, _REFLECTION = 2e-9, 1.2e-9, 8e-9
# A term's fixed cost, a scalar operation in a chain of them, and one in a matrix product.
_TERM, _SCALAR, _BLAS = 8e-8, 1.5e-9, 3e-11
# The work in Python to survey a spectrum, and to climb one rung.
_SURVEY, _RUNG = 4e-4, 3e-6
# That for a batch member which is taken by itself, and not in a group.
_MEMBER = 1.5e-4
# A thread needs this much of each term, and of the whole solve, to outweigh the meetings.
_LEAST_SHARE, _LEAST_TEAMWORK = 4e-6, 1e-2
_TAYLOR_TERMS_PER_RADIAN, _TAYLOR_TERMS_PER_PIECE = 2.7, 16
_LADDER_BYTES = 1 << 30
# A solve is called stiff past this many radians, if it also takes this long.
_STIFF_RADIANS, _STIFF_SECONDS = 1e6, 60.0
# Beyond this, the first Taylor step reports that the end is out of reach.
_HOPELESS_RADIANS = 10 * HOPELESS_STEPS


class Choice(NamedTuple):
    """`advance(solve, max_steps=, outputs=)` goes as far as it can. Taylor steps do the rest."""

    method: str
    seconds: float
    advance: Callable[..., None] | None = None


class Workload:
    """What one member's solve asks for.

    Attributes:
        term: the time for the products of one term, and its pass over the vector.
        taylor_term: the same, with the drives' share of a Taylor term.
        rates: on each piece, a bound on the generator's norm.
    """

    def __init__(
        self, generator: Generator, pieces: Pieces, settings: Settings, outputs: int, kept: int
    ) -> None:
        self.generator, self.pieces, self.settings = generator, pieces, settings
        self.outputs, self.kept = outputs, kept
        self.lengths = pieces.edges[1:] - pieces.edges[:-1]
        self.duration = float(pieces.edges[-1] - pieces.edges[0])
        self.vectors, planes = generator.size // WIDTH, generator.size // generator.plane
        _, self.channels, self.width = pieces.polynomials.shape
        stencil, dense = generator.stencil, generator.dense
        n, m = dense.lefts.shape[1], dense.rights.shape[1]
        self.term = (
            _TERM
            + _RUN * planes * (len(stencil.runs) + len(generator.loose.weights) / 3)
            + _REFLECTION * self.vectors * (planes == 1)
            + (4 + 2 * planes) * _BLAS * n * m * (n * len(dense.lefts) + m * len(dense.rights))
        )
        self.rates = generator.norms[:1].repeat(len(self.lengths))
        if self.channels:
            self.rates += np.abs(pieces.polynomials).sum(-1) @ generator.norms[1:]
        self.taylor_term = self.term + 1.5 * self.channels * self.width * _LOAD * self.vectors
        self.radians = float(self.rates @ self.lengths)
        self.rounding = self.radians * sys.float_info.epsilon
        self.tolerance = max(settings.rtol, settings.atol)

    def taylor(self, radians: float) -> float:
        stops = len(self.lengths) + self.duration / self.settings.max_step
        terms = _TAYLOR_TERMS_PER_RADIAN * radians + _TAYLOR_TERMS_PER_PIECE * stops
        outputs = MAX_ORDER * (self.outputs * _SCALAR + self.kept * _LOAD * self.vectors)
        return terms * self.taylor_term + outputs

    @property
    def worth_a_survey(self) -> float:
        """A solve that takes longer than this can repay a look at its spectrum."""
        return 4 * (_SURVEY + 3 * ellipse.SURVEY_PRODUCTS * self.term)

    def threads(self, seconds: float, available: int) -> int:
        if len(self.generator.dense.sides) or seconds < _LEAST_TEAMWORK or not signals.AVAILABLE:
            return 1
        return max(1, min(available, int(self.term / _LEAST_SHARE)))


def choose(solve: Solve, load: Workload, entries: int, reads: int, recorded: bool) -> Choice:
    """The quickest method, or the one that the settings name.

    The state has `entries`, and functionals read `reads`. A `recorded` solve is differentiated.
    """
    named, best = load.settings.method, Choice("taylor", load.taylor(load.radians))
    obstacles = _obstacles(load, recorded)
    if named in obstacles:
        raise ValueError(f'method="{named}" cannot be used: {obstacles[named]}; leave method out')
    if named == "propagator":
        return _propagator(solve, load)
    if named == "chebyshev":
        return _chebyshev(solve, load, _outline(solve, load, entries), reads)
    if named == "auto":
        if "propagator" not in obstacles and best.seconds > 30 * _RUNG:
            best = min(best, _propagator(solve, load), key=lambda choice: choice.seconds)
        if "chebyshev" not in obstacles and best.seconds > load.worth_a_survey:
            points = _outline(solve, load, entries)
            looseness = load.rates.max() / max(np.abs(points).max(), 1e-300)
            taylor = Choice("taylor", load.taylor(load.radians / max(looseness, 1)))
            candidates = (best, taylor, _chebyshev(solve, load, points, reads))
            best = min(candidates, key=lambda choice: choice.seconds)
        if best.seconds > _STIFF_SECONDS and _STIFF_RADIANS < load.radians < _HOPELESS_RADIANS:
            _warn_of_stiffness(load, best, obstacles.get("propagator", "it would be slower"))
    return best


def radians_in_a_group(solve: Solve, load: Workload) -> float:
    """Up to how many a member like this one is better taken in a group than given a choice."""
    seconds = load.worth_a_survey
    if load.settings.method == "auto" and "propagator" not in _obstacles(load, recorded=False):
        seconds = min(seconds, _MEMBER + _propagator(solve, load).seconds)
    return (seconds - load.taylor(0)) / (_TAYLOR_TERMS_PER_RADIAN * load.taylor_term)


def _obstacles(load: Workload, recorded: bool) -> dict[str | None, str]:
    """Why each method that cannot take this solve cannot."""
    settings, shared = load.settings, None
    if recorded:
        shared = "it has no gradient in reverse mode"
    elif settings.atol < FINEST_ATOL:
        shared = f"it needs an atol of at least {FINEST_ATOL:g}"
    elif not load.radians < _HOPELESS_RADIANS:
        shared = "the problem is too stiff for it"
    if shared:
        return {"chebyshev": shared, "propagator": shared}
    found: dict[str | None, str] = {}
    if load.width - 1 > chebyshev.MAX_DEGREE:
        found["chebyshev"] = "the coefficients have too high a degree"
    if load.channels:
        found["propagator"] = "the equation depends on time"
    elif load.rounding > load.tolerance:
        found["propagator"] = "its rounding error at these rates would exceed the tolerance"
    elif 8 * load.generator.size**2 * math.log2(4 + load.radians) > _LADDER_BYTES:
        found["propagator"] = f"{load.generator.size:,} unknowns are too many for dense matrices"
    return found


def _propagator(solve: Solve, load: Workload) -> Choice:
    size, spacing = load.generator.size, load.duration / max(load.outputs - 1, 1)
    spacing /= max(1, math.ceil(spacing / load.settings.max_step))
    squaring, move = _RUNG + 2 * _BLAS * size**3, _TERM + 2 * _LOAD * size * load.vectors
    # On an even grid one rung leads from each output to the next.
    halvings = math.ceil(math.log2(max(1.0, spacing * load.rates[0])))
    unit = spacing / 2**halvings
    height, moves = 1, load.duration / unit
    while height <= halvings and 0.5 * moves * move > squaring:
        height, moves = height + 1, 0.5 * moves
    seconds = (size * propagator.SERIES_TERMS + 2 * load.outputs) * load.term
    seconds += height * squaring + moves * move
    amplification = 0.1 * load.tolerance / max(load.rounding, sys.float_info.epsilon)
    ladders: list[propagator.Ladder] = []

    def advance(solve: Solve, max_steps: float, outputs: Outputs) -> None:
        ladder = ladders[0] if ladders else propagator.climb(solve, unit, height, amplification)
        ladders[:] = [ladder]
        propagator.advance(solve, ladder, max_steps, outputs)

    return Choice("propagator", seconds, advance)


def _outline(solve: Solve, load: Workload, entries: int) -> np.ndarray:
    """The spectrum where the drives are strongest, and where they differ most from that."""
    polynomials, norms = load.pieces.polynomials, load.generator.norms[1:]
    settings = [np.zeros(0)]
    if load.channels:
        values = np.concatenate([polynomials @ s ** np.arange(load.width) for s in (0, 0.5, 1)])
        strongest = values[(np.abs(values) @ norms).argmax()]
        settings = [strongest, values[(np.abs(values - strongest) @ norms).argmax()]]
    survey = partial(ellipse.survey, solve.generator, solve.work, entries)
    return np.concatenate([survey(np.append(1.0, values)) for values in settings])


def _chebyshev(solve: Solve, load: Workload, points: np.ndarray, reads: int) -> Choice:
    settings, generator, duration = load.settings, load.generator, load.duration
    drives = 3 * (load.width - 1 + load.channels) * _LOAD * load.vectors
    term = load.term + drives + _SCALAR * reads
    outputs = 4 * _SCALAR * load.outputs + 0.7 * _LOAD * load.vectors * load.kept
    # That of the piece in which a random time lies.
    typical_piece = float(load.lengths @ (load.lengths / duration))
    longest = min(typical_piece, settings.max_step, duration * chebyshev.MAX_STATES / load.kept)
    allowed = max(settings.atol * 1e3 * MIN_SHARE / chebyshev.ROUNDING, chebyshev.HARMLESS_GROWTH)
    demands = ellipse.Demands(
        longest_step=longest,
        error=0.01 * settings.atol / duration,
        cancellation=math.log(allowed),
        step_cost=4 + 10 * _TERM / term,
        output_cost=outputs / (duration * term),
    )
    series, terms = ellipse.fit(points, generator.size == generator.plane, demands)
    # The shortest pieces take a dozen terms each, which a typical length does not show.
    seconds = term * max(terms * duration, 12 * len(load.lengths))
    return Choice("chebyshev", seconds, partial(chebyshev.advance, ellipse=series))


def _warn_of_stiffness(load: Workload, choice: Choice, obstacle: str) -> None:
    warn(
        f"this solve is stiff and may take {choice.seconds / 60:.0f} minutes: its fastest rate "
        f"times its duration is up to {load.radians:.0e}, and a dense propagator is not used "
        f"because {obstacle}. Move to a rotating frame, eliminate the fastest decay, or lower a "
        "cutoff"
    )
