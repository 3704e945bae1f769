"""The mean and spread of some trajectories, in a form that adds without losing precision."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.engines.process import JumpLog


class Kept(NamedTuple):
    """What is kept of single trajectories, which run along the first axis; None if nothing is."""

    expect: list[Tensor] | None = None
    states: Tensor | None = None
    jumps: JumpLog | None = None
    signals: Tensor | None = None
    wiener: Tensor | None = None
    log_likelihood: Tensor | None = None
    logs: tuple | None = None

    @classmethod
    def joined(cls, parts: Sequence["Kept"]) -> "Kept":
        """One after the other. What some part lacks is left out."""
        if len(parts) == 1:
            return parts[0]
        return cls(*(_joined(items) for items in zip(*parts, strict=True)))


def _joined(items: Sequence) -> Any:
    if any(item is None for item in items):
        return None
    if isinstance(items[0], Tensor):
        return torch.cat(list(items))
    if isinstance(items[0], JumpLog):
        return JumpLog(*map(np.concatenate, zip(*items, strict=True)))
    if isinstance(items[0], tuple):
        return tuple(chain(*items))
    return [torch.cat(column) for column in zip(*items, strict=True)]


@dataclass(frozen=True)
class Tally:
    """Sums over `count` trajectories.

    Attributes:
        means: of each expectation value.
        squares: the sums of |value − mean|².
        states: the sum of the density matrices, of shape (*batch, kept, n, m), if it is wanted.
        varied: whether a function in `e_ops` has a derivative of its own.
    """

    count: int
    means: list[Tensor]
    squares: list[Tensor]
    states: Tensor | None
    steps: int
    varied: bool = False

    def __add__(self, other: "Tally") -> "Tally":
        count = self.count + other.count
        share = other.count / count
        gaps = [b - a for a, b in zip(self.means, other.means, strict=True)]
        return Tally(
            count,
            [mean + share * gap for mean, gap in zip(self.means, gaps, strict=True)],
            [
                a + b + self.count * share * squared(gap)
                for a, b, gap in zip(self.squares, other.squares, gaps, strict=True)
            ],
            None if self.states is None or other.states is None else self.states + other.states,
            self.steps + other.steps,
            self.varied or other.varied,
        )

    def meets(self, target: np.ndarray, sizes: Sequence[float]) -> bool:
        """Whether every mean's standard error is within its row (atol, rtol) of `target`.

        Trajectories that all agree may only have missed a rare event. That could have a probability
        of 3/count, and change a value by its size, which `sizes` gives.
        """
        rows = zip(self.means, self.squares, target.tolist(), sizes, strict=True)
        for mean, squares, (atol, rtol), size in rows:
            errors = (squares / (self.count * max(1, self.count - 1))).sqrt()
            all_agree = (errors <= 1e-9 * size).all(-1, keepdim=True)
            if (
                torch.where(all_agree, 3 * size / self.count, errors) > atol + rtol * mean.abs()
            ).any():
                return False
        return True


def squared(values: Tensor) -> Tensor:
    """|values|², with a derivative at 0."""
    return (values.conj() * values).real
