"""Superoperators, acting on density matrices stacked by columns."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchquantum_open.core.arguments import as_number
from torchquantum_open.core.dims import Dims, require_plain_form
from torchquantum_open.core.expansion import operator_list
from torchquantum_open.core.forms import is_qobj, parse
from torchquantum_open.core.matrix import kron
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.qobjevo import QobjEvo
from torchquantum_open.core.terms import bilinear, identity_like, linear

__all__ = ["lindblad_dissipator", "liouvillian", "spost", "spre", "sprepost"]


def spre(A: Any) -> Any:
    """The superoperator ρ ↦ Aρ. It is a `QobjEvo` unless `A` is a `Qobj`."""
    return _mapped(_left, _square(A, "A"))


def spost(A: Any) -> Any:
    """The superoperator ρ ↦ ρA. It is a `QobjEvo` unless `A` is a `Qobj`."""
    return _mapped(_right, _square(A, "A"))


def sprepost(A: Any, B: Any) -> Any:
    """The superoperator ρ ↦ AρB, which is Bᵀ ⊗ A. `A` and `B` need not be square."""
    A, B = _operator(A, "A"), _operator(B, "B")
    if isinstance(A, Qobj) and isinstance(B, Qobj):
        return _sandwich(A, B)
    return QobjEvo._of(bilinear(_sandwich, parse(A, "A"), parse(B, "B")))


def lindblad_dissipator(a: Any, b: Any = None, data_only: bool = False, chi: Any = None) -> Any:
    """The superoperator ρ ↦ exp(iχ) aρb† − ½(a†bρ + ρa†b), with b = a and χ = 0 by default.

    `data_only` returns the tensor of a constant result.
    """
    a = _square(a, "a")
    b = a if b is None else _square(b, "b")
    if _dims(a) != _dims(b):
        raise ValueError(f"a and b must have the same dims, got {_dims(a)} and {_dims(b)}")
    jump = sprepost(a, b.dag())
    if chi is not None:
        jump = jump * torch.exp(1j * as_number(chi, "chi", device=jump.device))
    return _result(jump + _mapped(_decay, _operator_product(a.dag(), b)), data_only)


def liouvillian(
    H: Any = None, c_ops: Any = None, data_only: bool = False, chi: Sequence[Any] | None = None
) -> Any:
    """The superoperator ρ ↦ −i(Hρ − ρH†) + Σₖ (cₖρcₖ† − ½{cₖ†cₖ, ρ}).

    A superoperator given as `H` or among `c_ops` is added as it is. `chi` holds one counting
    phase for each of `c_ops`, and `data_only` returns the tensor of a constant result.
    """
    c_ops = operator_list(c_ops, "c_ops")
    if H is None and not c_ops:
        raise ValueError("liouvillian needs H or c_ops, but got neither")
    if chi is not None and len(chi) != len(c_ops):
        raise ValueError(f"chi must have one phase for each of {len(c_ops)} c_ops, got {len(chi)}")
    total = None
    if H is not None:
        H = _quantum_object(H, "H")
        total = H if H.issuper else _hamiltonian_part(_square(H, "H"))
    for index, c in enumerate(c_ops):
        name = f"c_ops[{index}]"
        part = _dissipation(c, name, None if chi is None else chi[index])
        if total is not None:
            _check_fit(part, total, name)
        total = part if total is None else total + part
    return _result(total, data_only)


def _dissipation(spec: Any, name: str, chi: Any) -> Qobj | QobjEvo:
    c = _quantum_object(spec, name)
    if not c.issuper:
        return lindblad_dissipator(_square(c, name), chi=chi)
    if chi is not None and chi != 0:
        raise ValueError(f"{name} is a superoperator, so its entry in chi must be 0, got {chi}")
    return c


def _check_fit(part: Qobj | QobjEvo, total: Qobj | QobjEvo, name: str) -> None:
    if _dims(part) != _dims(total):
        expected, found = (Dims(*_dims(term).cols[:2]) for term in (total, part))
        raise ValueError(
            f"{name} must act on operators of dims {expected}, like the terms before it, "
            f"but acts on {found}; extend it to the whole space with tensor()"
        )
    if part.device != total.device:
        raise ValueError(
            f"{name} must be on {total.device}, like the terms before it, but is on "
            f"{part.device}; move it with .to()"
        )


def _quantum_object(spec: Any, name: str) -> Qobj | QobjEvo:
    if not isinstance(spec, Qobj | QobjEvo):
        spec = Qobj(spec) if is_qobj(spec) else QobjEvo._of(parse(spec, name), name)
    require_plain_form(_dims(spec), name)
    return spec


def _dims(operator: Qobj | QobjEvo) -> Dims:
    """Unlike `.dims`, these tell a restricted space from the product of its modes."""
    return (operator if isinstance(operator, Qobj) else operator._example())._dims


def _operator(spec: Any, name: str) -> Qobj | QobjEvo:
    operator = _quantum_object(spec, name)
    if operator.issuper or operator.isoperket or operator.isoperbra:
        raise TypeError(f"{name} must be an operator, but its type is {operator.type!r}")
    return operator


def _square(spec: Any, name: str) -> Qobj | QobjEvo:
    operator = _operator(spec, name)
    dims = _dims(operator)
    if dims.rows != dims.cols:
        raise TypeError(
            f"{name} must be a square operator, but has dims {dims}; "
            "sprepost takes rectangular ones"
        )
    return operator


def _mapped(operation: Callable[[Qobj], Qobj], operator: Qobj | QobjEvo) -> Any:
    if isinstance(operator, Qobj):
        return operation(operator)
    return QobjEvo._of(linear(operation, operator._list()))


def _result(superoperator: Any, data_only: bool) -> Any:
    if not data_only:
        return superoperator
    if isinstance(superoperator, QobjEvo):
        raise ValueError("data_only=True needs Qobj operands; evaluate the result at a time first")
    return superoperator.data


def _sandwich(A: Qobj, B: Qobj) -> Qobj:
    dims = [[A._dims.rows, B._dims.cols], [A._dims.cols, B._dims.rows]]
    return Qobj._wrap(kron(B._matrix.transpose(), A._matrix), dims)


def _left(A: Qobj) -> Qobj:
    return _sandwich(A, identity_like(A))


def _right(A: Qobj) -> Qobj:
    return _sandwich(identity_like(A), A)


def _hamiltonian_part(H: Qobj | QobjEvo) -> Any:
    generator = -1j * H
    return _mapped(_left, generator) + _mapped(_right, generator.dag())


def _operator_product(a: Qobj | QobjEvo, b: Qobj | QobjEvo) -> Qobj | QobjEvo:
    product = a * b
    # On a space of one level, a product is a number.
    return Qobj(product[..., None, None]) if isinstance(product, torch.Tensor) else product


def _decay(rate: Qobj) -> Qobj:
    half = -0.5 * rate
    return _left(half) + _right(half)
