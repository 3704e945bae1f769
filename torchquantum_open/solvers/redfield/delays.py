"""How the times at which secular terms switch move with the parameters of H.

A switch moves by −δg/ġ, where g is the distance of a term from the cutoff.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients import tabulate
from torchquantum_open.core.table import Table
from torchquantum_open.core.tracking import host_array, plain
from torchquantum_open.solvers.equation import sum_by_coefficient
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.redfield.couplings import Model, dense
from torchquantum_open.solvers.redfield.secular import neighbours
from torchquantum_open.solvers.redfield.snapshots import Snapshots, Switches
from torchquantum_open.solvers.redfield.window import SecularWindow

# Across a switch, g changes by less than this fraction of the largest energy unless it jumps.
_JUMP = 1e-5


class Drift:
    """dH/dt, from polynomial pieces: a difference across a switch would be mostly round-off."""

    def __init__(self, model: Model, call: Call) -> None:
        parts = [(a, f) for a, f in sum_by_coefficient(model.H.parts) if f is not None]
        self._matrices = [plain(dense(a)) for a, _ in parts]
        self._coefficients, self._call = [f for _, f in parts], call

    @cached_property
    def _slopes(self) -> Table:
        options, device = self._call.options, self._matrices[0].device
        sizes = [float(np.abs(host_array(a)).sum(-1).max()) for a in self._matrices]
        start, stop = self._call.span[[0, -1]].tolist()
        # Differentiating the pieces costs digits.
        tolerance, resolution = 1e-2 * options.coefficient_tolerance, options.settings.max_step
        with torch.no_grad():
            table = tabulate(self._coefficients, sizes, start, stop, tolerance, resolution, device)
        powers = np.polynomial.polynomial.polyder(host_array(table.polynomials), axis=-1)
        slopes = tensor_on(powers / np.diff(table.edges)[:, None, None], device)
        return Table(table.edges, slopes, table.sharp)

    def at(self, times: np.ndarray) -> Tensor:
        columns = self._slopes.at(times).unbind(-1)
        terms = [a * f[..., None, None] for a, f in zip(self._matrices, columns, strict=True)]
        return sum(terms[1:], terms[0])

    def breaks(self, switches: Switches) -> np.ndarray:
        """Whether H has a jump or a kink at each switch."""
        corners = self._slopes.edges[1:-1][self._slopes.sharp[1:-1]]
        return corners.searchsorted(switches.before) < corners.searchsorted(switches.after)


class Delays(NamedTuple):
    """For each switch, the model just before it, and the transitions i and j of its terms.

    `longer` is how much longer those are kept: zero, with a derivative. Rows are padded with terms
    that have none.
    """

    before: Snapshots
    i: np.ndarray
    j: np.ndarray
    longer: Tensor

    @classmethod
    def of(cls, model: Model, switches: Switches, drift: Drift) -> "Delays":
        before, after = Snapshots(model, switches.before), Snapshots(model, switches.after)
        assert before.window is not None
        assert after.window is not None
        sides, velocity = (before.window, after.window), drift.at(switches.times)
        i, j = _switching_terms(*sides)
        (early, early_change, early_rate), (late, late_change, late_rate) = (
            _distances(side, i, j, velocity) for side in sides
        )
        switched = (early <= 0).astype(float) - (late <= 0)
        scale = np.abs(before.basis.energies).max(-1, keepdims=True)
        rate = (early_rate + late_rate) / 2
        mean_rate = (late - early) / (switches.after - switches.before)[:, None]
        jumps = drift.breaks(switches)[:, None] | (np.abs(late - early) > _JUMP * scale)
        rate = np.where(switched != 0, np.where(jumps | (rate == 0), mean_rate, rate), 1)
        longer = before.basis.tensor(-switched / rate) * (early_change + late_change) / 2
        return cls(before, i, j, longer)


def _switching_terms(*sides: SecularWindow) -> np.ndarray:
    rows = []
    for k in range(sides[0].frequencies.shape[-2]):
        w = np.stack([side.frequencies[..., k, :] for side in sides])
        reach = np.stack([side.reach[..., k, :] for side in sides])
        i, j = neighbours(w, reach, sides[0].basis.vectors)
        joined = np.abs(w[..., i] - w[..., j]) <= reach
        rows.append(np.stack([i, j])[:, (joined[0] != joined[1]).reshape(-1, len(i)).any(0)])
    width = max(1, *(row.shape[1] for row in rows))
    return np.stack([np.pad(row, ((0, 0), (0, width - row.shape[1]))) for row in rows], 1)


def _distances(
    window: SecularWindow, i: np.ndarray, j: np.ndarray, velocity: Tensor
) -> tuple[np.ndarray, Tensor, np.ndarray]:
    """g, δg and ġ of each term, if H moves with `velocity`."""
    basis, w = window.basis, window.frequencies
    first, second = (np.broadcast_to(x, (*w.shape[:-1], x.shape[-1])).copy() for x in (i, j))
    difference = np.take_along_axis(w, first, -1) - np.take_along_axis(w, second, -1)
    # A cutoff below the round-off of the energies is not what sets the reach.
    follows_gap = basis.tensor(window.reach > window.noise)

    def change(shift: Tensor) -> Tensor:
        shifts, cutoff_shift = window.shifts(shift)
        moved = shifts.gather(-1, basis.tensor(first)) - shifts.gather(-1, basis.tensor(second))
        return basis.tensor(np.sign(difference)) * moved - cutoff_shift * follows_gap

    assert basis.shift is not None
    V = plain(basis.vectors)
    rate = host_array(change(V.mH @ velocity @ V))
    return np.abs(difference) - window.reach, change(basis.shift), rate
