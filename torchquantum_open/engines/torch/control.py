"""Decides what error a step may make, and when a solve must give up."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.engines.contract import (
    HOPELESS_STEPS,
    IntegrationFailure,
    Monitor,
    Settings,
)
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch.methods import BY_NAME
from torchquantum_open.engines.torch.pieces import Piece

# Sums of stages and torchdiffeq's interpolation need this much room below the largest float.
_HEADROOM = 1e4
# Attempts within one piece after which the step has settled, and the whole solve can be projected.
_SETTLING_STEPS = 50


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor as pairs of reals, which is all that torchdiffeq handles reliably."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def as_complex(pairs: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse of `as_real`. It copies, as a view fails at the adjoint's odd storage offsets."""
    pairs = pairs.to(dtype.to_real(), copy=True, memory_format=torch.contiguous_format)
    return torch.view_as_complex(pairs)


def sizes(pairs: Tensor) -> Tensor:
    """The modulus of each entry."""
    return torch.hypot(*pairs.unbind(-1))


def peak(entry_sizes: Tensor) -> Tensor:
    """The largest entry of each member, shape (*batch, 1, 1)."""
    return entry_sizes.amax((-2, -1), keepdim=True)


@dataclass(frozen=True)
class Tolerance:
    """The error allowed in each entry. No average is taken, so no entry or member hides another."""

    rtol: float
    atol: float
    precision: torch.finfo

    def allowance(self, entry_sizes: Tensor, unit: Tensor | None) -> Tensor:
        """atol·unit + rtol·|entry|, but never less than the round-off of the largest entry.

        Without a `unit`, that entry serves.
        """
        largest = peak(entry_sizes)
        unit = largest if unit is None else unit
        floor = torch.maximum(self.atol * unit, self.precision.eps * largest)
        return torch.add(floor.clamp_min(self.precision.tiny), entry_sizes, alpha=self.rtol)


class Limits:
    """Reports progress, and ends a solve that has too many steps or leads nowhere."""

    def __init__(self, times: np.ndarray, settings: Settings, monitor: Monitor) -> None:
        self.settings, self.monitor = settings, monitor
        self._start, self._stop = times[[0, -1]].tolist()
        self._piece: Piece | None = None
        self._attempts = 0

    def check(
        self, piece: Piece, elapsed: float, remaining: float, step: float, effort: int = 1
    ) -> None:
        """Allow a step that costs as much as `effort` others, with `remaining` of a piece to go."""
        time = piece.start + elapsed
        self._attempts = self._attempts + 1 if piece is self._piece else 1
        self._piece = piece
        if self.monitor.steps >= self.settings.max_steps:
            raise IntegrationFailure.out_of_steps(time)
        # Later pieces count by their strength, so that a brief strong pulse is not called stiff.
        # A step that turns less than a radian, as max_step may make it, says nothing about them.
        later = step * piece.radians_after / max(1.0, piece.rate * step)
        settled = self._attempts % _SETTLING_STEPS == 0
        if (
            not elapsed + step > elapsed
            or self._stop - time > HOPELESS_STEPS * self.settings.max_step
            or (settled and (remaining + later) * effort > HOPELESS_STEPS * step)
        ):
            raise IntegrationFailure.stiff(time, step)

    def report(self, time: float) -> None:
        self.monitor.report(min(1.0, (time - self._start) / (self._stop - self._start)))


class StepControl:
    """Follows torchdiffeq through a run of solves, and carries the step from each to the next.

    Attributes:
        unit: what `atol` is measured in: the largest entry of each member's start.
    """

    def __init__(self, problem: Problem, settings: Settings, monitor: Monitor) -> None:
        self.method = BY_NAME[str(settings.method)]
        self.settings, self.monitor, self.dtype = settings, monitor, problem.state.dtype
        precision = torch.finfo(self.dtype)
        rtol = max(settings.rtol * self.method.tightening, 4 * precision.eps)
        self.tolerance = Tolerance(rtol, settings.atol, precision)
        self.unit = peak(problem.state.abs())
        self._problem = problem
        self._starts_finite = bool(self.unit.isfinite().all())
        self._limits = Limits(problem.times, settings, monitor)
        self._proposal: float | None = None
        self._ratio = 0.0

    def unlimited(self) -> "StepControl":
        """A fresh control for going over ground again, which neither counts nor limits steps."""
        return StepControl(self._problem, replace(self.settings, max_steps=math.inf), Monitor())

    def first_step(self, piece: Piece) -> float:
        """The step with which to begin a solve within `piece`."""
        # Until a step has been judged, and after a jump in strength, the norm is the best guide.
        radians = 0.1 if self._proposal is None else 10.0
        step = min(piece.width, self._proposal or math.inf)
        return radians / piece.rate if step * piece.rate > radians else step

    def attempt(self, piece: Piece, elapsed: float, step: float) -> None:
        """Note the step that torchdiffeq wants to take, and give up if it leads nowhere."""
        self._time, self._wanted = piece.start + elapsed, step
        if not (self._starts_finite and math.isfinite(piece.rate)):
            raise IntegrationFailure.overflow(self._time)
        if not (math.isfinite(self._ratio) or elapsed + step > elapsed):
            raise IntegrationFailure.overflow(self._time)
        self._limits.check(piece, elapsed, piece.width - elapsed, step)

    def judge(self, piece: Piece, ratio: Tensor, state: Tensor) -> Tensor:
        """Pass on a step's error over its allowance, unless the state is leaving the floats."""
        self._ratio, reached = torch.stack([ratio, state.abs().max()]).tolist()
        ceiling = self.tolerance.precision.max / _HEADROOM / max(1.0, piece.rate)
        if self._ratio <= 1 and reached > ceiling:
            raise IntegrationFailure.overflow(self._time)
        # After a NaN torchdiffeq would try a step of zero. After infinity it tries a shorter one.
        return ratio if math.isfinite(self._ratio) else torch.full_like(ratio, math.inf)

    def accept(self, step: float) -> None:
        """Count a step, and remember the one that would follow it."""
        self.monitor.steps += 1
        self._limits.report(self._time + step)
        growth = min(10.0, 0.9 * max(self._ratio, 1e-30) ** (-1 / self.method.order))
        # A step cut short to land somewhere says little about how long the next may be.
        self._proposal = max(step * growth, self._wanted if step < self._wanted else 0.0)
