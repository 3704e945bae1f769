"""The propagator of the Schrödinger or the Lindblad equation."""

from dataclasses import replace
from typing import Any

import torch

from torchquantum_open.core.arguments import as_number
from torchquantum_open.core.coefficients.mirror import mirrored
from torchquantum_open.core.coefficients.piecewise import UntimedSamples
from torchquantum_open.core.dims import Dims, Space
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.expansion import operator_list
from torchquantum_open.core.forms import parse
from torchquantum_open.core.matrix import identity
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.sample_orders import with_times
from torchquantum_open.core.terms import TermSum
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.dispatch import resolve
from torchquantum_open.solvers.equation import Equation, Part
from torchquantum_open.solvers.evolve import evolve
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.mesolve import lindblad_equation
from torchquantum_open.solvers.parts import common_space
from torchquantum_open.solvers.schedule import Times, read_times
from torchquantum_open.solvers.sesolve import schrodinger_equation

__all__ = ["propagator"]

# About how many arrays of the propagator's size each engine holds during a step.
_WORKING_COPIES = {"native": 50, "torch": 120}


def propagator(
    H: Any,
    t: Any,
    c_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
    piecewise_t: Any = None,
    *,
    tlist: Any = None,
    order: int = 3,
    **keywords: Any,
) -> Any:
    """U with ψ(t) = U ψ₀; or, with `c_ops` or a Liouvillian, the superoperator with ρ(t) = U(ρ₀).

    Args:
        H: the Hamiltonian or Liouvillian, in any form that `mesolve` takes.
        t: one time, for the propagator from 0 to it. Or a rising or falling sequence, for a list
            of those from its first time to each.
        c_ops, args, options: as for `mesolve`.
        piecewise_t: refused, since the jumps of a coefficient are found without it.
        tlist, order: the times of coefficients that are samples, and their join, as in `QobjEvo`.
        **keywords: those of `sesolve`, except `e_ops`, `saveat` and `events`.

    Raises:
        SolverError: if the integration fails.
    """
    given = as_number(t, "t")
    times, backwards = _read_t(given)
    rising = -times.values[::-1] if backwards else times.tensor
    call = Call("propagator", rising, {**keywords, "args": args, "options": options})
    _refuse_unused({**call.options.given, "piecewise_t": piecewise_t})

    def read(spec: Any, name: str) -> Operator:
        terms = with_times(parse(spec, name, args, call.options.params), tlist, order)
        for base, _ in (f for _, c in terms if c is not None for f in c._factors()):
            if isinstance(base, UntimedSamples):
                raise base._untimed()
        return call.operator(TermSum(terms), name)

    listed = operator_list(c_ops, "c_ops", args=args, params=call.options.params)
    hamiltonian, collapses = read(H, "H"), [read(C, f"c_ops[{k}]") for k, C in enumerate(listed)]
    space, count = common_space(hamiltonian, collapses), given.numel()
    if collapses or hamiltonian.issuper:
        start = _identity(tuple(space), hamiltonian, count, call)
        equation = lindblad_equation(hamiltonian, collapses, start, "H")
    else:
        start = _identity(space.rows, hamiltonian, count, call)
        equation = schrodinger_equation(hamiltonian, start, "H")

    call.tlist = times
    call.options = replace(call.options, store_states=given.ndim > 0)
    try:
        result = evolve(_reversed(equation) if backwards else equation, None, call)
    except SolverError as error:
        raise SolverError(-error.time if backwards else error.time, *error.args[1:3]) from None
    return result.states if given.ndim else result.final_state


def _read_t(t: torch.Tensor) -> tuple[Times, bool]:
    """The times from the start on, with their signs changed if they fall; and whether they do."""
    if t.numel() == 0:
        raise ValueError("t is empty; give one time, or the starting time and those after it")
    times = t if t.ndim else torch.stack([torch.zeros_like(t), t])
    values = host_array(times).real.ravel()
    backwards = bool(values[-1] < values[0])
    steps = values[1:] - values[:-1]
    if times.ndim == 1 and (steps > 0).any() and (steps < 0).any():
        raise ValueError("t must rise or fall throughout, but does both; sort it")
    return read_times(-times if backwards else times, "t"), backwards


def _refuse_unused(given: dict[str, Any]) -> None:
    reasons = {
        "piecewise_t": "jumps are found without it, and PiecewiseConstant states them exactly",
        "e_ops": "apply the propagator to a state, and use expect",
        "events": "use sesolve or mesolve, from the identity",
        "saveat": "list the times in t",
        "store_states": "t says which propagators are returned",
    }
    for name, reason in reasons.items():
        if given.get(name) is not None:
            raise TypeError(f"propagator does not take {name}; {reason}")


def _identity(space: Space, H: Operator, count: int, call: Call) -> Qobj:
    """The start, if there is room for `count` propagators."""
    dims, like = Dims(space, space), H.parts[0][0]
    copies = count + _WORKING_COPIES[resolve(call.options.settings, like.device, False).engine]
    require_room(
        (*call.batch_shape, *dims.shape),
        like.values,
        copies,
        what="a propagator",
        remedy="evolve the states that you need with sesolve or mesolve",
    )
    return Qobj._wrap(identity(dims.shape[0], like.dtype, like.device), dims)


def _reversed(equation: Equation) -> Equation:
    """The equation in s = −t: dY/ds = −G(−s) Y. Each part has a left factor."""
    mirrors = {f: mirrored(f) for _, _, f, _ in equation.parts if f is not None}
    parts = [
        Part(left and left.scale(-1), right, f and mirrors[f], conjugated)
        for left, right, f, conjugated in equation.parts
    ]
    return replace(equation, parts=parts)
