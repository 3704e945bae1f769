"""Operators times coefficients, and their algebra: what a time-dependent object is made of."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor, nn

from torchquantum_open.core.arguments import as_number
from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.module import Module
from torchquantum_open.core.qobj import Qobj

Args = dict[str, Any] | None


class Deferred(Module):
    """An operator that is computed each time it is needed."""

    varies: bool  # with time

    def at(self, t: Any) -> Qobj:
        """The present value. `t` may be None unless it varies."""
        raise NotImplementedError

    def bind(self, args: Args, params: Any) -> "Deferred":
        """The same operator with these arguments for its functions."""
        raise NotImplementedError


class Derived(Deferred):
    """`operation(first)` or `operation(first, second)`, of operands that may yet change."""

    def __init__(self, operation: Callable[..., Qobj], first: Any, second: Any = None) -> None:
        super().__init__()
        self.operation, self.first, self.second = operation, first, second
        self.varies = varies(first) or varies(second)

    def at(self, t: Any) -> Qobj:
        operands = (self.first,) if self.second is None else (self.first, self.second)
        return self.operation(*(value_at(operand, t) for operand in operands))

    def bind(self, args: Args, params: Any) -> Self:
        first, second = (_bound(operand, args, params) for operand in (self.first, self.second))
        return type(self)(self.operation, first, second)


class Term(NamedTuple):
    """coefficient(t) · operator. A missing coefficient is 1."""

    operator: Qobj | Deferred
    coefficient: Coefficient | None = None

    def bind(self, args: Args, params: Any, tlist: np.ndarray | Tensor | None = None) -> "Term":
        coefficient = self.coefficient
        if coefficient is not None:
            coefficient = coefficient._bind(args=args, params=params, tlist=tlist)
        return Term(_bound(self.operator, args, params), coefficient)


class TermSum(Module):
    """A module that holds terms. The names here are those of the saved state: keep them."""

    def __init__(self, terms: Iterable[Term]) -> None:
        super().__init__()
        self.terms = nn.ModuleList(map(_HeldTerm, terms))

    def _list(self) -> list[Term]:
        held: Iterable[Any] = self.terms
        return [Term(term.operator, term.coefficient) for term in held]


class _HeldTerm(Module):
    def __init__(self, term: Term) -> None:
        super().__init__()
        self.operator, self.coefficient = term


def varies(operand: Any) -> bool:
    return isinstance(operand, Deferred) and operand.varies


def value_at(operand: Any, t: Any) -> Any:
    """The present value of an operator, a constant coefficient or a number."""
    if isinstance(operand, Deferred):
        return operand.at(t)
    return operand._constant() if isinstance(operand, Coefficient) else operand


def weighted(operator: Qobj, value: Tensor, name: str) -> Qobj:
    """`value · operator`, where `value` comes from a coefficient of `name`."""
    return operator * as_number(value, f"a coefficient of {name}", device=operator.device)


def derive(operation: Callable[..., Qobj], *operands: Any) -> Qobj | Deferred:
    """`operation(*operands)`: computed now, unless an operand could change afterwards."""
    if all(map(_is_settled, operands)):
        return operation(*operands)
    return Derived(operation, *operands)


def linear(operation: Callable[..., Qobj], terms: Iterable[Term], *extra: Any) -> list[Term]:
    """The terms of `operation(sum, *extra)`, for an operation that is linear in the sum."""
    return [Term(derive(operation, operator, *extra), factor) for operator, factor in terms]


def antilinear(operation: Callable[[Qobj], Qobj], terms: Iterable[Term]) -> list[Term]:
    """The terms of `operation(sum)`, for an operation that conjugates numbers."""
    return [
        Term(operator, None if factor is None else factor.conj())
        for operator, factor in linear(operation, terms)
    ]


def bilinear(
    operation: Callable[[Qobj, Qobj], Qobj], left: list[Term], right: list[Term]
) -> list[Term]:
    """The terms of `operation(left sum, right sum)`, with every cross term."""
    return [Term(derive(operation, a, b), _product(f, g)) for a, f in left for b, g in right]


def scaled(terms: Iterable[Term], factor: Coefficient) -> list[Term]:
    return [Term(operator, _product(own, factor)) for operator, own in terms]


def merged(terms: Iterable[Term]) -> list[Term]:
    """The same sum, with settled operators that share a coefficient added up."""
    result: list[Term] = []
    places: dict[Coefficient | None, int] = {}
    for term in terms:
        place = len(result)
        if _is_settled(term.operator):
            place = places.setdefault(term.coefficient, place)
        if place == len(result):
            result.append(term)
        else:
            total = value_at(result[place].operator, None) + term.operator
            result[place] = Term(total, term.coefficient)
    return result


def check_compatible(operators: list[Qobj], name: str) -> None:
    """Raise unless the operators can be added."""
    for other in operators[1:]:
        first = operators[0]
        if other._dims != first._dims:
            raise ValueError(
                f"the terms of {name} must have the same dims, but got {first.dims} and "
                f"{other.dims}; extend each to the whole space with tensor()"
            )
        if other.device != first.device:
            raise ValueError(
                f"the terms of {name} must be on one device, but got {first.device} and "
                f"{other.device}; move them with .to()"
            )


def identity_like(operator: Qobj) -> Qobj:
    return operator._like(operator._identity())


def _is_settled(operand: Any) -> bool:
    if isinstance(operand, Qobj):
        return operand._source is None
    return not isinstance(operand, Deferred | Coefficient)


def _bound(operand: Any, args: Args, params: Any) -> Any:
    return operand.bind(args, params) if varies(operand) else operand


def _product(a: Coefficient | None, b: Coefficient | None) -> Coefficient | None:
    if a is None or b is None:
        return b if a is None else a
    return a * b
