"""Basis states, and the operators that every finite space has."""

import math
from collections.abc import Sequence

import numpy as np

from torchquantum_open.core import dims as spaces
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import assembly, checks, room
from torchquantum_open.operators.checks import Device, Dimensions, DType, Integers

__all__ = [
    "basis",
    "bra",
    "eye",
    "fock",
    "fock_dm",
    "identity",
    "ket",
    "maximally_mixed_dm",
    "projection",
    "qeye",
    "qft",
    "qutrit_basis",
    "qzero",
    "swap",
    "zero_ket",
]

_LEVELS = {"g": 0, "e": 1, "u": 0, "d": 1, "H": 0, "V": 1} | {str(n): n for n in range(10)}


def basis(
    dimensions: Integers,
    n: Integers | None = None,
    offset: Integers | None = None,
    *,
    dims: Integers | None = None,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """The basis ket |n⟩, by default the first, in a space whose levels start at `offset`.

    Lists give a product state: `basis([2, 3], [1, 0])`. `dims` instead splits the space into
    subsystems afterwards, so that `basis(6, 3, dims=[2, 3])` is the same state.
    """
    sizes, index = _locate(dimensions, n, offset, dims)
    room.require(math.prod(sizes), copies=2)
    amplitudes = np.zeros(math.prod(sizes))
    amplitudes[index] = 1
    return assembly.ket(sizes, amplitudes, device, dtype)


fock = basis


def ket(
    seq: str | Sequence[int | str], dim: Integers = 2, *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The product state with a level for each subsystem: `ket("10")` is `basis([2, 2], [1, 0])`.

    "g", "u" and "H" stand for 0, and "e", "d" and "V" for 1. So "e" is the excited state of
    `destroy(2)`, and has σz = −1. `dim` is the size of every subsystem, or a list of their sizes.
    """
    items = list(seq) if isinstance(seq, str) else seq
    if isinstance(items, list | tuple):
        items = [_level(item) if isinstance(item, str) else item for item in items]
    levels, sizes = checks.integers(items, "seq"), checks.integers(dim, "dim", minimum=1)
    sizes = sizes if np.ndim(dim) else sizes * len(levels)
    checks.flat_index(sizes, levels, None, "seq")
    return basis(sizes, levels, device=device, dtype=dtype)


def bra(
    seq: str | Sequence[int | str], dim: Integers = 2, *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The adjoint of `ket(seq, dim)`."""
    return ket(seq, dim, device=device, dtype=dtype).dag()


def qutrit_basis(*, device: Device = None, dtype: DType = None) -> list[Qobj]:
    """The kets |0⟩, |1⟩ and |2⟩ of three levels."""
    return [basis(3, level, device=device, dtype=dtype) for level in range(3)]


def zero_ket(dimensions: Dimensions, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The vector of zeros. For the dims of an operator, it is an operator-ket."""
    space = checks.space(dimensions)
    room.require(spaces.size(space), copies=2)
    return assembly.ket(space, np.zeros(spaces.size(space)), device, dtype)


def fock_dm(
    dimensions: Integers,
    n: Integers | None = None,
    offset: Integers | None = None,
    *,
    dims: Integers | None = None,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """The density matrix |n⟩⟨n|, with the arguments of `basis`."""
    sizes, index = _locate(dimensions, n, offset, dims)
    return _single_entry(sizes, index, index, device, dtype)


def projection(
    dimensions: Integers,
    n: Integers,
    m: Integers,
    offset: Integers | None = None,
    *,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """The operator |n⟩⟨m|, with levels given as in `basis`."""
    sizes = checks.subsystem_sizes(dimensions)
    row = checks.flat_index(sizes, n, offset, "n")
    col = checks.flat_index(sizes, m, offset, "m")
    return _single_entry(sizes, row, col, device, dtype)


def qzero(
    dimensions: Dimensions,
    dims_right: Dimensions | None = None,
    *,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """The zero operator, with `dimensions` as in `qeye`. `dims_right` gives its columns others."""
    rows = checks.space(dimensions)
    cols = rows if dims_right is None else checks.space(dims_right, "dims_right")
    room.require(max(spaces.size(rows), spaces.size(cols)), copies=1)
    return assembly.sparse_operator(rows, [], [], [], device, dtype, column_sizes=cols)


def qeye(dimensions: Dimensions, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The identity on one system or a list of subsystems; for an operator's dims, on operators."""
    space = checks.space(dimensions)
    room.require_sparse(spaces.size(space))
    return assembly.diagonal_operator(space, np.ones(spaces.size(space)), device, dtype)


eye = identity = qeye


def maximally_mixed_dm(
    dimensions: Dimensions, *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The density matrix 1/N, where N is the size of the whole space."""
    space = checks.space(dimensions)
    size = spaces.size(space)
    room.require_sparse(size)
    return assembly.diagonal_operator(space, np.full(size, 1 / size), device, dtype)


def qft(dimensions: Integers, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The quantum Fourier transform, ⟨j|F|k⟩ = exp(2πi jk/N)/√N."""
    sizes = checks.subsystem_sizes(dimensions)
    size = math.prod(sizes)
    room.require(size, size, copies=2)
    levels = np.arange(size)
    roots = np.exp(2j * np.pi * levels / size) / math.sqrt(size)
    return assembly.dense_operator(sizes, roots[np.outer(levels, levels) % size], device, dtype)


def swap(N: int, M: int, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The operator that takes |n⟩ ⊗ |m⟩, on N and M levels, to |m⟩ ⊗ |n⟩."""
    N, M = checks.integer(N, "N", minimum=1), checks.integer(M, "M", minimum=1)
    room.require_sparse(N * M)
    rows = np.arange(N * M)
    cols, ones = rows.reshape(N, M).T.ravel(), np.ones(N * M)
    return assembly.sparse_operator([M, N], rows, cols, ones, device, dtype, column_sizes=[N, M])


def _single_entry(sizes: list[int], row: int, col: int, device: Device, dtype: DType) -> Qobj:
    # The entry takes no room, but it is of no use where not even a ket fits.
    room.require(math.prod(sizes), copies=1)
    return assembly.sparse_operator(sizes, [row], [col], [1], device, dtype)


def _level(symbol: str) -> int:
    if symbol not in _LEVELS:
        raise ValueError(
            f"seq must hold digits or the letters g, e, u, d, H and V, got {symbol!r}; "
            "for levels above 9, pass a list of integers"
        )
    return _LEVELS[symbol]


def _locate(
    dimensions: Integers, n: Integers | None, offset: Integers | None, dims: Integers | None
) -> tuple[list[int], int]:
    """The subsystem sizes of a basis state, and its place in the basis."""
    sizes = checks.subsystem_sizes(dimensions)
    levels = checks.lowest_levels(sizes, offset) if n is None else n
    index = checks.flat_index(sizes, levels, offset, "n")
    if dims is None:
        return sizes, index
    split = checks.integers(dims, "dims", minimum=1)
    if math.prod(split) != math.prod(sizes):
        raise ValueError(
            f"dims must multiply to the size of the space, {math.prod(sizes)}, got {split}"
        )
    return split, index
