"""A linear equation of motion as a solver states it, and its translation for the engines."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch

from torchquantum_open.core.coefficients import Coefficient, tabulate
from torchquantum_open.core.matrix import Matrix, Sparse, add
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.table import Table
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.system import LinearSystem, Term
from torchquantum_open.solvers.hermiticity import keeps_hermitian
from torchquantum_open.solvers.intake import Call, Operator


class Part(NamedTuple):
    """coefficient(t) · left · Y · right, where None stands for 1."""

    left: Matrix | None
    right: Matrix | None
    coefficient: Coefficient | None


@dataclass(frozen=True)
class Equation:
    """dY/dt = the sum of `parts`, from `start`.

    Attributes:
        stacked: Y is the operator `start` with its columns stacked, and parts are superoperators.
        hermitian_if: if not None, a Hermitian Y stays so provided that these Hamiltonians are
            Hermitian, and that these superoperators keep it so.
    """

    parts: Sequence[Part]
    start: Qobj
    stacked: bool = False
    hermitian_if: Sequence[Operator] | None = None
    dtype: torch.dtype = field(init=False)

    def __post_init__(self) -> None:
        factors = (f for part in self.parts for f in (part.left, part.right) if f is not None)
        dtypes = {self.start.dtype, *(factor.dtype for factor in factors)}
        object.__setattr__(self, "dtype", reduce(torch.promote_types, dtypes))

    def system(self, call: Call) -> LinearSystem:
        """The terms, with one-sided ones summed, and their coefficients as a table."""
        coefficients = list(
            dict.fromkeys(p.coefficient for p in self.parts if p.coefficient is not None)
        )
        columns: dict[Coefficient | None, int] = {c: k for k, c in enumerate(coefficients)}
        terms, one_sided = [], {}
        for left, right, coefficient in self.parts:
            term = Term(self._cast(left), self._cast(right), columns.get(coefficient))
            if left is None or right is None:
                one_sided.setdefault((term.coefficient, left is None), []).append(
                    term.left or term.right
                )
            else:
                terms.append(term)
        for (column, on_right), factors in one_sided.items():
            summed = add(*factors)
            terms.append(Term(None, summed, column) if on_right else Term(summed, None, column))

        table = _table(coefficients, terms, call, self.start.device) if coefficients else None
        hermitian = self.hermitian_if is not None and keeps_hermitian(
            self.hermitian_if, table, columns, call.options.coefficient_tolerance
        )
        size = self.start.shape[0]
        block = round(size**0.5) if self.start.isoperket else size
        return LinearSystem(tuple(terms), table, block if hermitian else None)

    def _cast(self, matrix: Matrix | None) -> Matrix | None:
        if matrix is None or matrix.dtype == self.dtype:
            return matrix
        return matrix.with_values(matrix.values.to(self.dtype))


def _table(
    coefficients: list[Coefficient], terms: list[Term], call: Call, device: torch.device
) -> Table:
    strengths = [0.0] * len(coefficients)
    for term in terms:
        if term.coefficient is not None:
            strengths[term.coefficient] += _norm(term.left) * _norm(term.right)
    options, (start, stop) = call.options, call.span[[0, -1]].tolist()
    table = tabulate(
        coefficients,
        strengths,
        start,
        stop,
        options.coefficient_tolerance,
        options.settings.max_step,
        device,
    )
    call.add_batch(tuple(table.polynomials.shape[:-3]), "the coefficients")
    return table


def _norm(matrix: Matrix | None) -> float:
    """The largest row sum of any member."""
    if matrix is None:
        return 1.0
    sizes = np.abs(host_array(matrix.values))
    if isinstance(matrix, Sparse):
        largest = sizes.max(axis=tuple(range(sizes.ndim - 1)))
        return float(np.bincount(matrix.pattern.rows, largest).max(initial=0))
    return float(sizes.sum(axis=-1).max())
