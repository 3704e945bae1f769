"""The gradient integrals: ∫ conj(cₖ) λ y† dt for operators, ∫ sʲ (Gₖ y)† λ dt for the table.

Within a step both y and the adjoint state λ are polynomials, so Gauss-Legendre quadrature serves.
Nodes are taken four at a time, and held as complex vectors whatever the layout of y and λ.
"""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.generator import (
    DensePairs,
    Generator,
    apply,
    multiply,
    reflect,
)
from torchquantum_open.engines.native.jit import allocating_kernel, kernel, subroutine
from torchquantum_open.engines.native.lanes import WIDTH, aligned_zeros, load, splat, store, total
from torchquantum_open.engines.native.pairs import Rows
from torchquantum_open.engines.native.stencil import Stencil, source_of
from torchquantum_open.engines.native.taylor import TERMS_AT_ONCE
from torchquantum_open.engines.native.team import Team, bounds, meet, owned, place
from torchquantum_open.engines.native.workspace import Workspace

GROUP = 4
# Rows of `Sums.nodes`: y at each node, λ at each node, and a product Gₖ y.
STATES, ADJOINTS, _PRODUCT, NODE_ROWS = 0, GROUP, 2 * GROUP, 2 * GROUP + 1


class DenseSums(NamedTuple):
    columns: np.ndarray
    wanted: np.ndarray  # (pair, side)
    lefts: np.ndarray  # gradients, arranged like those of `DensePairs`
    rights: np.ndarray


class Sums(NamedTuple):
    """One member's gradients. Channels are the table's columns, after a constant one."""

    pattern: Stencil  # a real run wherever a wanted factor has an entry
    runs: np.ndarray  # for each such run, a real and an imaginary vector
    dense: DenseSums
    operators: Generator  # in two planes
    table: np.ndarray
    table_gradient: np.ndarray  # with no pieces if it is not wanted
    nodes: np.ndarray
    scratch: np.ndarray  # 2·GROUP vectors
    factors: np.ndarray  # weight · conj(cₖ), by column and node

    def for_another_thread(self) -> "Sums":
        """With its own scratch, and its own part of the table's gradient."""
        return self._replace(
            table_gradient=np.zeros_like(self.table_gradient),
            scratch=aligned_zeros(len(self.scratch)),
            factors=np.empty_like(self.factors),
        )


@subroutine
def node_offset(row: int, plane: int) -> int:
    return WIDTH + row * (2 * plane + WIDTH)


@subroutine
def sample(
    generator: Generator, work: Workspace, order: int, s: np.ndarray, nodes: np.ndarray, row: int
) -> None:
    """Sum the thread's share of the series at the four points `s` into the rows from `row` on."""
    plane, vectors, share = generator.plane, work.vectors, bounds(work.team)
    s0, s1, s2, s3 = splat(s[0]), splat(s[1]), splat(s[2]), splat(s[3])
    at0, at1 = node_offset(row, plane), node_offset(row + 1, plane)
    at2, at3 = node_offset(row + 2, plane), node_offset(row + 3, plane)
    for top in range(order, -1, -TERMS_AT_ONCE):
        for j in range(0, owned(work.team, generator.size), WIDTH):
            i = place(share, j)
            y0 = y1 = y2 = y3 = splat(0.0)
            if top < order:
                y0, y1 = load(nodes, at0 + i), load(nodes, at1 + i)
                y2, y3 = load(nodes, at2 + i), load(nodes, at3 + i)
            for n in range(top, max(top - TERMS_AT_ONCE, -1), -1):
                term = load(vectors, WIDTH + n * work.stride + i)
                y0, y1, y2, y3 = y0 * s0 + term, y1 * s1 + term, y2 * s2 + term, y3 * s3 + term
            store(nodes, at0 + i, y0)
            store(nodes, at1 + i, y1)
            store(nodes, at2 + i, y2)
            store(nodes, at3 + i, y3)


