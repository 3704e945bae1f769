"""Entries that lie on no common diagonal, and cost less one by one than as nearly empty runs."""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.jit import kernel, subroutine
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.stencil import Stencil, source_of, weights_of

# A run costs about as much as this many loose entries.
_MOST_LANES = 3
_ONE = np.uint64(1)


class Loose(NamedTuple):
    """List (2·channel + part)·chunks + chunk has a chunk's real or imaginary entries."""

    starts: np.ndarray
    places: np.ndarray  # flat: the row and the column of each
    weights: np.ndarray


_NONE = Loose(np.zeros(0, np.int64), np.zeros(0, np.uint32), np.zeros(0))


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
    starts, runs, entry = stencil.starts, stencil.runs, 0
    for k in range(len(loose.starts) - 1):
        side, chunk = k // stencil.chunks, k % stencil.chunks
        listed = 2 * (side // 2 * stencil.chunks + chunk) + side % 2
        count = starts[listed + 1] - 1 - starts[listed]
        # Runs are listed row by row. Taken across that order, a sum need not wait for the last.
        stride = count // WIDTH + 1
        for turn in range(stride * WIDTH):
            at = starts[listed] + turn // WIDTH + turn % WIDTH * stride
            if at >= starts[listed] + count or _filled_lanes(stencil, runs[at]) > _MOST_LANES:
                continue
            for lane in range(WIDTH):
                weight = stencil.weights[weights_of(runs[at]) + lane]
                if weight != 0:
                    loose.places[2 * entry] = chunk * WIDTH + lane
                    loose.places[2 * entry + 1] = source_of(runs[at]) + lane
                    loose.weights[entry] = weight
                    entry += 1
            runs[at] = -1
        loose.starts[k + 1] = entry
    kept = ended = 0
    for at in range(len(runs)):
        if runs[at] != -1:
            runs[kept], kept = runs[at], kept + 1
            if runs[kept - 1] == 0:
                starts[ended + 1], ended = kept, ended + 1


def loosen(stencil: Stencil) -> tuple[Stencil, Loose]:
    """The same operators as fuller runs and loose entries, if that pays. `stencil` is used up."""
    runs, entries = _count(stencil)
    if runs < 16 + len(stencil.runs) // 8:
        return stencil, _NONE
    loose = Loose(
        np.zeros_like(stencil.starts), np.empty(2 * entries, np.uint32), np.empty(entries)
    )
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
    into_first, into_second = np.uint64(outs[0]), np.uint64(outs[1])
    for k in range(np.uint64(loose.starts[lists[0]]), np.uint64(loose.starts[lists[1]])):
        row, column, weight = loose.places[k + k], loose.places[k + k + _ONE], loose.weights[k]
        vectors[into_first + row] += scales[0] * weight * vectors[first + column]
        if planes == 2:
            vectors[into_second + row] += scales[1] * weight * vectors[second + column]
