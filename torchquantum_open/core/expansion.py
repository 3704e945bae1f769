"""From whatever a solver is given to fixed operators times coefficients."""

import math
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchquantum_open.core.arguments import is_object_array
from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.forms import is_model, is_pair, is_qobj, parse
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.sample_orders import warn_of_samples
from torchquantum_open.core.separation import separate
from torchquantum_open.core.terms import Args, Deferred, check_compatible, value_at, weighted
from torchquantum_open.core.tracking import host_array


def expand(
    spec: Any,
    name: str,
    *,
    args: Args = None,
    params: Any = None,
    tlist: np.ndarray | Tensor,
    tolerance: float,
    resolution: float = math.inf,
) -> list[tuple[Qobj, Coefficient | None]]:
    """`spec` as Σₖ cₖ(t) Aₖ on the interval of `tlist`, at the present values of its parameters.

    Constant coefficients are multiplied in, and come back as None. `tolerance` bounds the time
    integral of the error made in separating a function t -> Qobj.
    """
    if isinstance(spec, Qobj):
        return [(spec, None)]
    start, stop = (host_array(tlist) if isinstance(tlist, Tensor) else tlist)[[0, -1]].tolist()
    result: list[tuple[Qobj, Coefficient | None]] = []
    for term in parse(spec, name, args, params):
        operator, coefficient = term.bind(args, params, tlist)
        if coefficient is not None:
            warn_of_samples(coefficient, len(tlist))
        if isinstance(operator, Deferred) and operator.varies:
            result += separate(operator, coefficient, name, start, stop, tolerance, resolution)
        elif coefficient is None or (constant := coefficient._constant()) is None:
            result.append((value_at(operator, None), coefficient))
        else:
            result.append((weighted(value_at(operator, None), constant, name), None))
    check_compatible([operator for operator, _ in result], name)
    return result


def operator_list(spec: Any, name: str, *, args: Args = None, params: Any = None) -> list[Any]:
    """The separate operators in an argument such as `c_ops`, each in a form that `expand` takes.

    `args` and `params` let `[op, f]` be told from `[op, function t -> Qobj]` when `f` needs them.
    """
    if isinstance(spec, nn.ModuleList) or is_object_array(spec):
        return list(spec)
    if is_model(spec):
        return operator_list(spec(), f"{name}.forward()", args=args, params=params)
    if spec is None:
        return []
    if isinstance(spec, list | tuple):
        return [spec] if is_pair(spec, args, params) else list(spec)
    if is_qobj(spec) or callable(spec):
        return [spec]
    raise TypeError(
        f"{name} must be an operator or a list of operators, but got {type(spec).__name__}"
    )
