"""Where an explicit scheme looks at the coefficients, and whether that shows it enough of them."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from torchquantum_open.core.table import Table, sliver_width
from torchquantum_open.core.tracking import host_array, is_varied, outside_transforms
from torchquantum_open.engines.bounds import term_norm
from torchquantum_open.engines.process import Diffusion

# A grid may miss an edge by this many sliver widths.
_MARGIN = 10
# The angle by which all that passes between the ends of the steps may turn a state.
_UNSEEN = 1e-3


def slivers(edges: np.ndarray) -> np.ndarray:
    """Which pieces exist only to carry a derivative to the time of a jump."""
    thin = np.diff(edges) <= 4 * sliver_width(edges, edges[1:])
    return thin & ~thin.all()


def node_times(process: Diffusion, fractions: Sequence[float]) -> np.ndarray:
    """Shape (steps, fractions). Each is on its step's side of a jump, and none is in a sliver."""
    grid, edges = process.grid, process.edges
    left, right = grid[:-1, None], grid[1:, None]
    margin = np.minimum(_MARGIN * sliver_width(edges, right), (right - left) / 2)
    times = np.clip(left + (right - left) * np.array(fractions), left + margin, right - margin)
    wide = np.flatnonzero(~slivers(edges))
    pieces = wide[edges[wide[1:]].searchsorted(times, "right")]
    return np.clip(times, edges[pieces], np.nextafter(edges[pieces + 1], -np.inf))


def refuse_unseen_pulses(process: Diffusion, method: str) -> None:
    """Only a grid that given noise has fixed can have the table's edges inside its steps."""
    table, grid = process.system.table, process.grid
    if table is None or len(grid) < 2:
        return
    ends = node_times(process, (0.0, 1.0))
    steps = grid[1:-1].searchsorted(table.edges, "right")
    inside = (table.edges > ends[steps, 0]) & (table.edges < ends[steps, 1])
    if not inside.any():
        return
    with outside_transforms():
        unseen = _unseen_angles(process.plain(), ends, np.unique(steps[inside]))
    if is_varied(table.polynomials):
        # A pulse of height zero still has a derivative.
        switches = steps[inside & table.sharp & np.append(~slivers(table.edges), False)]
        unseen[switches[1:][np.diff(switches) == 0]] = np.inf
    if unseen.sum() > _UNSEEN:
        step = unseen.argmax()
        raise ValueError(
            f"method={method!r} would miss a pulse within the step from t = {grid[step]:.6g} to "
            f"{grid[step + 1]:.6g}; with noise, each interval of tlist is one step. Use a tlist "
            'that resolves the pulse, or method="splitting"'
        )


def _unseen_angles(process: Diffusion, ends: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """By step, ∫ ‖term‖ · how far its coefficient strays from between its values at `ends`."""
    table, grid = process.system.table, process.grid
    assert table is not None
    norms = np.zeros(table.polynomials.shape[-2])
    for term in chain(process.system.terms, *process.channels):
        if term.coefficient is not None:
            norms[term.coefficient] += term_norm(term)
    cuts = np.union1d(grid, table.edges)
    steps = grid[1:-1].searchsorted(cuts[:-1], "right")
    chosen, count = np.isin(steps, suspects), table.polynomials.shape[-1]
    steps, starts, widths = steps[chosen], cuts[:-1][chosen], np.diff(cuts)[chosen]
    within = _parts(table, starts[:, None] + widths[:, None] * (np.arange(count) + 0.5) / count)
    bounds = _parts(table, ends[steps])
    strays = within - np.clip(within, bounds.min(2, keepdims=True), bounds.max(2, keepdims=True))
    return np.bincount(steps, widths * (np.abs(strays).mean(2) @ norms).max(0), len(ends))


def _parts(table: Table, times: np.ndarray) -> np.ndarray:
    """The real and imaginary parts of all members, with shape (parts, *times.shape, K)."""
    values = host_array(table.at(times.ravel()))
    return np.stack([values.real, values.imag]).reshape(-1, *times.shape, values.shape[-1])
