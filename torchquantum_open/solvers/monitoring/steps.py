"""The steps of a diffusion: from the user's `dt`, or from the system's own time scales."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import SeedSequence
from torch import Tensor

from torchquantum_open.core.errors import warn
from torchquantum_open.core.table import sliver_width
from torchquantum_open.core.tracking import outside_transforms
from torchquantum_open.engines.contract import IntegrationFailure, Settings
from torchquantum_open.engines.dispatch import simulator
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.process import Diffusion, Sum
from torchquantum_open.solvers.ensemble.staged import StagedSimulator, Staging
from torchquantum_open.solvers.monitoring.explicit_steps import SCHEMES, explicit_rates, step_limits
from torchquantum_open.solvers.monitoring.time_scales import dormant_terms, rates

# The default step, times the rate; docs/trajectories.md has the biases that this gives.
_REACH = 0.17
# Steps this many times the default bias the mean by some percent.
_COARSE = 6
# The states on which the rates are judged come from a few rough trajectories with fixed seeds.
_PILOT_RUNS, _PILOT_STRIDE, _PILOT_ATTEMPTS = 3, 2.5, 4
_PILOT_TIMES, _PILOT_PIECES, _PILOT_ENTRIES = 16, 24, 1 << 18
_MOST_STEPS = 1e8


def grid_for(
    process: Diffusion, dt: float, settings: Settings, staging: Staging | None
) -> np.ndarray:
    """Steps that end on all of the process's times, and are at most `dt` unless that is 0."""
    explicit = settings.method in SCHEMES
    knots = _knots(process, everywhere=explicit or not dt)
    limit = step_limits(process, settings) if explicit else math.inf
    if dt and np.ptp(knots) > _MOST_STEPS * dt:
        raise ValueError(
            f"dt={dt:g} would take {np.ptp(knots) / dt:.0e} steps, and the limit is "
            f"{_MOST_STEPS:.0e}; raise dt, or leave it out"
        )
    if dt:
        return _divided(knots, min(dt, settings.max_step) if explicit else dt)
    dormant = dormant_terms(process)
    with outside_transforms():
        process = process.plain()
        longest = _longest_steps(
            process, _visited(process, settings, staging), dormant, settings.method
        )
    return _divided(knots, _on_intervals(np.minimum(longest, limit), process, knots))


def warn_if_coarse(process: Diffusion, cause: str, remedy: str, method: str | None) -> None:
    """Warn of steps that are far too long even for the starting state."""
    grid, dormant = process.grid, dormant_terms(process)
    with outside_transforms():
        process = process.plain()
        longest = _longest_steps(process, _starts(process), dormant, method)
    # Counted over the pieces, so that a narrow pulse within a step shows.
    called_for = np.append(0, np.cumsum(np.diff(process.edges) / longest))
    counts, lengths = np.diff(np.interp(grid, process.edges, called_for)), np.diff(grid)
    for step in np.flatnonzero(counts > _COARSE)[:1]:
        warn(
            f"{cause} gives a step of {lengths[step]:.3g}, where the system's time scales call for "
            f"{lengths[step] / counts[step]:.2g}, so the results may be biased; {remedy}"
        )


def _longest_steps(
    process: Diffusion, states: Tensor, dormant: Sum, method: str | None
) -> np.ndarray:
    """For each piece. Rounded down to few values, so a small change of parameters changes none."""
    found = np.maximum(rates(process, states, dormant) / _REACH, 1e-300)
    if method in SCHEMES:
        found = np.maximum(found, explicit_rates(process, states, method))
    return 2.0 ** (np.floor(-3 * np.log2(found)) / 3)


def _starts(process: Diffusion) -> Tensor:
    return process.starts.squeeze(-3).expand(*process.batch_shape, -1, -1)


