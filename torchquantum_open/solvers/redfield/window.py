"""Which terms the secular approximation keeps.

A transition is an entry (a, c) of a coupling, numbered a·n + c. The term that joins two transitions
is kept if their frequencies differ by less than `sec_cutoff` times the smallest gap between levels.
"""

import numpy as np
from torch import Tensor

from torchquantum_open.solvers.redfield.eigenbasis import Eigenbasis

# A difference of two frequencies has the errors of four energies, and the cutoff has its own.
SLACK = 4


class SecularWindow:
    """Arrays have the leading axes (*batch, times) of the basis.

    Attributes:
        frequencies: of the n² transitions.
        narrowest: the transition across the smallest gap.
        cutoff: `sec_cutoff` times that gap.
        reach: the largest difference that is kept, so placed that round-off decides nothing.
    """

    def __init__(self, basis: Eigenbasis, sec_cutoff: float) -> None:
        self.basis, self.sec_cutoff = basis, sec_cutoff
        self.frequencies = basis.frequencies.reshape(*basis.frequencies.shape[:-2], -1)
        gaps = np.where(self.frequencies > 0, self.frequencies, np.inf)
        self.narrowest = gaps.argmin(-1)[..., None]
        self.gap = np.take_along_axis(self.frequencies, self.narrowest, -1)
        self.cutoff, self.noise = sec_cutoff * self.gap, SLACK * basis.noise
        self.reach = np.maximum(self.cutoff - self.noise, self.noise)

    @property
    def keeps_all(self) -> bool:
        return bool((np.ptp(self.frequencies, axis=-1, keepdims=True) <= self.reach).all())

    def slow(self) -> np.ndarray:
        """Which entries of a one-sided term, such as B†Λρ, are kept."""
        return np.abs(self.basis.frequencies) <= self.reach[..., None]

    def differences(self) -> np.ndarray:
        """Between all pairs of transitions: n⁴ numbers."""
        return self.frequencies[..., None] - self.frequencies[..., None, :]

    def shifts(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """What a change of H that splits no level does to `frequencies` and to `cutoff`."""
        levels = shift.diagonal(dim1=-2, dim2=-1).real
        shifts = (levels[..., None, :] - levels[..., None]).flatten(-2)
        return shifts, self.sec_cutoff * shifts.gather(-1, self.basis.tensor(self.narrowest))


def spans(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """The order that sorts the last axis of `values`, and where each [low, high] lies in it."""
    order = values.argsort(-1)
    ascending = np.take_along_axis(values, order, -1)
    first, last = np.empty((2, *low.shape), np.int64)
    for member in np.ndindex(values.shape[:-1]):
        first[member] = ascending[member].searchsorted(low[member], "left")
        last[member] = ascending[member].searchsorted(high[member], "right")
    return order, first, last
