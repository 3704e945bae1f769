"""The kept part of ΛρB† + BρΛ† in the eigenbasis, without ever listing all n⁴ terms.

Transitions that have one frequency in every member of the batch form a group. Sorting the groups
finds the partners of each: the transitions that the window joins to it in some member.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.matrix import Pattern, Sparse
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.matrix.storage import take
from torchquantum_open.core.tracking import host_array, is_tracked
from torchquantum_open.solvers.equation import Part
from torchquantum_open.solvers.redfield.eigenbasis import merged
from torchquantum_open.solvers.redfield.window import SecularWindow, spans


class Sandwich(NamedTuple):
    """coefficient(t) · left ρ right†. Both have the shape (*batch, n²)."""

    left: Tensor
    right: Tensor
    coefficient: Coefficient | None


class SecularJumps:
    """The kept terms of some sandwiches, for a basis at one time.

    Attributes:
        count: how many entries they have as a superoperator.
    """

    def __init__(self, sandwiches: Sequence[Sandwich], window: SecularWindow) -> None:
        self._n, self._like = window.basis.energies.shape[-1], sandwiches[0].left
        self._by_coefficient: dict[Coefficient | None, list[Sandwich]] = {}
        for sandwich in sandwiches:
            self._by_coefficient.setdefault(sandwich.coefficient, []).append(sandwich)
        present = np.flatnonzero(np.any([_may_matter(x) for s in sandwiches for x in s[:2]], 0))
        frequencies, reach = window.frequencies[..., 0, present], window.reach[..., 0, :]
        self._members, self._sizes = _grouped(frequencies, window.basis.noise[..., 0, :])
        self._starts = self._sizes.cumsum() - self._sizes
        own = frequencies[..., self._members[self._starts]]
        self._members = present[self._members]
        groups, others = neighbours(own, reach, self._like)
        kept = np.abs(own[..., groups] - own[..., others]) <= reach
        self.count = int(self._sizes[groups] @ self._sizes[others])
        link, places = _ranges(self._starts[others], self._sizes[others])
        self._groups, self._partners = groups[link], self._members[places]
        self._kept = None if kept.all() else tensor_on(kept[..., link], self._like.device)

    def superoperators(self) -> list[Part]:
        """Parts that act on ρ with its columns stacked."""
        n = self._n
        require_room((*self._like.shape[:-1], self.count), self._like, copies=8)
        link, places = _ranges(self._starts[self._groups], self._sizes[self._groups])
        transitions = self._members[places]
        (a, c), (b, d) = np.divmod(transitions, n), np.divmod(self._partners[link], n)
        parts = []
        for coefficient, sandwiches in self._by_coefficient.items():
            values = _total(
                [take(s.left, transitions) * take(self._right(s), link) for s in sandwiches]
            )
            matrix = Sparse.from_entries((n * n, n * n), a + n * b, c + n * d, values)
            parts.append(Part(matrix, None, coefficient))
        return parts

    def pairs(self) -> list[Part]:
        """Parts that act on ρ from both sides: a few for each group."""
        n = self._n
        b, d = np.divmod(self._partners, n)
        order = np.lexsort((b, d, self._groups))
        counts = np.bincount(self._groups, minlength=len(self._sizes))
        lefts = _patterns(n, self._members, self._sizes)
        rights = _patterns(n, (d * n + b)[order], counts)
        firsts, one = self._members[self._starts][self._groups], self._like.new_ones(1)
        parts = []
        for coefficient, sandwiches in self._by_coefficient.items():
            # A lone transition is the same left factor in all sandwiches, so they share a part.
            joint = _total([take(s.left, firsts) * self._right(s) for s in sandwiches])
            rows = take(joint, order).split(counts.tolist(), -1)
            parts += [
                Part(Sparse(lefts[g], one), Sparse(rights[g], rows[g]), coefficient)
                for g in np.flatnonzero(self._sizes == 1)
            ]
            for sandwich in sandwiches:
                own = take(sandwich.left, self._members).split(self._sizes.tolist(), -1)
                rows = take(self._right(sandwich), order).split(counts.tolist(), -1)
                parts += [
                    Part(Sparse(lefts[g], own[g]), Sparse(rights[g], rows[g]), coefficient)
                    for g in np.flatnonzero(self._sizes > 1)
                ]
        return parts

    def _right(self, sandwich: Sandwich) -> Tensor:
        values = take(sandwich.right, self._partners).conj().resolve_conj()
        return values if self._kept is None else values * self._kept


def _may_matter(values: Tensor) -> np.ndarray:
    """The first always counts, so that there is a term."""
    nonzero = host_array(values).reshape(-1, values.shape[-1]).any(0)
    return nonzero | is_tracked(values) | (np.arange(values.shape[-1]) == 0)


def _grouped(frequencies: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The transitions, group by group and ascending within each, and the sizes of the groups."""
    order, rounded = frequencies.argsort(-1), np.empty_like(frequencies)
    np.put_along_axis(rounded, order, merged(np.sort(frequencies, -1), noise), -1)
    columns = rounded.reshape(-1, rounded.shape[-1])
    _, labels, sizes = np.unique(columns, axis=1, return_inverse=True, return_counts=True)
    return labels.ravel().argsort(kind="stable"), sizes


def neighbours(frequencies: np.ndarray, reach: np.ndarray, like: Tensor) -> tuple[np.ndarray, ...]:
    """The pairs of groups that are within reach in some member, in order."""
    order, first, last = spans(frequencies, frequencies - reach, frequencies + reach)
    require_room((int((last - first).sum()),), like, copies=8)
    count, keys = frequencies.shape[-1], []
    for member in np.ndindex(frequencies.shape[:-1]):
        groups, places = _ranges(first[member], last[member] - first[member])
        keys.append(groups * count + order[member][places])
    return np.divmod(np.unique(np.concatenate(keys)), count)


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All numbers in the given ranges, after the range that each is from."""
    owners = np.arange(len(lengths)).repeat(lengths)
    return owners, np.arange(len(owners)) + (starts + lengths - lengths.cumsum())[owners]


def _patterns(n: int, keys: np.ndarray, sizes: np.ndarray) -> list[Pattern]:
    return [Pattern.from_keys((n, n), own) for own in np.split(keys, sizes.cumsum()[:-1])]


def _total(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