def _visited(process: Diffusion, settings: Settings, staging: Staging | None) -> Tensor:
    """States along the pilot trajectories, with shape (samples, *batch, n, m)."""
    start, stop = process.times[[0, -1]]
    if start == stop or not process.channels:
        return _starts(process)
    room = _PILOT_ENTRIES / _starts(process).numel()
    runs, times = (_PILOT_RUNS if room > 16 else 1), _pilot_times(process, room)
    for trigger in staging.triggers if staging else ():
        times = times if trigger.times is None else np.union1d(times, trigger.times.values)
    pilot = replace(process, times=times, keep=np.ones(len(times), bool), observables=())
    knots = _knots(pilot, everywhere=True)
    longest = _on_intervals(_longest_steps(pilot, _starts(pilot), (), None), pilot, knots)
    rough = replace(settings, method="splitting", rtol=1e-3, atol=1e-4, max_steps=math.inf)
    draws = Draws(SeedSequence(0).spawn(runs))
    for attempt in range(_PILOT_ATTEMPTS):
        grid = _divided(knots, np.minimum(_PILOT_STRIDE * longest, np.diff(knots)) / 8**attempt)
        pilot = replace(pilot, grid=grid, bins=np.zeros(0, np.int64))
        try:
            engine = (
                StagedSimulator(pilot, rough, staging, False)
                if staging
                else simulator(pilot, rough)
            )
            states = engine.run(draws, lambda fraction: None).states
        except IntegrationFailure:
            if attempt + 1 == _PILOT_ATTEMPTS:
                raise
        else:
            break
    return states.movedim(-3, 0).flatten(0, 1)


def _pilot_times(process: Diffusion, room: float) -> np.ndarray:
    """Where transients are: early on, and in and after the pieces of a drive."""
    edges, count = process.edges, _PILOT_TIMES if room > 16 else _PILOT_TIMES // 2
    # Uneven, so as not to keep time with an oscillation.
    times = edges[0] + (edges[-1] - edges[0]) * np.linspace(0, 1, count + 1) ** 2.5
    inner = np.arange(1, len(edges) - 1)
    pieces = inner[:: 1 + len(inner) // int(np.clip(room / 9, 2, _PILOT_PIECES))]
    within = edges[pieces, None] + np.diff(edges)[pieces, None] * np.array([0.03, 0.2, 0.6])
    return np.union1d(times, np.append(within, edges[pieces]))


def _knots(process: Diffusion, everywhere: bool) -> np.ndarray:
    """The process's times, and the table's edges: all, or those where a channel may jump."""
    times, table = process.times, process.system.table
    if table is None or len(times) == 1:
        edges = times[:0]
    elif everywhere:
        edges = table.edges
    else:
        varies = any(term.coefficient is not None for terms in process.channels for term in terms)
        edges = table.edges[table.sharp & varies]
    knots = np.union1d(times, edges)
    # A step needs a middle that differs from its ends.
    wide = np.diff(knots) > 8 * sliver_width(knots, knots[1:])
    knots = np.append(knots[:1], knots[1:][wide])
    knots[-1] = times[-1]
    return knots


def _on_intervals(by_piece: np.ndarray, process: Diffusion, knots: np.ndarray) -> np.ndarray:
    """For each interval between the knots, the value of the piece at its middle."""
    return by_piece[process.edges[1:-1].searchsorted((knots[:-1] + knots[1:]) / 2)]


def _divided(knots: np.ndarray, longest: np.ndarray | float) -> np.ndarray:
    lengths = np.diff(knots)
    # The slack keeps an interval that is a multiple of the step, but for rounding, from one more.
    parts = np.maximum(np.ceil(lengths / longest * (1 - 1e-5)), 1)
    if parts.sum() > _MOST_STEPS:
        raise IntegrationFailure.stiff(float(knots[0]), float((lengths / parts).min()))
    counts = parts.astype(np.int64)
    within = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    return np.append(
        knots[:-1].repeat(counts) + within * (lengths / parts).repeat(counts), knots[-1]
    )
