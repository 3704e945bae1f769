"""Reading the many ways to write an operator: objects, lists, pairs, functions and models."""

import inspect
from typing import Any

from torch import nn

from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.operator_functions import OperatorFunction
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.sample_orders import read_coefficient
from torchquantum_open.core.terms import Args, Term, TermSum, scaled
from torchquantum_open.core.with_qutip import is_qutip_object


def parse(spec: Any, name: str, args: Args = None, params: Any = None) -> list[Term]:
    """The terms of `spec`, still unbound. Models are called.

    `args` and `params` serve only to find out what the function in `[op, f]` returns.
    """
    if is_pair(spec, args, params):
        return _pair_terms(spec, name)
    if not isinstance(spec, list | tuple):
        return _item_terms(spec, name, args, params)
    if not spec:
        raise ValueError(f"{name} must have at least one term, but got an empty list")
    terms = []
    for index, item in enumerate(spec):
        place = f"{name}[{index}]"
        terms += (
            _pair_terms(item, place) if _looks_paired(item) else parse(item, place, args, params)
        )
    return terms


def is_pair(spec: Any, args: Args = None, params: Any = None) -> bool:
    """Whether a whole argument is one `[operator, coefficient]` rather than two operators."""
    return _looks_paired(spec) and not _returns_operator(spec[1], args, params)


def is_model(spec: Any) -> bool:
    """Whether `spec` is a module whose `forward` needs no argument."""
    if not isinstance(spec, nn.Module) or isinstance(spec, TermSum | Coefficient):
        return False
    return all(
        parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
        for parameter in inspect.signature(spec.forward).parameters.values()
    )


def is_qobj(spec: Any) -> bool:
    """Whether `spec` is a `Qobj`, ours or QuTiP's."""
    return isinstance(spec, Qobj) or is_qutip_object(spec)


def _is_qutip_evo(spec: Any) -> bool:
    return type(spec).__name__ == "QobjEvo" and type(spec).__module__.startswith("qutip.")


def _item_terms(spec: Any, name: str, args: Args, params: Any) -> list[Term]:
    if is_qobj(spec):
        return [Term(as_qobj(spec, name))]
    if isinstance(spec, TermSum):
        return spec._list()
    if is_model(spec):
        return parse(spec(), f"{name}.forward()", args, params)
    if _is_qutip_evo(spec):
        raise TypeError(f"{name} is QuTiP's QobjEvo; give the list that it was made from instead")
    if callable(spec) and not isinstance(spec, Coefficient):
        return [Term(OperatorFunction.of(spec, name))]
    raise TypeError(
        f"{name} must be a Qobj, a QobjEvo, a pair [Qobj, coefficient], a function t -> Qobj or a "
        f"list of these, but got {type(spec).__name__}; wrap a matrix in Qobj(), and put a "
        "coefficient after its operator"
    )


def _pair_terms(pair: Any, name: str) -> list[Term]:
    factor = read_coefficient(pair[1], f"the coefficient of {name}")
    return scaled(_item_terms(pair[0], name, None, None), factor)


def _looks_paired(spec: Any) -> bool:
    if not isinstance(spec, list | tuple) or len(spec) != 2:
        return False
    return (is_qobj(spec[0]) or isinstance(spec[0], TermSum)) and not _holds_operator(spec[1])


def _holds_operator(spec: Any) -> bool:
    if isinstance(spec, list | tuple):
        return any(callable(item) or _holds_operator(item) for item in spec)
    if isinstance(spec, TermSum) or _is_qutip_evo(spec):
        return True
    return is_qobj(spec) or is_model(spec)


def _returns_operator(spec: Any, args: Args, params: Any) -> bool:
    if not callable(spec) or isinstance(spec, Coefficient):
        return False
    try:
        OperatorFunction.of(spec, "the function").bind(args, params).at(0.0)
    except Exception:  # Then it is read as a coefficient, and its faults surface as one.
        return False
    return True
