"""The transposition that gives a Hermitian state's second plane, in tiles where it can be."""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.jit import inlined, kernel
from torchquantum_open.engines.native.lanes import TILE, transpose_tile

# Tiles that write this many neighbouring rows go together, so that whole cache lines are used.
_BAND = 32
_FITS_THE_CACHE = 1 << 13


class Mirror(NamedTuple):
    tiles: np.ndarray  # flat: for each, where its rows are read and then where they are written
    strays: np.ndarray  # flat: for each entry in no tile, where it is read and written


NO_MIRROR = Mirror(np.zeros(0, np.uint32), np.zeros(0, np.uint32))


@inlined
def _is_tile(transposed: np.ndarray, corner: int) -> bool:
    if not 0 <= corner <= len(transposed) - TILE:
        return False
    for b in range(TILE):
        if transposed[corner + b] > len(transposed) - TILE:
            return False
    for a in range(1, TILE):
        start = transposed[transposed[corner] + a]
        for b in range(1, TILE):
            if transposed[transposed[corner + b] + a] != start + b:
                return False
    return True


@kernel
def _cover(
    transposed: np.ndarray, covered: np.ndarray, tiles: np.ndarray, strays: np.ndarray
) -> tuple[int, int]:
    """Cover the entries in order. At the end of a row or column, a tile overlaps those before."""
    in_tiles = in_strays = 0
    for entry in range(len(transposed)):
        for shift in range(0 if covered[entry] or in_tiles == len(tiles) else TILE * TILE):
            source = transposed[entry] - shift // TILE
            corner = transposed[source] - shift % TILE if source >= 0 else -1
            if _is_tile(transposed, corner):
                for k in range(TILE):
                    target = transposed[transposed[corner] + k]
                    tiles[in_tiles + k], tiles[in_tiles + TILE + k] = transposed[corner + k], target
                    for b in range(TILE):
                        covered[target + b] = True
                in_tiles += 2 * TILE
                break
        if not covered[entry]:
            strays[in_strays], strays[in_strays + 1] = transposed[entry], entry
            in_strays += 2
    return in_tiles, in_strays


def plan_mirror(transposed: np.ndarray, members: np.ndarray, block: int) -> Mirror:
    """For entries at `members` of a run of matrices, whose transposes are at `transposed`."""
    count = len(transposed)
    tiles = np.empty(count // 8 * 2 * TILE if block >= TILE else 0, np.uint32)
    strays = np.empty(2 * count, np.uint32)
    in_tiles, in_strays = _cover(transposed, np.zeros(count, np.bool_), tiles, strays)
    rows = tiles[:in_tiles].reshape(-1, 2 * TILE)
    if count > _FITS_THE_CACHE:
        rows = rows[np.lexsort((rows[:, 0], members[rows[:, TILE]] // (block * _BAND)))]
    return Mirror(rows.ravel(), strays[:in_strays].copy())


@inlined
def reflect_part(
    mirror: Mirror, vectors: np.ndarray, u: int, v: int, part: int, parts: int
) -> None:
    """Write one of several parts of the plane at v from that at u."""
    tiles, strays = len(mirror.tiles) // (2 * TILE), len(mirror.strays) // 2
    for k in range(tiles * part // parts, tiles * (part + 1) // parts):
        transpose_tile(vectors, u, v, mirror.tiles, 2 * TILE * k)
    for k in range(strays * part // parts, strays * (part + 1) // parts):
        source, target = mirror.strays[np.uint64(2 * k)], mirror.strays[np.uint64(2 * k + 1)]
        vectors[np.uint64(v) + target] = vectors[np.uint64(u) + source]
