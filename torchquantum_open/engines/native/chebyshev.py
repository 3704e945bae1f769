"""Long steps by Chebyshev series: about one product for each radian, where Taylor needs three.

With the R, q and ω of `ellipse.py`, the solution is exp(iωt) Σₖ wₖ(t) vₖ, where

    vₖ₊₁ = ((G₀ − iω)/R + 1 + q) vₖ − q vₖ₋₁ + xₖ/R,      with 2q in place of q at k = 1,

and the weights are Bessel functions, which obey wₖ₋₁ = k wₖ/(Rt) + q wₖ₊₁. The xₖ are the terms
of Σ rⱼ(t) Gⱼ y. They follow by Horner's rule, as the same recurrence shows that t · Σ wₖ zₖ has the
terms k Sₖ/R, with Sₖ = zₖ₋₁ + q Sₖ₋₂.

Terms are added to the sums a few at a time and then dropped, so a step of any length needs few
vectors. It ends when a bound on its defect is within the tolerance. If the terms grow so large
that rounding would spoil it, it is taken again at half the length.
"""

import math
from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.contract import MIN_SHARE
from torchquantum_open.engines.native.ellipse import MAX_TERMS, Ellipse, envelope, terms_needed
from torchquantum_open.engines.native.generator import Generator, apply
from torchquantum_open.engines.native.jit import inlined, kernel, subroutine
from torchquantum_open.engines.native.lanes import (
    WIDTH,
    flushed,
    largest,
    load,
    raise_peak,
    splat,
    store,
)
from torchquantum_open.engines.native.reports import (
    EVALUATIONS,
    OUTPUTS,
    STEPS,
    TIME,
    Outputs,
    read,
)
from torchquantum_open.engines.native.solve import Solve
from torchquantum_open.engines.native.team import VALUES, agree, bounds, meet, owned, place, stays
from torchquantum_open.engines.native.workspace import (
    MAX_ORDER,
    PRODUCTS,
    SPARE,
    Control,
    Pieces,
    Workspace,
    accept,
    copy,
    find_piece,
    localise,
    row,
    second_plane,
)

# Rows of the workspace: a ring of terms, the sum at the step's end, and two S for each power of t.
_RING = 4
_END, _POWERS = 1 + _RING, 2 + _RING
MAX_DEGREE = (MAX_ORDER + 1 - _POWERS) // 2
# A step sums at most this many states on the way.
MAX_STATES = 16
# A step's rounding error is this share of its largest term. Up to the second figure, that is
# accepted whatever the tolerance, as shorter steps would gather as much.
ROUNDING, HARMLESS_GROWTH = 4e-15, 30.0


class _Step(NamedTuple):
    time: float
    end: float
    length: float
    first: int  # its outputs
    last: int
    limit: int  # on its terms


@subroutine
def _fill_weights(ellipse: Ellipse, elapsed: float, limit: int, weights: np.ndarray) -> None:
    """The weights at a time, by Miller's backward recurrence from beyond `limit`."""
    shape, per_term = ellipse.shape, 1 / max(ellipse.rate * elapsed, 1e-100)
    top, later, weight = limit + 8, 0.0, 1e-100
    for k in range(limit + 8, -1, -1):
        weights[k], later, weight = weight, weight, k * per_term * weight + shape * later
        if k and abs(weight) > 1e100:
            scale = 1e-100 / abs(weight)
            later, weight = scale * later, scale * weight
            for j in range(k, top + 1):
                weights[j] = scale * weights[j] if abs(weights[j]) * scale > 1e-250 else 0.0
            while top > k and weights[top] == 0:
                top -= 1
    # A state at rest has the terms 1 + qᵏ, and must stay as it is.
    summed, power = weights[0], 1.0
    for k in range(1, top + 1):
        power = power * shape if abs(power) > 1e-20 else 0.0
        summed += weights[k] * (1 + power)
    scale = 1 / summed
    for k in range(top + 1):
        weights[k] = scale * weights[k] if abs(weights[k]) > 1e-150 * summed else 0.0


@inlined
def _add_drives(
    ellipse: Ellipse, work: Workspace, k: int, degree: int, length: float, size: int
) -> None:
    """Add xₖ/R to the spare row, from the products Gⱼ vₖ/R.

    The S of all powers lie side by side, a vector of lanes each, so they are read as one stream.
    """
    vectors, share, local = work.vectors, bounds(work.team), work.local
    by_time, shape = splat(k / (ellipse.rate * length)), splat(ellipse.shape)
    now, before = row(work, _POWERS + k % 2 * degree), row(work, _POWERS + (1 - k % 2) * degree)
    for j in range(0, owned(work.team, size), WIDTH):
        i = place(share, j)
        z, product = splat(0.0), load(vectors, row(work, PRODUCTS) + i)
        for power in range(degree, -1, -1):
            z += splat(local[0, np.uint64(power)]) * product
            for channel in range(1, len(local)):
                weight = splat(local[np.uint64(channel), np.uint64(power)])
                z += weight * load(vectors, row(work, PRODUCTS + channel) + i)
            if power:
                at = degree * i + (degree - power) * WIDTH
                store(vectors, before + at, z + shape * load(vectors, before + at))
                z = by_time * load(vectors, now + at)
        store(vectors, row(work, SPARE) + i, load(vectors, row(work, SPARE) + i) + z)


