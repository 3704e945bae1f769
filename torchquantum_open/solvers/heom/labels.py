"""Which auxiliary operators there are, and which are neighbours."""

from collections.abc import Sequence
from functools import cached_property
from math import comb
from typing import Any, NamedTuple

import numpy as np

from torchquantum_open.operators.baths.expansion import BathExponent
from torchquantum_open.operators.checks import integer
from torchquantum_open.operators.labels import occupations

Label = tuple[int, ...]


class Links(NamedTuple):
    """Label `upper` is label `lower` with one more excitation of `exponent`; sorted by that."""

    exponent: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def count_labels(bosons: int, fermions: int, depth: int) -> int:
    """For so many exponents of each kind. A negative depth has none."""
    excited = range(min(fermions, depth) + 1)
    return sum(comb(fermions, n) * comb(bosons + depth - n, bosons) for n in excited)


class HierarchyADOs:
    """The labels of a hierarchy, in QuTiP's order. A label counts each exponent's excitations.

    Attributes:
        counts: all labels, as the columns of an array.
        levels: the sum of each.
    """

    def __init__(self, exponents: list[BathExponent], max_depth: int) -> None:
        self.exponents, self.max_depth = exponents, max_depth
        self.dims = [exponent.dim or max_depth + 1 for exponent in exponents]
        self.counts = occupations(self.dims, max_depth)
        self.levels = self.counts.sum(axis=0, dtype=np.int64)

    def __len__(self) -> int:
        return len(self.levels)

    @cached_property
    def labels(self) -> list[Label]:
        return _as_labels(self.counts)

    @cached_property
    def _places(self) -> dict[Label, int]:
        return {label: place for place, label in enumerate(self.labels)}

    def idx(self, label: Sequence[int]) -> int:
        """The place of `label` in `labels`."""
        if tuple(label) not in self._places:
            raise ValueError(
                f"the hierarchy has no label {tuple(label)}: a label has {len(self.dims)} counts, "
                f"which are below {self.dims} and add up to at most {self.max_depth}"
            )
        return self._places[tuple(label)]

    def exps(self, label: Sequence[int]) -> tuple[BathExponent, ...]:
        """The exponent of each excitation in `label`."""
        counts = self.labels[self.idx(label)]
        return tuple(
            e for e, count in zip(self.exponents, counts, strict=True) for _ in range(count)
        )

    def filter(
        self, level: int | None = None, tags: Any = None, dims: Any = None, types: Any = None
    ) -> list[Label]:
        """The labels with `level` excitations, or with one for each item of the other arguments.

        Those are lists of one length, in which None matches anything. As in QuTiP, a label passes
        if no exponent is excited more often than there are items that match it.
        """
        given = {"tag": tags, "dim": dims, "type": types}
        given = {name: items for name, items in given.items() if items is not None}
        if level is None and not given:
            return list(self.labels)
        level = self._filtered_level(level, given)
        keep = self.levels == level
        for counts, exponent in zip(self.counts, self.exponents, strict=True) if given else ():
            matches = sum(
                all(items[k] in (None, getattr(exponent, name)) for name, items in given.items())
                for k in range(level)
            )
            keep &= counts <= matches
        return _as_labels(self.counts[:, keep])

    def _filtered_level(self, level: int | None, given: dict[str, Any]) -> int:
        for name, items in given.items():
            if not isinstance(items, list | tuple):
                raise TypeError(f"{name}s must be a list, such as [{items!r}]")
        for kind in set(given.get("type", ())) - {None, *BathExponent.types}:
            raise ValueError(f"types must hold 'R', 'I', 'RI', '+', '-' or None, got {kind!r}")
        levels = {len(items) for items in given.values()}
        levels |= set() if level is None else {integer(level, "level", minimum=0)}
        if len(levels) > 1:
            raise ValueError(
                f"level and the lengths of tags, dims and types must agree, got {sorted(levels)}"
            )
        if given and max(levels) > self.max_depth:
            raise ValueError(
                f"the filter has {max(levels)} excitations, but max_depth is {self.max_depth}"
            )
        return levels.pop()

    def links(self) -> Links:
        # One more excitation keeps the labels' order, so both ends are found in the same order.
        can_rise = (self.counts < np.array(self.dims)[:, None] - 1) & (self.levels < self.max_depth)
        exponent, lower = can_rise.nonzero()
        return Links(exponent, lower, self.counts.nonzero()[1])


def _as_labels(counts: np.ndarray) -> list[Label]:
    return list(map(tuple, counts.T.tolist()))
