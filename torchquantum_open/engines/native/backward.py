"""The backward step loop: the adjoint equation dλ/dt = −G(t)† λ, with its own error control.

The state is never integrated backwards, which dissipation would make unstable: each step is
expanded again from its checkpoint. λ takes its own steps, as short as it needs, so the
gradient is right even where the state hardly moves, as at a drive of exactly zero.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.contract import HOPELESS_STEPS, Settings
from torchquantum_open.engines.native.forward import Tape
from torchquantum_open.engines.native.generator import Generator
from torchquantum_open.engines.native.jit import kernel, subroutine
from torchquantum_open.engines.native.lanes import WIDTH, load, store
from torchquantum_open.engines.native.quadrature import (
    ADJOINTS,
    GROUP,
    STATES,
    Sums,
    add_nodes,
    complete,
    sample,
)
from torchquantum_open.engines.native.reports import (
    LAST_STEP,
    OUTPUTS,
    OVERFLOW,
    STATUS,
    STIFF,
    TIME,
    Outputs,
)
from torchquantum_open.engines.native.taylor import expand, move, trial_end
from torchquantum_open.engines.native.team import SIZE, bounds, meet, owned, owns, place, stays
from torchquantum_open.engines.native.workspace import (
    MAX_ORDER,
    Control,
    Pieces,
    Workspace,
    copy,
    find_piece,
)

_TINY = 1e-200


class Integrand(NamedTuple):
    """One of the two equations, y's or λ's."""

    generator: Generator
    control: Control
    work: Workspace


class Quadrature(NamedTuple):
    """Rule r has (r + 1)·GROUP nodes on [0, 1]."""

    nodes: np.ndarray
    weights: np.ndarray
    tolerance: float
    points: np.ndarray  # scratch: s for y, for λ and for the table, and the weights
    sizes: np.ndarray  # scratch: of the terms of y, of λ, of the table and of a product


@cache
def _gauss_rules(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.zeros((2, count, count * GROUP))
    for rule in range(count):
        x, w = np.polynomial.legendre.leggauss((rule + 1) * GROUP)
        nodes[rule, : len(x)], weights[rule, : len(x)] = (x + 1) / 2, w / 2
    return nodes, weights


def make_quadrature(settings: Settings) -> Quadrature:
    # Relative to |y|·|λ|, which a gradient can be far below.
    tolerance = max(min(settings.atol, 0.01 * (settings.rtol or 1)), 1e-16)
    scratch = np.empty((4, GROUP)), np.empty((4, MAX_ORDER + 1))
    return Quadrature(*_gauss_rules(6), tolerance, *scratch)


@subroutine
def _inject(outputs: Outputs, clock: np.ndarray, time: float, work: Workspace, size: int) -> None:
    """Add to λ the gradients of the outputs at `time`, and count them off."""
    rows, offsets, weights = outputs.functionals
    while clock[OUTPUTS] > 0 and outputs.times[int(clock[OUTPUTS]) - 1] >= time:
        clock[OUTPUTS] -= 1
        index = int(clock[OUTPUTS])
        for k in range(len(rows)):
            if work.team.share[SIZE] == 1 or owns(work.team, offsets[k]):
                given = weights[k].conjugate() * outputs.readings[rows[k], index]
                work.vectors[WIDTH + offsets[k]] += given.real
        for j in range(0, owned(work.team, size) if outputs.slots[index] >= 0 else 0, WIDTH):
            i = place(bounds(work.team), j)
            kept = load(outputs.states, outputs.slots[index] * size + i)
            store(work.vectors, WIDTH + i, load(work.vectors, WIDTH + i) + kept)


class _Series(NamedTuple):
    """An expansion about `time`, whose s is 1 at time + span."""

    time: float
    span: float
    order: int


@subroutine
def _rule(
    quadrature: Quadrature,
    state: Workspace,
    adjoint: Workspace,
    y: _Series,
    lam: _Series,
    length: float,
    piece_length: float,
    degree: int,
) -> int:
    """The smallest rule that integrates the product of y, λ and a coefficient over `length`.

    A rule's error on sⁿ falls as 4⁻ⁿ; 3⁻ⁿ leaves a margin. A polynomial of degree d on the piece
    changes about as fast as an oscillation through 2d radians.
    """
    sizes, reach = quadrature.sizes, length / 3
    of_y, of_lam, of_table = 1 / (state.peaks[0] + _TINY), 1 / (adjoint.peaks[0] + _TINY), 1.0
    for n in range(MAX_ORDER + 1):
        sizes[0, n] = state.peaks[n] * of_y if n <= y.order else 0.0
        sizes[1, n] = adjoint.peaks[n] * of_lam if n <= lam.order else 0.0
        sizes[2, n] = of_table if n <= degree else 0.0
        of_y, of_lam = of_y * reach / y.span, -of_lam * reach / lam.span
        of_table *= 2 * degree * reach / piece_length / (n + 1)
    highest = 0
    for n in range(min(y.order + lam.order + degree, MAX_ORDER) + 1):
        both, all_three = 0.0, 0.0
        for i in range(n + 1):
            both += sizes[0, i] * sizes[1, n - i]
        sizes[3, n] = both
        for i in range(min(n, degree) + 1):
            all_three += sizes[2, i] * sizes[3, n - i]
        if all_three > quadrature.tolerance:
            highest = n
    return highest // (2 * GROUP) if highest < MAX_ORDER else len(quadrature.nodes) - 1


@kernel
def retreat(
    state: Integrand,
    adjoint: Integrand,
    pieces: Pieces,
    tape: Tape,
    outputs: Outputs,
    quadrature: Quadrature,
    sums: Sums,
    vector: np.ndarray,
    clock: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Carry λ, in `vector`, from the clock's time back over a tape that holds every step.

    While k outputs have yet to enter λ, its atol is multiplied by `shares[k]`.
    """
    size, state_size = adjoint.generator.size, state.generator.size
    row_0, points, team = np.int64(WIDTH), quadrature.points, state.work.team
    copy(team, vector, np.int64(0), adjoint.work.vectors, row_0, size)
    step, piece, end = tape.fill[0], 0, clock[TIME]
    y = lam = _Series(end, 1.0, 0)
    # Each pass integrates over a stretch on which both series hold, renewing whichever ran out.
    while clock[TIME] > tape.times[0]:
        if not stays(team):
            return
        time = clock[TIME]
        if time <= y.time:
            step -= 1
            start = tape.times[step]
            piece = find_piece(pieces, start)
            copy(team, tape.states, step * state_size, state.work.vectors, row_0, state_size)
            order, _ = expand(
                state.generator, pieces, piece, start, time - start, state.control, state.work
            )
            y = _Series(start, time - start, order)
        if time <= end:
            _inject(outputs, clock, time, adjoint.work, size)
            end = max(tape.times[0], pieces.edges[piece])
            if clock[OUTPUTS]:
                end = max(end, outputs.times[int(clock[OUTPUTS]) - 1])
            end = trial_end(adjoint.generator, pieces, piece, time, end, adjoint.work)
            rtol, atol, max_step, floor, ceiling = adjoint.control
            control = Control(rtol, atol * shares[int(clock[OUTPUTS])], max_step, floor, ceiling)
            order, fraction = expand(
                adjoint.generator, pieces, piece, time, end - time, control, adjoint.work
            )
            lam = _Series(time, end - time, order)
            if fraction < 1:
                end = max(end, time + fraction * lam.span)
            if end == time or (fraction < 1 and (time - end) * HOPELESS_STEPS < y.span):
                clock[STATUS], clock[LAST_STEP] = STIFF, time - end
                return
        if team.cancelled[0]:
            return

        clock[TIME] = max(y.time, end)
        length, piece_length = time - clock[TIME], pieces.edges[piece + 1] - pieces.edges[piece]
        degree = sums.table.shape[2] - 1
        rule = _rule(quadrature, state.work, adjoint.work, y, lam, length, piece_length, degree)
        for group in range(rule + 1):
            for node in range(GROUP):
                back = length * quadrature.nodes[rule, group * GROUP + node]
                points[0, node] = (time - y.time - back) / y.span
                points[1, node] = (time - lam.time - back) / lam.span
                points[2, node] = (time - pieces.edges[piece] - back) / piece_length
                points[3, node] = length * quadrature.weights[rule, group * GROUP + node]
            sample(state.generator, state.work, y.order, points[0], sums.nodes, np.int64(STATES))
            sample(
                adjoint.generator,
                adjoint.work,
                lam.order,
                points[1],
                sums.nodes,
                np.int64(ADJOINTS),
            )
            complete(state.generator, adjoint.generator, team, sums.nodes)
            add_nodes(sums, piece, points[2], points[3], state.work)
            meet(team)

        s = (end - lam.time) / lam.span
        if clock[TIME] == end and not move(adjoint.work, lam.order, s, size, adjoint.control):
            clock[STATUS] = OVERFLOW
            return
    _inject(outputs, clock, clock[TIME], adjoint.work, size)
    copy(team, adjoint.work.vectors, row_0, vector, np.int64(0), size)
