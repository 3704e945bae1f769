"""Quantum trajectories, each in a Fock basis that follows its own mean field."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Unpack

import numpy as np

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.engines.process import Jumps, Process
from torchquantum_open.solvers.ensemble.courses import RandomStage
from torchquantum_open.solvers.ensemble.options import EnsembleKeywords, ensemble_own
from torchquantum_open.solvers.ensemble.run import Ensemble
from torchquantum_open.solvers.ensemble.staged import Log, Staging
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.mcsolve import jump_unravelling
from torchquantum_open.solvers.observables import StateForm, read_e_ops
from torchquantum_open.solvers.shifted.frame import Frame, Model, warn_of_crowding
from torchquantum_open.solvers.shifted.offsets import without_phase
from torchquantum_open.solvers.shifted.result import ShiftedTrajectoryResult

__all__ = ["dsf_mcsolve"]


def dsf_mcsolve(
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
    ntraj: int = 500,
    seed: Any = None,
    executor: Any = None,
    store_jumps: bool = True,
    **keywords: Unpack[EnsembleKeywords],
) -> ShiftedTrajectoryResult:
    """Average the trajectories of `mcsolve`, each in a frame that moves as in `dsf_mesolve`.

    The arguments up to `threshold` are those of `dsf_mesolve`, but `e_ops` must return constant
    operators. The others are those of `mcsolve`, except `events`. The jumps are those of the
    laboratory, so a lossy mode has one for each photon that it emits.

    Returns:
        A result without mean states, as the frames differ. It has those in `runs_alpha` and
        `runs_alpha_times`, and the methods `alpha_at` and `wigner`. With `keep_runs_results`,
        `runs_states` has each trajectory in its own frame, up to a phase.
    """
    own = {"ntraj": ntraj, "seed": seed, "executor": executor, "store_jumps": store_jumps}
    call = Call("dsf_mcsolve", tlist, keywords | own, ensemble_own(("store_jumps",), ()))
    model = Model(call, (H, c_ops, e_ops), state0, op_list, alpha0, dsf_params, threshold)
    hamiltonian, collapses, observables = Frame(model, call).operators()
    unravelling = jump_unravelling(hamiltonian, collapses, model.start)
    hermitian = [op.isherm for op in _operators(observables, unravelling.equation, call)]
    ensemble = Ensemble(unravelling, observables, call, Jumps.kind)
    asked = any(call.options.given.get(name) for name in ("store_states", "store_final_state"))
    if (
        asked or "saveat" in call.options.given or not hermitian
    ) and not ensemble.options.keep_runs:
        raise ValueError(
            "dsf_mcsolve has no mean states, as each trajectory has its own frame; pass "
            "keep_runs_results=True for the states of single runs, or ask only for e_ops"
        )
    # The executor is among the keywords, and cannot travel to its own workers.
    portable = copy(call)
    portable.options = replace(call.options, given={})
    ensemble.staging = _Shifting(StateForm.of(unravelling.equation), (), model, portable, hermitian)
    ensemble.result_type = ShiftedTrajectoryResult
    result = ensemble.run(Jumps(**ensemble.fields), (len(collapses),))
    assert isinstance(result, ShiftedTrajectoryResult)
    warn_of_crowding(model.modes, np.mean([h.crowding for h in result._histories], axis=0))
    return result


@dataclass(frozen=True)
class _Shifting(Staging):
    """`hermitian` says which of `e_ops` the ensemble takes to be real."""

    shares_basis: ClassVar[bool] = False

    model: Model
    call: Call
    hermitian: list[bool]

    def first(self, process: Process, log: Log) -> RandomStage:
        frame = Frame(self.model, self.call)
        log.notes.append(frame.history)

        def stage(t: float, state: Qobj) -> RandomStage:
            state = frame.follow(t, state)
            rebuilt = self._rebuilt(process, frame, state)
            return RandomStage(rebuilt, self.form, frame.triggers(state, stage))

        return stage(float(process.times[0]), self.form.objects(process.starts.movedim(-3, 0))[0])

    def _rebuilt(self, process: Process, frame: Frame, state: Qobj) -> Process:
        H, c_ops, e_ops = frame.operators()
        unravelling = jump_unravelling(without_phase(H, hermitian=True), c_ops, state)
        equation, (system, channels) = unravelling.equation, unravelling.terms(self.call)
        observables = _operators(e_ops, equation, self.call)
        for real, op in zip(self.hermitian, observables, strict=True):
            if real and not op.isherm:
                raise ValueError(
                    "one of e_ops is Hermitian at alpha0 but not after a shift, as a power of a "
                    "that the cutoff makes zero would be; raise the cutoff"
                )
        return replace(
            process,
            system=system,
            channels=channels,
            starts=unravelling.starts(equation.dtype),
            observables=tuple(equation.cast(op._matrix) for op in observables),
        )


def _operators(e_ops: Any, equation: Equation, call: Call) -> list[Qobj]:
    found = []
    for key, e_op in read_e_ops(e_ops, equation, call).items():
        if not isinstance(e_op, Qobj):
            raise TypeError(
                f"e_ops[{key!r}] must be a constant operator in dsf_mcsolve, got a function of "
                "time; measure its constant terms, or use runs_states and alpha_at"
            )
        found.append(e_op)
    return found
