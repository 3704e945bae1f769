"""The Lindblad master equation with dynamical Fock dimensions."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.tracking import host_array, is_varied
from torchquantum_open.engines.contract import IntegrationFailure
from torchquantum_open.solvers.dynamic_dims.couplings import survey
from torchquantum_open.solvers.dynamic_dims.cutoffs import Cutoffs, least_tol, resolving
from torchquantum_open.solvers.dynamic_dims.model import (
    Model,
    read_maxdims,
    read_start,
    require_room_at,
)
from torchquantum_open.solvers.dynamic_dims.pilot import plan_for_derivatives
from torchquantum_open.solvers.dynamic_dims.stages import (
    Adaptation,
    History,
    measured_stage,
    planned_stage,
)
from torchquantum_open.solvers.evolve import evolve_from
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.options import Keywords, read_amount
from torchquantum_open.solvers.result import Result, exported

__all__ = ["DynamicDimsResult", "dfd_mesolve"]


@dataclass(eq=False, repr=False, kw_only=True)
class DynamicDimsResult(Result):
    """A `Result` whose states each have the dims of their own time.

    Attributes:
        dims: the size of each subsystem at each of `times`, as (len(times), subsystems).
        dims_history: pairs (time, dims), for the start and for every change.
    """

    dims: Tensor
    dims_history: list[tuple[float, list[int]]]

    def numpy(self) -> "DynamicDimsResult":
        """A copy with NumPy arrays for its numbers, and detached states."""
        dims = exported(self.dims)
        history = [(since, list(sizes)) for since, sizes in self.dims_history]
        return DynamicDimsResult(**vars(super().numpy()), dims=dims, dims_history=history)


def dfd_mesolve(
    H: Any,
    state0: Any,
    tlist: Any,
    c_ops: Any,
    maxdims: Any,
    dfd_params: Any = None,
    *,
    e_ops: Any = None,
    tol: float = 1e-8,
    **keywords: Unpack[Keywords],
) -> DynamicDimsResult:
    """Solve the equation of `mesolve`, with Fock cutoffs that grow and shrink with the state.

    Args:
        H: a function `(dims, dfd_params)` that returns anything `mesolve` takes as H. `dims` lists
            the present size of every subsystem.
        state0: a ket or a density matrix, at any cutoffs that hold it. It evolves as the latter.
        tlist: the times of the expectation values, in order.
        c_ops: such a function for the collapse operators, or None.
        maxdims: for each subsystem its largest cutoff, or None if its size is fixed.
        dfd_params: passed to the functions as it is.
        e_ops: such a function for the observables, or None.
        tol: a mode grows when its top levels hold this share of the population. Levels are cut
            only where they hold a hundred times less.
        **keywords: as for `mesolve`, except `events`. `atol` is at most `tol` / 100 by default.

    Raises:
        SolverError: if a mode needs more than `maxdims`, or the integration fails.
    """
    started = time.perf_counter()
    call = Call("dfd_mesolve", tlist, keywords)
    model, start = Model(H, c_ops, e_ops, dfd_params, call), read_start(state0, call)
    tol = _read_tol(tol, start.dtype)
    _fit_options(call, tol)
    limits = read_maxdims(maxdims, start._dims.rows, model)
    cutoffs = Cutoffs(limits, np.zeros(len(start._dims.rows), np.int64), tol, allowed=tol)
    # The survey builds large operators, so it is spared if even the narrowest guards cannot fit.
    require_room_at(cutoffs.with_room(start), start, call)
    cutoffs.widen_guards(survey(model, start._dims.rows, limits))

    adaptation = Adaptation(model, cutoffs, call, partial(measured_stage, model, call))
    try:
        stage, history = adaptation.first_stage(start), adaptation.history
    except IntegrationFailure as failure:
        raise SolverError(failure.time, failure.cause, failure.remedy) from None
    if any(map(is_varied, [stage.start(), *stage.system.tensors()])):
        history = plan_for_derivatives(model, cutoffs, call, start)
        stage = planned_stage(model, call, history, history[0][0], start)
    try:
        return _with_dims(evolve_from(stage, call, started), history)
    except SolverError as error:
        so_far = error.result and _with_dims(error.result, history)
        raise SolverError(error.time, error.cause, error.remedy, so_far) from None


def _read_tol(given: Any, dtype: torch.dtype) -> float:
    tol = read_amount({"tol": given}, "tol", 0, below=1)
    if tol < (least := least_tol(dtype)):
        raise ValueError(
            f"tol must be at least {least:.1e} for a state0 of {dtype}, or round-off hides it; "
            f"got {tol:g}. Raise tol, or use torch.complex128"
        )
    return tol


def _fit_options(call: Call, tol: float) -> None:
    options = call.options
    if options.given.get("events"):
        raise TypeError(
            "dfd_mesolve takes no events, since an action could push the state past its cutoff "
            "unseen; use mesolve, or solve up to the event and start again from final_state"
        )
    if "atol" not in options.given:
        call.options = resolving(options, tol)


def _with_dims(result: Result, history: History) -> DynamicDimsResult:
    since, sizes = zip(*history, strict=True)
    current = np.searchsorted(since, host_array(result.times), "right") - 1
    return DynamicDimsResult(
        **vars(result),
        dims=tensor_on(np.array(sizes, np.int64)[current], result.times.device),
        dims_history=[(when, list(dims)) for when, dims in history],
    )
