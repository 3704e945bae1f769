"""The Lindblad master equation for states of low rank."""

import time
from dataclasses import replace
from numbers import Integral
from typing import Any, Unpack

import numpy as np

from torchquantum_open.core.errors import SolverError, warn
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.tracking import host_array, is_varied
from torchquantum_open.solvers.evolve import evolve_from
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.low_rank.run import Accuracy, Run
from torchquantum_open.solvers.low_rank.start import read_start
from torchquantum_open.solvers.low_rank.state import LowRankResult, LowRankState
from torchquantum_open.solvers.options import Keywords, Own, read_amount
from torchquantum_open.solvers.parts import common_space
from torchquantum_open.solvers.schedule import saved_times

__all__ = ["lr_mesolve"]

# A cut of this share of what a collapse operator can move spoils the derivative to it.
_NOTICEABLE = 0.02
_ATTEMPTS, _SHORTENING = 5, 4
# A step holds at least this many of the factor and of its image under each collapse operator.
_COPIES = 3


def lr_mesolve(
    H: Any,
    state0: Any,
    tlist: Any,
    c_ops: Any = None,
    *,
    e_ops: Any = None,
    rank: int | None = None,
    max_rank: int | None = None,
    tol: float = 1e-3,
    **keywords: Unpack[Keywords],
) -> LowRankResult:
    """Solve the equation of `mesolve` for ρ = VV†, where V has N rows and few columns.

    The weight that is cut off is missing from the trace; the state is not renormalised. If the
    rank reaches N/2 and may grow to N, the solve goes on with ρ itself, as `mesolve`.

    Args:
        H, tlist, c_ops: as for `mesolve`, but no superoperators.
        state0: a ket, a density matrix or a `LowRankState`.
        e_ops: operators, or functions `(t, state)` of a `LowRankState`, in a list or a dict.
        rank: keep this many columns, once the state has them. By default `tol` sets their number.
        max_rank: the most columns that `tol` may ask for.
        tol: the error to aim for over the whole run, in the trace norm. There is a warning if the
            result's `error` exceeds it.
        **keywords: as for `sesolve`, except `events`.

    Raises:
        SolverError: if the integration fails. It holds the results so far.
    """
    started = time.perf_counter()
    call = Call("lr_mesolve", tlist, keywords, Own(keywords=("rank", "max_rank", "tol")))
    outputs = _outputs(call)
    hamiltonian, collapses = call.operator(H, "H"), call.operators(c_ops, "c_ops")
    for operator in (hamiltonian, *collapses):
        if operator.issuper:
            raise TypeError(
                f"{operator.name} is a superoperator, which cannot act on a factor of ρ; give the "
                "Hamiltonian and the collapse operators, or use mesolve"
            )
    space = common_space(hamiltonian, collapses)
    accuracy = _read_accuracy(rank, max_rank, tol, space.shape[0])
    start = read_start(state0, space, call)
    _require_room(start, len(collapses), accuracy, call)
    for _ in range(_ATTEMPTS):
        run = Run(hamiltonian, collapses, e_ops, accuracy, call)
        try:
            result = run.result(evolve_from(run.first_stage(start, outputs), call, started))
        except SolverError as failure:
            failure.result = failure.result and run.result(failure.result)
            raise
        if run.was_limited or not run.longest_step or not (result.error > accuracy.tol).any():
            break
        # Steps are sized on the state so far, and what came next was faster.
        settings = replace(call.options.settings, max_step=run.longest_step / _SHORTENING)
        call.options = replace(call.options, settings=settings)
    _warn_if_inaccurate(result, accuracy, run)
    return result


def _outputs(call: Call) -> np.ndarray:
    options = call.options
    if options.given.get("events"):
        raise TypeError(
            "lr_mesolve does not support events; solve up to each time and go on from "
            "final_state, or use mesolve"
        )
    saved = saved_times(call.tlist, options.saveat, options.store_states, has_e_ops=True)
    for name, times in (("tlist", call.tlist), ("saveat", saved)):
        if is_varied(times.tensor):
            raise ValueError(f"lr_mesolve has no derivative to {name}; detach it, or use mesolve")
    return np.concatenate([call.tlist.values, saved.values])


def _read_accuracy(rank: Any, max_rank: Any, tol: Any, size: int) -> Accuracy:
    if rank is not None and max_rank is not None:
        raise ValueError("rank fixes the rank, and max_rank limits one that adapts; give only one")
    name, limit = ("max_rank", max_rank) if rank is None else ("rank", rank)
    if limit is not None and (isinstance(limit, bool) or not isinstance(limit, Integral)):
        raise TypeError(f"{name} must be a whole number or None, got {limit!r}")
    if limit is not None and limit < 1:
        raise ValueError(f"{name} must be at least 1, got {limit}")
    tol = read_amount({"tol": tol}, "tol", 0, below=1)
    if not tol:
        raise ValueError("tol must be above 0, such as 1e-3; for no truncation at all, use mesolve")
    return Accuracy(tol, min(int(limit or size), size), is_fixed=rank is not None)


def _require_room(start: LowRankState, channels: int, accuracy: Accuracy, call: Call) -> None:
    """For the first step. Later ones depend on how the rank grows."""
    like, size, batch = start._held._matrix.values, start._held.shape[0], call.batch_shape
    if accuracy.is_fixed and accuracy.limit == size:
        remedy = "lower rank, or use mcsolve"
        require_room((*batch, size, size), like, _COPIES, what="a full rank", remedy=remedy)
    columns = 1 if start._is_matrix else min(start.rank, accuracy.limit)
    require_room(
        (*batch, size, columns * (1 + channels)),
        like,
        _COPIES,
        what="a step's columns",
        remedy="use fewer columns, collapse operators or batch members, or use mcsolve",
    )


def _warn_if_inaccurate(result: LowRankResult, accuracy: Accuracy, run: Run) -> None:
    error = float(host_array(result.error).max())
    name = "rank" if accuracy.is_fixed else "max_rank"
    if error > accuracy.tol:
        remedy = (
            f"{name}={accuracy.limit} is too small for this state; raise it or leave it out"
            if run.was_limited
            else "the state changed faster than the steps foresaw; set max_step"
        )
        warn(f"lr_mesolve estimates its error as {error:.2g}, above tol={accuracy.tol:g}: {remedy}")
    elif run.was_limited and run.trained_weight < min(1, error / _NOTICEABLE):
        warn(
            f"{name}={accuracy.limit} cuts off much of what a weak collapse operator does, so the "
            "derivative to it is inaccurate; raise it or leave it out"
        )
