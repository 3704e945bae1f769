"""Upper bounds, from plain values, on how fast a system can turn or shrink a state."""

import math

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.matrix import Matrix, Sparse, add
from torchquantum_open.core.table import Table
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.system import LinearSystem, Term, factors_of


def norm(matrix: Matrix) -> Tensor:
    """A bound on each member's spectral norm, from the largest row sum and column sum."""
    sizes = matrix.values.abs().double()
    if isinstance(matrix, Sparse):
        empty = sizes.new_zeros(*matrix.batch_shape, matrix.shape[0])
        sums = [empty.index_add(-1, index, sizes) for index in matrix.pattern.on(matrix.device)]
    else:
        sums = [sizes.sum(-1), sizes.sum(-2)]
    return sums[0].amax(-1).sqrt() * sums[1].amax(-1).sqrt()


def coefficient_peaks(table: Table) -> Tensor:
    """The largest real and imaginary part of each coefficient on each piece: (*batch, P, K)."""
    polynomials = table.polynomials.to(torch.complex128)
    size = polynomials.shape[-1]
    powers = np.vander(np.linspace(0, 1, 2 * size), size, increasing=True).T
    samples = polynomials @ torch.tensor(powers, dtype=torch.complex128, device=polynomials.device)
    return torch.complex(samples.real.abs().amax(-1), samples.imag.abs().amax(-1))


def rates(system: LinearSystem) -> np.ndarray:
    """For each piece, a bound on the generator's norm over all members."""
    peaks = _column_peaks(system)
    return np.sum([term_norm(term) * abs(peaks[term.coefficient]) for term in system.terms], axis=0)


def decay_rates(system: LinearSystem) -> np.ndarray:
    """For each piece, a bound on the norm of the generator's Hermitian part over all members.

    No state shrinks faster than this, and so no error grows faster when time runs backwards.
    """
    peaks = _column_peaks(system)
    return np.sum([_decay_rate(term, peaks[term.coefficient]) for term in system.terms], axis=0)


def _decay_rate(term: Term, peak: np.ndarray) -> np.ndarray:
    factors = factors_of([term])
    if len(factors) == 2:
        return term_norm(term) * abs(peak)
    (factor,) = factors
    hermitian, skew = (_largest(norm(add(factor, factor.dag().scale(sign)))) for sign in (1, -1))
    return (hermitian * peak.real + skew * peak.imag) / 2


def _column_peaks(system: LinearSystem) -> dict[int | None, np.ndarray]:
    if system.table is None:
        return {None: np.ones(1)}
    peaks = host_array(coefficient_peaks(system.table))
    peaks = peaks.reshape(-1, *peaks.shape[-2:])
    largest = peaks.real.max(0) + 1j * peaks.imag.max(0)
    return {None: np.ones(len(largest)), **dict(enumerate(largest.T))}


def term_norm(term: Term) -> float:
    return math.prod(_largest(norm(factor)) for factor in factors_of([term]))


def _largest(members: Tensor) -> float:
    return float(members.max())
