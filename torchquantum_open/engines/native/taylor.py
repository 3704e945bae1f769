"""One step of the Taylor method, with its order and length chosen from the error.

Over a span h the solution is Σₙ yₙ sⁿ with 0 ≤ s ≤ 1. Where rₖ = Σⱼ rₖⱼ sʲ, the terms obey

    yₙ₊₁ = h/(n + 1) · (G₀ yₙ + Σₖ Σⱼ rₖⱼ Gₖ yₙ₋ⱼ).

Terms are added until the defect of the series is within the tolerance at s = 1. If the highest
order is not enough, the same terms serve for a smaller s, so no step is ever rejected. They also
give the solution anywhere inside the step, which makes output times free.
"""

import numpy as np

from torchquantum_open.engines.contract import MIN_SHARE
from torchquantum_open.engines.native.generator import Generator, apply
from torchquantum_open.engines.native.jit import inlined, subroutine
from torchquantum_open.engines.native.lanes import WIDTH, largest, load, raise_peak, splat, store
from torchquantum_open.engines.native.team import VALUES, agree, bounds, owned, place
from torchquantum_open.engines.native.workspace import (
    INVERSE_TOLERANCE,
    MAX_ORDER,
    PRODUCTS,
    SPARE,
    Control,
    Pieces,
    Workspace,
    accept,
    localise,
    row,
    second_plane,
)

# A series is summed this many terms at a time: the CPU prefetches only so many streams.
TERMS_AT_ONCE = 8
# The largest h‖G‖ to try: far more than a step can reach, but its terms cannot overflow.
_MAX_REACH = 1e3


@inlined
def trial_end(
    generator: Generator, pieces: Pieces, piece: int, time: float, end: float, work: Workspace
) -> float:
    """`end`, or a time nearer to `time` if the series could overflow. It may lie before `time`."""
    span = end - time
    while True:
        localise(pieces, piece, time, span, work)
        rate = generator.norms[0]
        for k in range(len(work.local)):
            for j in range(work.degrees[k] + 1):
                rate += generator.norms[1 + k] * abs(work.local[k, j])
        if not abs(span) * rate > _MAX_REACH:
            return end
        span *= 0.25
        end = time + span


@inlined
def _weigh(work: Workspace, size: int, control: Control) -> float:
    """Set the tolerance of each entry from the state, and return its largest entry."""
    vectors, share, peak = work.vectors, bounds(work.team), splat(0.0)
    for j in range(0, owned(work.team, size), WIDTH):
        i = place(share, j)
        magnitude = raise_peak(splat(0.0), load(vectors, WIDTH + i))
        tolerance = splat(control.atol) + splat(control.rtol) * magnitude
        store(vectors, row(work, INVERSE_TOLERANCE) + i, splat(1.0) / tolerance)
        peak = raise_peak(peak, magnitude)
    return largest(peak)


@inlined
def _measure(work: Workspace, at: int, size: int) -> tuple[float, float]:
    """The largest entry of a vector: in tolerances, and as it is."""
    inverse_tolerance, share = row(work, INVERSE_TOLERANCE), bounds(work.team)
    weighted, peak = splat(0.0), splat(0.0)
    for j in range(0, owned(work.team, size), WIDTH):
        i = place(share, j)
        entries = load(work.vectors, at + i)
        weighted = raise_peak(weighted, entries * load(work.vectors, inverse_tolerance + i))
        peak = raise_peak(peak, entries)
    return largest(weighted), largest(peak)


@inlined
def _add_products(work: Workspace, k: int, n: int, out: int, size: int) -> float:
    """out += Σⱼ rₖⱼ · h Gₖ yₙ₋ⱼ / (n + 1). Returns the newest product's size in tolerances.

    The products lie in a ring.
    """
    width, vectors, share = work.local.shape[1], work.vectors, bounds(work.team)
    ring, newest = row(work, PRODUCTS + k * width), n % width
    count, weighted = min(n, work.degrees[k]) + 1, splat(0.0)
    for entry in range(0, owned(work.team, size), WIDTH):
        i = place(share, entry)
        product = load(vectors, ring + newest * work.stride + i)
        weighted = raise_peak(weighted, product * load(vectors, row(work, INVERSE_TOLERANCE) + i))
        summed, slot = splat(work.local[np.uint64(k), 0]) * product, newest
        for j in range(1, count):
            slot = slot - 1 if slot else width - 1
            weight = splat(work.local[np.uint64(k), np.uint64(j)])
            summed += weight * load(vectors, ring + slot * work.stride + i)
        store(vectors, out + i, load(vectors, out + i) + splat(1 / (n + 1)) * summed)
    return largest(weighted)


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
def accurate_fraction(error: float, order: int, share: float) -> float:
    """The largest s up to 1 at which a term of `error` tolerances is within the step's share."""
    if not error > 0:
        return 1.0
    by_share = (share / error) ** (1 / (order - 1))
    return min(1.0, max(by_share, (MIN_SHARE / error) ** (1 / order)))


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
    vectors, size, team = work.vectors, generator.size, work.team
    channels, width = work.local.shape
    localise(pieces, piece, time, span, work)
    team.notes[VALUES] = _weigh(work, size, control)
    agree(team, 1)
    work.peaks[0] = team.notes[VALUES]
    length = abs(span)
    share = length / (pieces.edges[-1] - pieces.edges[0])

    for n in range(MAX_ORDER):
        u, out = row(work, n), row(work, n + 1)
        v = second_plane(generator, work, u)
        for channel in range(1 + channels):
            k = channel - 1
            if channel and work.degrees[k] < 0:
                continue
            at = row(work, PRODUCTS + k * width + n % width) if channel else out
            scale = length if channel else length / (n + 1)
            apply(generator, team, channel, vectors, work.matrices, u, v, at, scale)
            if channel:
                team.notes[VALUES + 2 + k] = _add_products(work, k, n, out, size)
        team.notes[VALUES], team.notes[VALUES + 1] = _measure(work, out, size)
        agree(team, 2 + channels)
        work.norms[n + 1], work.peaks[n + 1] = team.notes[VALUES], team.notes[VALUES + 1]
        for k in range(channels):
            work.product_norms[k, n] = team.notes[VALUES + 2 + k]
        if _bound_defect(work, n + 1) <= max(share, MIN_SHARE) or team.cancelled[0]:
            return n + 1, 1.0

    fraction = 1.0
    for order in range(MAX_ORDER, MAX_ORDER + width):
        fraction = min(fraction, accurate_fraction(width * work.norms[order], order, share))
    return MAX_ORDER, fraction


@subroutine
def evaluate(work: Workspace, order: int, s: float, size: int, out: int) -> None:
    """Sum the thread's share of the series at s into the offset `out`."""
    vectors, at_s, share = work.vectors, splat(s), bounds(work.team)
    for top in range(order, -1, -TERMS_AT_ONCE):
        for j in range(0, owned(work.team, size), WIDTH):
            i = place(share, j)
            summed = load(vectors, out + i) if top < order else splat(0.0)
            for n in range(top, max(top - TERMS_AT_ONCE, -1), -1):
                summed = summed * at_s + load(vectors, row(work, n) + i)
            store(vectors, out + i, summed)


@inlined
def move(work: Workspace, order: int, s: float, size: int, control: Control) -> bool:
    """Replace row 0 by the solution at s. False if that is too large to go on."""
    evaluate(work, order, s, size, row(work, SPARE))
    return accept(work, row(work, SPARE), size, control)
