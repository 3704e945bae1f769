"""Random states and unitaries.

`seed` is an integer, a `SeedSequence` or a NumPy `Generator`; without one, `torch.manual_seed`
governs. Draws are made on the CPU in double precision, so they depend on neither device nor dtype.
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.random import Generator, SeedSequence
from torch import Tensor

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array
from torchquantum_open.operators import assembly, checks
from torchquantum_open.operators.checks import Device, DType, Integers, Parameter

__all__ = ["rand_dm", "rand_ket", "rand_unitary"]

Seed: TypeAlias = int | SeedSequence | Generator | None
_Draw: TypeAlias = Callable[[int, Generator], np.ndarray]

# Taking a ket from a whole unitary makes a seed give QuTiP's ket, but costs N³ instead of N.
_LARGEST_KET_FROM_UNITARY = 512
_DEFAULT_DM_DENSITY = 0.75
# Admits a spectrum that was normalised in single precision.
_TRACE_TOLERANCE = 1e-6


def rand_ket(
    dimensions: Integers,
    density: float = 1,
    distribution: str = "haar",
    *,
    seed: Seed = None,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """A random unit ket with about the fraction `density` of its amplitudes not zero.

    These are uniform on the sphere ("haar"), or drawn from a square and then normalised ("fill").
    With the default density and distribution, and up to 512 levels, a seed gives QuTiP's ket.
    """
    sizes = checks.subsystem_sizes(dimensions)
    checks.choice(distribution, "distribution", ("haar", "fill"))
    amplitudes = _unit_vector(math.prod(sizes), _fraction(density), distribution, _generator(seed))
    return assembly.ket(sizes, amplitudes, device, dtype)


def rand_unitary(
    dimensions: Integers,
    density: float = 1,
    distribution: str = "haar",
    *,
    seed: Seed = None,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """A unitary from the Haar measure ("haar"), or exp(−iH) for a random Hermitian H ("exp").

    Below `density=1` it mixes levels only within random groups, sized to fill about that fraction
    of the matrix. With the default density and distribution, a seed gives QuTiP's unitary.
    """
    sizes = checks.subsystem_sizes(dimensions)
    checks.choice(distribution, "distribution", ("haar", "exp"))
    draw = _haar_unitary if distribution == "haar" else _exponential_unitary
    matrix = _scattered_blocks(math.prod(sizes), _fraction(density), draw, _generator(seed))
    return assembly.dense_operator(sizes, matrix, device, dtype)


def rand_dm(
    dimensions: Integers,
    density: float | None = None,
    distribution: str = "ginibre",
    *,
    eigenvalues: Parameter | None = None,
    rank: int | None = None,
    seed: Seed = None,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """A random density matrix.

    "ginibre" is XX†/tr(XX†) for a Gaussian X with `rank` columns, and "hs" its full-rank case, the
    Hilbert-Schmidt measure; for both a seed gives QuTiP's matrix. The others fill about the
    fraction `density` (0.75) of the matrix: "pure" is a projector, "herm" the normalised square of
    a random Hermitian matrix, and "eigen" has the given `eigenvalues`.
    """
    sizes = checks.subsystem_sizes(dimensions)
    size = math.prod(sizes)
    _check_dm_options(distribution, density, eigenvalues, rank)
    fraction = _DEFAULT_DM_DENSITY if density is None else _fraction(density)
    generator = _generator(seed)
    if eigenvalues is not None:
        spectrum = _spectrum(eigenvalues, size, device)
        rotation = _scattered_blocks(size, fraction, _haar_unitary, generator)
        vectors = torch.from_numpy(rotation).to(spectrum.device)
        matrix = (vectors * spectrum[..., None, :]) @ vectors.mH
    else:
        if distribution == "pure":
            factor = _unit_vector(size, math.sqrt(fraction), "fill", generator)[:, None]
        elif distribution == "herm":
            factor = _scattered_blocks(size, fraction, _hermitian, generator)
        else:
            factor = _gaussian((size, _columns(rank, size)), generator)
        matrix = torch.from_numpy(factor @ factor.conj().T / np.linalg.norm(factor) ** 2)
    # A matrix product is Hermitian only up to round-off.
    return assembly.dense_operator(sizes, (matrix + matrix.mH) / 2, device, dtype)


def _check_dm_options(distribution: str, density: Any, eigenvalues: Any, rank: Any) -> None:
    checks.choice(distribution, "distribution", ("ginibre", "hs", "pure", "herm", "eigen"))
    if density not in (None, 1) and distribution in ("ginibre", "hs"):
        raise ValueError(
            f"density={density} has no effect on distribution={distribution!r}, which fills the "
            "whole matrix; leave it out or use distribution='herm'"
        )
    if rank is not None and distribution != "ginibre":
        raise ValueError(f"rank needs distribution='ginibre', got distribution={distribution!r}")
    if (eigenvalues is not None) != (distribution == "eigen"):
        raise ValueError("eigenvalues and distribution='eigen' go together; give both or neither")


def _columns(rank: int | None, size: int) -> int:
    columns = size if rank is None else checks.integer(rank, "rank", minimum=1)
    if columns > size:
        raise ValueError(f"rank must be at most the size of the space, {size}, got {rank}")
    return columns


def _spectrum(eigenvalues: Parameter, size: int, device: Device) -> Tensor:
    spectrum = checks.non_negative_parameter(eigenvalues, "eigenvalues", None)
    if spectrum.shape[-1:] != (size,):
        raise ValueError(f"eigenvalues must have {size} entries, got shape {tuple(spectrum.shape)}")
    traces = host_array(spectrum).sum(-1)
    if np.any(abs(traces - 1) > _TRACE_TOLERANCE):
        raise ValueError(f"eigenvalues must sum to 1, got a sum of {traces}")
    return spectrum.to(device=device)


def _fraction(density: Any) -> float:
    if not isinstance(density, Real) or not 0 <= float(density) <= 1:
        raise ValueError(f"density must be a number from 0 to 1, got {density!r}")
    return float(density)


def _generator(seed: Seed) -> Generator:
    if seed is None:
        seed = int(torch.randint(2**62, (), dtype=torch.int64, device="cpu"))
    elif not isinstance(seed, SeedSequence | Generator):
        seed = checks.integer(seed, "seed", minimum=0)
    return np.random.default_rng(seed)


def _gaussian(shape: tuple[int, ...], generator: Generator) -> np.ndarray:
    return generator.standard_normal((*shape, 2)).view(np.complex128)[..., 0]


def _uniform(shape: tuple[int, ...], generator: Generator) -> np.ndarray:
    return generator.uniform(-1, 1, (*shape, 2)).view(np.complex128)[..., 0]


def _hermitian(size: int, generator: Generator) -> np.ndarray:
    matrix = _uniform((size, size), generator)
    return (matrix + matrix.conj().T) / 2


def _haar_unitary(size: int, generator: Generator) -> np.ndarray:
    q, r = np.linalg.qr(_gaussian((size, size), generator))
    # QR leaves each column's phase to the algorithm, which would bias the measure.
    return q * np.exp(1j * np.angle(r.diagonal()))


def _exponential_unitary(size: int, generator: Generator) -> np.ndarray:
    energies, vectors = np.linalg.eigh(_hermitian(size, generator))
    return (vectors * np.exp(-1j * energies)) @ vectors.conj().T


def _unit_vector(size: int, density: float, distribution: str, generator: Generator) -> np.ndarray:
    if distribution == "haar" and density == 1 and size <= _LARGEST_KET_FROM_UNITARY:
        return _scattered_blocks(size, density, _haar_unitary, generator)[:, 0]
    draw = _gaussian if distribution == "haar" else _uniform
    count = max(1, round(density * size))
    vector = np.zeros(size, np.complex128)
    vector[generator.choice(size, count, replace=False)] = draw((count,), generator)
    return vector / np.linalg.norm(vector)


def _scattered_blocks(size: int, density: float, draw: _Draw, generator: Generator) -> np.ndarray:
    """A matrix that is block diagonal in a shuffled basis, and filled to about `density`."""
    widths = np.arange(1, size + 1)
    filled = size // widths * widths**2 + (size % widths) ** 2
    width = int(widths[np.argmin(abs(filled - density * size**2))])
    starts = range(0, size, width)
    blocks = [draw(min(width, size - start), generator) for start in starts]
    groups = np.split(generator.permutation(size), starts[1:])
    matrix = np.zeros((size, size), np.complex128)
    for group, block in zip(groups, blocks, strict=True):
        matrix[group, group[:, None]] = block
    return matrix
