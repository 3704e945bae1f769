"""Diffusive trajectories by splitting; docs/architecture.md derives the scheme.

The system runs to the middle of each step. There each channel acts for the whole step h, as
exp(hA/2) · exp(yB) · exp(hA/2). Every factor is a completely positive map.
"""

import math
from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.jit import kernel, subroutine
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.reports import DIVERGED, LAST_STEP, STATUS, TIME
from torchquantum_open.engines.native.trajectories.algebra import (
    act,
    is_ket,
    overlap,
    read_factors,
)
from torchquantum_open.engines.native.trajectories.passage import (
    Voyage,
    arrive,
    depart,
    step_towards,
    weigh_at,
)
from torchquantum_open.engines.native.trajectories.series import Accuracy, exponential
from torchquantum_open.engines.native.workspace import combine, row

# One series covers at most this much of an exponent's norm, so that its terms cannot cancel badly.
_REACH, _MAX_SERIES = 8.0, 1e4


class Signals(NamedTuple):
    grid: np.ndarray
    increments: np.ndarray  # (trajectory, step, channel): dW, or dy itself if `given`
    given: bool
    bins: np.ndarray
    sums: np.ndarray  # (trajectory, bin, channel), zero at first
    gains: np.ndarray  # (trajectory, bin), zero at first


@subroutine
def _draw(voyage: Voyage, channel: int, step: float, wiener: float) -> float:
    """A signal y whose mean and variance are right to second order in the step; NaN if none is."""
    model, work, state = voyage.model, voyage.work, np.int64(WIDTH)
    bank, values, vectors, b = model.channels, voyage.factors, work.vectors, 2 * channel
    once, twice = row(work, np.int64(1)), row(work, np.int64(2))
    drift, later = row(work, np.int64(3)), row(work, np.int64(4))
    act(bank, values, b, work, state, once)
    act(bank, values, b, work, once, twice)
    act(bank, values, b + 1, work, state, drift)
    combine(vectors, 1.0, drift, 0.5, twice, model.size)
    act(bank, values, b, work, drift, later)
    mean, square = overlap(model, vectors, state, once), overlap(model, vectors, state, twice)
    slope = overlap(model, vectors, state, later)
    if is_ket(model):
        mean, square = 2 * mean, 2 * (square + overlap(model, vectors, once, once))
        slope += overlap(model, vectors, drift, once) + overlap(model, vectors, once, twice)
        slope *= 2
    widening, shift = step * (square - mean * mean), 0.5 * step * step * slope
    if not (abs(widening) < 2 and shift * shift < step):
        return np.nan
    return step * mean + shift + math.exp(0.5 * widening) * wiener


@subroutine
def _exponentiate(voyage: Voyage, index: int, amount: float, share: float) -> float:
    """Apply exp(amount · operator) and normalise; return the logarithm of the gain in weight."""
    model, work, bank = voyage.model, voyage.work, voyage.model.channels
    norm = 0.0
    for channel in range(bank.firsts[index], bank.firsts[index + 1]):
        norm += bank.generator.norms[channel] * abs(voyage.factors[bank.factors[channel]])
    if not abs(amount) * norm < _REACH * _MAX_SERIES:
        return np.nan
    left, gain = 1.0, 0.0
    while left > 0:
        part = min(left, _REACH / (abs(amount) * norm))
        accuracy = Accuracy(voyage.control.atol, voyage.control.rtol, part * share, 0.0)
        series, s = exponential(model, bank, voyage.factors, index, work, part * amount, accuracy)
        weight, grown = weigh_at(model, work, series, s)
        if not (weight > 0 and arrive(voyage, series, s, weight)):
            return np.nan
        left, gain = left - s * part, gain + grown
    return gain


@subroutine
def _drift_to(voyage: Voyage, run: int, stop: float) -> bool:
    """Follow the system up to `stop`. False if the trajectory cannot go on."""
    while not (voyage.clock[STATUS] or voyage.work.team.cancelled[0]):
        if voyage.clock[TIME] >= stop:
            return True
        step_towards(voyage, run, stop, -np.inf, None)
    return False


@kernel
def run_diffusion(voyage: Voyage, starts: np.ndarray, signals: Signals) -> None:
    """Run a trajectory from each start."""
    grid, clock, channels = signals.grid, voyage.clock, signals.increments.shape[2]
    for run in range(len(starts)):
        depart(voyage, starts, run)
        for k in range(len(grid) - 1):
            step = grid[k + 1] - grid[k]
            if not _drift_to(voyage, run, grid[k] + 0.5 * step):
                return
            read_factors(voyage.model.channels, clock[TIME], voyage.factors)
            share = step / (grid[-1] - grid[0])
            for turn in range(channels):
                # Taking turns in both directions cancels the error of channels that do not commute.
                channel = channels - 1 - turn if k % 2 else turn
                y = signals.increments[run, k, channel]
                if not signals.given:
                    y = _draw(voyage, channel, step, y)
                gain = _exponentiate(voyage, 2 * channel + 1, 0.5 * step, share)
                gain += _exponentiate(voyage, 2 * channel, y, share)
                gain += _exponentiate(voyage, 2 * channel + 1, 0.5 * step, share)
                if not abs(gain) < np.inf:
                    clock[STATUS], clock[LAST_STEP] = DIVERGED, step
                    return
                if len(signals.bins):
                    signals.sums[run, signals.bins[k], channel] += y
                    signals.gains[run, signals.bins[k]] += gain
        if not _drift_to(voyage, run, grid[-1]):
            return
