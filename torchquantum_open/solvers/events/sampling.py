"""Finds crossings from states at sample times, for any engine and any condition."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import outside_transforms
from torchquantum_open.engines import bounds
from torchquantum_open.engines.contract import BLOCK_BYTES
from torchquantum_open.engines.system import LinearSystem
from torchquantum_open.engines.watch import EARLY_SAMPLES
from torchquantum_open.solvers.events.lookout import Lookout

# The states at some times after the start of the search, with time as the first axis.
Probe = Callable[[np.ndarray], Tensor]

# Samples lie this many radians of the fastest motion apart. There are some even if nothing moves.
_RADIANS, _FEWEST, _FEWEST_ON_A_PIECE = 0.5, 64, 8
# Within a bracket, a polynomial through this many states is exact to round-off.
_NODES = 12
# How often the samples are made denser where a value turns back near its level.
_TURN_ROUNDS = 2
_SMALLEST_WINDOW, _LARGEST_WINDOW = 64, 4096


class Spacing:
    """How far apart samples may be, anywhere between `edges[0]` and `edges[-1]`."""

    def __init__(self, system: LinearSystem, edges: np.ndarray, max_step: float) -> None:
        widths = np.diff(edges)
        with outside_transforms():
            counts = widths * np.maximum(bounds.rates(system) / _RADIANS, 1 / max_step)
        counts = np.maximum(counts, _FEWEST * widths / widths.sum())
        varies = system.table is not None and system.table.polynomials.shape[-1] > 1
        self._edges = edges
        self._counts = np.append(0, np.maximum(counts, _FEWEST_ON_A_PIECE * varies).cumsum())

    def after(self, time: float, count: int, horizon: float) -> np.ndarray:
        """At most about `count` sample times after `time`, which end on `horizon` if that comes."""
        here = np.interp(time, self._edges, self._counts)
        times = np.interp(here + np.arange(1, count + 1), self._counts, self._edges)
        end = horizon if here + count >= self._counts[-1] else min(times[-1], horizon)
        first = min(times[0], end) - time
        # Samples close to either end show the slopes there.
        early, late = time + first * np.array(EARLY_SAMPLES), end - first * EARLY_SAMPLES[-1]
        times = np.concatenate([early, times, self._edges, [late, end]])
        return np.unique(times[(times > time) & (times <= end)])

    def at(self, time: float) -> float:
        piece = self._edges[1:-1].searchsorted(time, "right")
        return float(np.diff(self._edges)[piece] / np.diff(self._counts)[piece])


class Spacings:
    """The spacing for the latest system that was asked about."""

    def __init__(self, span: np.ndarray, max_step: float) -> None:
        self._span, self._max_step = span[[0, -1]], max_step
        self._known: tuple[LinearSystem, Spacing] | None = None

    def of(self, system: LinearSystem) -> Spacing:
        if self._known is None or self._known[0] is not system:
            edges = self._span if system.table is None else system.table.edges
            self._known = system, Spacing(system.plain(), edges, self._max_step)
        return self._known[1]


class Windows:
    """How many samples to take at once: more while nothing fires, as far as memory allows."""

    def __init__(self) -> None:
        self._count = _SMALLEST_WINDOW

    def size(self, y: Tensor) -> int:
        return max(1, min(self._count, BLOCK_BYTES // (y.numel() * y.element_size())))

    def adapt(self, found: np.ndarray) -> None:
        count = self._count // 2 if np.isfinite(found).any() else 4 * self._count
        self._count = min(max(count, _SMALLEST_WINDOW), _LARGEST_WINDOW)


def first_changes(values: np.ndarray, lookout: Lookout) -> tuple[np.ndarray, np.ndarray]:
    """For each condition and member, the first sample at which it fires, and its side before.

    The sample is `len(values)` if there is none.
    """
    bearings = lookout.bearings()
    values = values - bearings.offsets
    peaks = np.maximum.accumulate(np.abs(values))
    bands = np.maximum(bearings.bands, bearings.widenings * peaks)
    signs = np.where(np.abs(values) > bands, np.sign(values), 0)
    signs = np.concatenate([bearings.sides[None], signs])
    order = np.arange(len(signs)).reshape(-1, *[1] * (signs.ndim - 1))
    sides = np.take_along_axis(signs, np.maximum.accumulate(order * (signs != 0)), axis=0)[:-1]
    directions = bearings.directions.reshape(-1, *[1] * (signs.ndim - 2))
    fires = (signs[1:] * sides < 0) & (directions != sides)
    first = np.where(fires.any(0), fires.argmax(0), len(values))
    lookout.note(peaks[min(first.min(), len(values) - 1)])
    return first, np.take_along_axis(sides, np.minimum(first, len(values) - 1)[None], axis=0)[0]


def sampled_crossings(
    probe: Probe, start: float, times: np.ndarray, lookout: Lookout, jumps: np.ndarray | None = None
) -> np.ndarray:
    """The crossings in the earliest bracket between `times` that has any; elsewhere infinity.

    A bracket around one of the `jumps` of the state is narrow already.
    """
    values = lookout.read(probe(times), times)
    for _ in range(_TURN_ROUNDS):
        if not len(more := _near_turns(times, values - lookout.bearings().offsets)):
            break
        times, order = np.unique(np.append(times, more), return_index=True)
        values = np.concatenate([values, lookout.read(probe(more), more)])[order]
    first, sides = first_changes(values, lookout)
    found = np.full(first.shape, np.inf)
    if (sample := first.min()) == len(times):
        return found
    low, high = times[sample - 1] if sample else start, times[sample]
    if jumps is not None and ((jumps > low) & (jumps <= high)).any():
        return np.where(first == sample, high, found)
    at, offsets = _interpolant(probe, low, high), lookout.bearings().offsets
    for place in map(tuple, np.argwhere(first == sample)):

        def distance(time: float, place: tuple = place) -> float:
            return float(sides[place] * (lookout.at(at(time), time) - offsets)[place])

        found[place] = _root(distance, low, high)
    return found


def _near_turns(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """More times, around the vertices of parabolas that come near zero between the samples."""
    values, gaps = values.reshape(len(times), -1), np.diff(times)[:, None]
    slopes = np.diff(values, axis=0) / gaps
    side, widths = np.sign(values[1:-1]), gaps[1:] + gaps[:-1]
    bends = np.diff(slopes, axis=0) / widths
    turns = (side * slopes[:-1] < 0) & (side * slopes[1:] > 0)
    turns &= np.abs(values[1:-1]) < np.abs(bends) * widths**2 / 2
    # A value that has settled on its level turns at every sample, by round-off.
    turns &= np.abs(bends) * widths**2 > 1e-10 * np.abs(values).max(0)
    sample, which = turns.nonzero()
    middles = times[sample] + gaps[sample, 0] / 2
    vertices = middles - slopes[sample, which] / (2 * bends[sample, which])
    more = np.unique(vertices[:, None] + widths[sample] / 16 * np.array([-1, 0, 1]))
    return more[(more > times[0]) & (more < times[-1])]


def _interpolant(probe: Probe, low: float, high: float) -> Callable[[float], Tensor]:
    nodes = np.unique(low + (high - low) * (1 + np.polynomial.chebyshev.chebpts1(_NODES)) / 2)
    nodes = nodes[nodes > low] if len(nodes) == _NODES else np.array([high])
    states, scaled = probe(nodes), (nodes - low) / (high - low)
    gaps = scaled[:, None] - scaled + np.eye(len(nodes))

    def at(time: float) -> Tensor:
        ratios = ((time - low) / (high - low) - scaled) / gaps
        np.fill_diagonal(ratios, 1)
        weights = tensor_on(ratios.prod(1), states.device).to(states.dtype)
        return torch.tensordot(weights, states, dims=1)

    return at


def _root(distance: Callable[[float], float], low: float, high: float) -> float:
    """The time at which `distance` has just ceased to be positive. It need not be continuous."""
    from scipy.optimize import brentq

    if distance(low) <= 0 or distance(high) > 0:
        return high if distance(low) > 0 else low
    precision = max(1e-13 * (high - low), 4 * np.spacing(max(abs(low), abs(high))))
    root = brentq(distance, low, high, xtol=precision, maxiter=500)
    return root if distance(root) <= 0 else min(high, root + 2 * precision)
