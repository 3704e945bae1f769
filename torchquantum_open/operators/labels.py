"""The basis states of several modes, named by their occupations in lexicographic order."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from torchquantum_open.core.dims import Restricted
from torchquantum_open.operators import checks, room
from torchquantum_open.operators.checks import Integers

__all__ = ["state_index_number", "state_number_enumerate", "state_number_index"]

FEWER_STATES = "lower excitations, or use fewer modes"


def state_number_enumerate(
    dims: Integers, excitations: int | None = None
) -> Iterator[tuple[int, ...]]:
    """The occupations of each basis state in turn; only those that sum to at most `excitations`."""
    sizes = checks.integers(dims, "dims", minimum=1)
    most = sum(sizes) if excitations is None else checks.integer(excitations, "excitations", 0)
    return _counted_up(sizes, most)


def state_number_index(dims: Integers, state: Integers) -> int:
    """The place in the product basis of the occupations `state`; the last mode changes fastest."""
    return checks.flat_index(checks.integers(dims, "dims", minimum=1), state, None, "state")


def state_index_number(dims: Integers, index: int) -> tuple[int, ...]:
    """The occupations of basis state number `index`: the inverse of `state_number_index`."""
    sizes, rest = checks.integers(dims, "dims", minimum=1), checks.integer(index, "index", 0)
    if rest >= math.prod(sizes):
        raise ValueError(f"index must be below {math.prod(sizes)} for dims {sizes}, got {rest}")
    levels = []
    for size in reversed(sizes):
        rest, level = divmod(rest, size)
        levels.append(level)
    return tuple(reversed(levels))


def occupations(sizes: Sequence[int], excitations: int) -> np.ndarray:
    """All states with at most `excitations`, as columns: a row for each mode."""
    count = int(Restricted(sizes or [1], excitations))
    # 16 bytes an entry hold a place in the tree, the occupation there, and the result.
    room.require(len(sizes) + 3, count, copies=1, advice=FEWER_STATES)
    # Grow the tree of the states' beginnings, a mode at a time, and read it from the tips.
    left, generations = np.array([min(excitations, sum(sizes))]), []
    for size in sizes:
        choices = np.minimum(left + 1, size)
        parents = np.arange(len(left)).repeat(choices)
        chosen = np.arange(len(parents)) - (choices.cumsum() - choices)[parents]
        generations.append((parents, chosen.astype(np.int32)))
        left = left[parents] - chosen
    table, nodes = np.empty((len(sizes), count), np.int32), np.arange(count)
    for row, (parents, chosen) in zip(table[::-1], generations[::-1], strict=True):
        row[:], nodes = chosen[nodes], parents[nodes]
    return table


class Ranking:
    """Finds the place of a state in a restricted space, without a list of all states."""

    def __init__(self, space: Restricted) -> None:
        room.require(int(space), copies=2, advice=FEWER_STATES)
        self.excitations = min(space.excitations, sum(space.sizes))
        # _below[k][e]: the ways to fill the modes after k, summed over the allowances below e.
        self._below = []
        allowances = np.arange(self.excitations + 1)
        ways = np.ones_like(allowances)
        for size in reversed(space.sizes):
            below = np.concatenate([[0], ways.cumsum()])
            ways = below[1:] - below[np.maximum(0, allowances + 1 - size)]
            self._below.append(below)
        self._below.reverse()

    def places(self, table: np.ndarray, first: int = 0, used: int = 0) -> np.ndarray:
        """How many states come before each column of `table`.

        Its rows may be only the modes from `first` on, when earlier ones hold `used` excitations.
        The place of a whole state is the sum over such parts.
        """
        places = np.zeros(table.shape[1], np.int64)
        left = places + self.excitations - used
        for below, levels in zip(self._below[first:], table, strict=False):
            places += below[left + 1] - below[left + 1 - levels]
            left -= levels
        return places


def _counted_up(sizes: list[int], most: int) -> Iterator[tuple[int, ...]]:
    """An odometer whose wheel also turns over when the sum would pass `most`."""
    levels, total = [0] * len(sizes), 0
    while True:
        yield tuple(levels)
        for mode in reversed(range(len(sizes))):
            if total < most and levels[mode] + 1 < sizes[mode]:
                levels[mode] += 1
                total += 1
                break
            total -= levels[mode]
            levels[mode] = 0
        else:
            return
