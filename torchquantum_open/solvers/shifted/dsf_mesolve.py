"""The master equation in a Fock basis that follows the mean field."""

import time
from typing import Any, Unpack

import numpy as np

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.solvers.evolve import evolve_from
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.mesolve import lindblad_equation
from torchquantum_open.solvers.options import Keywords
from torchquantum_open.solvers.result import Result
from torchquantum_open.solvers.room import STEP_COPIES
from torchquantum_open.solvers.segment import LinearStage
from torchquantum_open.solvers.shifted.frame import Frame, Model, warn_of_crowding
from torchquantum_open.solvers.shifted.offsets import without_offsets
from torchquantum_open.solvers.shifted.result import ShiftedResult

__all__ = ["dsf_mesolve"]


def dsf_mesolve(
    H: Any,
    state0: Any,
    tlist: Any,
    c_ops: Any,
    op_list: Any,
    alpha0: Any = None,
    dsf_params: Any = None,
    *,
    e_ops: Any = None,
    threshold: float = 0.2,
    **keywords: Unpack[Keywords],
) -> ShiftedResult:
    """Solve the equation of `mesolve` for D(α)† ρ D(α), where α follows the means of some modes.

    When an |⟨a⟩| in that frame passes `threshold`, each α grows by its ⟨a⟩, the state is displaced
    back, and the operators are rebuilt from a + α. So a cutoff need hold only the fluctuations,
    and there is a warning if it does not.

    Args:
        H: a function `(op_list, dsf_params)` that returns what `mesolve` takes as H.
        state0: a normalised ket or density matrix, in the frame of `alpha0`.
        tlist: the times of the expectation values, in order.
        c_ops: such a function for the collapse operators, or None.
        op_list: the annihilation operators of the modes to shift. The functions get a + α for each.
        alpha0: the first α of each, by default 0; shape (*batch, modes).
        dsf_params: passed on to the functions.
        e_ops: such a function for the observables, whose values are in the laboratory frame.
        threshold: how far a mean may stray from α.
        **keywords: as for `mesolve`, except `events`.

    Returns:
        A result with density matrices in the moving frame, its history in `alpha` and
        `alpha_times`, and the methods `alpha_at` and `wigner`.

    Raises:
        SolverError: if the integration fails. It holds the results so far.
    """
    started, call = time.perf_counter(), Call("dsf_mesolve", tlist, keywords)
    model = Model(call, (H, c_ops, e_ops), state0, op_list, alpha0, dsf_params, threshold)
    require_room(
        (*call.batch_shape, *model.dims.shape),
        model.start._matrix.values,
        copies=STEP_COPIES,
        what="a density matrix",
        remedy="lower the cutoffs, which need hold only the fluctuations, or use dsf_mcsolve",
    )
    frame = Frame(model, call)

    def stage(t: float, state: Qobj) -> LinearStage:
        state = frame.follow(t, state)
        hamiltonian, collapses, observables = frame.operators()
        equation = lindblad_equation(*without_offsets(hamiltonian, collapses), state, "state0")
        return LinearStage.of(equation, observables, call, frame.triggers(state, stage))

    def with_frames(result: Result) -> ShiftedResult:
        history = frame.history
        return ShiftedResult(
            **vars(result),
            alpha=history.alpha(model.alpha0, call.batch_shape),
            alpha_times=tensor_on(np.array(history.times), model.alpha0.device),
            _axes=history.axes,
        )

    try:
        result = evolve_from(stage(float(call.tlist.values[0]), model.start), call, started)
    except SolverError as error:
        so_far = error.result and with_frames(error.result)
        raise SolverError(error.time, error.cause, error.remedy, so_far) from None
    warn_of_crowding(model.modes, frame.history.crowding)
    return with_frames(result)
