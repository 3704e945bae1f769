"""Where torchdiffeq's adjoint resets the state, which is unstable backwards where it decays."""

from collections.abc import Sequence

import numpy as np

from torchquantum_open.engines.contract import HOPELESS_STEPS

# The fastest decay that the bound allows may act for this many lifetimes between checkpoints.
LIFETIMES = 6.0
# The most checkpoints held at each level. Stretches between them are recomputed, level by level.
CAPACITY = 32


class Schedule:
    """Legs that end on every one of `marks`, and are short enough for the decay on their piece.

    Only counts are stored, so memory does not grow with the number of legs.
    """

    def __init__(self, marks: np.ndarray, edges: np.ndarray, decay_rates: np.ndarray) -> None:
        self._marks = np.union1d(marks, edges[(marks[0] < edges) & (edges < marks[-1])])
        pieces = np.searchsorted(edges, self._marks[:-1], side="right") - 1
        lifetimes = np.fmin(decay_rates[pieces] * np.diff(self._marks), 10 * HOPELESS_STEPS)
        self._legs_before = np.append(0, np.cumsum(lifetimes // LIFETIMES + 1))
        self.legs = range(int(self._legs_before[-1]))

    def times(self, legs: Sequence[int]) -> np.ndarray:
        """When each of these legs starts. The leg after the last starts at the end."""
        return np.interp(legs, self._legs_before, self._marks)


def split(legs: range) -> list[range]:
    """At most CAPACITY runs of legs, each as close to a full window as that allows."""
    size = max(CAPACITY, -(-len(legs) // CAPACITY))
    return [legs[first : first + size] for first in range(0, len(legs), size)]