@inlined
def _recur(ellipse: Ellipse, work: Workspace, k: int, size: int, floor: float) -> float:
    """Make vₖ₊₁ from the spare row, and return its largest entry."""
    vectors, share, spare, peak = work.vectors, bounds(work.team), row(work, SPARE), splat(0.0)
    now, out = row(work, 1 + k % _RING), row(work, 1 + (k + 1) % _RING)
    before = row(work, 1 + max(k - 1, 0) % _RING)
    of_now, of_before = 1 + ellipse.shape, -ellipse.shape * (k if k == 0 else 2 if k == 1 else 1)
    turn, plane = ellipse.frequency / ellipse.rate, size // 2
    for j in range(0, owned(work.team, size), WIDTH):
        i = place(share, j)
        term = load(vectors, spare + i) + splat(of_now) * load(vectors, now + i)
        term += splat(of_before) * load(vectors, before + i)
        if turn:
            other = load(vectors, now + (i + plane if i < plane else i - plane))
            term += splat(turn if i < plane else -turn) * other
        store(vectors, out + i, flushed(term, splat(floor)))
        peak = raise_peak(peak, term)
    return largest(peak)


@subroutine
def _add_ring(
    work: Workspace, weights: np.ndarray, k: int, size: int, sums: np.ndarray, at: int
) -> None:
    """Add the ring, which starts with term k, to the vector `at` of `sums`."""
    vectors, share = work.vectors, bounds(work.team)
    a, b = splat(weights[k]), splat(weights[k + 1])
    c, d = splat(weights[k + 2]), splat(weights[k + 3])
    for j in range(0, owned(work.team, size), WIDTH):
        i = place(share, j)
        summed = load(sums, at + i) if k else splat(0.0)
        summed += a * load(vectors, row(work, 1) + i) + b * load(vectors, row(work, 2) + i)
        summed += c * load(vectors, row(work, 3) + i) + d * load(vectors, row(work, 4) + i)
        store(sums, at + i, summed)


@subroutine
def _rotate(work: Workspace, angle: float, plane: int, sums: np.ndarray, at: int) -> None:
    """Multiply a vector of two planes by exp(i·angle)."""
    first, count, _ = bounds(work.team)
    cosine, sine = splat(math.cos(angle)), splat(math.sin(angle))
    for i in range(at + first, at + first + (count if angle else 0), WIDTH):
        u, v = load(sums, i), load(sums, i + plane)
        store(sums, i, cosine * u - sine * v)
        store(sums, i + plane, cosine * v + sine * u)


@subroutine
def _sum_series(
    generator: Generator,
    ellipse: Ellipse,
    control: Control,
    work: Workspace,
    step: _Step,
    tolerance: float,
    outputs: Outputs,
    weights: np.ndarray,
    series: np.ndarray,
) -> int:
    """Sum the end and the kept states, and read the terms. Returns their number, < 0 if in vain."""
    vectors, size, team, degree = work.vectors, generator.size, work.team, -1
    for channel in range(len(work.degrees)):
        degree = max(degree, work.degrees[channel])
    for j in range(0, owned(team, size) if degree > 0 else 0, WIDTH):
        i = degree * place(bounds(team), j)
        for at in range(i, i + degree * WIDTH, WIDTH):
            store(vectors, row(work, _POWERS) + at, splat(0.0))
            store(vectors, row(work, _POWERS + degree) + at, splat(0.0))
    reads = team.rank == 0 and step.last > step.first
    copy(team, vectors, np.int64(WIDTH), vectors, row(work, 1), size)
    meet(team)
    usual = highest = 0.0
    for k in range(step.limit):
        at = row(work, 1 + k % _RING)
        if reads:
            read(outputs.functionals, vectors, at, series[k])
        if k % _RING == _RING - 1:
            _add_ring(work, weights[0], k + 1 - _RING, size, vectors, row(work, _END))
            kept = 0
            for index in range(step.first, step.last if len(outputs.states) else 0):
                if outputs.slots[index] >= 0:
                    kept, into = kept + 1, outputs.slots[index] * size
                    _add_ring(work, weights[kept], k + 1 - _RING, size, outputs.states, into)
            log_weight, growth = envelope(ellipse.rate, ellipse.shape, step.length, k - 1)
            term = math.exp(log_weight) * highest
            if not term <= max(HARMLESS_GROWTH * usual, tolerance / ROUNDING) or team.cancelled[0]:
                return -k
            defect = 4 * ellipse.rate * term / max(growth, 1 / step.length)
            if defect <= tolerance and k > degree + _RING:
                return k + 1
        second = second_plane(generator, work, at)
        for channel in range(1 if degree < 0 else 1 + len(work.degrees)):
            out = row(work, PRODUCTS + channel - 1 if channel else SPARE)
            scale = 1 / ellipse.rate
            apply(generator, team, channel, vectors, work.matrices, at, second, out, scale)
        if degree >= 0:
            _add_drives(ellipse, work, k, degree, step.length, size)
        team.notes[VALUES] = _recur(ellipse, work, k, size, control.floor)
        agree(team, 1)
        highest = max(highest, team.notes[VALUES])
        usual = highest if k < 2 else usual
    return -step.limit


