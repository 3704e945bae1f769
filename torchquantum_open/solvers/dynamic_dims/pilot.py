"""The cutoffs that a derivative needs, which the state's own populations do not show.

The derivative is δρ(t) = ∫ U(t, s) δ𝓛 ρ(s) ds. It starts one move away from ρ, and U may take it
anywhere: at a pump rate of zero, to all the photons that one excitation would release. So a pilot
run on plain values adds rare jumps along every move that δ𝓛 can make. Its populations cover ρ and
δρ, and the real run follows its sizes.
"""

import time
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.matrix import Dense, Sparse
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array, is_varied, plain
from torchquantum_open.engines.contract import IntegrationFailure
from torchquantum_open.solvers.dynamic_dims.couplings import moves
from torchquantum_open.solvers.dynamic_dims.cutoffs import Cutoffs, least_tol, resolving
from torchquantum_open.solvers.dynamic_dims.model import Model
from torchquantum_open.solvers.dynamic_dims.stages import Adaptation, History
from torchquantum_open.solvers.events.trigger import Trigger
from torchquantum_open.solvers.evolve import evolve_from
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.mesolve import lindblad_equation
from torchquantum_open.solvers.segment import LinearStage

# The chance of each added jump over the whole run. The pilot's `tol` is smaller by as much.
_CHANCE = 0.01


def plan_for_derivatives(model: Model, cutoffs: Cutoffs, call: Call, start: Qobj) -> History:
    cutoffs = cutoffs.finer(max(_CHANCE * cutoffs.tol, least_tol(start.dtype)))
    quiet = copy(call)
    quiet.options = replace(resolving(call.options, cutoffs.tol), saveat=None, store_states=False)
    adaptation = Adaptation(model, cutoffs, quiet, partial(_disturbed_stage, quiet))
    try:
        evolve_from(adaptation.first_stage(_blurred(start)), quiet, time.perf_counter())
    except (IntegrationFailure, SolverError) as failure:
        cause = f"for the state and its derivative, {failure.cause}"
        raise SolverError(failure.time, cause, failure.remedy) from None
    return adaptation.history


def _blurred(start: Qobj) -> Qobj:
    """A start with a derivative gains some population wherever that may be."""
    matrix = start._matrix
    values = host_array(matrix.to_dense().values)
    if is_varied(matrix.values):
        is_reached = np.full(start.shape[0], isinstance(matrix, Dense))
        if isinstance(matrix, Sparse):
            is_reached[matrix.pattern.rows] = is_reached[matrix.pattern.cols] = True
        trace = values.trace(axis1=-2, axis2=-1)[..., None, None]
        values = values + _CHANCE * trace * np.diag(is_reached / is_reached.sum())
    return Qobj._wrap(Dense(tensor_on(values, start.device).to(start.dtype)), start._dims)


def _disturbed_stage(
    call: Call, H: Operator, c_ops: list[Operator], state: Qobj, triggers: Sequence[Trigger]
) -> LinearStage:
    state = Qobj._wrap(Dense(plain(state._matrix.values)), state._dims)
    rate = _CHANCE / np.ptp(call.span)
    jumps = [_jump(move, rate, state) for move in moves(H, c_ops, state._dims.rows, varied=True)]
    equation = lindblad_equation(H, [*c_ops, *jumps], state, "state0")
    stage = LinearStage.of(equation, None, call, triggers)
    return replace(stage, system=stage.system.plain())


def _jump(move: np.ndarray, rate: float, state: Qobj) -> Operator:
    """Its entries vary smoothly with the levels, so that it keeps the state's phase."""
    sizes = state._dims.rows
    columns = np.arange(prod(sizes))
    before = np.stack(np.unravel_index(columns, sizes), axis=-1)
    inside = ((before + move >= 0) & (before + move < sizes)).all(axis=-1)
    rows = np.ravel_multi_index(tuple((before + move)[inside].T), sizes)
    # A move of zero stands for detunings, so it must tell the subsystems and their levels apart.
    slopes = 1 / (np.array(sizes) * np.sqrt(1 + np.arange(len(sizes))))
    weights = np.ones(len(rows)) if move.any() else before @ slopes
    values = tensor_on(rate**0.5 * weights, state.device).to(state.dtype)
    matrix = Sparse.from_entries(state.shape, rows, columns[inside], values)
    return Operator("a pilot's jump", state._dims, [(matrix, None)])
