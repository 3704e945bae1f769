"""Backpropagation: find the steps on plain values, then take them again in tensor operations.

torchdiffeq's own loop supports neither forward mode nor `torch.func`, and lets derivatives flow
into the step sizes. The replay is ordinary arithmetic, so it has every derivative of every order.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from torchquantum_open.core.tracking import outside_transforms, plain
from torchquantum_open.engines.contract import Monitor, Settings
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch.control import StepControl
from torchquantum_open.engines.torch.generator import Generator
from torchquantum_open.engines.torch.methods import tableau
from torchquantum_open.engines.torch.pieces import Coefficients, Piece, polynomials_by_piece
from torchquantum_open.engines.torch.stepper import Flow, Stepper, walk


class Replay:
    """Integrates a condensed problem whose tensors are tracked."""

    def __init__(self, problem: Problem, settings: Settings, monitor: Monitor) -> None:
        self._problem = problem
        self._generator = Generator(problem.system.terms, differentiable=True)
        self._polynomials = polynomials_by_piece(problem)
        values = problem.plain()
        with outside_transforms():
            self._control = StepControl(values, settings, monitor)
            self._stepper = Stepper(values, self._control)
            self._nodes, self._weights = tableau(self._control.method)

    def states(self) -> Iterator[Tensor]:
        """Yield the state at each of the problem's times."""
        return walk(self._stepper.pieces, self._advance, self._problem.state, self._problem.times)

    def _advance(self, piece: Piece, times: list[float], y: Tensor) -> Iterator[Tensor]:
        coefficients = Coefficients(piece, self._polynomials[piece.index], y.dtype)
        for start, stop in pairwise(times):
            if stop > start:
                for elapsed, step in self._find_steps(piece, plain(y), start, stop):
                    y = self._step(coefficients, y, elapsed, step)
            yield y

    def _find_steps(
        self, piece: Piece, y: Tensor, start: float, stop: float
    ) -> list[tuple[float, float]]:
        with outside_transforms():
            stepper = self._stepper
            flow = _LoggedFlow(stepper.generator, stepper.coefficients(piece), piece, self._control)
            flow.solve(y, (start, stop), self._longest_step(piece))
        return flow.steps

    def _longest_step(self, piece: Piece) -> float:
        """A step that follows whatever a derivative can do, even while the state stands still."""
        degree = self._polynomials[piece.index].shape[-1] - 1
        # A piece can hold about a radian of oscillation for every two degrees.
        rate = piece.rate + degree / 2 / piece.width
        radians = self._control.method.radians_per_step(self._control.tolerance.rtol)
        return radians / rate if 0 < rate < math.inf else math.inf

    def _step(self, coefficients: Coefficients, y: Tensor, elapsed: float, step: float) -> Tensor:
        slopes: list[Tensor] = []
        stage = y
        for node, weights in zip(self._nodes, self._weights, strict=True):
            slopes.append(self._generator(coefficients(elapsed + node * step), stage))
            stage = y
            for weight, slope in zip(weights, slopes, strict=True):
                if weight:
                    stage = torch.add(stage, slope, alpha=weight * step)
        self._control.monitor.evaluations += len(slopes)
        return stage


class _LoggedFlow(Flow):
    """A flow that lists the start and length of each step it accepts."""

    def __init__(
        self, generator: Generator, coefficients: Coefficients, piece: Piece, control: StepControl
    ) -> None:
        super().__init__(generator, coefficients, piece, control)
        self.steps: list[tuple[float, float]] = []

    def callback_accept_step(self, elapsed: Tensor, y: Tensor, step: Tensor) -> None:
        super().callback_accept_step(elapsed, y, step)
        self.steps.append((float(elapsed), float(step)))
