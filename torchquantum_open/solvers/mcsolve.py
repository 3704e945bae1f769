"""Quantum trajectories with jumps."""

from dataclasses import replace
from typing import Any, Unpack

from torchquantum_open.core.dims import SCALAR, Dims
from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.engines.process import Jumps
from torchquantum_open.solvers.ensemble.options import EnsembleKeywords, ensemble_own
from torchquantum_open.solvers.ensemble.result import TrajectoryResult
from torchquantum_open.solvers.ensemble.run import Ensemble
from torchquantum_open.solvers.ensemble.unravelling import Unravelling, checked_state
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.mesolve import lindblad_equation
from torchquantum_open.solvers.parts import (
    common_space,
    damping_part,
    hamiltonian_part,
    jump_parts,
    on_both_sides,
    on_stacked_columns,
    on_the_left,
)

__all__ = ["mcsolve"]

OWN = ensemble_own(("store_jumps",), ("improved_sampling",))


def mcsolve(
    H: Any,
    state: Any,
    tlist: Any,
    c_ops: Any = None,
    *,
    e_ops: Any = None,
    ntraj: int = 500,
    seed: Any = None,
    executor: Any = None,
    store_jumps: bool = True,
    **keywords: Unpack[EnsembleKeywords],
) -> TrajectoryResult:
    """Average trajectories that follow H − (i/2) Σₖ Cₖ†Cₖ and jump to Cₖψ at the rates ‖Cₖψ‖².

    The mean tends to the solution of `mesolve`, and so does its gradient.

    Args:
        H: a Hermitian Hamiltonian, in any form that `sesolve` takes. With a Liouvillian, or
            superoperators among `c_ops`, those act smoothly and trajectories are density matrices.
        state: a normalised ket, or a density matrix among whose eigenvectors each trajectory draws.
        tlist: the times of the expectation values. They do not limit the accuracy of jump times.
        c_ops: the collapse operators Cₖ.
        e_ops: operators, or functions `(t, state)` of one trajectory, in a list or a dict.
        ntraj: the number of trajectories; with `target_tol` or `timeout`, the most.
        seed: trajectory k depends on this and on k alone. By default, torch's generator draws it.
        executor: a Dask `Client` or a `concurrent.futures` executor, to run the trajectories on.
        store_jumps: whether to keep `col_times` and `col_which`, at 12 bytes for each jump.
        **keywords: `keep_runs_results`; `target_tol`, a standard error at which to stop, as `atol`,
            `(atol, rtol)` or such a pair for each of `e_ops`; `timeout` in seconds; and those of
            `sesolve`.

    Raises:
        SolverError: if a trajectory fails. It holds the result of those before it.
        Interrupted: on Ctrl-C, likewise.
    """
    own = {"ntraj": ntraj, "seed": seed, "executor": executor, "store_jumps": store_jumps}
    call = Call("mcsolve", tlist, keywords | own, OWN)
    if call.options.given.get("improved_sampling"):
        raise ValueError("options['improved_sampling'] cannot be True; drop it, and raise ntraj")
    hamiltonian, collapses = call.operator(H, "H"), call.operators(c_ops, "c_ops")
    space = common_space(hamiltonian, collapses)
    start = checked_state(call.qobj(state, "state"), space, "state", call)
    ensemble = Ensemble(jump_unravelling(hamiltonian, collapses, start), e_ops, call, Jumps.kind)
    return ensemble.run(Jumps(**ensemble.fields), (len(collapses),))


def jump_unravelling(H: Operator, c_ops: list[Operator], start: Qobj) -> Unravelling:
    if H.issuper or any(C.issuper for C in c_ops):
        return _into_density_matrices(H, c_ops, start)
    return _into_kets(H, c_ops, start)


def _into_kets(H: Operator, c_ops: list[Operator], start: Qobj) -> Unravelling:
    drift = on_the_left([*hamiltonian_part(H), *damping_part(*c_ops)])
    jumps = [on_the_left(C.parts) for C in c_ops]
    if start.type == "ket":
        return Unravelling(Equation(drift, start), jumps, H)
    column = Dense(start._matrix.to_dense().values[..., :1])
    like_a_run = Qobj._wrap(column, Dims(start._dims.rows, SCALAR))
    return Unravelling(Equation(drift, like_a_run), jumps, H, mixture=start)


def _into_density_matrices(H: Operator, c_ops: list[Operator], start: Qobj) -> Unravelling:
    smooth = lindblad_equation(H, [C for C in c_ops if C.issuper], start, "state")
    damping = on_both_sides([part for C in c_ops if not C.issuper for part in damping_part(C)])
    stacked = [on_stacked_columns(part, smooth.start._dims) for part in damping]
    # A superoperator keeps its place, as a channel that never acts, so that col_which counts it.
    jumps = [[] if C.issuper else jump_parts(C) for C in c_ops]
    return Unravelling(replace(smooth, parts=[*smooth.parts, *stacked]), jumps, H)