@subroutine
def complete(state: Generator, adjoint: Generator, team: Team, nodes: np.ndarray) -> None:
    """Turn the samples that are held in one plane into real and imaginary parts."""
    plane, (first, count, _) = state.plane, bounds(team)
    low = STATES if state.size == plane else ADJOINTS
    high = ADJOINTS + GROUP if adjoint.size == plane else ADJOINTS
    meet(team)
    for node in range(low, high):
        reflect(state, team, nodes, node_offset(node, plane), node_offset(node, plane) + plane)
    meet(team)
    for node in range(low, high):
        at = node_offset(node, plane) + first
        for i in range(at, at + count, WIDTH):
            u, v = load(nodes, i), load(nodes, i + plane)
            store(nodes, i, splat(0.5) * (u + v))
            store(nodes, i + plane, splat(0.5) * (u - v))
    meet(team)


@subroutine
def _add_outer_products(sums: Sums, team: Team, column: int) -> None:
    pattern, nodes, scaled, plane = sums.pattern, sums.nodes, sums.scratch, sums.operators.plane
    start, count, _ = bounds(team)
    for chunk in range(start // WIDTH, (start + count) // WIDTH):
        k = 2 * (column * pattern.chunks + chunk)
        first, last = pattern.starts[k], pattern.starts[k + 1] - 1
        if first == last:
            continue
        for node in range(GROUP):
            at, factor = (
                node_offset(ADJOINTS + node, plane) + chunk * WIDTH,
                sums.factors[column, node],
            )
            u, v = load(nodes, at), load(nodes, at + plane)
            store(scaled, 2 * node * WIDTH, splat(factor.real) * u - splat(factor.imag) * v)
            store(scaled, (2 * node + 1) * WIDTH, splat(factor.real) * v + splat(factor.imag) * u)
        for run in range(first, last):
            into, source = 2 * WIDTH * run, source_of(pattern.runs[run])
            real, imaginary = load(sums.runs, into), load(sums.runs, into + WIDTH)
            for node in range(GROUP):
                at = node_offset(STATES + node, plane) + source
                u, v = load(nodes, at), load(nodes, at + plane)
                a, b = load(scaled, 2 * node * WIDTH), load(scaled, (2 * node + 1) * WIDTH)
                real += a * u + b * v
                imaginary += b * u - a * v
            store(sums.runs, into, real)
            store(sums.runs, into + WIDTH, imaginary)


@allocating_kernel
def _add_dense_products(
    dense: DensePairs, sums: DenseSums, factors: np.ndarray, nodes: np.ndarray, plane: int
) -> None:
    """For c A Y B, add conj(c) Λ (Y B)† to A's gradient and conj(c) (A Y)† Λ to B's."""
    n, m = dense.lefts.shape[1], dense.rights.shape[1]
    y, adjoint = np.empty((n, m), np.complex128), np.empty((n, m), np.complex128)
    spare, daggered = np.empty((n, m), np.complex128), np.empty((m, n), np.complex128)
    for pair in range(len(dense.sides)):
        for side in range(2):
            if not sums.wanted[pair, side]:
                continue
            gradient = (sums.rights if side else sums.lefts)[dense.sides[pair, side]]
            addend = np.empty(gradient.shape, np.complex128)
            for node in range(GROUP):
                at, adjoint_at = (
                    node_offset(STATES + node, plane),
                    node_offset(ADJOINTS + node, plane),
                )
                for i in range(n):
                    for j in range(m):
                        k = i * m + j
                        y[i, j] = complex(nodes[at + k], nodes[at + plane + k])
                        adjoint[i, j] = complex(
                            nodes[adjoint_at + k], nodes[adjoint_at + plane + k]
                        )
                other = multiply(dense, pair, 1 - side, y, spare)
                for i in range(n):
                    for j in range(m):
                        daggered[j, i] = factors[sums.columns[pair], node] * other[i, j].conjugate()
                np.dot(daggered if side else adjoint, adjoint if side else daggered, addend)
                for i in range(len(gradient)):
                    for j in range(len(gradient)):
                        gradient[i, j] += addend[i, j]


@subroutine
def _overlap(sums: Sums, column: int, node: int, work: Workspace) -> complex:
    """The thread's share of (Gₖ y)† λ at one node."""
    nodes, plane = sums.nodes, sums.operators.plane
    y, adjoint = node_offset(STATES + node, plane), node_offset(ADJOINTS + node, plane)
    product = node_offset(np.int64(_PRODUCT), plane)
    apply(sums.operators, work.team, column, nodes, work.matrices, y, y + plane, product, 1.0)
    real, imaginary = splat(0.0), splat(0.0)
    first, count, _ = bounds(work.team)
    for i in range(first, first + count, WIDTH):
        u, v = load(nodes, product + i), load(nodes, product + plane + i)
        a, b = load(nodes, adjoint + i), load(nodes, adjoint + plane + i)
        real += a * u + b * v
        imaginary += b * u - a * v
    return complex(total(real), total(imaginary))


@subroutine
def add_nodes(sums: Sums, piece: int, s: np.ndarray, weights: np.ndarray, work: Workspace) -> None:
    """Add the sampled nodes, which lie at `s` within the table's piece, to every gradient."""
    columns, width = sums.table.shape[1], sums.table.shape[2]
    for node in range(GROUP):
        sums.factors[0, node] = weights[node]
        for k in range(columns):
            value = 0j
            for j in range(width - 1, -1, -1):
                value = value * s[node] + sums.table[piece, k, j]
            sums.factors[1 + k, node] = weights[node] * value.conjugate()
            if len(sums.table_gradient):
                moment = weights[node] * _overlap(sums, 1 + k, node, work)
                for j in range(width):
                    sums.table_gradient[piece, k, j] += moment
                    moment *= s[node]
    if len(sums.runs):
        for column in range(1 + columns):
            _add_outer_products(sums, work.team, column)
    if len(sums.dense.wanted):
        _add_dense_products(
            sums.operators.dense, sums.dense, sums.factors, sums.nodes, sums.operators.plane
        )


@kernel
def spread_to_factors(
    rows: Rows,
    values: np.ndarray,
    mixing: np.ndarray,
    members: np.ndarray,
    positions: np.ndarray,
    pattern: Stencil,
    run_sums: np.ndarray,
    run_of_source: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """The chain rule from each entry A[a] · B[b] of the pattern to the two values that make it."""
    n, m, starts, columns = rows.n, rows.m, rows.starts, rows.columns
    for k in range(len(mixing) * pattern.chunks):
        channel, chunk = k // pattern.chunks, k % pattern.chunks
        for run in range(pattern.starts[2 * k], pattern.starts[2 * k + 1] - 1):
            run_of_source[WIDTH + source_of(pattern.runs[run])] = run
        for lane in range(min(WIDTH, len(members) - chunk * WIDTH)):
            i, j = members[chunk * WIDTH + lane] // m, members[chunk * WIDTH + lane] % m
            for pair in range(mixing.shape[1]):
                if mixing[channel, pair].real == 0:
                    continue
                left, right = pair * (n + m) + i, pair * (n + m) + n + j
                for a in range(starts[left], starts[left + 1]):
                    for b in range(starts[right], starts[right + 1]):
                        column = positions[columns[a] * m + columns[b]]
                        if column >= 0:
                            at = 2 * WIDTH * run_of_source[WIDTH + column - lane] + lane
                            entry = complex(run_sums[at], run_sums[at + WIDTH])
                            gradient[rows.entries[a]] += entry * values[rows.entries[b]].conjugate()
                            gradient[rows.entries[b]] += entry * values[rows.entries[a]].conjugate()
