"""Operations on the rows of a workspace, each given by its offset."""

import math

import numpy as np

from torchquantum_open.engines.native.generator import Generator, apply
from torchquantum_open.engines.native.jit import inlined, subroutine
from torchquantum_open.engines.native.lanes import WIDTH, flushed, load, splat, store, total
from torchquantum_open.engines.native.stencil import Stencil, source_of, weights_of
from torchquantum_open.engines.native.trajectories.model import Bank, Model
from torchquantum_open.engines.native.workspace import (
    SPARE,
    Control,
    Workspace,
    dot,
    find_piece,
    row,
    second_plane,
)


@inlined
def is_ket(model: Model) -> bool:
    return model.size > model.plane


@inlined
def overlap(model: Model, vectors: np.ndarray, state: int, other: int) -> float:
    """Re⟨state|other⟩ for kets, else tr(other). With one row twice, it is the weight."""
    if is_ket(model):
        return dot(vectors, state, other, model.size)
    trace = 0.0
    for k in range(len(model.diagonal)):
        trace += vectors[np.uint64(other + model.diagonal[k])]
    return trace


@inlined
def complex_overlap(model: Model, vectors: np.ndarray, state: int, other: int) -> complex:
    """⟨state|other⟩ for kets, else tr(other)."""
    imaginary, plane = splat(0.0), model.plane
    for i in range(0, model.size - plane, WIDTH):
        imaginary += load(vectors, state + i) * load(vectors, other + plane + i)
        imaginary -= load(vectors, state + plane + i) * load(vectors, other + i)
    return complex(overlap(model, vectors, state, other), total(imaginary))


@inlined
def adopt(model: Model, control: Control, vectors: np.ndarray, at: int, weight: float) -> bool:
    """Make the row `at`, which has this weight, the state of weight 1. False if it overflows."""
    scale, squares = splat(1 / (math.sqrt(weight) if is_ket(model) else weight)), splat(0.0)
    for i in range(0, model.size, WIDTH):
        entries = flushed(scale * load(vectors, at + i), splat(control.floor))
        store(vectors, WIDTH + i, entries)
        squares += entries * entries
    return total(squares) + weight < control.ceiling


@inlined
def add_multiple(
    vectors: np.ndarray, plane: int, size: int, out: int, at: int, factor: complex, other: int
) -> None:
    """out = the row `at` + factor · the row `other`; `factor` is real for a density matrix."""
    for i in range(0, plane, WIDTH):
        u = load(vectors, other + i)
        real = load(vectors, at + i) + splat(factor.real) * u
        if size > plane:
            v = load(vectors, other + plane + i)
            real -= splat(factor.imag) * v
            imaginary = load(vectors, at + plane + i) + splat(factor.real) * v
            store(vectors, out + plane + i, imaginary + splat(factor.imag) * u)
        store(vectors, out + i, real)


@subroutine
def product(
    generator: Generator, channel: int, work: Workspace, u: int, v: int, out: int, scale: float
) -> None:
    """`apply`, compiled once for all its callers."""
    apply(generator, work.team, channel, work.vectors, work.matrices, u, v, out, scale)


@inlined
def _sum_runs(stencil: Stencil, k: int, vectors: np.ndarray, u: int, v: int) -> tuple:
    """The list of runs that begins at k times each of two planes, and where the next begins."""
    of_u, of_v = splat(0.0), splat(0.0)
    while stencil.runs[np.uint64(k)] != 0:
        run = stencil.runs[np.uint64(k)]
        weights = load(stencil.weights, weights_of(run))
        of_u += weights * load(vectors, u + source_of(run))
        of_v += weights * load(vectors, v + source_of(run))
        k += 1
    return of_u, of_v, k + 1


@inlined
def _add_product(
    generator: Generator,
    channel: int,
    work: Workspace,
    u: int,
    v: int,
    out: int,
    scale: float,
    factor: complex,
    other: int,
) -> None:
    """out = scale · G_channel y + factor · the row `other`, in one pass if G is all runs."""
    vectors, stencil, plane = work.vectors, generator.stencil, generator.plane
    if len(generator.dense.sides) or len(generator.loose.weights):
        product(generator, channel, work, u, v, row(work, SPARE), scale)
        add_multiple(vectors, plane, generator.size, out, row(work, SPARE), factor, other)
        return
    k, adds = stencil.starts[np.uint64(2 * channel * stencil.chunks)], factor != 0
    if generator.size == plane:
        for i in range(0, plane, WIDTH):
            from_u, _, k = _sum_runs(stencil, k, vectors, u, u)
            from_v, _, k = _sum_runs(stencil, k, vectors, v, v)
            entries = splat(scale) * (from_u + from_v)
            if adds:
                entries += splat(factor.real) * load(vectors, other + i)
            store(vectors, out + i, entries)
        return
    for i in range(0, plane, WIDTH):
        real, imaginary, k = _sum_runs(stencil, k, vectors, u, v)
        while stencil.runs[np.uint64(k)] != 0:
            run = stencil.runs[np.uint64(k)]
            weights = load(stencil.weights, weights_of(run))
            real -= weights * load(vectors, v + source_of(run))
            imaginary += weights * load(vectors, u + source_of(run))
            k += 1
        k += 1
        real, imaginary = splat(scale) * real, splat(scale) * imaginary
        if adds:
            x, y = load(vectors, other + i), load(vectors, other + plane + i)
            real += splat(factor.real) * x - splat(factor.imag) * y
            imaginary += splat(factor.real) * y + splat(factor.imag) * x
        store(vectors, out + i, real)
        store(vectors, out + plane + i, imaginary)


@inlined
def read_factors(bank: Bank, time: float, values: np.ndarray) -> None:
    """Fill `values`, after its leading 1, with the bank's polynomials at `time`."""
    edges, polynomials = bank.pieces
    for k in range(polynomials.shape[1]):
        piece = find_piece(bank.pieces, time)
        s, value = (time - edges[piece]) / (edges[piece + 1] - edges[piece]), 0.0
        for j in range(polynomials.shape[2] - 1, -1, -1):
            value = value * s + polynomials[piece, k, j]
        values[1 + k] = value


@inlined
def act_shifted(
    bank: Bank,
    values: np.ndarray,
    index: int,
    work: Workspace,
    at: int,
    out: int,
    scale: float,
    shift: complex,
) -> None:
    """out = (scale · operator `index` − shift) · the row `at`; `values` are from `read_factors`."""
    generator, first, last = bank.generator, bank.firsts[index], bank.firsts[index + 1]
    for i in range(out, out + (generator.size if first == last else 0), WIDTH):
        store(work.vectors, i, splat(0.0))
    second = second_plane(generator, work, at) if bank.reads_second_plane[index] else at
    factor, other = -shift, at
    for channel in range(first, last):
        weight = scale * values[bank.factors[channel]]
        _add_product(generator, channel, work, at, second, out, weight, factor, other)
        factor, other = 1 + 0j, out


@subroutine
def act(bank: Bank, values: np.ndarray, index: int, work: Workspace, at: int, out: int) -> None:
    """out = operator `index` · the row `at`"""
    act_shifted(bank, values, index, work, at, out, 1.0, 0j)
