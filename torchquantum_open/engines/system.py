"""The problem that a solver hands to an engine: dY/dt = Σₖ cₖ(t) Aₖ Y Bₖ."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchquantum_open.core.coefficients.pieces import Pieces
from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.matrix.checks import broadcast_batches
from torchquantum_open.core.table import Table
from torchquantum_open.core.tracking import plain


@dataclass(frozen=True)
class Term:
    """c(t) · left · Y · right. A missing factor is the identity, and a missing coefficient is 1.

    `coefficient` is a column of the system's table. Several terms may share one.
    """

    left: Matrix | None
    right: Matrix | None = None
    coefficient: int | None = None

    def apply(self, y: Tensor) -> Tensor:
        """left · Y · right, without the coefficient, in differentiable tensor operations."""
        if self.left is not None:
            y = self.left.apply(y)
        if self.right is not None:
            y = self.right.transpose().apply(y.mT).mT
        return y


def factors_of(terms: Iterable[Term]) -> list[Matrix]:
    """Every factor that is present: term by term, left before right."""
    return [factor for term in terms for factor in (term.left, term.right) if factor is not None]


def refilled(terms: Iterable[Term], values: Iterator[Tensor]) -> tuple[Term, ...]:
    """The terms with the next of `values` in their factors, in the order of `factors_of`."""

    def refill(factor: Matrix | None) -> Matrix | None:
        return None if factor is None else factor.with_values(next(values))

    return tuple(Term(refill(t.left), refill(t.right), t.coefficient) for t in terms)


def by_coefficient(terms: Iterable[Term]) -> dict[int | None, tuple[Term, ...]]:
    """For each coefficient, the terms that it multiplies, without it."""
    groups: dict[int | None, tuple[Term, ...]] = {}
    for term in terms:
        bare = Term(term.left, term.right)
        groups[term.coefficient] = (*groups.get(term.coefficient, ()), bare)
    return groups


@dataclass(frozen=True)
class LinearSystem:
    """A sum of terms, all of the state's dtype and on its device.

    Attributes:
        terms: at least one, each with at least one factor.
        table: covers exactly the interval of the solve; None if no term has a coefficient.
        hermitian_block: n if the flattened state is a run of n×n matrices that the system, at its
            present values, keeps Hermitian. An engine may use it to halve its work, but must still
            give the derivative in every direction, and accept a start that is not Hermitian.
    """

    terms: tuple[Term, ...]
    table: Table | None = None
    hermitian_block: int | None = None

    def tensors(self) -> list[Tensor]:
        """What a derivative can flow to: each factor's values, then the table if any."""
        table = [] if self.table is None else [self.table.polynomials]
        return [*(factor.values for factor in factors_of(self.terms)), *table]

    def with_tensors(self, tensors: Iterable[Tensor]) -> "LinearSystem":
        rest = iter(tensors)
        terms = refilled(self.terms, rest)
        table = self.table and replace(self.table, polynomials=next(rest))
        return LinearSystem(terms, table, self.hermitian_block)

    def plain(self) -> "LinearSystem":
        return self.with_tensors(map(plain, self.tensors()))

    def adjoint(self) -> "LinearSystem":
        """The system of G(t)†."""
        terms = tuple(
            Term(term.left and term.left.dag(), term.right and term.right.dag(), term.coefficient)
            for term in self.terms
        )
        table = self.table and replace(self.table, polynomials=self.table.polynomials.conj())
        return LinearSystem(terms, table)

    def between(self, start: float, stop: float) -> "LinearSystem":
        """The same system on a part of its interval. For one instant, it stays whole."""
        table = self.table
        if table is None or start == stop or (start, stop) == (table.edges[0], table.edges[-1]):
            return self
        part = Pieces.of_columns(table).between(start, stop, hold=True)
        polynomials = part.polynomials.movedim(-3, -2).contiguous()
        return replace(self, table=Table(part.edges, polynomials, part.sharp))


@dataclass(frozen=True)
class Problem:
    """A system, where it starts, and what to report. Batch axes of all tensors broadcast.

    Attributes:
        state: Y at `times[0]`, complex, shape (*batch, n, m).
        times: float64, strictly increasing, at least two.
        functionals: shape (*batch, E, n·m). Row e, times Y flattened by rows, is reported at every
            time. E may be 0. No derivative flows through its values.
        keep: bool, like `times`: where Y itself is reported. True at the last time.
    """

    system: LinearSystem
    state: Tensor
    times: np.ndarray
    functionals: Sparse
    keep: np.ndarray

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = {self.state.shape[:-2], self.functionals.batch_shape}
        shapes.update(factor.batch_shape for factor in self.factors())
        if self.system.table is not None:
            shapes.add(self.system.table.polynomials.shape[:-3])
        return broadcast_batches(*shapes)

    def factors(self) -> list[Matrix]:
        return factors_of(self.system.terms)

    def tensors(self) -> list[Tensor]:
        """What a derivative can flow to: the state, each factor's values, then the table if any."""
        return [self.state, *self.system.tensors()]

    def plain(self) -> "Problem":
        """The same problem without history, tangents or `torch.func` wrappers."""
        functionals = self.functionals.with_values(plain(self.functionals.values))
        return replace(self, functionals=functionals).with_tensors(list(map(plain, self.tensors())))

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Problem":
        """The same problem with other values, given in the order of `tensors()`."""
        return replace(self, state=tensors[0], system=self.system.with_tensors(tensors[1:]))
