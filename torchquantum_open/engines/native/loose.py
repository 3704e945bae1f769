"""Entries that lie on no common diagonal, and cost less one by one than as nearly empty runs."""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.jit import kernel, subroutine
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.stencil import Stencil, source_of, weights_of

# A run costs about as much as this many loose entries.
_MOST_LANES = 3


class Loose(NamedTuple):
    """List (2·channel + part)·chunks + chunk has the rows of a chunk's real or imaginary part."""

    starts: np.ndarray  # of the lists
    rows: np.ndarray  # flat: for each, where its entries begin and which row it is
    columns: np.ndarray
    weights: np.ndarray


_NONE = Loose(np.zeros(0, np.int64), np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros(0))


@kernel
def _count(stencil: Stencil) -> tuple[int, int]:
    """The runs that are nearly empty, and their entries."""
    runs = entries = 0
    for k in range(len(stencil.runs)):
        lanes = _filled_lanes(stencil, stencil.runs[k]) if stencil.runs[k] else WIDTH
        runs, entries = runs + (lanes <= _MOST_LANES), entries + lanes * (lanes <= _MOST_LANES)
    return runs, entries


@subroutine
def _filled_lanes(stencil: Stencil, run: int) -> int:
    lanes = 0
    for lane in range(WIDTH):
        lanes += stencil.weights[np.uint64(weights_of(run) + lane)] != 0
    return lanes


@kernel
def _move(stencil: Stencil, loose: Loose) -> None:
    """Copy the nearly empty runs to `loose`, and close the gaps that they leave."""
    starts, runs, entry, row = stencil.starts, stencil.runs, 0, 0
    for k in range(len(loose.starts) - 1):
        side, chunk = k // stencil.chunks, k % stencil.chunks
        listed = 2 * (side // 2 * stencil.chunks + chunk) + side % 2
        first, last = starts[listed], starts[listed + 1] - 1
        for at in range(first, last):
            if _filled_lanes(stencil, runs[at]) <= _MOST_LANES:
                runs[at] = -runs[at]
        for lane in range(WIDTH):
            loose.rows[2 * row], loose.rows[2 * row + 1] = entry, chunk * WIDTH + lane
            for at in range(first, last):
                if runs[at] < 0 and stencil.weights[weights_of(-runs[at]) + lane] != 0:
                    loose.columns[entry] = source_of(-runs[at]) + lane
                    loose.weights[entry] = stencil.weights[weights_of(-runs[at]) + lane]
                    entry += 1
            row += entry > loose.rows[2 * row]
        loose.starts[k + 1], loose.rows[2 * row] = row, entry
    kept = ended = 0
    for at in range(len(runs)):
        if runs[at] >= 0:
            runs[kept], kept = runs[at], kept + 1
            if runs[kept - 1] == 0:
                starts[ended + 1], ended = kept, ended + 1


def loosen(stencil: Stencil) -> tuple[Stencil, Loose]:
    """The same operators as fuller runs and loose entries, if that pays. `stencil` is used up."""
    runs, entries = _count(stencil)
    if runs < 16 + len(stencil.runs) // 8:
        return stencil, _NONE
    rows, columns = np.empty(2 * entries + 2, np.uint32), np.empty(entries, np.uint32)
    loose = Loose(np.zeros_like(stencil.starts), rows, columns, np.empty(entries))
    _move(stencil, loose)
    return stencil._replace(runs=stencil.runs[: stencil.starts[-1]].copy()), loose


@subroutine
def add_loose(
    loose: Loose,
    lists: tuple[int, int],
    vectors: np.ndarray,
    sources: tuple[int, int],
    outs: tuple[int, int],
    scales: tuple[float, float],
    planes: int,
) -> None:
    """For the first of each pair or for both, add scale · entries · source to out.

    The entries are those from the first of `lists` up to the second.
    """
    first, second = np.uint64(sources[0]), np.uint64(sources[1])
    for k in range(2 * loose.starts[lists[0]], 2 * loose.starts[lists[1]], 2):
        entry, last, a, b = loose.rows[np.uint64(k)], loose.rows[np.uint64(k + 2)], 0.0, 0.0
        while entry != last:
            a += loose.weights[entry] * vectors[first + loose.columns[entry]]
            b += loose.weights[entry] * vectors[second + loose.columns[entry]]
            entry = np.uint32(entry + 1)
        row = loose.rows[np.uint64(k + 1)]
        vectors[np.uint64(outs[0]) + row] += scales[0] * a
        if planes == 2:
            vectors[np.uint64(outs[1]) + row] += scales[1] * b
