"""The Bloch-Redfield master equation."""

import math
import time
from dataclasses import replace
from typing import Any, Unpack

import torch

from torchquantum_open.core.dims import SCALAR, Dims
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import is_varied
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.events.trigger import listed_events
from torchquantum_open.solvers.evolve import evolve, evolve_from
from torchquantum_open.solvers.intake import Call, require_dims
from torchquantum_open.solvers.options import Keywords
from torchquantum_open.solvers.redfield.couplings import Model, read_model
from torchquantum_open.solvers.redfield.driven import driven_generator
from torchquantum_open.solvers.redfield.frame import Frame
from torchquantum_open.solvers.redfield.generator import Generator, Stationary, operator_form
from torchquantum_open.solvers.redfield.stepping import solve_by_steps
from torchquantum_open.solvers.redfield.switches import NO_SECULAR
from torchquantum_open.solvers.result import Result
from torchquantum_open.solvers.schedule import saved_times
from torchquantum_open.solvers.segment import LinearStage

__all__ = ["brmesolve"]

_FEW_LEVELS, _MAX_LEVELS = 3, 40


def brmesolve(
    H: Any,
    psi0: Any,
    tlist: Any,
    a_ops: Any = None,
    sec_cutoff: float = 0.1,
    *,
    c_ops: Any = None,
    e_ops: Any = None,
    **keywords: Unpack[Keywords],
) -> Result:
    """Solve dρ/dt = −i[H, ρ] + Σₖ (Λₖ ρ Aₖ + Aₖ ρ Λₖ† − Aₖ Λₖ ρ − ρ Λₖ† Aₖ), with ħ = 1.

    In the eigenbasis of H(t), ⟨a|Λ|c⟩ = ½ S(E_c − E_a) ⟨a|A|c⟩. There is no Lamb shift. States,
    `e_ops` and events are all in the basis of the arguments.

    Args:
        H: the Hermitian Hamiltonian, in any form that `sesolve` takes.
        psi0: the ket or operator at `tlist[0]`.
        tlist: the times of the expectation values, in order.
        a_ops: pairs (A, S), or baths. A is Hermitian, in any form that H may have. S is the power
            spectrum, with w > 0 for emission: a function `S(w)` or `S(t, w)`, a string in `w` and
            `t`, a module, or a bath.
        sec_cutoff: a term is kept if its two transition frequencies differ by less than this times
            the smallest gap between levels. 0 keeps only equal ones; a negative value keeps all.
        c_ops: further Lindblad terms, as for `mesolve`.
        e_ops: operators, or functions `(t, state)`, in a list or a dict.
        **keywords: as for `sesolve`.

    Raises:
        SolverError: if the integration fails. It holds the results so far.
    """
    started = time.perf_counter()
    call = Call("brmesolve", tlist, keywords)
    model = read_model(H, a_ops, c_ops, sec_cutoff, call)
    start = _density_matrix(call.qobj(psi0, "psi0"), model)
    if _is_stepped(model, call):
        closed = Equation(
            operator_form(model._replace(couplings=[]), []).parts, start, hermitian_if=[]
        )
        return solve_by_steps(model, closed, e_ops, call, started)
    generator = _generator(model, call)
    stacked = bool(generator.stacked or generator.given)
    parts = generator.on_columns(model) if stacked else generator.parts
    equation = Equation(parts, start, stacked=stacked, hermitian_if=generator.given)
    if generator.vectors is None:
        return evolve(equation, e_ops, call)

    frame = Frame(generator.vectors)
    equation = replace(equation, start=frame.inside(start))
    triggers = frame.triggers(equation, call)
    stage = LinearStage.of(equation, frame.e_ops(e_ops, equation, call), call, triggers)
    try:
        result = evolve_from(stage, call, started)
    except SolverError as error:
        frame.restore(error.result)
        raise
    frame.restore(result)
    return result


def _is_stepped(model: Model, call: Call) -> bool:
    """Whether a driven secular equation is better not tabulated, and needs no engine."""
    n, options = model.H.parts[0][0].shape[0], call.options
    if not (model.is_driven and math.isfinite(model.sec_cutoff)) or n <= _FEW_LEVELS:
        return False
    if n > _MAX_LEVELS:
        raise ValueError(
            f"a driven H with a secular approximation may have {_MAX_LEVELS} levels at most, "
            f"got {n}; {NO_SECULAR}"
        )
    times = (call.tlist, saved_times(call.tlist, options.saveat, None, False))
    return not (
        listed_events(call)
        or any(C.issuper for C in model.c_ops)
        or any(is_varied(t.tensor) for t in times)
        or options.settings.engine != "auto"
        or options.settings.method is not None
        or options.given.get("gradient") == "adjoint"
    )


def _generator(model: Model, call: Call) -> Generator:
    if not model.couplings:
        return operator_form(model, [])
    if model.is_driven:
        return driven_generator(model, call)
    stationary = Stationary(model, call)
    if stationary.drops_terms:
        return stationary.in_eigenbasis(must_stack=False)
    return stationary.in_given_basis()


def _density_matrix(start: Qobj, model: Model) -> Qobj:
    if start.type not in ("ket", "oper"):
        raise TypeError(f"psi0 must be a ket or an operator, got type {start.type!r}")
    space = model.H.dims
    require_dims("psi0", start._dims, Dims(space.rows, SCALAR) if start.isket else space, "H")
    start = start.to(torch.promote_types(start.dtype, model.dtype))
    return start.proj() if start.isket else start
