"""Carries a plain state across the pieces with torchdiffeq."""

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.engines.contract import BLOCK_BYTES, IntegrationFailure
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch.control import StepControl, as_complex, as_real, sizes
from torchquantum_open.engines.torch.generator import Generator
from torchquantum_open.engines.torch.methods import library
from torchquantum_open.engines.torch.pieces import Coefficients, Piece, cut, polynomials_by_piece

# Takes a state at the first of some times, counted from a piece's start, to each of the others.
Advance = Callable[[Piece, list[float], Tensor], Iterator[Tensor]]


def walk(
    pieces: Sequence[Piece], advance: Advance, y: Tensor, times: np.ndarray
) -> Iterator[Tensor]:
    """Yield the state at each of `times`, given the one at the first."""
    yield y
    now, done = times[0], 1
    index = bisect.bisect_right(pieces, now, key=lambda piece: piece.stop)
    while done < len(times):
        piece = pieces[index]
        reported = times[done : np.searchsorted(times, piece.stop, side="right")]
        done += len(reported)
        onward = [piece.stop] if done < len(times) else []
        elapsed = np.concatenate([[now], reported, onward]) - piece.start
        for count, state in enumerate(advance(piece, elapsed.tolist(), y)):
            y = state
            if count < len(reported):
                yield state
        now, index = piece.stop, index + 1


class Flow:
    """The equation on one piece in the form torchdiffeq takes, with its callbacks and error norm.

    Attributes:
        earlier: the state at the start of the present step.
        latest: the state last evaluated, which after a step is the state at its end.
    """

    def __init__(
        self, generator: Generator, coefficients: Coefficients, piece: Piece, control: StepControl
    ) -> None:
        self.generator, self.coefficients = generator, coefficients
        self.piece, self.control = piece, control

    def __call__(self, elapsed: Tensor, y: Tensor) -> Tensor:
        self.control.monitor.evaluations += 1
        self.latest = y
        slope = self.generator(self.coefficients(elapsed), as_complex(y, self.control.dtype))
        return as_real(slope)

    def arguments(self, times: Sequence[float], longest: float = math.inf) -> dict[str, Any]:
        """torchdiffeq's keywords for a solve through `times`."""
        control = self.control
        elapsed = torch.tensor(times, dtype=torch.float64, device=control.unit.device)
        options = {
            "first_step": control.first_step(self.piece),
            "max_step": min(control.settings.max_step, longest),
            # Only one point: a step that happens to end on one makes torchdiffeq drop the rest.
            "step_t": elapsed[-1:],
            "norm": self.norm,
        }
        # Errors are divided by atol + rtol·|y|, so with these they reach our norm as they are.
        raw = {"rtol": 0.0, "atol": 1.0}
        return {"t": elapsed, "method": control.method.name, "options": options, **raw}

    def solve(self, y: Tensor, times: Sequence[float], longest: float = math.inf) -> Tensor:
        """The states at all but the first of `times`, along a new first axis."""
        states = library().odeint(self, as_real(y), **self.arguments(times, longest))
        # torchdiffeq interpolates even at the end of a step, which costs two digits.
        states[-1] = self.latest
        return as_complex(states[1:], y.dtype)

    def norm(self, error: Tensor) -> Tensor:
        return self.control.judge(self.piece, self.state_ratio(error), self.latest)

    def state_ratio(self, error: Tensor) -> Tensor:
        """The largest error of any entry of the state, over what that entry is allowed."""
        entry_sizes = torch.maximum(sizes(self.earlier), sizes(self.latest))
        allowance = self.control.tolerance.allowance(entry_sizes, self.control.unit)
        return (sizes(error) / allowance).max()

    def callback_step(self, elapsed: Tensor, y: Tensor, step: Tensor) -> None:
        self.earlier = y
        self.control.attempt(self.piece, float(elapsed), float(step))

    def callback_accept_step(self, elapsed: Tensor, y: Tensor, step: Tensor) -> None:
        self.control.accept(float(step))


class Stepper:
    """Integrates a condensed problem whose tensors are plain."""

    def __init__(self, problem: Problem, control: StepControl) -> None:
        self.control, self.pieces = control, cut(problem)
        self.generator = Generator(problem.system.terms, differentiable=False)
        self._polynomials = polynomials_by_piece(problem)

    def coefficients(self, piece: Piece) -> Coefficients:
        return Coefficients(piece, self._polynomials[piece.index], self.control.dtype)

    def states(self, y: Tensor, times: np.ndarray) -> Iterator[Tensor]:
        """Yield the state at each of `times`, given the one at the first."""
        advance = self._interpolate if self.control.method.interpolates else self._land
        return walk(self.pieces, advance, y, times)

    def _land(self, piece: Piece, times: list[float], y: Tensor) -> Iterator[Tensor]:
        flow = Flow(self.generator, self.coefficients(piece), piece, self.control)
        for start, stop in pairwise(times):
            if stop > start:
                y = flow.solve(y, (start, stop))[0]
            yield y

    def _interpolate(self, piece: Piece, times: list[float], y: Tensor) -> Iterator[Tensor]:
        flow = Flow(self.generator, self.coefficients(piece), piece, self.control)
        count = max(1, BLOCK_BYTES // y.nbytes)
        for first in range(0, len(times) - 1, count):
            run = times[first : first + count + 1]
            try:
                states = _solve_with_repeats(flow, y, run)
            except IntegrationFailure as failure:
                yield from self._salvage(flow, y, run, failure)
                raise
            yield from states
            y = states[-1]

    def _salvage(
        self, flow: Flow, y: Tensor, times: list[float], failure: IntegrationFailure
    ) -> list[Tensor]:
        """The states that a failed solve had passed. torchdiffeq drops them, so solve again."""
        passed = [time for time in times[1:] if flow.piece.start + time <= failure.time]
        retry = Flow(self.generator, flow.coefficients, flow.piece, self.control.unlimited())
        return _solve_with_repeats(retry, y, [times[0], *passed])


def _solve_with_repeats(flow: Flow, y: Tensor, times: list[float]) -> list[Tensor]:
    """Like `Flow.solve`, for times that may have become equal when the origin was moved."""
    distinct, positions = np.unique(times, return_inverse=True)
    states = [y, *flow.solve(y, distinct.tolist())] if len(distinct) > 1 else [y]
    return [states[position] for position in positions[1:]]
