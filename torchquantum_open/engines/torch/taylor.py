"""Taylor steps, checked after the fact, with outputs read off the step's polynomial.

The last terms of a series measure its error. If they are too large at the highest order, the same
terms serve for a shorter step, so the work is never thrown away.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import outside_transforms, plain
from torchquantum_open.engines.contract import (
    BLOCK_BYTES,
    MIN_SHARE,
    IntegrationFailure,
    Monitor,
    Settings,
)
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch.control import Limits, Tolerance, peak
from torchquantum_open.engines.torch.pieces import Piece, cut, edges
from torchquantum_open.engines.torch.planner import Planner
from torchquantum_open.engines.torch.recurrence import Recurrence

# Longer series cancel too much for their precision.
_MAX_ORDER = {torch.complex128: 30, torch.complex64: 16}
# The terms of a large state get this much memory, as long as that leaves them this order.
_SERIES_BYTES, _LARGE_STATE_ORDER = 1 << 28, 10
# A series of the highest order covers about this much of the norm's bound times the time.
_RADIANS = 6.0
# If less than this much of a span is accurate, the series does not show how far the state decays.
_SUMMABLE = 0.8

# The index of a piece, and the time from its start.
Position = tuple[int, float]


@dataclass(frozen=True)
class Step:
    """The solution from `start` to `stop`, both counted from the piece's start.

    Attributes:
        terms: of its series in (time − start) / span, along the first axis.
    """

    piece: Piece
    start: float
    stop: float
    span: float
    terms: Tensor

    @property
    def order(self) -> int:
        return len(self.terms) - 1

    def at(self, elapsed: np.ndarray) -> Tensor:
        """The states at these times, along a new first axis."""
        powers = np.vander((elapsed - self.start) / self.span, len(self.terms), increasing=True)
        weights = tensor_on(powers.astype(complex), self.terms.device).to(self.terms.dtype)
        return (weights @ self.terms.flatten(1)).unflatten(1, self.terms.shape[1:])

    @cached_property
    def end(self) -> Tensor:
        if self.stop - self.start == self.span:
            return self.terms.sum(0)
        return self.at(np.array([self.stop]))[0]


class Taylor:
    """Integrates a condensed problem.

    Attributes:
        unit: what `atol` is measured in, for each member; None for its present largest entry.
    """

    def __init__(
        self, problem: Problem, settings: Settings, monitor: Monitor, differentiable: bool = False
    ) -> None:
        self.problem, self._recurrence = problem, Recurrence(problem.system, differentiable)
        values, self._depth = problem.plain(), self._recurrence.depth
        with outside_transforms():
            self.pieces = cut(values)
            self.unit: Tensor | None = peak(values.state.abs())
        self._limits = Limits(problem.times, settings, monitor)
        # The error check sees only the state, which may stand still while its derivative moves.
        self._planner = (
            Planner(values.system, edges(values), settings, True) if differentiable else None
        )
        self._tolerance = Tolerance(settings.rtol, settings.atol, torch.finfo(values.state.dtype))
        affordable = max(_LARGE_STATE_ORDER, _SERIES_BYTES // values.state.nbytes)
        self._max_order = min(_MAX_ORDER[values.state.dtype], affordable) + self._depth - 1
        self._duration = float(problem.times[-1] - problem.times[0])
        self._piece: Piece | None = None
        self._reach, self._extra_order = 0.0, 0

    def lift_limits(self) -> None:
        """From now on go over old ground, where steps are neither counted nor limited."""
        settings = replace(self._limits.settings, max_steps=math.inf)
        self._limits = Limits(self.problem.times, settings, Monitor())

    def states(self, note: Callable[[Step], None] = lambda step: None) -> Iterator[Tensor]:
        """Yield the state at each of the problem's times, and show each step to `note`."""
        y, times, done, piece = self.problem.state, self.problem.times, 1, None
        capacity = max(1, BLOCK_BYTES // (y.numel() * y.element_size()))
        yield y
        for step in self.steps(y, (0, 0.0), None):
            note(step)
            if step.piece is not piece:
                piece = step.piece
                pending = times[done : times.searchsorted(piece.stop, "right")] - piece.start
                done += len(pending)
            inside, pending = np.split(pending, [pending.searchsorted(step.stop, "right")])
            for first in range(0, len(inside), capacity):
                part = inside[first : first + capacity]
                self._limits.report(piece.start + part[-1])
                yield from step.at(part)
            self._limits.report(piece.start + step.stop)
            del step

    def steps(self, y: Tensor, first: Position, last: Position | None) -> Iterator[Step]:
        """The steps from `first`, where the state is `y`, to `last` or the end."""
        last = last or (len(self.pieces), 0.0)
        for piece in self.pieces[first[0] : last[0] + 1]:
            start = first[1] if piece.index == first[0] else 0.0
            stop = last[1] if piece.index == last[0] else piece.width
            while start < stop:
                step = self.step(piece, y, start, stop)
                yield step
                y, start = step.end, step.stop
                del step  # or its terms would be held beside those of the next

    def step(self, piece: Piece, y: Tensor, start: float, stop: float) -> Step:
        """One step towards `stop`. If that lies before `start`, the coefficients run backwards."""
        time, remaining = piece.start + start, abs(stop - start)
        if not math.isfinite(piece.rate):
            raise IntegrationFailure.overflow(time)
        if piece is not self._piece:
            self._piece = piece
            self._reach = max(self._reach, _RADIANS / piece.rate if piece.rate else math.inf)
        longest, least_order = self._bounds(piece)
        while True:
            length = min(self._reach, longest)
            self._limits.check(piece, start, remaining, length, self._max_order)
            # A hair more than `length` is allowed, or rounding would leave a sliver of a step.
            whole = remaining <= length * (1 + 1e-9)
            end = stop if whole else start + math.copysign(length, stop - start)
            span = end - start
            terms, error = self._series(piece, y, start, span, least_order)
            if math.isfinite(error):
                break
            if abs(span) * piece.rate < 1e-3:
                raise IntegrationFailure.overflow(time)
            self._reach = min(abs(span) / 8, _RADIANS / piece.rate)

        power = len(terms) - self._depth
        fraction = self._fraction(error, abs(span), power)
        if fraction < _SUMMABLE:
            error = self._error(piece, start, _shortened(terms, fraction))
            fraction *= min(1.0, self._fraction(error, fraction * abs(span), power))
        # The reach of a series grows about as the square of its order.
        reach = 1.1 * fraction * abs(span) * (self._max_order / (len(terms) - 1)) ** 2
        self._reach = reach if fraction < 1 else max(reach, self._reach)
        if fraction < 1:
            end = start + fraction * span
        self._limits.monitor.methods.add("taylor")
        self._limits.monitor.steps += 1
        return Step(piece, start, end, span, terms)

    def repeat(self, piece: Piece, y: Tensor, start: float, stop: float, order: int) -> Step:
        """A step that has been taken before, and needs no check."""
        terms, span = [y], stop - start
        coefficients = self._recurrence.coefficients(piece, start, span, y)
        self._recurrence.extend(terms, coefficients, span, order)
        return Step(piece, start, stop, span, torch.stack(terms))

    def _bounds(self, piece: Piece) -> tuple[float, int]:
        """The longest step and the lowest order."""
        if self._planner is None:
            return self._limits.settings.max_step, self._depth + 1
        parts, order = self._planner.cut(piece.index, piece.width, self._max_order - self._depth)
        return piece.width / parts, order + self._depth - 1

    def _series(
        self, piece: Piece, y: Tensor, start: float, span: float, least_order: int
    ) -> tuple[Tensor, float]:
        """Enough terms for the whole span, or as many as allowed, and their error in tolerances."""
        length = abs(span)
        share = max(length / self._duration, MIN_SHARE)
        expected = self._expected_order(length * piece.rate, share)
        terms, order = [y], max(expected + self._extra_order, least_order)
        coefficients = self._recurrence.coefficients(piece, start, span, y)
        while True:
            order = min(order, self._max_order)
            self._recurrence.extend(terms, coefficients, length, order)
            stacked = torch.stack(terms)
            error = self._error(piece, start, stacked)
            if error <= share or order == self._max_order:
                break
            order += 4
        self._extra_order = order - expected - (error < share / 100)
        self._limits.monitor.evaluations += order
        return stacked, error

    def _expected_order(self, radians: float, share: float) -> int:
        """Where the series of exp(radians) has converged."""
        target = share * max(self._tolerance.atol, self._tolerance.precision.eps)
        order, term = self._depth, radians
        while term > target and order < self._max_order:
            order += 1
            term *= radians / (order - self._depth + 1)
        return order

    def _error(self, piece: Piece, start: float, terms: Tensor) -> float:
        """The size of all the terms that later ones depend on. Here the host waits for the device.

        Fewer would not do: a coefficient such as t³ makes several terms in a row vanish. They are
        judged at both ends, since one step can shrink an entry a thousandfold.
        """
        with outside_transforms():
            terms = plain(terms)
            sizes, tail = torch.stack([terms[0], terms.sum(0)]).abs(), terms[-self._depth :].abs()
            allowance = self._tolerance.allowance(sizes, self.unit)
            ratios = (tail.sum(0) if self._depth > 1 else tail) / allowance
            error, reached = torch.stack([ratios.max(), sizes[0].max()]).tolist()
        precision = self._tolerance.precision
        if not reached < precision.max * math.sqrt(precision.eps) / max(1.0, piece.rate):
            raise IntegrationFailure.overflow(piece.start + start)
        return float(error)

    def _fraction(self, error: float, length: float, power: int) -> float:
        """How many spans meet their share of the tolerance, if the error grows with this power."""
        share, error = length / self._duration, max(error, 1e-30)
        return float(max((share / error) ** (1 / (power - 1)), (MIN_SHARE / error) ** (1 / power)))


def _shortened(terms: Tensor, fraction: float) -> Tensor:
    """The plain terms of the same series over a fraction of its span."""
    with outside_transforms():
        powers = tensor_on(fraction ** np.arange(len(terms)), terms.device)
        return (plain(terms).movedim(0, -1) * powers.to(terms.dtype)).movedim(-1, 0)
