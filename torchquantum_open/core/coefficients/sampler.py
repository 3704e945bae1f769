"""Choosing few, long polynomial pieces that explain every value a function was seen to take."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from torchquantum_open.core.coefficients import legendre
from torchquantum_open.core.coefficients.breaks import find_breaks
from torchquantum_open.core.coefficients.evidence import Evidence, chunks
from torchquantum_open.core.coefficients.legendre import ORDER
from torchquantum_open.core.coefficients.pieces import Window

# One probe lies at random in the middle half of each of this many equal cells. So no gap exceeds
# 1.5 cells, and no periodic function can keep in step with them.
PROBES = 4096
MAX_PROBES = 1 << 24
MAX_PIECES = 1 << 18
# Scatter up to this fraction of the peak is taken for rounding, as in single precision.
MAX_NOISE = 1e-3
_DOUBLE, _SINGLE = 2.0**-52, 2.0**-23


@dataclass(frozen=True)
class Partition:
    """C channels on P pieces.

    Attributes:
        series: Legendre series, shape (C, P, 8).
        rounding: about the error of each term in double precision, shape (C, P).
        jumps: whether each channel jumps at each inner edge, shape (C, P − 1).
        poles: whether it has no finite integral over each piece, shape (C, P).
    """

    edges: np.ndarray
    sharp: np.ndarray
    series: np.ndarray
    rounding: np.ndarray
    jumps: np.ndarray
    poles: np.ndarray


@dataclass(frozen=True)
class _Fits:
    """Pieces in order of time, each with its series and its largest miss of any value seen.

    `rounding` is what rounding of the values, and of the times, does to each channel on each piece.
    """

    low: np.ndarray
    high: np.ndarray
    series: np.ndarray
    miss: np.ndarray
    rounding: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "_Fits":
        channels = (self.series[:, index], self.miss[:, index], self.rounding[:, index])
        return _Fits(self.low[index], self.high[index], *channels)

    def replaced(self, dropped: np.ndarray, new: "_Fits") -> "_Fits":
        """With the `new` pieces in place of the `dropped` ones, made with no spare copy."""
        if dropped.all():
            return new
        if not len(new.low):
            return self
        kept = np.flatnonzero(~dropped)
        low = np.append(self.low[kept], new.low)
        order = np.argsort(low, kind="stable")
        old_places, new_places = np.split(np.argsort(order), [len(kept)])

        def join(old: np.ndarray, added: np.ndarray) -> np.ndarray:
            joined = np.empty((len(old), len(low), *old.shape[2:]), np.result_type(old, added))
            for part in chunks(len(kept), ORDER * len(old)):
                joined[:, old_places[part]] = old[:, kept[part]]
            joined[:, new_places] = added
            return joined

        return _Fits(
            low[order],
            np.append(self.high[kept], new.high)[order],
            join(self.series, new.series),
            join(self.miss, new.miss),
            join(self.rounding, new.rounding),
        )

    @property
    def widths(self) -> np.ndarray:
        return self.high - self.low


class TooRough(ValueError):
    """A function that no polynomial pieces fit."""


class Sampler:
    """Fits `channels`, which maps n times to values of shape (C, n), in a window.

    Attributes:
        peaks, areas: the largest magnitude of each channel, and its integral, from the probes.
        gap: times closer than this are not told apart.
    """

    def __init__(
        self, channels: Callable[[np.ndarray], np.ndarray], name: str, window: Window
    ) -> None:
        self._channels, self._name = channels, name
        self._start, self._stop = window.start, window.stop
        self._span = window.stop - window.start
        self.gap = 4 * math.ulp(max(abs(window.start), abs(window.stop)))
        times = self._probe_times(window.resolution)
        values = channels(times)
        self._evidence = Evidence()
        self._evidence.add(times, values)
        magnitudes = np.abs(values)
        self.peaks, self.areas = magnitudes.max(1), magnitudes.mean(1) * self._span
        self._single = _is_single_precision(values)
        self._scatter = 2 * _SINGLE * self.peaks * self._single

    def expect_scatter(self, levels: np.ndarray) -> None:
        """Take whatever is below the level of its channel for rounding."""
        self._scatter = np.maximum(self._scatter, levels)

    def resolve(self, budgets: np.ndarray, harmless: np.ndarray) -> Partition:
        """Pieces whose integrated error in each channel is within its budget, or only noise.

        Scatter is noise if it is small beside the channel's peak, or within its `harmless` level.
        A sampler does this once.
        """
        ceilings = np.maximum(MAX_NOISE * self.peaks, harmless)
        fits = self._fit(np.array([self._start]), np.array([self._stop]))
        while True:
            excess = self._excess(fits, budgets, len(fits.low))
            failing = (excess > 1) & (fits.widths > 8 * self.gap)
            if not failing.any() or (self._errors(fits).sum(1) <= budgets).all():
                break
            if len(fits.low) > 16 and self._learn_noise(fits[failing], ceilings):
                continue
            if len(fits.low) > MAX_PIECES:
                raise self._too_rough(fits.low[failing][0])
            fits = self._refine(fits, excess, failing)
        fits = self._merge(fits, budgets)
        self._evidence.clear()
        return self._describe(fits)

    def _probe_times(self, resolution: float) -> np.ndarray:
        if self._span > resolution * MAX_PROBES / 1.5:
            raise ValueError(
                f"max_step must be at least {1.5 * self._span / MAX_PROBES:.3g} to probe "
                f"{self._name} over this interval, got {resolution}; solve in shorter intervals"
            )
        count = max(PROBES, math.ceil(1.5 * self._span / resolution))
        cells = _usual_cells() if count == PROBES else _cells(count)
        return (self._start + cells * (self._span / count)).clip(self._start, self._stop)

    def _look(self, times: np.ndarray) -> np.ndarray:
        """Values at `times` of any shape. They are kept, and every later fit must explain them."""
        flat = times.ravel().clip(self._start, self._stop)
        values = self._channels(flat)
        self._evidence.add(flat, values)
        return values.reshape(len(values), *times.shape)

    def _fit(self, low: np.ndarray, high: np.ndarray) -> _Fits:
        shape = len(self.peaks), len(low)
        series, miss, rounding = np.zeros((*shape, ORDER)), np.empty(shape), np.empty(shape)
        for part in chunks(len(low), ORDER * len(self.peaks)):
            terms, miss[:, part] = self._fit_few(low[part], high[part])
            series = series.astype(np.result_type(series, terms), copy=False)
            series[:, part], rounding[:, part] = terms, self._rounding(low[part], high[part], terms)
        return _Fits(low, high, series, miss, rounding)

    def _fit_few(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The series on each piece, and its miss."""
        widths = high - low
        inset = np.minimum(self.gap, widths / 4)
        # Beside the nodes: both ends, where a smooth function's error peaks, and one odd place.
        nodes = low[:, None] + widths[:, None] * legendre.NODES
        times = np.column_stack([nodes, low + inset, high - inset, low + 0.4827 * widths])
        series = legendre.series(self._look(times)[..., :ORDER])
        return series, self._evidence.misses(low, high, inset, series @ legendre.TO_POWERS)

    def _noise(self, fits: _Fits) -> np.ndarray:
        return np.maximum(fits.rounding, self._scatter[:, None])

    def _rounding(self, low: np.ndarray, high: np.ndarray, series: np.ndarray) -> np.ndarray:
        sizes = np.abs(series)
        reach = np.maximum(np.abs(low), np.abs(high)) / (high - low)
        rounding = _DOUBLE * (4 * sizes[..., 0] + (4 + 2 * reach) * sizes[..., 1:].sum(-1))
        return np.maximum(rounding, 4 * _DOUBLE * self.peaks[:, None] + 1e-290)

    def _errors(self, fits: _Fits) -> np.ndarray:
        # A smooth function's mean error is under a third of the miss at the ends.
        return np.where(fits.miss > 4 * self._noise(fits), fits.miss * fits.widths / 3, 0)

    def _excess(self, fits: _Fits, budgets: np.ndarray, count: int) -> np.ndarray:
        """Each piece's miss over what it may have, in its worst channel, if `count` share."""
        shares = np.maximum(1 / self._span, 1 / (16 * max(count, 64) * fits.widths))
        allowed = np.maximum(3 * budgets[:, None] * shares, 4 * self._noise(fits))
        return (fits.miss / allowed).max(0, initial=0)

    def _refine(self, fits: _Fits, excess: np.ndarray, failing: np.ndarray) -> _Fits:
        """Cut failing pieces evenly, and at any jump or kink found in them."""
        around = np.concatenate([excess[1:2], excess, excess[-2:-1]])
        calm = np.minimum(around[:-2], around[2:]) if len(excess) > 1 else excess
        # The error of a smooth function is spread out; that of a jump or a kink stands alone.
        alone = failing & (excess > 100 * calm)
        # And the series of a smooth one is falling, so it is missed by less than its last terms.
        alone &= (5 * fits.miss > np.abs(fits.series[..., -2:]).sum(-1) + self._noise(fits)).any(0)
        suspects, bad = fits[alone], fits[failing]
        breaks = self._breaks(suspects) if alone.any() else np.empty(0)
        # Once a fit is close, its error falls as the eighth power of the width.
        close = (bad.miss <= 0.02 * np.abs(bad.series[..., 1:]).sum(-1) + self._noise(bad)).all(0)
        nearby = np.maximum(excess, calm)[failing]
        parts = np.where(close, np.ceil(1.05 * nearby ** (1 / ORDER)).clip(2, 16), 4).astype(int)
        edges = np.unique(np.concatenate([subdivide(bad.low, bad.high, parts), bad.high, breaks]))
        owner = np.searchsorted(bad.low, edges[:-1], "right") - 1
        within = edges[:-1] < bad.high[owner]
        return fits.replaced(failing, self._fit(edges[:-1][within], edges[1:][within]))

    def _breaks(self, suspects: _Fits) -> np.ndarray:
        """Jumps and kinks, and edges that close in on those at the end of a piece, as for √t."""
        low, high = suspects.low + self.gap, suspects.high - self.gap
        breaks = find_breaks(self._look, low, high, self._noise(suspects), self.gap)
        owner = np.searchsorted(suspects.low, breaks) - 1
        low, high = suspects.low[owner, None], suspects.high[owner, None]
        steps = (high - low) * 0.25 ** np.arange(2, 8)
        near, wide = 16 * self.gap, steps > self.gap
        rising = (low + steps)[wide & (breaks[:, None] - low < near)]
        falling = (high - steps)[wide & (high - breaks[:, None] < near)]
        return np.concatenate([breaks, rising, falling])

    def _learn_noise(self, bad: _Fits, ceilings: np.ndarray) -> bool:
        """Look for scatter that no affordable piece would resolve; return whether there is more.

        Scatter, unlike the error of fitting a fast function, is no smaller in a shorter stretch.
        """
        spots = (np.arange(15) + 0.37) * len(bad.low) / 15
        index = spots.astype(int)
        low = bad.low[index] + bad.widths[index] * (spots - index)
        width = np.full(len(low), self._span / MAX_PIECES)
        if self._single.any():
            width = np.maximum(width, np.minimum(32 * _SINGLE * np.abs(low), self._span / PROBES))
        width = np.minimum(width, (bad.high[index] - low) / 4)
        places = np.append(legendre.NODES, [0, 1])
        times = low[:, None] + np.multiply.outer([1, 0.3], width)[..., None] * places
        values = self._look(times)
        powers = legendre.series(values[..., :ORDER]) @ legendre.TO_POWERS
        misses = np.abs(powers[..., 0] - values[..., -2]) + np.abs(powers.sum(-1) - values[..., -1])
        long, short = np.moveaxis(np.sort(misses)[..., len(spots) // 2], -1, 0)
        noisy = (short > long / 30) & (long > 1.1 * self._noise(bad[index]).max(1))
        if (noisy & (long > ceilings)).any() and len(bad.low) > PROBES // 4:
            raise self._too_rough(bad.low[0])
        noisy &= long <= ceilings
        self._scatter = np.where(noisy, long, self._scatter)
        return bool(noisy.any())

    def _too_rough(self, time: float) -> TooRough:
        return TooRough(
            f"{self._name} is noisy, or too fast for {MAX_PIECES} polynomial pieces, from "
            f"t = {time:.6g} on; compute it in float64, pass sampled noise as a PiecewiseConstant "
            "or CubicSpline, or solve in shorter intervals"
        )

    def _poles(self, fits: _Fits) -> np.ndarray:
        areas = np.abs(fits.series[..., 0]) @ fits.widths
        tall = fits.miss > 1e3 * self.peaks[:, None]
        weighty = fits.miss * fits.widths > 1e-3 * areas[:, None]
        return tall & weighty & (fits.widths <= 8 * self.gap)

    def _merge(self, fits: _Fits, budgets: np.ndarray) -> _Fits:
        """Join neighbours for as long as the joint piece is good enough."""
        count, settled = len(fits.low), np.empty(0)
        while len(fits.low) > 1:
            # The fraction of a piece that each one needs. A flat one needs none.
            curved = (fits.miss > 4 * self._noise(fits)) | (
                np.abs(fits.series[..., -2:]).sum(-1) > self._noise(fits)
            )
            need = self._excess(fits, budgets, count) ** (1 / ORDER) * curved.any(0)
            hopeful = (need[:-1] + need[1:] < 1) & ~np.isin(fits.high[:-1], settled)
            sliver = fits.widths <= 8 * self.gap
            hopeful &= ~self._kinks(fits).any(0) | sliver[:-1] | sliver[1:]
            left = _alternate(hopeful)
            if not len(left):
                break
            joint = self._fit(fits.low[left], fits.high[left + 1])
            good = self._excess(joint, budgets, count) <= 1
            settled = np.append(settled, fits.high[left[~good]])
            joined = np.zeros(len(fits.low), bool)
            joined[left[good]] = joined[left[good] + 1] = True
            fits = fits.replaced(joined, joint[good])
        return fits

    def _jumps(self, fits: _Fits) -> np.ndarray:
        signs = (-1.0) ** np.arange(ORDER)
        step = np.abs(fits.series[:, :-1].sum(-1) - fits.series[:, 1:] @ signs)
        doubt = fits.miss + 4 * self._noise(fits)
        return step > 4 * (doubt[:, :-1] + doubt[:, 1:])

    def _kinks(self, fits: _Fits) -> np.ndarray:
        """Where neighbours differ, in value or in slope, by more than their errors explain."""
        degrees = np.arange(ORDER)
        slopes, widths = degrees * (degrees + 1.0), fits.widths
        leaving = fits.series[:, :-1] @ slopes / widths[:-1]
        entering = fits.series[:, 1:] @ (slopes * -((-1.0) ** degrees)) / widths[1:]
        doubt = (fits.miss + self._noise(fits)) / widths
        bent = np.abs(leaving - entering) > 200 * (doubt[:, :-1] + doubt[:, 1:])
        return bent | self._jumps(fits)

    def _describe(self, fits: _Fits) -> Partition:
        sharp = np.concatenate([[True], self._kinks(fits).any(0), [True]])
        edges = np.append(fits.low, self._stop)
        return Partition(
            edges, sharp, fits.series, fits.rounding, self._jumps(fits), self._poles(fits)
        )


def _cells(count: int) -> np.ndarray:
    return np.arange(count) + np.random.default_rng(0).uniform(0.25, 0.75, count)


_usual_cells = cache(partial(_cells, PROBES))


def subdivide(low: np.ndarray, high: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The lower edges of `parts` equal pieces of each interval."""
    rank = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.repeat(low, parts) + rank * np.repeat((high - low) / parts, parts)


def _alternate(flags: np.ndarray) -> np.ndarray:
    """The indices of every other flag in each run of set ones."""
    index = np.arange(len(flags))
    last_unset = np.maximum.accumulate(np.where(flags, -1, index))
    return np.flatnonzero(flags & ((index - last_unset) % 2 == 1))


def _is_single_precision(values: np.ndarray) -> np.ndarray:
    """Which channels hold only float32 numbers, and not just a few round ones, as steps do."""
    with np.errstate(over="ignore"):
        fits = values.astype(np.complex64 if np.iscomplexobj(values) else np.float32) == values
    single = fits.all(1)
    single[single] = (np.diff(values[single]) != 0).sum(1) > 16
    return single
