"""Evaluates the right-hand side Σₖ cₖ Aₖ Y Bₖ."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import TypeGuard

import torch
from torch import Tensor

from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.quiet import ignoring
from torchquantum_open.engines.system import Term

LinearMap = Callable[[Tensor], Tensor]
# Takes the coefficients and Y, and gives a share of dY/dt.
Part = Callable[[Tensor, Tensor], Tensor]

# Up to this size a dense product costs less than the gather and scatter of a sparse one.
_DENSE_SIZE = 64
_DIFFERENTIATED_DENSE_SIZE = 128
# Up to this size a product costs less than calling it, so many are best done in one.
_STACKED_SIZE = 32


class Generator:
    """A sum of terms, each prepared once for many products."""

    def __init__(self, terms: Sequence[Term], differentiable: bool) -> None:
        small = [term for term in terms if _is_small_drive(term)]
        if len(small) > 2:
            self._parts = [_stacked(small)]
            terms = [term for term in terms if not _is_small_drive(term)]
        else:
            self._parts = []
        self._parts += [_single(term, differentiable) for term in terms]

    def __call__(self, coefficients: Tensor, y: Tensor) -> Tensor:
        """dY/dt, for `y` of the full batch shape and `coefficients` of shape (*batch, K, 1, 1)."""
        return reduce(torch.add, (part(coefficients, y) for part in self._parts))


def _single(term: Term, differentiable: bool) -> Part:
    maps, column = factor_maps(term, differentiable), term.coefficient

    def part(coefficients: Tensor, y: Tensor) -> Tensor:
        for multiply in maps:
            y = multiply(y)
        return y if column is None else coefficients.select(-3, column) * y

    return part


def _is_small_drive(term: Term) -> bool:
    if term.left is None or term.right is not None or term.coefficient is None:
        return False
    return term.left.shape[0] <= _STACKED_SIZE


def _stacked(terms: Sequence[Term]) -> Part:
    """Any number of small one-sided terms with coefficients, in one product."""
    matrices = [term.left.to_dense().values for term in terms if term.left is not None]
    tall = torch.cat(torch.broadcast_tensors(*matrices), dim=-2)
    columns = torch.tensor([t.coefficient for t in terms], dtype=torch.int64, device=tall.device)

    def part(coefficients: Tensor, y: Tensor) -> Tensor:
        products = (tall @ y).unflatten(-2, (len(terms), -1))
        return (coefficients.index_select(-3, columns) * products).sum(-3)

    return part


def factor_maps(term: Term, differentiable: bool) -> list[LinearMap]:
    """The products that apply a term, without its coefficient."""
    maps = []
    if term.left is not None:
        maps.append(_from_left(term.left, differentiable))
    if term.right is not None:
        transposed = _from_left(term.right.transpose(), differentiable)
        maps.append(lambda y: transposed(y.mT).mT)
    return maps


def is_kept_sparse(matrix: Matrix | None, differentiable: bool) -> TypeGuard[Sparse]:
    dense_size = _DIFFERENTIATED_DENSE_SIZE if differentiable else _DENSE_SIZE
    return isinstance(matrix, Sparse) and matrix.shape[0] > dense_size


def scaled_product(matrix: Matrix, differentiable: bool) -> Callable[[Tensor, float], Tensor]:
    """(Y, scale) ↦ scale · matrix · Y, in one operation where torch has one."""
    if matrix.batch_shape or (differentiable and is_kept_sparse(matrix, differentiable)):
        multiply = _from_left(matrix, differentiable)
        return lambda y, scale: multiply(y) * scale
    if is_kept_sparse(matrix, differentiable):
        operand = _compressed(matrix)
    else:
        operand = matrix.to_dense().values.resolve_conj()
    rows = matrix.shape[0]
    ignored = torch.zeros(rows, dtype=matrix.dtype, device=matrix.device)

    def product(y: Tensor, scale: float) -> Tensor:
        shape = y.shape
        if y.numel() == shape[-2]:
            column = torch.addmv(ignored, operand, y.reshape(-1), beta=0, alpha=scale)
            return column.view(*shape[:-2], rows, 1)
        columns = y.movedim(-2, 0).flatten(1).contiguous()
        nothing = ignored[:, None].expand(-1, columns.shape[1])
        columns = torch.addmm(nothing, operand, columns, beta=0, alpha=scale)
        return columns.view(rows, *shape[:-2], shape[-1]).movedim(0, -2)

    return product


def _from_left(matrix: Matrix, differentiable: bool) -> LinearMap:
    if not is_kept_sparse(matrix, differentiable):
        return partial(torch.matmul, matrix.to_dense().values.resolve_conj())
    if differentiable or matrix.batch_shape:
        return matrix.apply
    product = scaled_product(matrix, differentiable)
    return lambda y: product(y, 1.0)


def _compressed(matrix: Sparse) -> Tensor:
    """torch's own sparse rows: the fastest product, but with no batches and few derivatives."""
    starts, columns = (
        torch.tensor(indices, dtype=torch.int32, device=matrix.device)
        for indices in (matrix.pattern.indptr, matrix.pattern.cols)
    )
    with ignoring("Sparse CSR tensor support is in beta"):
        return torch.sparse_csr_tensor(
            starts,
            columns,
            matrix.values.resolve_conj().contiguous(),
            matrix.shape,
            dtype=matrix.dtype,
            device=matrix.device,
            check_invariants=False,
        )
