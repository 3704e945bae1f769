"""The right-hand side as kernels see it: G(t) = G₀ + Σₖ rₖ(t) Gₖ, with real coefficients rₖ."""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.jit import allocating_kernel, inlined
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.layout import Layout
from torchquantum_open.engines.native.loose import Loose, add_loose, loosen
from torchquantum_open.engines.native.mirror import Mirror, reflect_part
from torchquantum_open.engines.native.pairs import Pairs, mixing_of
from torchquantum_open.engines.native.stencil import (
    Stencil,
    apply_complex,
    apply_hermitian,
    assemble,
)
from torchquantum_open.engines.native.team import SIZE, Team, bounds


class DensePairs(NamedTuple):
    """For BLAS. Pair p is lefts[sides[p, 0]] · Y · rights[sides[p, 1]]ᵀ; −1 is absent."""

    sides: np.ndarray
    lefts: np.ndarray
    rights: np.ndarray
    mixing: np.ndarray


_NO_DENSE_PAIRS = DensePairs(
    np.zeros((0, 2), np.int64),
    np.zeros((0, 0, 0), np.complex128),
    np.zeros((0, 0, 0), np.complex128),
    np.zeros((0, 0), np.complex128),
)


class Generator(NamedTuple):
    """One operator for each channel; channel 0 is the constant one."""

    plane: int
    size: int  # of a vector: one plane or two
    stencil: Stencil
    loose: Loose
    dense: DensePairs
    norms: np.ndarray
    mirror: Mirror


