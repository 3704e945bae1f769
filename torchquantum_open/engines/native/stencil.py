"""Sparse operators as short diagonal runs, the layout in which a product is all vector work.

Rows are taken a vector at a time, in chunks. A run is the part of one diagonal within a chunk:
one unaligned load of the state, times one vector of real weights. Real and imaginary parts have
separate runs, as most entries have only one. Operators made of Kronecker products repeat their
weights, so equal vectors are stored once: a run then costs 8 bytes, and stays in the cache.
"""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.jit import allocating_kernel, inlined, subroutine
from torchquantum_open.engines.native.lanes import (
    WIDTH,
    largest,
    load,
    raise_peak,
    splat,
    store,
    total,
)
from torchquantum_open.engines.native.layout import Subspace
from torchquantum_open.engines.native.pairs import Rows, entries_of
from torchquantum_open.engines.room import AMPLE_BYTES, require_bytes, room

# A vector of weights is hashed through its product with these unrelated numbers.
_PROBE = np.sin(np.arange(1.0, WIDTH + 1) ** 2)
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_MOST_BUCKETS = 1 << 14
_TOO_LARGE = 'the generator has too many entries for the native engine; use engine="torch"'


class Stencil(NamedTuple):
    """One operator for each channel.

    With k = 2·(channel·chunks + chunk), the chunk's real runs begin at starts[k] and its imaginary
    ones at starts[k + 1]. Each list ends with a 0. A loop that knew its length would be unrolled by
    LLVM, which doubles the cost of lists this short.
    """

    chunks: int
    starts: np.ndarray
    runs: np.ndarray  # each packs `source_of` and `weights_of` into 64 bits
    weights: np.ndarray


class _Draft(NamedTuple):
    """One chunk in the making, with a slot for each diagonal that it meets."""

    slots: np.ndarray  # for each source, its slot or −1
    sources: np.ndarray
    values: np.ndarray  # (slot, real or imaginary, lane), flattened
    lefts: np.ndarray  # for each lane, its row of A
    rights: np.ndarray  # and of Bᵀ


@subroutine
def source_of(run: int) -> int:
    """The column that the run's first lane reads."""
    return (run & 0xFFFFFFFF) - WIDTH


@subroutine
def weights_of(run: int) -> int:
    """The offset of the run's weights."""
    return run >> 32


@subroutine
def _draft_chunk(
    rows: Rows,
    values: np.ndarray,
    shares: np.ndarray,
    members: np.ndarray,
    positions: np.ndarray,
    draft: _Draft,
) -> int:
    """Sum the pairs' entries in the rows `members` by diagonal, and return the number of those."""
    n, m, columns, entries = rows.n, rows.m, rows.columns, rows.entries
    for lane in range(len(members)):
        draft.lefts[lane], draft.rights[lane] = divmod(members[lane], m)
    used = 0
    for pair in range(len(shares)):
        for lane in range(len(members) if shares[pair] else 0):
            first_b, last_b = entries_of(rows, pair * (n + m) + n + draft.rights[lane])
            for a in range(*entries_of(rows, pair * (n + m) + draft.lefts[lane])):
                left = shares[pair] * values[np.uint64(entries[a])]
                for b in range(first_b, last_b):
                    column = positions[np.uint64(columns[a] * m + columns[b])]
                    if column < 0:
                        continue
                    source = np.uint64(WIDTH + column - lane)
                    if draft.slots[source] < 0:
                        draft.slots[source], draft.sources[used] = used, source
                        store(draft.values, 2 * WIDTH * used, splat(0.0))
                        store(draft.values, 2 * WIDTH * used + WIDTH, splat(0.0))
                        used += 1
                    entry = left * values[np.uint64(entries[b])]
                    at = 2 * WIDTH * draft.slots[source] + lane
                    draft.values[np.uint64(at)] += entry.real
                    draft.values[np.uint64(at + WIDTH)] += entry.imag
    for slot in range(used):
        draft.slots[draft.sources[slot]] = -1
    return used


