"""Evaluates the right-hand side Σₖ cₖ Aₖ Y Bₖ."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.engines.system import Term

LinearMap = Callable[[Tensor], Tensor]

# Up to this size a dense product costs less than the gather and scatter of a sparse one.
_DENSE_SIZE = 64
_DIFFERENTIATED_DENSE_SIZE = 128


def apply_term(term: Term, y: Tensor) -> Tensor:
    """left · Y · right, without the term's coefficient, in differentiable tensor operations."""
    if term.left is not None:
        y = term.left.apply(y)
    if term.right is not None:
        y = term.right.transpose().apply(y.mT).mT
    return y


class Generator:
    """A sum of terms, each prepared once for many products."""

    def __init__(self, terms: Sequence[Term], differentiable: bool) -> None:
        self._terms = [
            (_factor_maps(term, differentiable), term.coefficient)
            for term in sorted(terms, key=lambda term: term.coefficient is not None)
        ]

    def __call__(self, coefficients: Sequence[Tensor], y: Tensor) -> Tensor:
        """dY/dt. `y` has the full batch shape, and each coefficient broadcasts against it."""
        total = None
        for maps, column in self._terms:
            part = y
            for multiply in maps:
                part = multiply(part)
            if column is None:
                total = part if total is None else total + part
            elif total is None:
                total = coefficients[column] * part
            else:
                total = torch.addcmul(total, coefficients[column], part)
        assert total is not None
        return total


def _factor_maps(term: Term, differentiable: bool) -> list[LinearMap]:
    maps = []
    if term.left is not None:
        maps.append(_from_left(term.left, differentiable))
    if term.right is not None:
        transposed = _from_left(term.right.transpose(), differentiable)
        maps.append(lambda y: transposed(y.mT).mT)
    return maps


def _from_left(matrix: Matrix, differentiable: bool) -> LinearMap:
    dense_size = _DIFFERENTIATED_DENSE_SIZE if differentiable else _DENSE_SIZE
    if not isinstance(matrix, Sparse) or matrix.shape[0] <= dense_size:
        return partial(torch.matmul, matrix.to_dense().values.resolve_conj())
    if differentiable or matrix.batch_shape:
        return matrix.apply
    return partial(_compressed_product, _compressed(matrix))


def _compressed(matrix: Sparse) -> Tensor:
    """torch's own sparse rows: the fastest product, but with no batches and few derivatives."""
    starts, columns = (
        torch.tensor(indices, dtype=torch.int32, device=matrix.device)
        for indices in (matrix.pattern.indptr, matrix.pattern.cols)
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts,
            columns,
            matrix.values.resolve_conj().contiguous(),
            matrix.shape,
            dtype=matrix.dtype,
            device=matrix.device,
            check_invariants=False,
        )


def _compressed_product(matrix: Tensor, y: Tensor) -> Tensor:
    if y.numel() == y.shape[-2]:
        return torch.mv(matrix, y.reshape(-1)).view(y.shape)
    rows_first = y.movedim(-2, 0)
    return (matrix @ rows_first.flatten(1).contiguous()).view(rows_first.shape).movedim(0, -2)
