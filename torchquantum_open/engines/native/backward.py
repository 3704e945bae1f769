"""The backward step loop: the adjoint equation dλ/dt = −G(t)† λ, with its own error control.

The state is never integrated backwards, which dissipation would make unstable: each step is
expanded again from its checkpoint. Inside that step λ takes steps as short as it needs, so the
gradient is right even where the state hardly moves, as at a drive of exactly zero.
"""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.contract import HOPELESS_STEPS
from torchquantum_open.engines.native.forward import (
    LAST_STEP,
    OUTPUTS,
    OVERFLOW,
    STATUS,
    STIFF,
    TIME,
    Outputs,
    Tape,
    find_piece,
)
from torchquantum_open.engines.native.generator import Generator
from torchquantum_open.engines.native.jit import kernel, subroutine
from torchquantum_open.engines.native.lanes import WIDTH, load, store
from torchquantum_open.engines.native.quadrature import (
    ADJOINTS,
    GROUP,
    STATES,
    Sums,
    add_nodes,
    sample,
)
from torchquantum_open.engines.native.taylor import (
    MAX_ORDER,
    Control,
    Pieces,
    Workspace,
    copy,
    expand,
    move,
    trial_end,
)


class Integrand(NamedTuple):
    """One of the two equations, y's or λ's."""

    generator: Generator
    control: Control
    work: Workspace
    unit: float  # turns a norm in tolerances into a bound relative to the vector's size


class Quadrature(NamedTuple):
    """Rule r has (r + 1)·GROUP nodes on [0, 1]."""

    nodes: np.ndarray
    weights: np.ndarray
    tolerance: float
    points: np.ndarray  # scratch: s for y, for λ and for the table, and the weights
    sizes: np.ndarray  # scratch: of the terms of y and of λ


def gauss_rules(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.zeros((2, count, count * GROUP))
    for rule in range(count):
        x, w = np.polynomial.legendre.leggauss((rule + 1) * GROUP)
        nodes[rule, : len(x)], weights[rule, : len(x)] = (x + 1) / 2, w / 2
    return nodes, weights


@subroutine
def _inject(outputs: Outputs, clock: np.ndarray, time: float, work: Workspace, size: int) -> None:
    """Add to λ the gradients of the outputs at `time`, and count them off."""
    rows, offsets, weights = outputs.functionals
    while clock[OUTPUTS] > 0 and outputs.times[int(clock[OUTPUTS]) - 1] >= time:
        clock[OUTPUTS] -= 1
        index = int(clock[OUTPUTS])
        for k in range(len(rows)):
            work.vectors[WIDTH + offsets[k]] += (
                weights[k].conjugate() * outputs.readings[rows[k], index]
            ).real
        if outputs.slots[index] >= 0:
            for i in range(0, size, WIDTH):
                given = load(outputs.states, outputs.slots[index] * size + i)
                store(work.vectors, WIDTH + i, load(work.vectors, WIDTH + i) + given)


@subroutine
def _term_sizes(of: Integrand, order: int, fraction: float, sizes: np.ndarray) -> None:
    """A quadrature's error on sⁿ falls as 4⁻ⁿ; 3⁻ⁿ leaves a margin."""
    sizes[0], power = 1.0, 1.0
    for n in range(1, order + 1):
        power *= fraction / 3
        sizes[n] = of.work.norms[n] * of.unit * power


@subroutine
def _product_degree(quadrature: Quadrature, state_order: int, adjoint_order: int) -> int:
    """The highest power that matters in the product of the two series."""
    for degree in range(min(state_order + adjoint_order, MAX_ORDER), 0, -1):
        size = 0.0
        for n in range(max(0, degree - adjoint_order), min(degree, state_order) + 1):
            size += quadrature.sizes[0, n] * quadrature.sizes[1, degree - n]
        if size > quadrature.tolerance:
            return degree
    return 0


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
) -> None:
    """Carry λ, in `vector`, from the clock's time back over a tape that holds every step."""
    size, row_0, points = adjoint.generator.size, np.int64(WIDTH), quadrature.points
    copy(vector, np.int64(0), adjoint.work.vectors, row_0, size)
    for step in range(tape.fill[0] - 1, -1, -1):
        start, state_size = tape.times[step], state.generator.size
        piece, state_span = find_piece(pieces, start), clock[TIME] - start
        piece_length = pieces.edges[piece + 1] - pieces.edges[piece]
        copy(tape.states, step * state_size, state.work.vectors, row_0, state_size)
        state_order, _ = expand(
            state.generator, pieces, piece, start, state_span, state.control, state.work
        )
        while clock[TIME] > start:
            time = clock[TIME]
            _inject(outputs, clock, time, adjoint.work, size)
            end = max(start, outputs.times[int(clock[OUTPUTS]) - 1]) if clock[OUTPUTS] else start
            end = trial_end(adjoint.generator, pieces, piece, time, end, adjoint.work)
            span = end - time
            order, fraction = expand(
                adjoint.generator, pieces, piece, time, span, adjoint.control, adjoint.work
            )
            if adjoint.control.cancelled[0]:
                return
            if fraction < 1:
                end = max(end, time + fraction * span)
            length = time - end
            if length == 0 or (fraction < 1 and length * HOPELESS_STEPS < state_span):
                clock[STATUS], clock[LAST_STEP] = STIFF, length
                return

            _term_sizes(state, state_order, length / state_span, quadrature.sizes[0])
            _term_sizes(adjoint, order, -length / span, quadrature.sizes[1])
            degree = _product_degree(quadrature, state_order, order) + sums.table.shape[2] - 1
            rule = min(degree // (2 * GROUP), len(quadrature.nodes) - 1)
            for group in range(rule + 1):
                for node in range(GROUP):
                    back = length * quadrature.nodes[rule, group * GROUP + node]
                    points[0, node] = (time - start - back) / state_span
                    points[1, node] = -back / span
                    points[2, node] = (time - pieces.edges[piece] - back) / piece_length
                    points[3, node] = length * quadrature.weights[rule, group * GROUP + node]
                sample(
                    state.generator,
                    state.work,
                    state_order,
                    points[0],
                    sums.nodes,
                    np.int64(STATES),
                )
                sample(
                    adjoint.generator,
                    adjoint.work,
                    order,
                    points[1],
                    sums.nodes,
                    np.int64(ADJOINTS),
                )
                add_nodes(sums, piece, points[2], points[3], state.work.matrices)

            if not move(adjoint.work, order, -length / span, size, adjoint.control):
                clock[STATUS] = OVERFLOW
                return
            clock[TIME] = end
    _inject(outputs, clock, clock[TIME], adjoint.work, size)
    copy(adjoint.work.vectors, row_0, vector, np.int64(0), size)
