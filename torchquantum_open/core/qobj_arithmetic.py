"""Sums, products and equality of quantum objects, as Python's operators."""

from numbers import Number
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchquantum_open.core import subsystems
from torchquantum_open.core.arguments import as_number
from torchquantum_open.core.dims import SCALAR, Dims
from torchquantum_open.core.matrix import Matrix, add, identity, matmul
from torchquantum_open.core.matrix.entries import entrywise_dot, is_close
from torchquantum_open.core.qobj_base import QobjBase


class QobjArithmetic(QobjBase):
    """The arithmetic of `Qobj`."""

    __slots__ = ()

    # Makes NumPy hand `array * qobj` over to us.
    __array_ufunc__ = None

    def __add__(self, other: Any) -> Self:
        if isinstance(other, QobjArithmetic):
            if self._dims != other._dims:
                raise ValueError(
                    f"cannot add objects with dims {self._dims} and {other._dims}; "
                    "bring both into one space with tensor(), or set .dims"
                )
            return self._like(add(self._matrix, other._matrix))
        number = self._number(other)
        if number is None:
            return NotImplemented
        if not isinstance(number, Tensor) and number == 0:  # where sum() starts
            return self._like(self._matrix)
        self._require_square("adding a number")
        return self._like(add(self._matrix, self._identity().scale(number)))

    __radd__ = __add__

    def __neg__(self) -> Self:
        matrix = self._matrix
        return self._like(matrix.with_values(-matrix.values))

    def __pos__(self) -> Self:
        return self._like(self._matrix)

    def __sub__(self, other: Any) -> Self:
        other = other if isinstance(other, QobjArithmetic) else self._number(other)
        return NotImplemented if other is None else self + -other

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Any:
        return self @ other if isinstance(other, QobjArithmetic) else self.__rmul__(other)

    def __rmul__(self, other: Any) -> Self:
        number = self._number(other)
        return NotImplemented if number is None else self._like(self._matrix.scale(number))

    def __truediv__(self, other: Any) -> Self:
        number = self._number(other)
        return NotImplemented if number is None else self._like(self._matrix.scale(1 / number))

    def __matmul__(self, other: Any) -> Any:
        """The matrix product. A bra times a ket is a tensor of the batch shape."""
        if not isinstance(other, QobjArithmetic):
            return NotImplemented
        if self._dims.cols != other._dims.rows:
            raise ValueError(
                f"cannot multiply a {self.type} with dims {self._dims} by a {other.type} with dims "
                f"{other._dims}: the columns of the first must match the rows of the second"
            )
        dims = Dims(self._dims.rows, other._dims.cols)
        if dims == (SCALAR, SCALAR):
            return entrywise_dot(self._matrix.transpose(), other._matrix)
        return self._wrap(matmul(self._matrix, other._matrix), dims)

    def __and__(self, other: Any) -> Self:
        """The tensor product."""
        if not isinstance(other, QobjArithmetic):
            return NotImplemented
        factors = [(self._matrix, self._dims), (other._matrix, other._dims)]
        return self._wrap(*subsystems.tensor(factors))

    def __eq__(self, other: object) -> bool:
        """Whether dims and batch shapes are equal, and entries too up to relative round-off."""
        if not isinstance(other, QobjArithmetic):
            return NotImplemented
        alike = self._dims == other._dims and self.batch_shape == other.batch_shape
        return alike and is_close(self._matrix, other._matrix)

    def _like(self, matrix: Matrix) -> Self:
        return self._wrap(matrix, self._dims)

    def _identity(self) -> Matrix:
        return identity(self.shape[0], self.dtype, self.device)

    def _number(self, value: Any) -> complex | Tensor | None:
        """`value` as a factor, or None if it is no number or array of numbers."""
        if isinstance(value, float | complex):
            return value
        if isinstance(value, Number | np.bool_):
            return complex(value)  # type: ignore[arg-type]
        if isinstance(value, Tensor) or (
            isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
        ):
            return as_number(value, "the number", device=self.device)
        return None

    def _require_square(self, operation: str) -> None:
        if self._dims.rows != self._dims.cols:
            raise TypeError(
                f"{operation} needs an operator or superoperator with equal row and column dims, "
                f"got a {self.type} with dims {self._dims}"
            )
