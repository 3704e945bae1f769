"""Which entries of the state are integrated, and how they are stored as real numbers.

Only entries that the start can reach through the generator's pattern are kept. They lie in planes,
each a whole number of vectors long:

- Two planes: u = Re y and v = Im y.
- One plane, for a Hermitian state: u = Re y + Im y. The other plane, v = Re y − Im y, is u at the
  transposed positions. This halves the work, and round-off cannot make the state non-Hermitian.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.jit import inlined, kernel
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.mirror import NO_MIRROR, Mirror, plan_mirror
from torchquantum_open.engines.native.pairs import Pairs, Rows, entries_of

_ROUNDING = 8 * np.finfo(np.float64).eps


class Functionals(NamedTuple):
    """Reading e is the sum of weights[k] · vector[offsets[k]] over the k with rows[k] = e."""

    rows: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray


@inlined
def _transposed(entry: int, block: int) -> int:
    row, column = divmod(entry % (block * block), block)
    return entry + (column - row) * (block - 1)


@kernel
def _spread(
    successors: Rows, pairs: int, block: int, reached: np.ndarray, count: int, behind: np.ndarray
) -> int:
    """Mark all that the `count` marked entries lead to, and return the new count.

    Entries are visited in order, which suits the cache. Those found behind are visited at once.
    """
    n, m, columns = successors.n, successors.m, successors.columns
    for cursor in range(len(reached)):
        behind[0], waiting = cursor, int(reached[cursor])
        while waiting and count < len(reached):
            waiting -= 1
            entry = behind[waiting]
            i, j = divmod(entry, m)
            twin = _transposed(entry, block) if block else entry
            if not reached[twin]:
                reached[twin], behind[waiting] = True, twin
                count, waiting = count + 1, waiting + (twin < cursor)
            for pair in range(pairs):
                first_b, last_b = entries_of(successors, pair * (n + m) + n + j)
                for a in range(*entries_of(successors, pair * (n + m) + i)):
                    for b in range(first_b, last_b):
                        target = columns[a] * m + columns[b]
                        if not reached[np.uint64(target)]:
                            reached[target], behind[waiting] = True, target
                            count, waiting = count + 1, waiting + (target < cursor)
    return count


@kernel
def _number(
    reached: np.ndarray, block: int, members: np.ndarray, positions: np.ndarray, mirror: np.ndarray
) -> None:
    """Fill the arrays of a `Subspace`."""
    count = 0
    for entry in range(len(reached)):
        positions[entry] = count if reached[entry] else -1
        if reached[entry]:
            members[count] = entry
            count += 1
    for k in range(len(mirror)):
        mirror[k] = positions[_transposed(members[k], block)]


@kernel
def _decode(
    vectors: np.ndarray, plane: int, members: np.ndarray, mirror: np.ndarray, states: np.ndarray
) -> None:
    for index in range(len(vectors)):
        vector, state = vectors[index], states[index]
        for k in range(len(members)):
            if len(vector) > plane:
                state[members[k]] = complex(vector[k], vector[plane + k])
            else:
                u, v = vector[k], vector[mirror[k]]
                state[members[k]] = complex(0.5 * (u + v), 0.5 * (u - v))


class Subspace:
    """The entries that can ever differ from zero.

    Attributes:
        members: their indices in the flattened state, ascending.
        positions: for each entry of the flattened state, its place among them or −1.
        plane: their number, rounded up to whole vectors.
        mirror: the place of each one's transpose; empty if the system has no Hermitian form.
    """

    def __init__(self, pairs: Pairs, occupied: np.ndarray, hermitian_block: int | None) -> None:
        reached = np.ones_like(occupied) if pairs.dense else occupied.copy()
        size, count = len(reached), int(np.count_nonzero(reached))
        self._block = block = hermitian_block or 0
        if count < size:
            behind = np.empty(size, np.int64)
            count = _spread(pairs.adjoint_rows, len(pairs.sparse), block, reached, count, behind)
        self.plane = max(1, -(-count // WIDTH)) * WIDTH
        self.members, self.positions = np.empty(count, np.int64), np.empty(size, np.int32)
        self.mirror = np.empty(count if block else 0, np.int32)
        _number(reached, block, self.members, self.positions, self.mirror)

    @cached_property
    def reflection(self) -> Mirror:
        return plan_mirror(self.mirror, self.members, self._block) if self._block else NO_MIRROR

    def is_hermitian(self, entries: np.ndarray) -> bool:
        """Whether all rows of `entries`, given on the members, can be held in a single plane."""
        if not self._block:
            return False
        skew = entries - entries.take(self.mirror, axis=-1).conj()
        if not np.count_nonzero(skew):
            return True
        # Entry by entry, so that a small coherence beside large populations is not rounded away.
        return bool((np.abs(skew) <= _ROUNDING * np.abs(entries)).all())


@dataclass(frozen=True)
class Layout:
    """A subspace held in one plane or in two."""

    subspace: Subspace
    hermitian: bool

    @property
    def size(self) -> int:
        return self.subspace.plane * (1 if self.hermitian else 2)

    def encode(self, entries: np.ndarray) -> np.ndarray:
        """Real vectors from complex entries on the members."""
        count, plane = entries.shape[-1], self.subspace.plane
        vectors = np.zeros((*entries.shape[:-1], self.size))
        vectors[..., :count] = entries.real
        if self.hermitian:
            vectors[..., :count] += entries.imag
        else:
            vectors[..., plane : plane + count] = entries.imag
        return vectors

    def decode(self, vectors: np.ndarray) -> np.ndarray:
        """Flattened complex states from real vectors."""
        space, rows = self.subspace, np.ascontiguousarray(vectors).reshape(-1, self.size)
        states = np.zeros((len(rows), len(space.positions)), np.complex128)
        _decode(rows, space.plane, space.members, space.mirror, states)
        return states.reshape(*vectors.shape[:-1], len(space.positions))

    def functionals(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Functionals:
        """Functionals of the flattened state, given by their entries, as those of a vector."""
        places = self.subspace.positions[columns].astype(np.int64)
        inside = places >= 0
        rows, places, values = rows[inside], places[inside], values[inside].astype(np.complex128)
        if self.hermitian:
            others, weights = (
                self.subspace.mirror[places],
                (values * (0.5 + 0.5j), values * (0.5 - 0.5j)),
            )
        else:
            others, weights = places + self.subspace.plane, (values, values * 1j)
        return Functionals(
            np.concatenate((rows, rows)), np.concatenate((places, others)), np.concatenate(weights)
        )
