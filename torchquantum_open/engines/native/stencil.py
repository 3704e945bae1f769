"""Sparse operators as short diagonal runs, the layout in which a product is all vector work.

Rows are taken a vector at a time, in chunks. A run is the part of one diagonal within a chunk:
one unaligned load of the state, times one vector of real weights. Real and imaginary parts have
separate runs, as most entries have only one. Operators made of Kronecker products repeat their
weights, so equal vectors are stored once: a run then costs 8 bytes, and stays in the cache.
"""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.jit import inlined, kernel, subroutine
from torchquantum_open.engines.native.lanes import WIDTH, aligned_zeros, load, splat, store
from torchquantum_open.engines.native.layout import Subspace
from torchquantum_open.engines.native.pairs import Rows

_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HASH_BITS = 14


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
    bits: np.ndarray  # the same memory, for hashing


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
    mixing: np.ndarray,
    channel: int,
    members: np.ndarray,
    positions: np.ndarray,
    chunk: int,
    draft: _Draft,
) -> int:
    """Sum the pairs' entries in one chunk's rows by diagonal, and return the number of those."""
    n, m, starts, columns = rows.n, rows.m, rows.starts, rows.columns
    used = 0
    for lane in range(min(WIDTH, len(members) - chunk * WIDTH)):
        i = members[chunk * WIDTH + lane] // m
        j = members[chunk * WIDTH + lane] - i * m
        for pair in range(mixing.shape[1]):
            share = mixing[channel, pair]
            if share.real == 0 and share.imag == 0:
                continue
            left, right = pair * (n + m) + i, pair * (n + m) + n + j
            for a in range(starts[left], starts[left + 1]):
                for b in range(starts[right], starts[right + 1]):
                    column = positions[columns[a] * m + columns[b]]
                    if column < 0:
                        continue
                    source = WIDTH + column - lane
                    if draft.slots[source] < 0:
                        draft.slots[source], draft.sources[used] = used, source
                        store(draft.values, 2 * WIDTH * used, splat(0.0))
                        store(draft.values, 2 * WIDTH * used + WIDTH, splat(0.0))
                        used += 1
                    entry = share * values[a] * values[b]
                    at = 2 * WIDTH * draft.slots[source] + lane
                    draft.values[at] += entry.real
                    draft.values[at + WIDTH] += entry.imag
    for slot in range(used):
        draft.slots[draft.sources[slot]] = -1
    return used


@kernel
def _fill(
    rows: Rows,
    values: np.ndarray,
    mixing: np.ndarray,
    members: np.ndarray,
    positions: np.ndarray,
    draft: _Draft,
    seen: np.ndarray,
    stencil: Stencil,
    norms: np.ndarray,
    filled: np.ndarray,
) -> bool:
    """Go on from filled[0] chunks and filled[1] weights; False if filled[2] runs do not fit."""
    starts, runs, weights = stencil.starts, stencil.runs, stencil.weights
    while filled[0] < len(norms) * stencil.chunks:
        channel, chunk = filled[0] // stencil.chunks, filled[0] % stencil.chunks
        used = _draft_chunk(rows, values, mixing, channel, members, positions, chunk, draft)
        run = starts[2 * filled[0]]
        if run + 2 * used + 2 > len(runs) or filled[1] + 2 * used * WIDTH > len(weights):
            filled[2] = 2 * used + 2
            return False
        row_sum = 0.0
        for part in range(2):
            for slot in range(used):
                at = (2 * slot + part) * WIDTH
                peak, key = 0.0, np.uint64(0)
                for lane in range(WIDTH):
                    peak = max(peak, abs(draft.values[at + lane]))
                    key = (key ^ (key >> np.uint64(29)) ^ draft.bits[at + lane]) * _HASH_MULTIPLIER
                if peak == 0:
                    continue
                row_sum += peak
                bucket = key >> np.uint64(64 - _HASH_BITS)
                known = seen[bucket] < filled[1]
                for lane in range(WIDTH):
                    known &= weights[seen[bucket] + lane] == draft.values[at + lane]
                if not known:
                    seen[bucket] = filled[1]
                    store(weights, filled[1], load(draft.values, at))
                    filled[1] += WIDTH
                runs[run] = np.int64(seen[bucket]) << 32 | draft.sources[slot]
                run += 1
            runs[run] = 0
            run += 1
            starts[2 * filled[0] + part + 1] = run
        norms[channel] = max(norms[channel], row_sum)
        filled[0] += 1
    return True


@kernel
def _longest_row(rows: Rows) -> int:
    """A bound on the entries in any row of the sum of the pairs."""
    n, m, starts = rows.n, rows.m, rows.starts
    total = 0
    for first in range(0, len(starts) - 1, n + m):
        left = right = 0
        for row in range(first, first + n):
            left = max(left, starts[row + 1] - starts[row])
        for row in range(first + n, first + n + m):
            right = max(right, starts[row + 1] - starts[row])
        total += left * right
    return total


def assemble(
    rows: Rows, values: np.ndarray, mixing: np.ndarray, subspace: Subspace
) -> tuple[Stencil, np.ndarray]:
    """The operators Σₚ mixing[channel, p] · pair p on the subspace, and a bound on each one's norm.

    It goes straight from the factors to the runs, so a Liouvillian's entries are never all held.
    """
    channels, chunks, sources = len(mixing), subspace.plane // WIDTH, subspace.plane + WIDTH
    drafted = np.empty(2 * WIDTH * min(sources, WIDTH * _longest_row(rows)))
    draft = _Draft(
        np.full(sources, -1, np.int32),
        np.empty(sources, np.int32),
        drafted,
        drafted.view(np.uint64),
    )
    room = 24 * chunks + 64
    stencil = Stencil(
        chunks,
        np.zeros(2 * channels * chunks + 1, np.int64),
        np.empty(room, np.int64),
        aligned_zeros(min(room, 4096) * WIDTH),
    )
    seen, norms, filled = (
        np.zeros(1 << _HASH_BITS, np.uint32),
        np.zeros(channels),
        np.zeros(3, np.int64),
    )
    inputs = (rows, values[rows.entries], mixing, subspace.members, subspace.positions, draft, seen)
    while not _fill(*inputs, stencil, norms, filled):
        stencil = _with_more_room(stencil, int(stencil.starts[2 * filled[0]]), *filled[1:])
    return stencil._replace(runs=stencil.runs[: stencil.starts[-1]]), norms


def _with_more_room(stencil: Stencil, runs_used: int, weights_used: int, needed: int) -> Stencil:
    runs, weights = stencil.runs, stencil.weights
    if runs_used + needed > len(runs):
        runs = np.empty(2 * (runs_used + needed), np.int64)
        runs[:runs_used] = stencil.runs[:runs_used]
    if weights_used + needed * WIDTH > len(weights):
        weights = aligned_zeros(2 * (weights_used + needed * WIDTH))
        weights[:weights_used] = stencil.weights[:weights_used]
    if len(weights) >= 1 << 31:
        raise MemoryError(
            'the generator has too many entries for the native engine; use engine="torch"'
        )
    return stencil._replace(runs=runs, weights=weights)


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
