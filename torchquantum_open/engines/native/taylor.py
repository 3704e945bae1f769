"""One step of the Taylor method, with its order and length chosen from the error.

Over a span h the solution is Σₙ yₙ sⁿ with 0 ≤ s ≤ 1. Where rₖ = Σⱼ rₖⱼ sʲ, the terms obey

    yₙ₊₁ = h/(n + 1) · (G₀ yₙ + Σₖ Σⱼ rₖⱼ Gₖ yₙ₋ⱼ).

Terms are added until the defect of the series is within the tolerance at s = 1. If the highest
order is not enough, the same terms serve for a smaller s, so no step is ever rejected. They also
give the solution anywhere inside the step, which makes output times free.
"""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.generator import Generator, apply, reflect
from torchquantum_open.engines.native.jit import inlined, subroutine
from torchquantum_open.engines.native.lanes import (
    WIDTH,
    aligned_zeros,
    largest,
    load,
    raise_peak,
    splat,
    store,
)

# Beyond this order a step grows no faster than its cost, and cancellation begins to matter.
MAX_ORDER = 30
# A series is summed this many terms at a time: the CPU prefetches only so many streams.
TERMS_AT_ONCE = 8
# The largest h‖G‖ to try: far more than a step can reach, but its terms cannot overflow.
_MAX_REACH = 1e3
# A step's share of the tolerance is its share of the duration, but no less than this.
_MIN_SHARE = 1e-6

# Rows of a workspace after the terms. The products Gₖ yₙ of the last few orders follow them.
_INVERSE_TOLERANCE, SECOND_PLANE, SPARE, _PRODUCTS = range(MAX_ORDER + 1, MAX_ORDER + 5)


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
    cancelled: np.ndarray


class Workspace(NamedTuple):
    """Scratch memory for one thread. Row r of `vectors` starts at WIDTH + r · stride.

    Runs read up to a vector past either end of a row, with weight 0, so the rows lie apart.
    """

    stride: int
    vectors: np.ndarray
    matrices: np.ndarray
    local: np.ndarray  # rₖⱼ
    degrees: np.ndarray  # of each rₖ on this piece; −1 if it vanishes
    product_norms: np.ndarray
    norms: np.ndarray  # of the terms, in tolerances; past the last term, bounds on the defect
    peaks: np.ndarray  # of the terms


def make_workspace(generator: Generator, pieces: Pieces) -> Workspace:
    _, channels, width = pieces.polynomials.shape
    stride, dense = generator.size + WIDTH, generator.dense
    return Workspace(
        stride,
        aligned_zeros(WIDTH + (_PRODUCTS + channels * width) * stride),
        np.empty(
            (3 if len(dense.sides) else 0, dense.lefts.shape[1], dense.rights.shape[1]), complex
        ),
        np.empty((channels, width)),
        np.empty(channels, np.int64),
        np.empty((channels, MAX_ORDER)),
        np.empty(MAX_ORDER + width),
        np.empty(MAX_ORDER + 1),
    )


@subroutine
def _localise(pieces: Pieces, piece: int, time: float, span: float, work: Workspace) -> None:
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


@subroutine
def trial_end(
    generator: Generator, pieces: Pieces, piece: int, time: float, end: float, work: Workspace
) -> float:
    """`end`, or a time nearer to `time` if the series could overflow. It may lie before `time`."""
    span = end - time
    while True:
        _localise(pieces, piece, time, span, work)
        rate = generator.norms[0]
        for k in range(len(work.local)):
            for j in range(work.degrees[k] + 1):
                rate += generator.norms[1 + k] * abs(work.local[k, j])
        if not abs(span) * rate > _MAX_REACH:
            return end
        span *= 0.25
        end = time + span


@inlined
def _measure(work: Workspace, at: int, size: int) -> tuple[float, float]:
    """The largest entry of a vector: in tolerances, and as it is."""
    inverse_tolerance = WIDTH + _INVERSE_TOLERANCE * work.stride
    weighted, peak = splat(0.0), splat(0.0)
    for i in range(0, size, WIDTH):
        entries = load(work.vectors, at + i)
        weighted = raise_peak(weighted, entries * load(work.vectors, inverse_tolerance + i))
        peak = raise_peak(peak, entries)
    return largest(weighted), largest(peak)


@inlined
def _add_products(work: Workspace, k: int, n: int, out: int, size: int) -> None:
    """out += Σⱼ rₖⱼ · h Gₖ yₙ₋ⱼ / (n + 1). The products lie in a ring."""
    width, vectors = work.local.shape[1], work.vectors
    ring, newest = WIDTH + (_PRODUCTS + k * width) * work.stride, n % width
    count = min(n, work.degrees[k]) + 1
    for i in range(0, size, WIDTH):
        summed, slot = splat(0.0), newest
        for j in range(count):
            weight = splat(work.local[np.uint64(k), np.uint64(j)])
            summed += weight * load(vectors, ring + slot * work.stride + i)
            slot = slot - 1 if slot else width - 1
        store(vectors, out + i, load(vectors, out + i) + splat(1 / (n + 1)) * summed)


