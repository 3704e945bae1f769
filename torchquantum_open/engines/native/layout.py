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

from torchquantum_open.engines.native.jit import kernel
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.mirror import NO_MIRROR, Mirror, plan_mirror
from torchquantum_open.engines.native.pairs import Pairs, Rows

_ROUNDING = 8 * np.finfo(np.float64).eps


class Functionals(NamedTuple):
    """Reading e is the sum of weights[k] · vector[offsets[k]] over the k with rows[k] = e."""

    rows: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray


def _transposed(flat: np.ndarray, block: int) -> np.ndarray:
    row, column = np.divmod(flat % (block * block), block)
    return flat + (column - row) * (block - 1)


@kernel
def _spread(
    successors: Rows, pairs: int, block: int, reached: np.ndarray, queue: np.ndarray, count: int
) -> None:
    """Breadth-first search from the first `count` entries of the queue."""
    n, m, starts, columns = successors.n, successors.m, successors.starts, successors.columns
    head = 0
    while head < count < len(reached):
        entry = queue[head]
        head += 1
        if block:
            twin = entry + (entry % block - entry // block % block) * (block - 1)
            if not reached[twin]:
                reached[twin], queue[count] = True, twin
                count += 1
        i, j = entry // m, entry % m
        for pair in range(pairs):
            left, right = pair * (n + m) + i, pair * (n + m) + n + j
            for a in range(starts[left], starts[left + 1]):
                for b in range(starts[right], starts[right + 1]):
                    target = columns[a] * m + columns[b]
                    if not reached[target]:
                        reached[target], queue[count] = True, target
                        count += 1


class Subspace:
    """The entries that can ever differ from zero.

    Attributes:
        members: their indices in the flattened state, ascending.
        positions: for each entry of the flattened state, its place among them or −1.
        plane: their number, rounded up to whole vectors.
        mirror: the place of each one's transpose; empty if the system has no Hermitian form.
    """

    def __init__(self, pairs: Pairs, occupied: np.ndarray, hermitian_block: int | None) -> None:
        reached = occupied | bool(pairs.dense)
        seeds = reached.nonzero()[0]
        queue = np.empty(len(reached), np.int64)
        queue[: len(seeds)] = seeds
        block = hermitian_block or 0
        _spread(pairs.adjoint_rows, len(pairs.sparse), block, reached, queue, len(seeds))
        self.members = reached.nonzero()[0]
        count = len(self.members)
        self.plane = max(1, -(-count // WIDTH)) * WIDTH
        self.positions = np.full(len(reached), -1, np.int32)
        self.positions[self.members] = np.arange(count)
        self.mirror = self.positions[_transposed(self.members, block) if block else slice(0)]
        self._block = block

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
        space = self.subspace
        count = len(space.members)
        entries = np.empty((*vectors.shape[:-1], count), np.complex128)
        u = vectors[..., :count]
        if self.hermitian:
            v = vectors.take(space.mirror, axis=-1)
            entries.real, entries.imag = 0.5 * (u + v), 0.5 * (u - v)
        else:
            entries.real, entries.imag = u, vectors[..., space.plane : space.plane + count]
        if count == len(space.positions):
            return entries
        states = np.zeros((*vectors.shape[:-1], len(space.positions)), np.complex128)
        states[..., space.members] = entries
        return states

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
