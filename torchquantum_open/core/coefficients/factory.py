"""QuTiP's `coefficient`: any form of coefficient as an object of its own."""

from functools import partial
from typing import Any

from torchquantum_open.core.coefficients.base import Arguments, Coefficient, checked_args
from torchquantum_open.core.coefficients.function import Function, with_dict
from torchquantum_open.core.coefficients.piecewise import UntimedSamples
from torchquantum_open.core.sample_orders import Batch, read_coefficient, with_times
from torchquantum_open.core.terms import Term
from torchquantum_open.core.with_qutip import is_qutip_coefficient

__all__ = ["coefficient"]

_NAME = "the coefficient"


def coefficient(
    base: Any,
    *,
    tlist: Any = None,
    args: Arguments | None = None,
    args_ctypes: None = None,
    order: int = 3,
    compile_opt: None = None,
    function_style: str | None = None,
    boundary_conditions: str | None = None,
    params: Any = None,
) -> Coefficient:
    """The function of time c that `base` describes, as a module.

    `c(t)` and `c(t, name=value)` give its value. It has `+`, `-`, `*`, `conj` and
    `replace_arguments`, and `op * c` is a `QobjEvo`.

    Args:
        base: a number, tensor, function, module, string, coefficient or array of samples.
        tlist: the times of samples.
        args: values for the names that a function or string uses.
        args_ctypes, compile_opt: must be None, as nothing is compiled.
        order: joins samples by steps (0), straight lines (1) or a cubic spline (3).
        function_style: "dict" calls f(t, args) whatever its second parameter is named, and
            "pythonic" f(t, name=value). By default the signature decides.
        boundary_conditions: None or "not-a-knot", the spline's only kind.
        params: the `p` of a function written f(p, t).
    """
    for name, value in (("args_ctypes", args_ctypes), ("compile_opt", compile_opt)):
        if value is not None:
            raise ValueError(f"{name} is not supported, as strings are not compiled; leave it out")
    if boundary_conditions not in (None, "not-a-knot"):
        raise ValueError(
            f'boundary_conditions must be None or "not-a-knot", got {boundary_conditions!r}; '
            "for other ends, pass a SciPy spline as base"
        )
    read = _styled(base, function_style)
    if isinstance(read, Batch) and tlist is not None:
        if read.value.shape[-1] != len(tlist):
            raise ValueError(
                f"base must have one sample for each of the {len(tlist)} times in tlist, "
                f"got {read.value.shape[-1]}; leave tlist out for a batch of constants"
            )
    elif isinstance(read, UntimedSamples) and tlist is None:
        raise ValueError("base is an array of samples with no times; pass tlist=")
    (term,) = with_times([Term(None, read)], tlist, order)  # type: ignore[arg-type]
    assert term.coefficient is not None
    return term.coefficient._bind(checked_args(args), params)


def _styled(base: Any, style: str | None) -> Coefficient:
    if style not in (None, "auto", "dict", "pythonic"):
        raise ValueError(f'function_style must be "dict", "pythonic" or None, got {style!r}')
    read = read_coefficient(base, _NAME)
    if read is base or is_qutip_coefficient(base) or not isinstance(read, Function):
        return read
    if style == "pythonic" and read._style == "args":
        raise ValueError(
            'with function_style="pythonic", the second parameter cannot be named args; rename it'
        )
    return Function(partial(with_dict, base), _NAME) if style == "dict" else read
