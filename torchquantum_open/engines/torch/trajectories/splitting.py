"""Diffusive trajectories by the native engine's splitting scheme, in lockstep.

The system runs to the middle of each step. There each channel acts for the whole step h, as
exp(hA/2) · exp(yB) · exp(hA/2). Every factor is a completely positive map.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array, outside_transforms, plain
from torchquantum_open.engines.bounds import term_norm
from torchquantum_open.engines.contract import IntegrationFailure, Settings
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.process import Diffusion, Runs
from torchquantum_open.engines.torch.generator import LinearMap
from torchquantum_open.engines.torch.planner import Step
from torchquantum_open.engines.torch.trajectories.lockstep import Carry, DiffusionLockstep
from torchquantum_open.engines.torch.trajectories.maps import Maps
from torchquantum_open.engines.torch.trajectories.series import Series

# One series covers at most this much of an exponent's norm, so that its terms cannot cancel badly.
_REACH, _MAX_SERIES = 4.0, 1e4


class SplittingSimulator(DiffusionLockstep):
    def __init__(self, process: Diffusion, settings: Settings) -> None:
        super().__init__(process, settings)
        with outside_transforms():
            self._norms = _channel_norms(process.plain(), self.middles)

    def run(self, draws: Draws, report: Callable[[float], None] | None = None) -> Runs:
        process, y = self.process, self.departure(draws)
        wiener = None
        if process.signals is None:
            drawn = draws.increments(process.grid, process.monitored)
            drawn = drawn.reshape(len(draws), *[1] * (y.ndim - 3), *drawn.shape[1:])
            wiener = tensor_on(drawn, y.device).to(y.real.dtype)
        y = process.scaled(y, process.weight(y))
        trace = self.walk(partial(self._advance, wiener), (y,), report)
        sums = self.binned(trace.notes, y, process.monitored + 1)
        steps = math.prod(y.shape[:-2]) * len(self.lengths)
        return Runs(
            trace.readings, trace.states, signals=sums[..., :-1], gains=sums[..., -1], steps=steps
        )

    def _advance(
        self,
        wiener: Tensor | None,
        maps: Maps,
        series: Series,
        step: Step,
        carry: Carry,
        notes: list[Tensor],
    ) -> Carry:
        y = series.across(carry[0], step)
        y = self.process.scaled(y, self.process.weight(y))
        if (k := self.due.get(step.stop)) is None:
            return (y,)
        table, given = maps.process.system.table, getattr(maps.process, "signals", None)
        coefficients = None if table is None else table.at(self.middles[k : k + 1])[..., 0, :]
        length, count = float(self.lengths[k]), self.process.monitored
        signals, gain = {}, y.real.new_zeros(y.shape[:-2])
        # Taking turns in both directions cancels the error of channels that do not commute.
        for channel in range(count)[:: -1 if k % 2 else 1]:
            b, a = (maps.channel(2 * channel + side, coefficients) for side in (0, 1))
            if wiener is None:
                assert given is not None
                signal = given[..., k, channel].to(gain.dtype).expand(gain.shape)
            else:
                signal = _draw(maps, b, a, y, length, wiener[..., k, channel])
            of_b, of_a = self._norms[k, 2 * channel : 2 * channel + 2]
            half = (a, torch.full_like(gain, length / 2), of_a * length / 2)
            largest = float(host_array(plain(signal).abs().max()))
            for operator, amount, reach in (half, (b, signal, of_b * largest), half):
                if not reach < _REACH * _MAX_SERIES:
                    raise IntegrationFailure.diverged(step.stop, length)
                y, grown = self._exponentiate(maps, operator, amount, reach, y, length)
                gain = gain + grown
            signals[channel] = signal
        if len(self.process.bins):
            notes.append(torch.stack([*(signals[channel] for channel in range(count)), gain], -1))
        return (y,)

    def _exponentiate(
        self, maps: Maps, operator: LinearMap, amount: Tensor, reach: float, y: Tensor, step: float
    ) -> tuple[Tensor, Tensor]:
        """exp(amount · operator) y, normalised, and the logarithm of the gain in weight."""
        parts = max(1, math.ceil(reach / _REACH))
        order, tolerance = 2, self.planner.tolerance(step)
        # One order more than the value needs, for a derivative to the operator.
        while (reach / parts) ** (order + 1 - self.tracked) > tolerance * math.factorial(order + 1):
            order += 1
        scale, gain = (amount / parts)[..., None, None].to(y.dtype), torch.zeros_like(amount)
        for _ in range(parts):
            result = y
            for n in range(order, 0, -1):
                result = torch.addcmul(y, operator(result), scale, value=1 / n)
            weight = maps.process.weight(result)
            y, gain = maps.process.scaled(result, weight), gain + weight.log()
        return y, gain


def _draw(maps: Maps, b: LinearMap, a: LinearMap, y: Tensor, step: float, wiener: Tensor) -> Tensor:
    """A signal whose mean and variance are right to second order in the step; NaN if none is."""
    once = b(y)
    twice = b(once)
    drift = a(y) + 0.5 * twice
    mean, square, slope = (maps.overlap(y, image) for image in (once, twice, b(drift)))
    if maps.process.is_ket:
        mean, square = 2 * mean, 2 * (square + maps.overlap(once, once))
        slope = 2 * (slope + maps.overlap(once, drift + twice))
    widening, shift = step * (square - mean * mean), 0.5 * step * step * slope
    signal = step * mean + shift + (0.5 * widening).exp() * wiener
    return torch.where((widening.abs() < 2) & (shift * shift < step), signal, math.nan)


def _channel_norms(process: Diffusion, times: np.ndarray) -> np.ndarray:
    """Bounds over all members, with shape (times, channels)."""
    table, norms = process.system.table, np.zeros((len(times), len(process.channels)))
    if table is not None:
        peaks = table.peaks()[table.edges[1:-1].searchsorted(times, "right")]
    for index, terms in enumerate(process.channels):
        for term in terms:
            factor = 1 if term.coefficient is None else peaks[:, term.coefficient]
            norms[:, index] += term_norm(term) * factor
    return norms