@inlined
def _bound_defect(work: Workspace, order: int) -> float:
    """Bound what products already formed would add to later orders; return the whole error.

    Without this, a coefficient such as t³, which makes several terms in a row vanish, would end
    the series early.
    """
    error = work.norms[order]
    for ahead in range(1, work.local.shape[1]):
        bound = 0.0
        for k in range(len(work.local)):
            for j in range(ahead, min(work.degrees[k], order - 1 + ahead) + 1):
                bound += abs(work.local[k, j]) * work.product_norms[k, order - 1 + ahead - j]
        work.norms[order + ahead] = bound / (order + ahead)
        error += work.norms[order + ahead]
    return error


@subroutine
def expand(
    generator: Generator,
    pieces: Pieces,
    piece: int,
    time: float,
    span: float,
    control: Control,
    work: Workspace,
) -> tuple[int, float]:
    """Expand the state in row 0 over `span`; return the order, and the largest s that is accurate.

    A negative span runs the coefficients backwards, as the adjoint equation needs.
    """
    vectors, size, stride = work.vectors, generator.size, work.stride
    channels, width = work.local.shape
    _localise(pieces, piece, time, span, work)
    inverse_tolerance = np.uint64(WIDTH + _INVERSE_TOLERANCE * stride)
    for i in range(np.uint64(size)):
        magnitude = abs(vectors[np.uint64(WIDTH) + i])
        vectors[inverse_tolerance + i] = 1 / (control.atol + control.rtol * magnitude)
    work.peaks[0] = _measure(work, np.int64(WIDTH), size)[1]
    length = abs(span)
    share = length / (pieces.edges[-1] - pieces.edges[0])

    for n in range(MAX_ORDER):
        u, out = WIDTH + n * stride, WIDTH + (n + 1) * stride
        v = u + generator.plane
        if size == generator.plane:
            v = WIDTH + SECOND_PLANE * stride
            reflect(generator, vectors, u, v)
        for channel in range(1 + channels):
            k = channel - 1
            if channel and work.degrees[k] < 0:
                continue
            at = WIDTH + (_PRODUCTS + k * width + n % width) * stride if channel else out
            scale = length if channel else length / (n + 1)
            apply(generator, channel, vectors, work.matrices, u, v, at, scale)
            if channel:
                work.product_norms[k, n] = _measure(work, at, size)[0]
                _add_products(work, k, n, out, size)
        work.norms[n + 1], work.peaks[n + 1] = _measure(work, out, size)
        if _bound_defect(work, n + 1) <= max(share, _MIN_SHARE) or control.cancelled[0]:
            return n + 1, 1.0

    fraction = 1.0
    for order in range(MAX_ORDER, MAX_ORDER + width):
        error = width * work.norms[order]
        if error > 0:
            by_share = (share / error) ** (1 / (order - 1))
            fraction = min(fraction, max(by_share, (_MIN_SHARE / error) ** (1 / order)))
    return MAX_ORDER, fraction


@subroutine
def evaluate(work: Workspace, order: int, s: float, size: int, out: int) -> None:
    """Sum the series at s into the offset `out`, which may be that of row 0."""
    vectors, stride, at_s = work.vectors, work.stride, splat(s)
    partial = WIDTH + SPARE * stride
    for top in range(order, -1, -TERMS_AT_ONCE):
        target = partial if top >= TERMS_AT_ONCE else out
        for i in range(0, size, WIDTH):
            summed = load(vectors, partial + i) if top < order else splat(0.0)
            for n in range(top, max(top - TERMS_AT_ONCE, -1), -1):
                summed = summed * at_s + load(vectors, WIDTH + n * stride + i)
            store(vectors, target + i, summed)


@subroutine
def move(work: Workspace, order: int, s: float, size: int, control: Control) -> bool:
    """Replace row 0 by the solution at s. False if that is too large to go on."""
    evaluate(work, order, s, size, np.int64(WIDTH))
    bounded = True
    for i in range(np.uint64(WIDTH), np.uint64(WIDTH + size)):
        entry = work.vectors[i]
        bounded &= abs(entry) < control.ceiling
        work.vectors[i] = 0.0 if abs(entry) < control.floor else entry
    return bounded


@subroutine
def copy(source: np.ndarray, start: int, target: np.ndarray, at: int, size: int) -> None:
    for i in range(0, size, WIDTH):
        store(target, at + i, load(source, start + i))
