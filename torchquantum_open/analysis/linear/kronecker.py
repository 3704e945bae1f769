"""A square matrix as a sum of Kronecker products, which acts on vectors without being assembled."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.room import require_memory
from torchquantum_open.core.matrix import Dense, Matrix, Sparse, add, identity, kron
from torchquantum_open.core.matrix.checks import broadcast_batches
from torchquantum_open.core.tracking import host_array, plain

# F₁ ⊗ F₂ ⊗ …, where an integer is the identity of that size. At least one factor is a matrix.
Product = tuple[Matrix | int, ...]


@dataclass(frozen=True)
class KroneckerSum:
    """The sum of `products`, whose matrices are square, complex128 and on one device."""

    products: tuple[Product, ...]

    @cached_property
    def matrices(self) -> list[Matrix]:
        return [f for product in self.products for f in product if not isinstance(f, int)]

    @property
    def size(self) -> int:
        return prod(map(_size, self.products[0]))

    @property
    def device(self) -> torch.device:
        return self.matrices[0].device

    @cached_property
    def batch_shape(self) -> tuple[int, ...]:
        return broadcast_batches(*(matrix.batch_shape for matrix in self.matrices))

    @property
    def entries(self) -> int:
        """At most how many entries a member has when assembled."""
        return sum(prod(map(_entries, product)) for product in self.products)

    @property
    def values(self) -> list[Tensor]:
        return [matrix.values for matrix in self.matrices]

    @cached_property
    def norm(self) -> Tensor:
        """A bound on each member's largest row sum, and so the scale of its rounding errors."""
        terms = (
            prod(_largest_row_sum(f) for f in product if not isinstance(f, int))
            for product in self.products
        )
        return torch.as_tensor(sum(terms), dtype=torch.float64, device=self.device)

    def __add__(self, other: "KroneckerSum") -> "KroneckerSum":
        return KroneckerSum(self.products + other.products)

    def with_values(self, values: Iterable[Tensor]) -> "KroneckerSum":
        rest = iter(values)
        return self._mapped(lambda matrix: matrix.with_values(next(rest)))

    def plain(self) -> "KroneckerSum":
        return self.with_values(map(plain, self.values))

    def dag(self) -> "KroneckerSum":
        return self._mapped(lambda matrix: matrix.dag())

    def within(self, outer: Matrix | int) -> "KroneckerSum":
        """outer ⊗ self"""
        return KroneckerSum(tuple((outer, *product) for product in self.products))

    def shifted(self, shift: Tensor) -> "KroneckerSum":
        """self + shift · 1, where the axes of `shift` are batch axes."""
        return self + KroneckerSum(
            ((Dense(shift.to(torch.complex128)[..., None, None]), self.size),)
        )

    def member(self, index: tuple[int, ...]) -> "KroneckerSum":
        return self.with_values(
            m.values.expand(*self.batch_shape, *m.values.shape[len(m.batch_shape) :])[index]
            for m in self.matrices
        )

    def apply(self, x: Tensor) -> Tensor:
        """The product with `x` of shape (*batch, size), in differentiable operations."""
        return reduce(torch.add, (_apply(product, x) for product in self.products))

    def variation(self, tangents: Iterable[Tensor | None]) -> "KroneckerSum":
        """The derivative when `values` move along `tangents`, by the product rule."""
        rest = iter(tangents)
        return KroneckerSum(
            tuple(
                (*product[:k], factor.with_values(tangent), *product[k + 1 :])
                for product in self.products
                for k, factor in enumerate(product)
                if not isinstance(factor, int) and (tangent := next(rest)) is not None
            )
        )

    def require_dense(self, copies: int) -> None:
        shape, remedy = (*self.batch_shape, self.size, self.size), "leave the method and solver out"
        require_memory("the dense Liouvillian", shape, copies, self.device, remedy)

    def _require_entries(self) -> None:
        remedy = 'keep the operators sparse, or use steadystate with solver="gmres" or mesolve'
        shape = *self.batch_shape, self.entries
        require_memory("the entries of the Liouvillian", shape, 2, self.device, remedy)

    def assembled(self) -> Matrix:
        self._require_entries()

        def matrix(factor: Matrix | int) -> Matrix:
            if isinstance(factor, int):
                return identity(factor, torch.complex128, self.device)
            return factor

        return add(*(reduce(kron, map(matrix, product)) for product in self.products))

    def to_scipy(self) -> Any:
        """The values of a sum without batch axes, as a CSR array on the host."""
        from scipy.sparse import csr_array

        self._require_entries()
        shape = (self.size, self.size)
        return reduce(
            lambda a, b: a + b,
            (csr_array(_coordinates(product), shape=shape) for product in self.products),
        )

    def _mapped(self, change: Any) -> "KroneckerSum":
        return KroneckerSum(
            tuple(tuple(f if isinstance(f, int) else change(f) for f in p) for p in self.products)
        )


def _size(factor: Matrix | int) -> int:
    return factor if isinstance(factor, int) else factor.shape[0]


def _entries(factor: Matrix | int) -> int:
    if isinstance(factor, int):
        return factor
    return factor.pattern.nnz if isinstance(factor, Sparse) else prod(factor.shape)


def _largest_row_sum(matrix: Matrix) -> Tensor:
    sizes = matrix.with_values(plain(matrix.values).abs())
    return sizes.apply(sizes.values.new_ones((matrix.shape[1], 1))).amax((-2, -1))


def _apply(product: Product, x: Tensor) -> Tensor:
    """Each factor acts on the first index, which then moves to the end."""
    for factor in product:
        x = x.reshape(*x.shape[:-1], _size(factor), -1)
        x = x if isinstance(factor, int) else factor.apply(x)
        x = x.mT.reshape(*x.shape[:-2], -1)
    return x


def _coordinates(product: Product) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    index = np.int32 if prod(map(_size, product)) < 2**31 else np.int64
    values, places = np.ones(1, complex), np.zeros((2, 1), index)
    for factor in product:
        if isinstance(factor, int):
            own, at = np.ones(factor), np.tile(np.arange(factor, dtype=index), (2, 1))
        else:
            sparse = factor.to_sparse()
            own = host_array(sparse.values)
            at = np.array([sparse.pattern.rows, sparse.pattern.cols], index)
        values = np.outer(values, own).ravel()
        places = (places[:, :, None] * _size(factor) + at[:, None, :]).reshape(2, -1)
    return values, (places[0], places[1])
