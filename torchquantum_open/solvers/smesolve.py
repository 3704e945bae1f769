"""The stochastic master equation."""

from dataclasses import replace
from typing import Any, Unpack

from torch import Tensor

from torchquantum_open.solvers.ensemble.result import TrajectoryResult
from torchquantum_open.solvers.ensemble.unravelling import Unravelling, checked_state
from torchquantum_open.solvers.equation import Part
from torchquantum_open.solvers.intake import Operator
from torchquantum_open.solvers.mesolve import lindblad_equation
from torchquantum_open.solvers.monitoring.detectors import Detectors, stratonovich_part
from torchquantum_open.solvers.monitoring.run import MonitoringKeywords, monitor, monitoring_call
from torchquantum_open.solvers.parts import (
    common_space,
    damping_part,
    jump_parts,
    on_both_sides,
    on_stacked_columns,
)

__all__ = ["smesolve"]


def smesolve(
    H: Any,
    rho0: Any,
    tlist: Any,
    c_ops: Any = None,
    sc_ops: Any = None,
    heterodyne: bool = False,
    *,
    e_ops: Any = None,
    eta: Any = None,
    dt: float | None = None,
    store_measurement: bool | None = None,
    noise: Any = None,
    record: Any = None,
    **keywords: Unpack[MonitoringKeywords],
) -> TrajectoryResult:
    """Average density matrices under continuous measurement. In Itô's sense,

        dρ = 𝓛ρ dt + Σₙ √ηₙ (Sₙρ + ρSₙ† − ⟨Sₙ + Sₙ†⟩ρ) dWₙ,

    where 𝓛 is the Liouvillian of `mesolve` with the collapse operators Cₖ and Sₙ. The currents are
    Jₙ = √ηₙ ⟨Sₙ + Sₙ†⟩ + dWₙ/dt. Gradients follow each trajectory at fixed noise.

    Args:
        H: a Hermitian Hamiltonian, or a Liouvillian, in any form that `sesolve` takes.
        rho0: a normalised ket or density matrix.
        tlist: the times of the expectation values, and the edges of the currents' intervals.
        c_ops: the losses Cₖ that nobody watches.
        sc_ops: the monitored operators Sₙ.
        heterodyne: split each Sₙ between two detectors, for Sₙ/√2 and −iSₙ/√2. Their currents are
            √ηₙ ⟨Sₙ + Sₙ†⟩ + √2 dW/dt and −i√ηₙ ⟨Sₙ − Sₙ†⟩ + √2 dW'/dt.
        e_ops: operators, or functions `(t, state)` of one trajectory, in a list or a dict.
        eta: the efficiency of the detectors, 1 by default; one number, or one for each Sₙ.
        dt: the longest step. By default it is chosen to bias the mean by about 1e-3 or less.
        store_measurement: keep `measurement`, `dW` and `wiener_process`.
        noise: the Wiener increments to use, shaped like `dW`. Each interval of `tlist` is one step.
        record: measured currents to follow, shaped like `measurement`, with leading axes as batch
            axes. Each interval of `tlist` is one step. The result has the filtered state, and the
            record's `log_likelihood`.
        **keywords: `ntraj=500`, `seed`, `executor`, and the other keywords of `mcsolve`.

    Raises:
        SolverError: if a trajectory diverges. It holds the result of those before it.
        Interrupted: on Ctrl-C, likewise.
    """
    own = {"dt": dt, "store_measurement": store_measurement, "noise": noise, "record": record}
    call = monitoring_call("smesolve", tlist, {**keywords, **own})
    hamiltonian, collapses = call.operator(H, "H"), call.operators(c_ops, "c_ops")
    detectors = Detectors(sc_ops, heterodyne, eta, call)
    space = common_space(hamiltonian, [*collapses, *detectors.operators])
    start = checked_state(call.qobj(rho0, "rho0"), space, "rho0", call)

    drift = lindblad_equation(hamiltonian, collapses, start, "rho0")
    missed = [part for S, share in detectors.missed() for part in _dissipator(S, share)]
    if drift.stacked:
        missed = [on_stacked_columns(part, space) for part in missed]
    channels = [
        on_both_sides(part) for S in detectors.seen for part in (S.parts, stratonovich_part(S))
    ]
    drift = replace(drift, parts=[*drift.parts, *missed])
    return monitor(Unravelling(drift, channels, hamiltonian), detectors, e_ops, call)


def _dissipator(S: Operator, rate: Tensor) -> list[Part]:
    """rate · 𝒟[S], without a root of the rate, whose derivative would be infinite at 0."""
    jumps = [part._replace(left=part.left and part.left.scale(rate)) for part in jump_parts(S)]
    return [*jumps, *on_both_sides([(k.scale(rate), f) for k, f in damping_part(S)])]
