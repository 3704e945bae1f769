"""The times at which secular terms switch on or off, found from the energies alone.

Two transition frequencies differ by (E_c + E_b) − (E_a + E_d). So a term switches where a margin,
the difference of two sums of two energies less the window's reach, changes its sign.
"""

import numpy as np
import torch

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients.sampler import subdivide
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.redfield.couplings import Model, at_times, device_of
from torchquantum_open.solvers.redfield.eigenbasis import merged
from torchquantum_open.solvers.redfield.window import SLACK

NO_SECULAR = "use sec_cutoff=-1, which has no terms to switch"
_MAX_SWITCHES = 50_000
# The error of a margin, as a fraction of the largest energy.
_ROUNDING = 4e-15
_CELLS_IN_A_PIECE, _CELLS_AT_ONCE = 4, 16
# An interval in which one margin is followed. The first two fields hold both of its ends.
_CELL = np.dtype([("t", float, 2), ("margin", float, 2), ("member", int), ("sums", int, 2)])


def switching_times(model: Model, edges: np.ndarray, instant: float) -> np.ndarray:
    """The times in order, and in a second row how far from each round-off may hide the switch.

    H is smooth between `edges`. Two switches within an `instant` may be lost.
    """
    parts = np.full(len(edges) - 1, 2 * _CELLS_IN_A_PIECE)
    grid = np.append(subdivide(edges[:-1], edges[1:], parts), edges[-1])
    levels, doubtful, brackets = _Levels(model, grid), [], []
    for member in range(len(levels.sums)):
        count = 0
        for first in range(0, len(grid) - 1, 2 * _CELLS_AT_ONCE):
            cells, middles = levels.cells(member, slice(first, first + 2 * _CELLS_AT_ONCE + 1))
            unsure, found = _halved(cells, middles, levels.noise[member].max(), instant)
            doubtful.append(unsure)
            brackets.append(found)
            count += len(found)
            if count > _MAX_SWITCHES:
                raise ValueError(
                    f"with this driven H, secular terms switch on or off over {_MAX_SWITCHES} "
                    f"times before t = {grid[first]:.6g}; {NO_SECULAR}, keep fewer levels, or "
                    "solve in shorter intervals"
                )
    cells = np.concatenate(doubtful)
    while len(cells):
        middles, noise = _margins(model, cells, cells["t"].mean(-1))
        cells, found = _halved(cells, middles, noise, instant)
        brackets.append(found)
    roots = _roots(model, np.concatenate(brackets))
    return roots[:, roots[0].argsort()]


class _Levels:
    """Arrays have the leading axes (members, times)."""

    def __init__(self, model: Model, times: np.ndarray) -> None:
        with torch.no_grad():
            H = host_array(at_times(model.H.parts, tensor_on(times, device_of(model.H))))
        energies = np.linalg.eigvalsh(H.reshape(-1, *H.shape[-3:]))
        noise = model.precision * np.abs(energies).max(-1, keepdims=True)
        energies = merged(energies, noise)
        gaps = np.diff(energies)
        gap = np.nan_to_num(gaps.min(-1, where=gaps > 0, initial=np.inf), posinf=0)
        low, high = np.triu_indices(energies.shape[-1])
        self.times, self.noise = times, SLACK * noise[..., 0]
        self.sums = energies[..., low] + energies[..., high]
        self.reach = np.maximum(model.sec_cutoff * gap - self.noise, self.noise)

    def cells(self, member: int, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """Between every other time, for margins that come near zero; and those at the middles."""
        sums, reach, times = self.sums[member, part], self.reach[member, part], self.times[part]
        slack = np.ptp(sums, axis=0)
        low, high = sums.min(0) - slack, sums.max(0) + slack
        i, j = np.nonzero((low[:, None] - high <= 2 * reach.max()) & (high[:, None] >= low))
        i, j = i[i != j], j[i != j]
        margins = sums[:, i] - sums[:, j] - reach[:, None]
        near = np.abs(margins).min(0) <= 2 * np.ptp(margins, axis=0)
        margins = margins[:, near]
        cells = np.empty(margins[1::2].shape, _CELL)
        cells["t"] = np.stack([times[:-1:2], times[2::2]], -1)[:, None]
        cells["margin"] = np.stack([margins[:-1:2], margins[2::2]], -1)
        cells["member"], cells["sums"] = member, np.stack([i[near], j[near]], -1)
        return cells.ravel(), margins[1::2].ravel()


def _margins(model: Model, cells: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The margin of each cell at its own time, and the round-off of the energies there."""
    distinct, places = np.unique(times, return_inverse=True)
    levels, where = _Levels(model, distinct), (cells["member"], places)
    first, second = (levels.sums[(*where, index)] for index in cells["sums"].T)
    return first - second - levels.reach[where], levels.noise[where]


def _halved(
    cells: np.ndarray, middles: np.ndarray, noise: np.ndarray, instant: float
) -> tuple[np.ndarray, np.ndarray]:
    """The halves that are bent enough to hide a root, and the others that have one."""
    bend = np.abs(cells["margin"].sum(-1) - 2 * middles)
    bend *= (bend > noise) & (np.diff(cells["t"])[:, 0] > instant)
    halves = np.stack([cells, cells])
    halves["t"][0, :, 1] = halves["t"][1, :, 0] = cells["t"].mean(-1)
    halves["margin"][0, :, 1] = halves["margin"][1, :, 0] = middles
    before, after = np.moveaxis(halves["margin"], -1, 0)
    crosses = (before > 0) != (after > 0)
    room = np.where(crosses, np.abs(after - before) / 2, np.minimum(np.abs(before), np.abs(after)))
    return halves[room < bend], halves[crosses & (room >= bend)]


def _roots(model: Model, cells: np.ndarray) -> np.ndarray:
    """By the Illinois rule: the newest point comes second, and an end that stays counts half."""
    roots, widths = [np.empty((2, 0))], np.diff(cells["t"])[:, 0]
    rises = np.abs(np.diff(cells["margin"]))[:, 0]
    while len(cells):
        (old, new), (at_old, at_new) = cells["t"].T, cells["margin"].T
        times = new - (new - old) * at_new / (at_new - at_old)
        margins, noise = _margins(model, cells, times)
        # Energies are computed in double precision, whatever that of H.
        rounding = _ROUNDING * noise / (SLACK * model.precision)
        done = (np.abs(margins) <= rounding) | (np.abs(new - old) <= 4 * np.spacing(abs(new)))
        stays = (margins > 0) == (at_new > 0)
        cells["t"] = np.stack([np.where(stays, old, new), times], -1)
        cells["margin"] = np.stack([np.where(stays, at_old / 2, at_new), margins], -1)
        doubts = widths * np.minimum(1, 8 * rounding / rises)
        roots.append(np.stack([times, doubts])[:, done])
        cells, widths, rises = cells[~done], widths[~done], rises[~done]
    return np.concatenate(roots, 1)