@inlined
def _shared_place(draft: _Draft, at: int, weights: np.ndarray, free: int, seen: np.ndarray) -> int:
    """Where `weights` has the draft's vector `at`. A new one is put at `free`."""
    vector = load(draft.values, at)
    key = np.float64(total(vector * load(_PROBE, 0))).view(np.uint64)
    half = np.uint64(32)
    bucket = ((key ^ key >> half) * _HASH_MULTIPLIER >> half) * np.uint64(len(seen)) >> half
    place = int(np.int64(seen[bucket]))
    known = place < free
    for lane in range(WIDTH):
        known &= weights[np.uint64(place + lane)] == draft.values[np.uint64(at + lane)]
    if known:
        return place
    store(weights, free, vector)
    seen[bucket] = free
    return free


@subroutine
def _longest_row(rows: Rows) -> int:
    """A bound on the entries in any row of the sum of the pairs."""
    n, m, starts = rows.n, rows.m, rows.starts
    bound = 0
    for first in range(0, len(starts) - 1, n + m):
        left = right = 0
        for row in range(first, first + n):
            left = max(left, starts[row + 1] - starts[row])
        for row in range(first + n, first + n + m):
            right = max(right, starts[row + 1] - starts[row])
        bound += left * right
    return bound


@allocating_kernel
def _with_room(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    """The first `used` entries in a longer array, which starts on a cache line."""
    spacious = np.empty(2 * (used + needed) + WIDTH, array.dtype)
    longer = spacious[-np.int64(spacious.ctypes.data) // 8 % WIDTH :]
    for k in range(used):
        longer[k] = array[k]
    return longer


@allocating_kernel
def assemble_on(
    rows: Rows,
    values: np.ndarray,
    mixing: np.ndarray,
    members: np.ndarray,
    positions: np.ndarray,
    budget: float,
) -> tuple[Stencil, np.ndarray, float]:
    """`assemble`, as a kernel can call it, and 0.

    If it is on course to exceed `budget` bytes, it gives up and returns that size for the 0.
    """
    chunks = max(1, -(-len(members) // WIDTH))
    sources, longest = (chunks + 1) * WIDTH, _longest_row(rows)
    draft = _Draft(
        np.empty(sources, np.int32),
        np.empty(sources, np.int32),
        np.empty(2 * WIDTH * min(sources, WIDTH * longest), np.float64),
        np.empty(WIDTH, np.int64),
        np.empty(WIDTH, np.int64),
    )
    seen = np.empty(min(_MOST_BUCKETS, 1 + 16 * chunks * longest), np.int32)
    draft.slots[:], seen[:] = -1, 0
    starts, norms = (
        np.empty(2 * len(mixing) * chunks + 1, np.int64),
        np.empty(len(mixing), np.float64),
    )
    runs = np.empty(chunks * (2 * len(mixing) + 2 * min(longest, 32)), np.int64)
    weights = np.empty(0, np.float64)
    starts[0] = run = free = np.int64(0)
    for channel in range(len(mixing)):
        norms[channel], earlier = 0.0, run + free
        for chunk in range(chunks):
            # Weights repeat, so only a fair part of the budget shows the course. An array that
            # grows is held twice.
            if chunk and 16.0 * (run + free) > budget / 16:
                expected = 16.0 * (earlier + (run + free - earlier) * chunks / chunk)
                if expected > budget:
                    return Stencil(chunks, starts, runs[:0], weights[:0]), norms, expected
            own = members[chunk * WIDTH : (chunk + 1) * WIDTH]
            used = _draft_chunk(rows, values, mixing[channel], own, positions, draft)
            if run + 2 * used + 2 > len(runs):
                runs = _with_room(runs, run, 2 * used + 2)
            if free + 2 * used * WIDTH > len(weights):
                if free + 2 * used * WIDTH >= 1 << 31:
                    raise MemoryError(_TOO_LARGE)
                weights = _with_room(weights, free, 2 * used * WIDTH)
            row_sum = 0.0
            for part in range(2):
                for slot in range(used):
                    at = (2 * slot + part) * WIDTH
                    peak = largest(raise_peak(splat(0.0), load(draft.values, at)))
                    if peak != 0:
                        place = _shared_place(draft, at, weights, free, seen)
                        runs[run] = place << 32 | draft.sources[slot]
                        run, free, row_sum = run + 1, max(free, place + WIDTH), row_sum + peak
                runs[run] = 0
                run += 1
                starts[2 * (channel * chunks + chunk) + part + 1] = run
            norms[channel] = max(norms[channel], row_sum)
    return Stencil(chunks, starts, runs[:run], weights[:free]), norms, 0.0


def assemble(
    rows: Rows, values: np.ndarray, mixing: np.ndarray, subspace: Subspace, copies: int = 1
) -> tuple[Stencil, np.ndarray]:
    """The operators Σₚ mixing[channel, p] · pair p on the subspace, and a bound on each one's norm.

    It goes straight from the factors to the runs, so a Liouvillian's entries are never all held.
    It is refused unless `copies` of its size would fit in memory.
    """
    members, positions = subspace.members, subspace.positions
    purpose = "for the entries of its generator"
    # However few the entries, each chunk has two lists for each channel, with a start and an end.
    require_bytes(32 * copies * len(mixing) * (len(members) // WIDTH), purpose)
    budget = float(max(room() / copies, AMPLE_BYTES))
    stencil, norms, expected = assemble_on(rows, values, mixing, members, positions, budget)
    require_bytes(copies * expected, purpose)
    return stencil, norms


@inlined
def apply_hermitian(
    stencil: Stencil,
    channel: int,
    vectors: np.ndarray,
    u: int,
    v: int,
    out: int,
    scale: float,
    first: int,
    count: int,
) -> None:
    """out = scale · (Re G u + Im G v): the one plane of G y, for a G that keeps y Hermitian.

    Only the `count` rows from `first` on are written.
    """
    runs, weights = stencil.runs, stencil.weights
    k = stencil.starts[2 * (channel * stencil.chunks + first // WIDTH)]
    for at in range(out + first, out + first + count, WIDTH):
        from_u, from_v = splat(0.0), splat(0.0)
        while runs[np.uint64(k)] != 0:
            run = runs[np.uint64(k)]
            from_u += load(weights, weights_of(run)) * load(vectors, u + source_of(run))
            k += 1
        k += 1
        while runs[np.uint64(k)] != 0:
            run = runs[np.uint64(k)]
            from_v += load(weights, weights_of(run)) * load(vectors, v + source_of(run))
            k += 1
        k += 1
        store(vectors, at, splat(scale) * (from_u + from_v))


@inlined
def apply_complex(
    stencil: Stencil,
    channel: int,
    vectors: np.ndarray,
    u: int,
    v: int,
    out: int,
    scale: float,
    first: int,
    count: int,
) -> None:
    """The same rows in both planes of scale · G (u + iv)."""
    runs, weights, plane = stencil.runs, stencil.weights, stencil.chunks * WIDTH
    k = stencil.starts[2 * (channel * stencil.chunks + first // WIDTH)]
    for at in range(out + first, out + first + count, WIDTH):
        real, imaginary = splat(0.0), splat(0.0)
        while runs[np.uint64(k)] != 0:
            run = runs[np.uint64(k)]
            weight = load(weights, weights_of(run))
            real += weight * load(vectors, u + source_of(run))
            imaginary += weight * load(vectors, v + source_of(run))
            k += 1
        k += 1
        while runs[np.uint64(k)] != 0:
            run = runs[np.uint64(k)]
            weight = load(weights, weights_of(run))
            real -= weight * load(vectors, v + source_of(run))
            imaginary += weight * load(vectors, u + source_of(run))
            k += 1
        k += 1
        store(vectors, at, splat(scale) * real)
        store(vectors, at + plane, splat(scale) * imaginary)
