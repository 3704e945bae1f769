"""Operations on the rows of a workspace, each given by its offset."""

import math

import numpy as np

from torchquantum_open.engines.native.generator import Generator, apply
from torchquantum_open.engines.native.jit import inlined, subroutine
from torchquantum_open.engines.native.lanes import WIDTH, load, splat, store
from torchquantum_open.engines.native.trajectories.model import Bank, Model
from torchquantum_open.engines.native.workspace import (
    SPARE,
    Workspace,
    combine,
    dot,
    find_piece,
    row,
    second_plane,
)


@inlined
def is_ket(model: Model) -> bool:
    return model.drift.size > model.drift.plane


@inlined
def overlap(model: Model, vectors: np.ndarray, state: int, other: int) -> float:
    """Re⟨state|other⟩ for kets, else tr(other). With one row twice, it is the weight."""
    if is_ket(model):
        return dot(vectors, state, other, model.drift.size)
    trace = 0.0
    for k in range(len(model.diagonal)):
        trace += vectors[np.uint64(other + model.diagonal[k])]
    return trace


@inlined
def normalise(model: Model, vectors: np.ndarray, at: int) -> float:
    """Give a row the weight 1, and return the weight that it had."""
    weight = overlap(model, vectors, at, at)
    scale = splat(1 / (math.sqrt(weight) if is_ket(model) else weight))
    for i in range(at, at + model.drift.size, WIDTH):
        store(vectors, i, scale * load(vectors, i))
    return weight


@subroutine
def product(generator: Generator, channel: int, work: Workspace, at: int, out: int) -> None:
    """out = G_channel · the row `at`"""
    second = second_plane(generator, work, at)
    apply(generator, work.team, channel, work.vectors, work.matrices, at, second, out, 1.0)


@subroutine
def read_factors(bank: Bank, time: float, values: np.ndarray) -> None:
    """Fill `values` with 1, and then the bank's polynomials at `time`."""
    edges, polynomials = bank.pieces
    piece = find_piece(bank.pieces, time)
    s = (time - edges[piece]) / (edges[piece + 1] - edges[piece])
    values[0] = 1.0
    for k in range(polynomials.shape[1]):
        value = 0.0
        for j in range(polynomials.shape[2] - 1, -1, -1):
            value = value * s + polynomials[piece, k, j]
        values[1 + k] = value


@inlined
def act(bank: Bank, values: np.ndarray, index: int, work: Workspace, at: int, out: int) -> None:
    """out = operator `index` · the row `at`, where `values` are from `read_factors`."""
    size, first, last = bank.generator.size, bank.firsts[index], bank.firsts[index + 1]
    if last == first + 1 and bank.factors[first] == 0:
        product(bank.generator, first, work, at, out)
        return
    spare = row(work, np.int64(SPARE))
    for i in range(out, out + size, WIDTH):
        store(work.vectors, i, splat(0.0))
    for channel in range(first, last):
        product(bank.generator, channel, work, at, spare)
        combine(work.vectors, 1.0, out, values[bank.factors[channel]], spare, size)
