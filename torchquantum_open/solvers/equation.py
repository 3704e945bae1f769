"""A linear equation of motion as a solver states it, and its translation for the engines."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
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
    """f(t) · left · Y · right, where None is 1 and f is the coefficient or its conjugate."""

    left: Matrix | None
    right: Matrix | None
    coefficient: Coefficient | None
    conjugated: bool = False


# An operator as Σ f(t) A. A coefficient of None is 1.
Weighted = list[tuple[Matrix, Coefficient | None]]


def sum_by_coefficient(parts: Iterable[tuple[Matrix, Coefficient | None]]) -> Weighted:
    """The same sum, with one matrix for each coefficient."""
    groups: dict[Coefficient | None, list[Matrix]] = {}
    for matrix, coefficient in parts:
        groups.setdefault(coefficient, []).append(matrix)
    return [(add(*matrices), coefficient) for coefficient, matrices in groups.items()]


@dataclass(frozen=True)
class Equation:
    """dY/dt = the sum of `parts`, from `start`.

    Attributes:
        stacked: Y is the operator `start` with its columns stacked, and parts are superoperators.
        hermitian_if: if not None, a Hermitian state stays so, provided that the sum of these
            superoperators keeps it so.
    """

    parts: Sequence[Part]
    start: Qobj
    stacked: bool = False
    hermitian_if: Sequence[Operator] | None = None

    @cached_property
    def dtype(self) -> torch.dtype:
        """The widest among the start and the operators."""
        factors = (f for part in self.parts for f in (part.left, part.right) if f is not None)
        return reduce(torch.promote_types, {self.start.dtype, *(f.dtype for f in factors)})

    def state(self) -> torch.Tensor:
        """Y at the start."""
        state = self.start._matrix.to_dense().values.to(self.dtype)
        return state.mT.reshape(*state.shape[:-2], -1, 1) if self.stacked else state

    def system(self, call: Call) -> LinearSystem:
        """The terms, with their coefficients as a table."""
        strengths: dict[Coefficient, float] = defaultdict(float)
        for left, right, coefficient, _ in self.parts:
            if coefficient is not None:
                strengths[coefficient] += _norm(left) * _norm(right)
        columns = {coefficient: k for k, coefficient in enumerate(strengths)}
        conjugate_columns, table = columns, None
        if strengths:
            table = _table(strengths, call, self.start.device)
            if table.polynomials.is_complex():
                table, conjugate_columns = self._with_conjugates(table, columns)
        terms = tuple(
            Term(
                left and self.cast(left),
                right and self.cast(right),
                None if f is None else (conjugate_columns if conjugated else columns)[f],
            )
            for left, right, f, conjugated in self.parts
        )
        hermitian = self.hermitian_if is not None and keeps_hermitian(
            self.hermitian_if, table, columns, call
        )
        size = self.start.shape[0]
        block = math.isqrt(size) if self.start.isoperket else size
        return LinearSystem(terms, table, block if hermitian else None)

    def _with_conjugates(
        self, table: Table, columns: dict[Coefficient, int]
    ) -> tuple[Table, dict[Coefficient, int]]:
        needed = dict.fromkeys(
            f for _, _, f, conjugated in self.parts if conjugated and f is not None
        )
        extra = [table.polynomials[..., columns[f], None, :].conj() for f in needed]
        wider = replace(table, polynomials=torch.cat([table.polynomials, *extra], dim=-2))
        return wider, {f: len(columns) + k for k, f in enumerate(needed)}

    def cast(self, matrix: Matrix) -> Matrix:
        """`matrix` in the precision of the solve."""
        if matrix.dtype == self.dtype:
            return matrix
        return matrix.with_values(matrix.values.to(self.dtype))


def _table(strengths: dict[Coefficient, float], call: Call, device: torch.device) -> Table:
    options, (start, stop) = call.options, call.span[[0, -1]].tolist()
    table = tabulate(
        list(strengths),
        list(strengths.values()),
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
