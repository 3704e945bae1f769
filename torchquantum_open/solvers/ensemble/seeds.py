"""One seed for each trajectory, so that trajectory k depends on the user's seed and on k alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence

from torchquantum_open.core.tracking import outside_transforms
from torchquantum_open.engines.draws import child


@dataclass(frozen=True)
class Children(Sequence):
    """The seeds that `parent.spawn` gives at `indices`, made when they are asked for."""

    parent: SeedSequence
    indices: range

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Children(self.parent, self.indices[index])
        return child(self.parent, self.indices[index])


def read_seeds(given: Any, name: str, count: int) -> Sequence[SeedSequence]:
    """`count` seeds, from one for all or from a list with one for each."""
    if given is None:
        with outside_transforms():
            given = SeedSequence(torch.randint(2**62, (2,), device="cpu").tolist())
    if isinstance(given, np.ndarray | torch.Tensor):
        given = given.tolist()
    if not isinstance(given, Sequence) or isinstance(given, str):
        return Children(_read_seed(given, name), range(count))
    if len(given) < count:
        raise ValueError(
            f"{name} lists {len(given)} seeds, but ntraj is {count}; give one for each "
            "trajectory, or a single number for all"
        )
    if isinstance(given, Children):
        return given[:count]
    return [_read_seed(seed, f"{name}[{k}]") for k, seed in enumerate(given[:count])]


def share_any(first: Sequence[SeedSequence], second: Sequence[SeedSequence]) -> bool:
    """Whether some trajectory is in both."""
    if isinstance(first, Children) and isinstance(second, Children):
        if _identity(first.parent) != _identity(second.parent):
            return False
        return any(index in first.indices for index in second.indices)
    return not set(map(_identity, first)).isdisjoint(map(_identity, second))


def _identity(seed: SeedSequence) -> bytes:
    return seed.generate_state(4).tobytes()


def _read_seed(given: Any, name: str) -> SeedSequence:
    if isinstance(given, SeedSequence):
        return given
    if not isinstance(given, Integral):
        raise TypeError(
            f"{name} must be a whole number or a NumPy SeedSequence, got {type(given).__name__}"
        )
    if int(given) < 0:
        raise ValueError(f"{name} must be at least 0, got {given}")
    return SeedSequence(int(given))