def real_channels(polynomials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Real polynomials rₖ, and the matrix that gives (1, c₁, c₂, ...) as (1, r₁, r₂, ...) · matrix.

    Parts that vanish are dropped and parts that repeat are shared, so f a + f* a† has two channels.
    """
    columns = polynomials.shape[-2]
    channels: list[np.ndarray] = []
    known: dict[bytes, int] = {}
    matrix = np.zeros((1 + 2 * columns, 1 + columns), np.complex128)
    matrix[0, 0] = 1
    for column in range(columns):
        coefficient = polynomials[..., column, :]
        for unit, part in ((1, coefficient.real), (1j, coefficient.imag)):
            sign = np.sign(part.flat[np.abs(part).argmax()])
            if sign:
                part = (
                    sign * part + 0.0
                )  # the sum turns −0 into 0, so that equal parts have equal bytes
                channel = known.setdefault(part.tobytes(), len(channels))
                if channel == len(channels):
                    channels.append(part)
                matrix[1 + channel, 1 + column] += sign * unit
    stacked = np.stack(channels, axis=-2) if channels else np.zeros((polynomials.shape[-3], 0, 1))
    return stacked, matrix[: 1 + len(channels)]


def build_generator(
    pairs: Pairs,
    member: tuple[int, ...],
    channels: np.ndarray,
    layout: Layout,
    adjoint: bool = False,
    copies: int = 1,
) -> Generator:
    """One batch member's operators, or their adjoints, mixed by the matrix `channels`.

    `copies` is how many like it will be held at once.
    """
    subspace, values = layout.subspace, pairs.values(member)
    if adjoint:
        values, channels = values.conj(), channels.conj()
    rows = pairs.adjoint_rows if adjoint else pairs.rows
    stencil, norms = assemble(rows, values, mixing_of(channels, pairs.sparse), subspace, copies)
    dense = _dense_pairs(pairs, member, channels, adjoint, norms)
    return Generator(
        subspace.plane, layout.size, *loosen(stencil), dense, norms, subspace.reflection
    )


def _dense_pairs(
    pairs: Pairs, member: tuple[int, ...], channels: np.ndarray, adjoint: bool, norms: np.ndarray
) -> DensePairs:
    """Their bounds are added to `norms`."""
    if not pairs.dense:
        return _NO_DENSE_PAIRS
    sides, mixing = np.full((len(pairs.dense), 2), -1), mixing_of(channels, pairs.dense)
    stacks: tuple[list[np.ndarray], list[np.ndarray]] = ([], [])
    for index, pair in enumerate(pairs.dense):
        norm = 1.0
        for side, factor in enumerate((pair.left, pair.right)):
            if factor.matrix is not None:
                matrix = factor.dense(member).conj().T if adjoint else factor.dense(member)
                sides[index, side] = len(stacks[side])
                stacks[side].append(matrix.T if side else matrix)
                norm *= np.abs(matrix).sum(axis=1 - side).max()
        norms += norm * np.abs(mixing[:, index])
    lefts, rights = (
        np.array(stack, np.complex128, order="C").reshape(-1, size, size)
        for stack, size in zip(stacks, (pairs.n, pairs.m), strict=True)
    )
    return DensePairs(sides, lefts, rights, mixing)


@inlined
def reflect(generator: Generator, team: Team, vectors: np.ndarray, u: int, v: int) -> None:
    """Write the thread's part of the second plane of a Hermitian state."""
    reflect_part(generator.mirror, vectors, u, v, team.rank, team.share[SIZE])


@allocating_kernel
def multiply(dense: DensePairs, pair: int, side: int, y: np.ndarray, out: np.ndarray) -> np.ndarray:
    """y times one factor of a dense pair: in `out`, or y itself if that factor is absent."""
    index = dense.sides[pair, side]
    if index < 0:
        return y
    if side == 0:
        return np.dot(dense.lefts[index], y, out)
    return np.dot(y, dense.rights[index].T, out)


@allocating_kernel
def _add_one_plane(
    dense: DensePairs, pair: int, share: complex, matrices: np.ndarray, out: np.ndarray
) -> None:
    """Add Re Z + Im Z to `out`, where Z is `share` times the pair on matrices[0].

    That is Re((1 − i) Z), and the real part of the last product takes half of its work.
    """
    n, m = matrices.shape[1:]
    left, right = dense.sides[pair, 0], dense.sides[pair, 1]
    x = matrices[0] if right < 0 else multiply(dense, pair, np.int64(0), matrices[0], matrices[1])
    turned, share = matrices[2].reshape(-1), (1 - 1j) * share
    down, across = (1, n) if right < 0 else (m, 1)
    for i in range(n):
        for j in range(m):
            turned[np.uint64(i * down + j * across)] = (share * x[i, j]).conjugate()
    first = dense.lefts[left] if right < 0 else turned.reshape(n, m)
    second = turned.reshape(m, n) if right < 0 else dense.rights[right]
    product = matrices[1].reshape(-1).view(np.float64)[: n * m]
    np.dot(first.view(np.float64), second.view(np.float64).T, product.reshape(n, m))
    for k in range(n * m):
        out[k] += product[k]


@allocating_kernel
def _add_dense(
    dense: DensePairs,
    channel: int,
    plane: int,
    hermitian: bool,
    vectors: np.ndarray,
    matrices: np.ndarray,
    u: int,
    v: int,
    out: int,
    scale: float,
) -> None:
    n, m = matrices.shape[1:]
    y = matrices[0]
    for i in range(n):
        for j in range(m):
            a, b = vectors[u + i * m + j], vectors[v + i * m + j]
            y[i, j] = complex(0.5 * (a + b), 0.5 * (a - b)) if hermitian else complex(a, b)
    for pair in range(len(dense.sides)):
        share = scale * dense.mixing[channel, pair]
        if share == 0:
            continue
        if hermitian:
            _add_one_plane(dense, pair, share, matrices, vectors[out:])
            continue
        product = y
        for side in range(2):
            product = multiply(dense, pair, side, product, matrices[1 + side])
        for i in range(n):
            for j in range(m):
                entry = share * product[i, j]
                vectors[out + i * m + j] += entry.real
                vectors[out + i * m + j + plane] += entry.imag


@inlined
def apply(
    generator: Generator,
    team: Team,
    channel: int,
    vectors: np.ndarray,
    matrices: np.ndarray,
    u: int,
    v: int,
    out: int,
    scale: float,
) -> None:
    """out = scale · G_channel y, for the y whose planes start at offsets u and v of `vectors`.

    The thread writes its own share. With dense pairs it is alone, as BLAS has its own threads.
    """
    hermitian, (first, count, _) = generator.size == generator.plane, bounds(team)
    if hermitian:
        apply_hermitian(generator.stencil, channel, vectors, u, v, out, scale, first, count)
    else:
        apply_complex(generator.stencil, channel, vectors, u, v, out, scale, first, count)
    if len(generator.loose.weights):
        loose, outs, planes = generator.loose, (out, out + generator.plane), 1 if hermitian else 2
        low = 2 * channel * generator.stencil.chunks + first // WIDTH
        add_loose(loose, (low, low + count // WIDTH), vectors, (u, v), outs, (scale, scale), planes)
        low, scales = low + generator.stencil.chunks, (scale if hermitian else -scale, scale)
        add_loose(loose, (low, low + count // WIDTH), vectors, (v, u), outs, scales, planes)
    if len(generator.dense.sides):
        _add_dense(
            generator.dense,
            channel,
            generator.plane,
            hermitian,
            vectors,
            matrices,
            u,
            v,
            out,
            scale,
        )
