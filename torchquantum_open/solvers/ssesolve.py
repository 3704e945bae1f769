"""The stochastic Schrödinger equation."""

from typing import Any, Unpack

from torchquantum_open.solvers.ensemble.result import TrajectoryResult
from torchquantum_open.solvers.ensemble.unravelling import Unravelling, checked_state
from torchquantum_open.solvers.monitoring.detectors import Detectors, stratonovich_part
from torchquantum_open.solvers.monitoring.run import MonitoringKeywords, monitor, monitoring_call
from torchquantum_open.solvers.parts import common_space, on_the_left
from torchquantum_open.solvers.sesolve import schrodinger_equation

__all__ = ["ssesolve"]


def ssesolve(
    H: Any,
    psi0: Any,
    tlist: Any,
    sc_ops: Any = None,
    heterodyne: bool = False,
    *,
    e_ops: Any = None,
    eta: Any = None,
    dt: float | None = None,
    store_measurement: bool | None = None,
    noise: Any = None,
    **keywords: Unpack[MonitoringKeywords],
) -> TrajectoryResult:
    """Average kets under continuous measurement. In Itô's sense, with eₙ = ⟨Sₙ + Sₙ†⟩,

        dψ = [−iH − ½ Σₙ (Sₙ†Sₙ − eₙSₙ + eₙ²/4)] ψ dt + Σₙ (Sₙ − eₙ/2) ψ dWₙ.

    The arguments are those of `smesolve`, and `psi0` is a normalised ket. With `eta` below 1, a
    second detector takes what the first misses: the kets depend on both, and `measurement` has the
    first one's current. For the state given that current alone, use `smesolve`.
    """
    own = {"dt": dt, "store_measurement": store_measurement, "noise": noise}
    call = monitoring_call("ssesolve", tlist, {**keywords, **own})
    hamiltonian, start = call.operator(H, "H"), call.qobj(psi0, "psi0")
    if hamiltonian.issuper or not start.isket:
        raise TypeError("ssesolve needs a Hamiltonian for H and a ket for psi0; use smesolve")
    detectors = Detectors(sc_ops, heterodyne, eta, call)
    start = checked_state(start, common_space(hamiltonian, detectors.operators), "psi0", call)
    channels = [
        on_the_left(part)
        for S in (*detectors.seen, *detectors.unseen())
        for part in (S.parts, stratonovich_part(S))
    ]
    equation = schrodinger_equation(hamiltonian, start, "psi0")
    return monitor(Unravelling(equation, channels, hamiltonian), detectors, e_ops, call)
