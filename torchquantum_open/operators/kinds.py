"""What kind of quantum object a value is, as functions. Any other value is of no kind."""

from typing import Any

from torchquantum_open.core.forms import is_qobj
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.qobjevo import QobjEvo

__all__ = ["isbra", "isherm", "isket", "isoper", "isoperbra", "isoperket", "issuper"]


def isket(x: Any) -> bool:
    """Whether `x` is a `Qobj` or `QobjEvo` that is a ket."""
    return _is_quantum(x) and x.isket


def isbra(x: Any) -> bool:
    """Whether `x` is a `Qobj` or `QobjEvo` that is a bra."""
    return _is_quantum(x) and x.isbra


def isoper(x: Any) -> bool:
    """Whether `x` is a `Qobj` or `QobjEvo` that is an operator."""
    return _is_quantum(x) and x.isoper


def isoperket(x: Any) -> bool:
    """Whether `x` is a `Qobj` or `QobjEvo` that is a vectorised operator."""
    return _is_quantum(x) and x.isoperket


def isoperbra(x: Any) -> bool:
    """Whether `x` is a `Qobj` or `QobjEvo` that is the adjoint of a vectorised operator."""
    return _is_quantum(x) and x.isoperbra


def issuper(x: Any) -> bool:
    """Whether `x` is a `Qobj` or `QobjEvo` that is a superoperator."""
    return _is_quantum(x) and x.issuper


def isherm(x: Qobj) -> bool:
    """Whether the `Qobj` `x` equals its adjoint, up to round-off, in every member of its batch."""
    return as_qobj(x, "x").isherm


def _is_quantum(value: Any) -> bool:
    return isinstance(value, QobjEvo) or is_qobj(value)
