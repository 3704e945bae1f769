"""Finding the times at which levels of a driven Hamiltonian cross, by zooming in on its gaps."""

import numpy as np
import torch

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.redfield.couplings import Model, at_times, device_of

_GRID, _ZOOMS = np.linspace(0, 1, 17), 9
_OFFSETS = 0.25 ** np.arange(2, 20)
# A gap has closed below this fraction of the largest energy.
_CLOSED = 1e-9


def times_near_crossings(model: Model, nodes: np.ndarray, start: float, stop: float) -> np.ndarray:
    """Times that close in on each crossing geometrically. `nodes` resolve H."""
    times = np.union1d(nodes, np.linspace(start, stop, 513)[1:-1])
    depths, _, scales = _gaps(model, times)
    around = np.pad(depths, ((0, 0), (1, 1)), constant_values=np.inf)
    before, after = around[:, :-2], around[:, 2:]
    dips = (depths <= np.minimum(before, after)) & (depths < np.maximum(before, after) - 1e-6)
    members, places = dips.nonzero()
    ends, rows = np.concatenate([[start], times, [stop]]), np.arange(len(members))
    low, high, closed = ends[places], ends[places + 2], np.zeros(len(rows), bool)
    for _ in range(_ZOOMS):
        grid = low[:, None] + (high - low)[:, None] * _GRID
        inner = grid[:, 1:-1]
        found = _gaps(model, inner.ravel())[:2]
        depths, least = (x.reshape(len(x), *inner.shape)[members, rows] for x in found)
        closed |= least.min(-1) < _CLOSED * scales[members]
        low, high = grid[rows, depths.argmin(-1)], grid[rows, depths.argmin(-1) + 2]
    near = np.unique(low[closed])[:, None] + (stop - start) * np.append(-_OFFSETS, _OFFSETS)
    return near[(near > start) & (near < stop)]


def _gaps(model: Model, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each member, Σ log(gap) and the least gap at each time, and the largest energy."""
    with torch.no_grad():
        H = host_array(at_times(model.H.parts, tensor_on(times, device_of(model.H))))
    energies = np.linalg.eigvalsh(H.reshape(-1, *H.shape[-3:]))
    gaps, sizes = np.diff(energies), np.abs(energies).max(-1, keepdims=True)
    is_open = gaps > model.precision * sizes
    least = np.where(is_open, gaps, np.inf).min(-1, initial=np.inf)
    return np.log(np.where(is_open, gaps, 1)).sum(-1), least, sizes.max((1, 2))