@subroutine
def _finish_outputs(
    generator: Generator,
    ellipse: Ellipse,
    work: Workspace,
    step: _Step,
    terms: int,
    outputs: Outputs,
    weights: np.ndarray,
    series: np.ndarray,
) -> None:
    for index in range(step.first, step.last):
        elapsed, slot = outputs.times[index] - step.time, outputs.slots[index]
        angle = ellipse.frequency * elapsed
        if slot >= 0:
            _rotate(work, angle, generator.plane, outputs.states, slot * generator.size)
        if work.team.rank or not len(outputs.readings):
            continue
        _fill_weights(ellipse, elapsed, step.limit, weights)
        for j in range(len(outputs.readings)):
            real, imaginary = 0.0, 0.0
            for k in range(terms):
                real += weights[k] * series[k, j].real
                imaginary += weights[k] * series[k, j].imag
            phase = complex(math.cos(angle), math.sin(angle))
            outputs.readings[j, index] = phase * complex(real, imaginary)


@subroutine
def _plan_step(ellipse: Ellipse, outputs: Outputs, first: int, time: float, end: float) -> _Step:
    """The step from `time` to `end`, or to an output before it if there are many states to keep."""
    last, kept = first, 0
    while last < len(outputs.times) and outputs.times[last] <= end:
        kept += outputs.slots[last] >= 0
        end = outputs.times[last] if kept == MAX_STATES else end
        last += 1
    terms = terms_needed(ellipse.rate, ellipse.shape, ellipse.radius, end - time, 1e-17)
    limit = min(terms + terms // 4 + 2 * MAX_DEGREE, MAX_TERMS)
    return _Step(time, end, end - time, first, last, limit)


@kernel
def _advance(
    generator: Generator,
    pieces: Pieces,
    ellipse: Ellipse,
    control: Control,
    work: Workspace,
    weights: np.ndarray,
    series: np.ndarray,
    state: np.ndarray,
    clock: np.ndarray,
    max_steps: float,
    outputs: Outputs,
) -> None:
    size, team, stop, longest = generator.size, work.team, outputs.times[-1], ellipse.step
    # Below this, a series that keeps failing would cost more than Taylor steps.
    shortest = min(ellipse.step / 16, 20 / ellipse.rate)
    copy(team, state, np.int64(0), work.vectors, np.int64(WIDTH), size)
    while clock[TIME] < stop and clock[STEPS] < max_steps and longest > shortest:
        if not stays(team) or team.cancelled[0]:
            return
        time = clock[TIME]
        piece = find_piece(pieces, time)
        end = min(stop, pieces.edges[piece + 1])
        parts = np.ceil((end - time) / min(1.001 * longest, control.max_step))
        end = time + (end - time) / parts if parts > 1 else end
        if not end > time:
            return
        step = _plan_step(ellipse, outputs, int(clock[OUTPUTS]), time, end)
        localise(pieces, piece, time, step.length, work)
        _fill_weights(ellipse, step.length, step.limit, weights[0])
        kept = 0
        for index in range(step.first, step.last):
            if outputs.slots[index] >= 0:
                kept += 1
                _fill_weights(ellipse, outputs.times[index] - time, step.limit, weights[kept])
        share = max(step.length / (pieces.edges[-1] - pieces.edges[0]), MIN_SHARE)
        terms = _sum_series(
            generator, ellipse, control, work, step, share * control.atol, outputs, weights, series
        )
        clock[EVALUATIONS] += abs(terms)
        if terms < 0:
            longest = 0.5 * step.length
            continue
        _rotate(
            work, ellipse.frequency * step.length, generator.plane, work.vectors, row(work, _END)
        )
        if not accept(work, row(work, _END), size, control):
            return
        _finish_outputs(generator, ellipse, work, step, terms, outputs, weights[0], series)
        copy(team, work.vectors, np.int64(WIDTH), state, np.int64(0), size)
        clock[TIME], clock[OUTPUTS] = step.end, step.last
        clock[STEPS] += 1


def advance(solve: Solve, ellipse: Ellipse, max_steps: float, outputs: Outputs) -> None:
    """Carry the state to the last output, or as far as these series serve."""
    series = np.empty((MAX_TERMS, len(outputs.readings)), np.complex128)

    def job(work: Workspace, clock: np.ndarray) -> None:
        weights = np.empty((1 + MAX_STATES, MAX_TERMS + 16))
        arguments = (work, weights, series, solve.state, clock, max_steps, outputs)
        _advance(solve.generator, solve.pieces, ellipse, solve.control, *arguments)

    solve.together(job)
