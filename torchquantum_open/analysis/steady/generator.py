"""The Liouvillian of a steady-state problem, on stacked columns and in double precision."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.linear.kronecker import KroneckerSum, Product
from torchquantum_open.analysis.room import KRYLOV_COPIES, require_density_matrices
from torchquantum_open.core.arguments import widen
from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix import Dense, Matrix, Sparse, add, matmul
from torchquantum_open.core.matrix.entries import diagonal
from torchquantum_open.core.matrix.storage import sum_at
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.parts import common_space


@dataclass(frozen=True)
class Generator:
    """𝓛 on operators of dims `space`. Results are given in `dtype`.

    `jumps` are the collapse operators, other than superoperators, that went into it.
    """

    L: KroneckerSum
    space: Dims
    dtype: torch.dtype
    jumps: tuple[Matrix, ...] = ()

    @property
    def levels(self) -> int:
        return self.space.shape[0]

    def state(self, vector: Tensor) -> Qobj:
        matrix = vector.unflatten(-1, (self.levels, self.levels)).mT
        return Qobj._wrap(Dense(matrix.to(self.dtype).contiguous()), self.space)


def start_call(name: str) -> Call:
    """The interval serves only to find out whether an argument depends on time."""
    return Call(name, [0.0, 1.0], {})


def read_system(
    call: Call, H: Any, name: str, c_ops: Any, copies: int
) -> tuple[Operator, list[Operator]]:
    """H and the c_ops, if there is room for `copies` of their density matrix."""
    hamiltonian = call.operator(H, name)
    # First for H alone, as the c_ops of a hopeless system take seconds to read.
    require_density_matrices(call, hamiltonian, copies)
    collapses = call.operators(c_ops, "c_ops")
    require_density_matrices(call, hamiltonian, copies)
    return hamiltonian, collapses


def read_generator(call: Call, H: Any, name: str, c_ops: Any) -> Generator:
    """𝓛ρ = Kρ + ρK† + Σ CρC†, with K = −iH − ½ Σ C†C. Superoperators are added as they are."""
    hamiltonian, collapses = read_system(call, H, name, c_ops, KRYLOV_COPIES)
    space, operators = common_space(hamiltonian, collapses), [hamiltonian, *collapses]
    if space.rows != space.cols:
        raise ValueError(f"{name} must act on square operators, but acts on dims {space}")
    products: list[Product] = [(constant_matrix(L),) for L in operators if L.issuper]
    jumps = [constant_matrix(C) for C in collapses if not C.issuper]
    products += [(C.conj(), C) for C in jumps]
    drifts = [matmul(C.dag(), C).scale(-0.5) for C in jumps]
    if not hamiltonian.issuper:
        drifts.append(constant_matrix(hamiltonian).scale(-1j))
    if drifts:
        K, n = add(*drifts), space.shape[0]
        products += [(n, K), (K.conj(), n)]
    dtypes = (matrix.dtype for operator in operators for matrix, _ in operator.parts)
    dtype = reduce(torch.promote_types, dtypes)
    return Generator(KroneckerSum(tuple(products)), space, dtype, tuple(jumps))


def constant_matrix(operator: Operator) -> Matrix:
    if any(coefficient is not None for _, coefficient in operator.parts):
        raise ValueError(
            f"{operator.name} must be constant, but depends on time; give a periodic drive to "
            "steadystate_fourier as Op_t, and follow any other with mesolve"
        )
    return add(*(matrix.with_values(widen(matrix.values)) for matrix, _ in operator.parts))


def drift(L: KroneckerSum, n: int) -> Tensor:
    """The K for which Kρ is the part of 𝓛ρ that acts from the left alone, by a partial trace.

    Of a Lindblad equation with traceless C it is −iH − ½ Σ C†C, up to an imaginary constant.
    """
    K = reduce(torch.add, (_partial_trace(product, n) for product in L.products)) / n
    # The constant is counted on both sides.
    mean = K.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    return K - mean / 2 * torch.eye(n, dtype=K.dtype, device=K.device)


def _partial_trace(product: Product, n: int) -> Tensor:
    first, last = product[0], product[-1]
    if len(product) == 2:
        trace = first if isinstance(first, int) else diagonal(first).sum(-1)[..., None, None]
        if isinstance(last, int):
            assert isinstance(trace, Tensor)
            return trace * torch.eye(n, dtype=trace.dtype, device=trace.device)
        return trace * last.to_dense().values
    assert not isinstance(first, int)
    if isinstance(first, Dense):
        blocks = first.values.reshape(*first.batch_shape, n, n, n, n)
        return blocks.diagonal(dim1=-4, dim2=-2).sum(-1)
    part = first.select(first.pattern.rows // n == first.pattern.cols // n)
    places = part.pattern.rows % n * n + part.pattern.cols % n
    return sum_at(part.values, places, n * n).unflatten(-1, (n, n))


def bandwidth(L: KroneckerSum, n: int) -> int:
    """How far the operators of 𝓛 reach from the diagonal, with the levels in a good order."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    linked = np.eye(n, dtype=bool)
    for matrix in L.matrices:
        sparse: Sparse = matrix.to_sparse()
        linked[sparse.pattern.rows % n, sparse.pattern.cols % n] = True
    order = reverse_cuthill_mckee(csr_array(linked | linked.T), symmetric_mode=True)
    rows, cols = linked[np.ix_(order, order)].nonzero()
    return int(np.abs(rows - cols).max())
