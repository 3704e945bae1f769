"""The random numbers of some trajectories: one stream for each, read from its beginning."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import SeedSequence


def child(seed: SeedSequence, index: int) -> SeedSequence:
    """What `seed.spawn` gives at `index`, without counting the children."""
    return SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, index), pool_size=seed.pool_size)


@dataclass(frozen=True)
class Draws:
    """Asking for more numbers gives the same ones first.

    Attributes:
        wiener: if given, the increments to use, of shape (trajectories, steps, channels).
    """

    seeds: Sequence[SeedSequence]
    wiener: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.seeds)

    def uniform(self, count: int) -> np.ndarray:
        """Shape (trajectories, count), from [0, 1)."""
        numbers = np.empty((len(self), count))
        for row, stream in zip(numbers, self._streams(), strict=True):
            stream.random(out=row)
        return numbers

    def increments(self, grid: np.ndarray, channels: int) -> np.ndarray:
        """Wiener increments over the steps of `grid`, of shape (trajectories, steps, channels)."""
        if self.wiener is not None:
            return np.ascontiguousarray(self.wiener)
        numbers = np.empty((len(self), len(grid) - 1, channels))
        for row, stream in zip(numbers, self._streams(), strict=True):
            stream.standard_normal(out=row)
        numbers *= np.sqrt(np.diff(grid))[:, None]
        return numbers

    def aside(self) -> "Draws":
        """Independent streams, for a choice that should not shift these."""
        return Draws([child(seed, 0) for seed in self.seeds])

    def _streams(self) -> Iterator[np.random.Generator]:
        return map(np.random.default_rng, self.seeds)
