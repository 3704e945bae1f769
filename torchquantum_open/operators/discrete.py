"""Basis states, and the operators that every finite space has."""

import math

import numpy as np

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import assembly, checks
from torchquantum_open.operators.checks import Device, DType, Integers

__all__ = [
    "basis",
    "eye",
    "fock",
    "fock_dm",
    "identity",
    "maximally_mixed_dm",
    "projection",
    "qeye",
    "qft",
]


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
    amplitudes = np.zeros(math.prod(sizes))
    amplitudes[index] = 1
    return assembly.ket(sizes, amplitudes, device, dtype)


fock = basis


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
    return assembly.sparse_operator(sizes, [index], [index], [1], device, dtype)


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
    return assembly.sparse_operator(sizes, [row], [col], [1], device, dtype)


def qeye(dimensions: Integers, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The identity on one system, or on a list of subsystems."""
    sizes = checks.subsystem_sizes(dimensions)
    return assembly.diagonal_operator(sizes, np.ones(math.prod(sizes)), device, dtype)


eye = identity = qeye


def maximally_mixed_dm(dimensions: Integers, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The density matrix 1/N, where N is the size of the whole space."""
    sizes = checks.subsystem_sizes(dimensions)
    size = math.prod(sizes)
    return assembly.diagonal_operator(sizes, np.full(size, 1 / size), device, dtype)


def qft(dimensions: Integers, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The quantum Fourier transform, ⟨j|F|k⟩ = exp(2πi jk/N)/√N."""
    sizes = checks.subsystem_sizes(dimensions)
    size = math.prod(sizes)
    levels = np.arange(size)
    roots = np.exp(2j * np.pi * levels / size) / math.sqrt(size)
    return assembly.dense_operator(sizes, roots[np.outer(levels, levels) % size], device, dtype)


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
