"""The scratch memory of a solve, and the passes over it that every method makes."""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.generator import Generator, reflect
from torchquantum_open.engines.native.jit import inlined, subroutine
from torchquantum_open.engines.native.lanes import (
    WIDTH,
    aligned_zeros,
    flushed,
    largest,
    load,
    raise_peak,
    splat,
    store,
    total,
)
from torchquantum_open.engines.native.team import (
    VALUES,
    Team,
    agree,
    bounds,
    form_team,
    meet,
    owned,
    place,
)
from torchquantum_open.engines.room import require_bytes

# Beyond this order a Taylor step grows no faster than its cost, and cancellation begins to matter.
MAX_ORDER = 30
# Row 0 holds the state, and the next ones the terms of a series. After them come these, and then
# the products Gₖ yₙ of the last few orders. Rows that a method never touches take no memory.
INVERSE_TOLERANCE, SECOND_PLANE, SPARE, PRODUCTS = range(MAX_ORDER + 1, MAX_ORDER + 5)


class Pieces(NamedTuple):
    """The real coefficients of channels 1, 2, ..., as in a `Table`."""

    edges: np.ndarray
    polynomials: np.ndarray


class Control(NamedTuple):
    rtol: float
    atol: float
    max_step: float
    floor: float  # entries below it become 0 before they turn denormal, which is very slow
    ceiling: float


class Workspace(NamedTuple):
    """One thread's scratch memory. Its team shares `vectors`.

    Runs read up to a vector past either end of a row, with weight 0, so the rows lie apart.
    """

    team: Team
    stride: int
    vectors: np.ndarray
    matrices: np.ndarray
    local: np.ndarray  # rₖⱼ
    degrees: np.ndarray  # of each rₖ on this piece; −1 if it vanishes
    product_norms: np.ndarray
    norms: np.ndarray  # of the terms, in tolerances; past the last term, bounds on the defect
    peaks: np.ndarray  # of the terms


def team_for(
    size: int, generator: Generator, pieces: Pieces, cancelled: np.ndarray, seconds: float = 0.0
) -> list[Team]:
    return form_team(size, generator.plane, 2 + pieces.polynomials.shape[1], cancelled, seconds)


def workspace_bytes(size: int, polynomials: np.ndarray) -> int:
    """Of the work vectors for a state of `size` numbers and these real coefficients."""
    channels, width = polynomials.shape[-2:]
    return int(8 * (PRODUCTS + channels * width) * size)


def make_workspace(generator: Generator, pieces: Pieces, cancelled: np.ndarray) -> Workspace:
    """For a thread that works alone."""
    _, channels, width = pieces.polynomials.shape
    require_bytes(workspace_bytes(generator.size, pieces.polynomials), "for its work vectors")
    stride, dense = generator.size + WIDTH, generator.dense
    return Workspace(
        team_for(1, generator, pieces, cancelled)[0],
        stride,
        aligned_zeros(WIDTH + (PRODUCTS + channels * width) * stride),
        np.empty(
            (3 if len(dense.sides) else 0, dense.lefts.shape[1], dense.rights.shape[1]), complex
        ),
        np.empty((channels, width)),
        np.empty(channels, np.int64),
        np.empty((channels, MAX_ORDER)),
        np.empty(MAX_ORDER + width),
        np.empty(MAX_ORDER + 1),
    )


def shared_with(work: Workspace, team: Team) -> Workspace:
    """The same vectors for a thread of a team."""
    return Workspace(team, work.stride, work.vectors, *map(np.empty_like, work[3:]))


@inlined
def row(work: Workspace, index: int) -> int:
    """The offset of a row in `vectors`."""
    return WIDTH + index * work.stride


@inlined
def dot(vectors: np.ndarray, a: int, b: int, size: int) -> float:
    summed = splat(0.0)
    for i in range(0, size, WIDTH):
        summed += load(vectors, a + i) * load(vectors, b + i)
    return total(summed)


@inlined
def combine(vectors: np.ndarray, x: float, a: int, y: float, b: int, size: int) -> None:
    """a = x·a + y·b"""
    for i in range(0, size, WIDTH):
        summed = splat(x) * load(vectors, a + i) + splat(y) * load(vectors, b + i)
        store(vectors, a + i, summed)


@subroutine
def copy(
    team: Team, source: np.ndarray, start: int, target: np.ndarray, at: int, size: int
) -> None:
    """The thread's share of a vector."""
    share = bounds(team)
    for j in range(0, owned(team, size), WIDTH):
        store(target, at + place(share, j), load(source, start + place(share, j)))


@inlined
def second_plane(generator: Generator, work: Workspace, at: int) -> int:
    """The offset of the second plane of the row `at`, which the whole team has finished."""
    if generator.size > generator.plane:
        return at + generator.plane
    reflect(generator, work.team, work.vectors, at, row(work, SECOND_PLANE))
    meet(work.team)
    return row(work, SECOND_PLANE)


@subroutine
def accept(work: Workspace, at: int, size: int, control: Control) -> bool:
    """Make the row `at` the state. False if it is too large to go on."""
    team, share = work.team, bounds(work.team)
    peak, zero = splat(0.0), splat(0.0)
    for j in range(0, owned(team, size), WIDTH):
        entries = flushed(load(work.vectors, at + place(share, j)), splat(control.floor))
        store(work.vectors, WIDTH + place(share, j), entries)
        # A maximum can lose a NaN, but this sum keeps it.
        peak, zero = raise_peak(peak, entries), zero + splat(0.0) * entries
    team.notes[VALUES] = not largest(peak) + total(zero) < control.ceiling
    agree(team, 1)
    return not team.notes[VALUES]


@subroutine
def find_piece(pieces: Pieces, time: float) -> int:
    """The piece in which a step that starts at `time` lies."""
    low, high = 0, len(pieces.edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if pieces.edges[middle] <= time:
            low = middle
        else:
            high = middle
    return low


@subroutine
def localise(pieces: Pieces, piece: int, time: float, span: float, work: Workspace) -> None:
    """Rewrite the piece's polynomials in the step's own variable s."""
    length = pieces.edges[piece + 1] - pieces.edges[piece]
    origin, local = (time - pieces.edges[piece]) / length, work.local
    for k in range(len(local)):
        degree = -1
        for j in range(local.shape[1]):
            local[k, j] = pieces.polynomials[piece, k, j]
            if local[k, j] != 0:
                degree = j
        work.degrees[k] = degree
        power = 1.0
        for j in range(degree + 1):
            for i in range(degree - 1, j - 1, -1):
                local[k, i] += origin * local[k, i + 1]
            local[k, j] *= power
            power *= span / length
