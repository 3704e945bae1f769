"""Random states, unitaries and Hermitian operators.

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

from torchquantum_open.core import dims
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array
from torchquantum_open.operators import assembly, checks, room
from torchquantum_open.operators.checks import Device, Dimensions, DType, Parameter

__all__ = ["rand_dm", "rand_herm", "rand_ket", "rand_unitary"]

Seed: TypeAlias = int | SeedSequence | Generator | None
_Draw: TypeAlias = Callable[[int, Generator], np.ndarray]

# Taking a ket from a whole unitary makes a seed give QuTiP's ket, but costs N³ instead of N.
_LARGEST_KET_FROM_UNITARY = 512
_DEFAULT_DM_DENSITY = 0.75
# Admits a spectrum that was normalised in single precision.
_TRACE_TOLERANCE = 1e-6


def rand_ket(
    dimensions: Dimensions,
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
    space = checks.space(dimensions)
    checks.choice(distribution, "distribution", ("haar", "fill"))
    room.require(dims.size(space), copies=4)
    amplitudes = _unit_vector(dims.size(space), _fraction(density), distribution, _generator(seed))
    return assembly.ket(space, amplitudes, device, dtype)


def rand_unitary(
    dimensions: Dimensions,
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
    space = checks.space(dimensions)
    size = dims.size(space)
    checks.choice(distribution, "distribution", ("haar", "exp"))
    _require_dense(size, "use a smaller space, or expand_operator of a small unitary")
    draw = _haar_unitary if distribution == "haar" else _exponential_unitary
    matrix = _scattered_blocks(size, _fraction(density), draw, _generator(seed))
    return assembly.dense_operator(space, matrix, device, dtype)


def rand_dm(
    dimensions: Dimensions,
    density: float | None = None,
    distribution: str = "ginibre",
    *,
    eigenvalues: Parameter | None = (),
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
    space = checks.space(dimensions)
    size = dims.size(space)
    fraction = _DEFAULT_DM_DENSITY if density is None else _fraction(density)
    _check_dm_options(distribution, fraction, rank)
    spectrum = _spectrum(eigenvalues, distribution, size)
    _require_dense(size, "use a smaller space, or a pure state from rand_ket")
    generator = _generator(seed)
    if spectrum is not None:
        _require_populations(spectrum)
        matrix = _rotated(spectrum.to(device=device), fraction, generator)
    else:
        if distribution == "pure":
            factor = _unit_vector(size, math.sqrt(fraction), "fill", generator)[:, None]
        elif distribution == "herm":
            factor = _scattered_blocks(size, fraction, _hermitian, generator)
        else:
            factor = _gaussian((size, _columns(rank, size)), generator)
        matrix = torch.from_numpy(factor @ factor.conj().T / np.linalg.norm(factor) ** 2)
    return assembly.dense_operator(space, _symmetrised(matrix), device, dtype)


def rand_herm(
    dimensions: Dimensions,
    density: float = 0.3,
    distribution: str = "fill",
    *,
    eigenvalues: Parameter = (),
    seed: Seed = None,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """A random Hermitian operator with about the fraction `density` of its entries not zero.

    "fill" takes them from (X + X†)/2, where the real and imaginary parts of X are uniform on
    [−1, 1]. "pos_def" adds √2·N + 1 to the magnitudes on the diagonal, so that it dominates. Both
    are sparse below a density of 0.5. "eigen" has the given `eigenvalues`, and is always sparse.
    """
    space, fraction = checks.space(dimensions), _fraction(density)
    size = dims.size(space)
    checks.choice(distribution, "distribution", ("fill", "pos_def", "eigen"))
    spectrum, generator = _spectrum(eigenvalues, distribution, size), _generator(seed)
    if spectrum is not None:
        _require_dense(size, "use a smaller space, or distribution='fill' with a low density")
        matrix = _symmetrised(_rotated(spectrum.to(device=device), fraction, generator))
        operator = assembly.dense_operator(space, matrix, device, assembly.precision(dtype))
        return assembly.converted(operator.to_sparse(), dtype)
    rows, cols = _upper_positions(size, fraction, generator)
    values = _uniform((2, len(rows)), generator).mean(axis=0)
    above, diagonal = rows < cols, np.zeros(size)
    diagonal[rows[~above]] = generator.uniform(-1, 1, np.count_nonzero(~above))
    if distribution == "pos_def":
        diagonal = abs(diagonal) + math.sqrt(2) * size + 1
    rows, cols, values, levels = rows[above], cols[above], values[above], np.arange(size)
    operator = assembly.sparse_operator(
        space,
        np.concatenate([rows, cols, levels]),
        np.concatenate([cols, rows, levels]),
        np.concatenate([values, values.conj(), diagonal]),
        device,
        assembly.precision(dtype),
    )
    return assembly.converted(operator if fraction < 0.5 else operator.to_dense(), dtype)


def _upper_positions(size: int, density: float, generator: Generator) -> tuple[np.ndarray, ...]:
    """Rows and columns of that fraction of the places on and above the diagonal; at least one."""
    room.require_sparse(size)
    places = size * (size + 1) // 2
    count = max(1, round(density * places))
    # Drawing more than a fiftieth of the places shuffles them all.
    room.require(count, copies=26 if density < 0.1 else 20, advice="lower density, or the size")
    chosen = generator.choice(places, count, replace=False)
    starts = np.arange(size).cumsum()  # of each column
    cols = starts.searchsorted(chosen, side="right") - 1
    return chosen - starts[cols], cols


def _require_dense(size: int, advice: str) -> None:
    room.require(size, size, copies=6, advice=advice)


def _rotated(spectrum: Tensor, density: float, generator: Generator) -> Tensor:
    rotation = _scattered_blocks(spectrum.shape[-1], density, _haar_unitary, generator)
    vectors = torch.from_numpy(rotation).to(spectrum.device)
    return (vectors * spectrum[..., None, :]) @ vectors.mH


def _symmetrised(matrix: Tensor) -> Tensor:
    """A matrix product is Hermitian only up to round-off."""
    return (matrix + matrix.mH) / 2


def _check_dm_options(distribution: str, density: float, rank: Any) -> None:
    checks.choice(distribution, "distribution", ("ginibre", "hs", "pure", "herm", "eigen"))
    if density not in (_DEFAULT_DM_DENSITY, 1) and distribution in ("ginibre", "hs"):
        raise ValueError(
            f"density={density} has no effect on distribution={distribution!r}, which fills the "
            "whole matrix; leave it out or use distribution='herm'"
        )
    if rank is not None and distribution != "ginibre":
        raise ValueError(f"rank needs distribution='ginibre', got distribution={distribution!r}")


def _columns(rank: int | None, size: int) -> int:
    columns = size if rank is None else checks.integer(rank, "rank", minimum=1)
    if columns > size:
        raise ValueError(f"rank must be at most the size of the space, {size}, got {rank}")
    return columns


def _spectrum(eigenvalues: Parameter | None, distribution: str, size: int) -> Tensor | None:
    spectrum = checks.real_parameter(
        () if eigenvalues is None else eigenvalues, "eigenvalues", None
    )
    if (spectrum.numel() > 0) != (distribution == "eigen"):
        raise ValueError("eigenvalues and distribution='eigen' go together; give both or neither")
    if distribution != "eigen":
        return None
    if spectrum.shape[-1:] != (size,):
        raise ValueError(f"eigenvalues must have {size} entries, got shape {tuple(spectrum.shape)}")
    return spectrum


def _require_populations(spectrum: Tensor) -> None:
    traces = host_array(checks.non_negative_parameter(spectrum, "eigenvalues", None)).sum(-1)
    if np.any(abs(traces - 1) > _TRACE_TOLERANCE):
        raise ValueError(f"eigenvalues must sum to 1, got a sum of {traces}")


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
