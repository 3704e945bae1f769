"""A system in baths with memory, by the hierarchical equations of motion."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array, is_tracked
from torchquantum_open.engines.system import LinearSystem, Term
from torchquantum_open.operators.baths.expansion import Expansion
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.evolve import evolve_from
from torchquantum_open.solvers.heom.hierarchy import Hierarchy, read_baths, require_hierarchy_fits
from torchquantum_open.solvers.heom.state import (
    HEOMResult,
    HierarchyADOsState,
    as_operators,
    from_array,
)
from torchquantum_open.solvers.heom.watching import Lift
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.mesolve import lindblad_equation
from torchquantum_open.solvers.observables import Observables, by_key, read_e_ops
from torchquantum_open.solvers.options import Keywords, Own
from torchquantum_open.solvers.parts import common_space, on_stacked_columns
from torchquantum_open.solvers.result import Result
from torchquantum_open.solvers.segment import LinearStage

__all__ = ["heomsolve"]

OWN = Own(options=("store_ados",))


def heomsolve(
    H: Any,
    bath: Any,
    max_depth: int,
    state0: Any,
    tlist: Any,
    *,
    e_ops: Any = None,
    **keywords: Unpack[Keywords],
) -> HEOMResult:
    """Solve for ρ and the auxiliary density operators (ADOs) ρₙ, which hold the baths' memory.

    For bosonic exponents (c_R + i c_I)·exp(−νt), and with ρ₀ = ρ,

        dρₙ/dt = (𝓛 − Σₖ nₖνₖ) ρₙ − i Σₖ [Q, ρₙ₊ₖ] + Σₖ nₖ (−i c_R [Q, ρₙ₋ₖ] + c_I {Q, ρₙ₋ₖ}).

    Args:
        H: the system's Hamiltonian or Liouvillian, in any form that `mesolve` takes. With
            fermionic baths, a collapse operator d that changes the system's parity P enters as P·d.
        bath: a bath or a list of them, bosonic or fermionic.
        max_depth: the most excitations Σ nₖ that an ADO has. Raise it until the result settles.
        state0: a ket or an operator, which starts uncorrelated with the baths; or an ADO state.
        tlist: the times of the expectation values, in order.
        e_ops: operators on the system, or functions `(t, ado_state)`, in a list or a dict.
        **keywords: as for `mesolve`. `options={"store_ados": True}` keeps the ADO states.

    Raises:
        SolverError: if the integration fails. It holds the results so far.
    """
    return solve_hierarchy(H, bath, max_depth, state0, tlist, e_ops, keywords, odd_parity=False)


def solve_hierarchy(
    H: Any,
    bath: Any,
    max_depth: int,
    state0: Any,
    tlist: Any,
    e_ops: Any,
    keywords: Mapping[str, Any],
    odd_parity: bool,
) -> HEOMResult:
    if "c_ops" in keywords:
        raise TypeError("heomsolve() has no c_ops; give liouvillian(H, c_ops) in the place of H")
    started, call = time.perf_counter(), Call("heomsolve", tlist, keywords, OWN)
    hamiltonian = call.operator(H, "H")
    baths = read_baths(bath, call, common_space(hamiltonian, []))
    rho = _system_state(state0, baths[0].Q, call)
    operators = [] if hamiltonian.issuper else [matrix for matrix, _ in hamiltonian.parts]
    require_hierarchy_fits(baths, max_depth, call, operators)
    own = system_equation(hamiltonian, baths, rho)
    alone = own.system(call)
    hierarchy = Hierarchy(baths, max_depth, odd_parity, call)
    start = _start(state0, own, hierarchy, call)
    lift, whole = Lift(hierarchy), Equation((), start)

    triggers, given = lift.triggers(own, call), by_key(e_ops)
    named = read_e_ops(given, own, call)
    lifted = {key: lift.e_op(e_op, given[key]) for key, e_op in named.items()}
    stage = _Stage(
        whole,
        _linear_system(alone, hierarchy, whole),
        Observables(lifted, whole, call, from_states=is_tracked(call.tlist.tensor)),
        triggers,
        call.batch_shape,
        hierarchy,
        float(np.abs(host_array(start._matrix.values)[..., 0, :]).max()),
        bool(call.options.given.get("store_ados")),
    )

    def finished(result: Result) -> HEOMResult:
        if HierarchyADOsState.of(whole.state(), hierarchy).rho.isherm:
            _drop_rounding(result.expect, list(named.values()), stage, call)
        result.stats |= {"max_depth": hierarchy.ados.max_depth, "ados": len(hierarchy.ados)}
        return _with_ados(result, lift, stage.keeps_ados)

    try:
        return finished(evolve_from(stage, call, started))
    except SolverError as error:
        error.result = error.result and finished(error.result)
        raise


def system_equation(H: Operator, baths: Sequence[Expansion], rho: Qobj) -> Equation:
    """That of the system alone, with superoperators, in the precision of the whole solve."""
    dtype = reduce(torch.promote_types, (bath.Q.dtype for bath in baths), rho.dtype)
    equation = lindblad_equation(H, [], rho.to(dtype=dtype), "state0")
    if equation.stacked:
        return equation
    parts = [on_stacked_columns(part, baths[0].Q._dims) for part in equation.parts]
    return replace(equation, parts=parts, stacked=True)


def _system_state(state0: Any, like: Qobj, call: Call) -> Qobj:
    """ρ at the start. An array of ADOs is read only once the hierarchy is known."""
    if isinstance(state0, np.ndarray | Tensor):
        return like
    rho = call.qobj(state0.rho if isinstance(state0, HierarchyADOsState) else state0, "state0")
    if rho.type not in ("ket", "oper"):
        raise TypeError(f"state0 must be a ket, an operator or an ADO state, got a {rho.type}")
    return rho


def _start(state0: Any, own: Equation, hierarchy: Hierarchy, call: Call) -> Qobj:
    if isinstance(state0, HierarchyADOsState):
        y = state0._in_scales_of(hierarchy, "state0")
    elif isinstance(state0, np.ndarray | Tensor):
        y = from_array(state0, hierarchy, own.start.device)
    else:
        y = torch.nn.functional.pad(own.state().mT, (0, 0, 0, len(hierarchy.ados) - 1))
    return call.qobj(Qobj._wrap(Dense(y.to(own.dtype)), hierarchy.dims), "state0")


def _linear_system(alone: LinearSystem, hierarchy: Hierarchy, whole: Equation) -> LinearSystem:
    terms = [Term(None, t.left and t.left.transpose(), t.coefficient) for t in alone.terms]
    terms += [
        Term(whole.cast(among), within and whole.cast(within.transpose()))
        for among, within in hierarchy.couplings
    ]
    block = alone.hermitian_block if hierarchy.keeps_hermitian else None
    return LinearSystem(tuple(terms), alone.table, block)


@dataclass(frozen=True)
class _Stage(LinearStage):
    """Keeps a copy of ρ alone, unless asked for more, so that the hierarchy can be freed.

    Attributes:
        size: the largest entry of ρ at the start.
    """

    hierarchy: Hierarchy
    size: float
    keeps_ados: bool

    @property
    def kept_shape(self) -> tuple[int, int]:
        return super().kept_shape if self.keeps_ados else self.hierarchy.space.shape

    def kept(self, states: Tensor) -> list[Qobj]:
        self.hierarchy.require_resolved(states, self.size)
        if self.keeps_ados:
            return super().kept(states)
        space = self.hierarchy.space
        rhos = as_operators(states[..., 0, :], space).contiguous()
        return [Qobj._wrap(Dense(rho), space) for rho in rhos.unbind()]


def _drop_rounding(expect: list[Tensor], e_ops: list[Any], stage: _Stage, call: Call) -> None:
    """Make the values of Hermitian operators real, where the imaginary part is only error.

    ρ stays Hermitian through a symmetry that pairs ADOs, and only if the exponents come in
    conjugate pairs, which a user's need not. So the values themselves are the test.
    """
    allowed = max(100 * tolerance(stage.equation.dtype), call.options.coefficient_tolerance)
    for k, (values, e_op) in enumerate(zip(expect, e_ops, strict=True)):
        if isinstance(e_op, Qobj) and e_op.isherm:
            size = np.abs(host_array(e_op._matrix.values)).max(initial=0)
            if (np.abs(host_array(values).imag) <= allowed * size * stage.size).all():
                expect[k] = values.real.contiguous()


def _with_ados(result: Result, lift: Lift, kept: bool) -> HEOMResult:
    if not kept:
        return HEOMResult(**vars(result), ado_states=[], final_ado_state=None)
    states = [lift.state(y) for y in result.states]
    final = None if result.final_state is None else lift.state(result.final_state)
    result.states = [state.rho for state in states]
    result.final_state = None if final is None else final.rho
    return HEOMResult(**vars(result), ado_states=states, final_ado_state=final)
