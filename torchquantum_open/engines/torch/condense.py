"""Rewrites a problem so that its generator takes the fewest tensor operations to evaluate."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchquantum_open.core.matrix import Matrix, Sparse, add, identity, kron
from torchquantum_open.engines.system import Problem, Term

# The most entries that an assembled matrix may have. Derivatives carry a number for each entry
# through every stage of every step, so they turn to the factored form much sooner.
PLAIN_ENTRIES = 1 << 18
DIFFERENTIATED_ENTRIES = 1 << 12
# Up to this many unknowns, one product is cheapest however full the matrix and large the batch.
_TINY = 16
# Beyond this many entries per row, products of dense factors beat one sparse product.
_ROW_ENTRIES = 64


def condense(problem: Problem, most_entries: int) -> Problem:
    """The same problem, differentiably, with fewer terms and a state of the full batch shape.

    A small system becomes one matrix for each coefficient, acting on Y flattened to a column.
    A large one keeps the form A·Y·B.
    """
    state = problem.state.expand(*problem.batch_shape, -1, -1)
    terms, assembled = condense_terms(problem.system.terms, state, most_entries)
    if assembled:
        state = state.flatten(-2).unsqueeze(-1)
    return replace(problem, state=state, system=replace(problem.system, terms=terms))


def condense_terms(
    terms: Sequence[Term], state: Tensor, most_entries: int
) -> tuple[tuple[Term, ...], bool]:
    """Fewer terms with the same sum, and whether they act on Y flattened to a column."""
    terms = _merged(terms)
    if _worth_assembling(terms, state, most_entries):
        return _merged([_assembled(term, state) for term in terms]), True
    return terms, False


def _merged(terms: Sequence[Term]) -> tuple[Term, ...]:
    """Sum the one-sided terms that share a side and a coefficient."""
    lefts: dict[int | None, list[Matrix]] = defaultdict(list)
    rights: dict[int | None, list[Matrix]] = defaultdict(list)
    two_sided = []
    for term in terms:
        if term.right is None and term.left is not None:
            lefts[term.coefficient].append(term.left)
        elif term.left is None and term.right is not None:
            rights[term.coefficient].append(term.right)
        else:
            two_sided.append(term)
    return (
        *(Term(add(*factors), None, column) for column, factors in lefts.items()),
        *(Term(None, add(*factors), column) for column, factors in rights.items()),
        *two_sided,
    )


def _worth_assembling(terms: Sequence[Term], state: Tensor, most_entries: int) -> bool:
    if all(term.right is None for term in terms):
        return False
    n, m = state.shape[-2:]
    entries = [_entries(term.left, n) * _entries(term.right, m) for term in terms]
    members = max(_members(term.left) * _members(term.right) for term in terms)
    return n * m <= _TINY or sum(entries) <= min(most_entries / members, _ROW_ENTRIES * n * m)


def _entries(factor: Matrix | None, size: int) -> int:
    if factor is None:
        return size
    return factor.pattern.nnz if isinstance(factor, Sparse) else size * size


def _members(factor: Matrix | None) -> int:
    return 1 if factor is None else max(1, math.prod(factor.batch_shape))


def _assembled(term: Term, state: Tensor) -> Term:
    """A·Y·B as (A ⊗ Bᵀ) times Y flattened by rows."""
    left, right = (
        identity(size, state.dtype, state.device) if factor is None else factor.to_sparse()
        for factor, size in zip((term.left, term.right), state.shape[-2:], strict=True)
    )
    return Term(kron(left, right.transpose()), None, term.coefficient)
