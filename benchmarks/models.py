"""The benchmark problems, each written once for all the libraries.

A model takes `q`, a namespace with the constructors in `CONSTRUCTORS`, with `tensor`, and with
`cos` and `spline(times, values)` for its drives.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

CONSTRUCTORS = ("basis", "destroy", "qeye", "sigmam", "sigmax", "sigmaz")
BELL_DURATION, BELL_KNOTS = 100.0, 100


@dataclass(frozen=True)
class Model:
    """A master equation. `drives` holds the (operator, function of time) terms added to `H`."""

    H: Any | None
    c_ops: list[Any]
    psi0: Any
    observable: Any
    drives: tuple[tuple[Any, Callable], ...] = ()

    def list_form(self) -> Any:
        """The whole Hamiltonian as QuTiP's solvers and ours take it."""
        constant = [] if self.H is None else [self.H]
        return [*constant, *map(list, self.drives)] if self.drives else self.H


@dataclass(frozen=True)
class Problem:
    """A model and its output times.

    The answer is the observable at each time. With `parameters`, which `build` then takes too, it
    is the observable's last value followed by the gradient of that value.
    """

    build: Callable[..., Model]
    duration: float
    outputs: int
    parameters: np.ndarray | None = None

    def times(self, fraction: float = 1.0) -> np.ndarray:
        """The output times, over the first `fraction` of the interval."""
        count = max(2, 1 + round(fraction * (self.outputs - 1)))
        return np.linspace(0, fraction * self.duration, count)


def jaynes_cummings(q: Any) -> Model:
    a = q.tensor(q.destroy(10), q.qeye(2))
    sm, sz = q.tensor(q.qeye(10), q.sigmam()), q.tensor(q.qeye(10), q.sigmaz())
    photons = a.dag() @ a
    H = photons + 0.5 * sz + 0.1 * (a @ sm.dag() + a.dag() @ sm)
    return Model(H, [0.1 * a, 0.1 * sm], q.tensor(q.basis(10, 0), q.basis(2, 0)), photons)


def kerr(q: Any, parameters: Any = (0.1, 2.0, 1.0), cutoff: int = 50) -> Model:
    detuning, drive, rate = parameters
    a = q.destroy(cutoff)
    photons = a.dag() @ a
    H = photons * detuning + 0.025 * (a.dag() @ photons @ a) + (a + a.dag()) * drive
    c_ops = [a * (1.2 * rate) ** 0.5, a.dag() * (0.2 * rate) ** 0.5]
    return Model(H, c_ops, q.basis(cutoff, 0), photons)


def ising(q: Any, spins: int) -> Model:
    def on_each_site(operator: Any) -> list[Any]:
        sites = range(spins)
        return [q.tensor(*(operator if k == j else q.qeye(2) for k in sites)) for j in sites]

    sx, sz = on_each_site(q.sigmax()), on_each_site(q.sigmaz())
    H = 50 * reduce(add, sz) + 25 * reduce(add, (sx[k] @ sx[k + 1] for k in range(spins - 1)))
    return Model(H, on_each_site(q.sigmam()), q.tensor(*[q.basis(2, 0)] * spins), sz[-1])


def optomechanics(q: Any) -> Model:
    a, b = q.tensor(q.destroy(10), q.qeye(7)), q.tensor(q.qeye(10), q.destroy(7))
    photons, field = a.dag() @ a, a + a.dag()
    H = photons + 2 * (b.dag() @ b) + 0.025 * (field @ field @ (b + b.dag()))
    vacuum = q.tensor(q.basis(10, 0), q.basis(7, 0))
    return Model(H, [0.1 * a, 0.1 * b], vacuum, photons, ((field, lambda t: 0.1 * q.cos(t)),))


def bell(q: Any, knots: Any) -> Model:
    """Spline pulses on a Hadamard and a CNOT generator; the observable projects on |Φ⁺⟩."""
    one, sx, sz, up, down = q.qeye(2), q.sigmax(), q.sigmaz(), q.basis(2, 0), q.basis(2, 1)
    hadamard = math.pi / (BELL_DURATION * math.sqrt(2)) * q.tensor(sx - sz, one)
    cnot = math.pi / (2 * BELL_DURATION) * q.tensor(one + sz, one - sx)
    times = np.linspace(0, BELL_DURATION, BELL_KNOTS)
    pulses = q.spline(times, knots[:BELL_KNOTS]), q.spline(times, knots[BELL_KNOTS:])
    target = q.tensor(up, up) + q.tensor(down, down)
    return Model(
        H=None,
        c_ops=[0.1 * q.tensor(q.sigmam(), one), 0.1 * q.tensor(one, q.sigmam())],
        psi0=q.tensor(down, down),
        observable=0.5 * (target @ target.dag()),
        drives=tuple(zip((hadamard, cnot), pulses, strict=True)),
    )


PROBLEMS = {
    "jc": Problem(jaynes_cummings, 100 * math.pi, 1000),
    "kerr": Problem(kerr, 10.0, 100),
    **{f"ising{n}": Problem(partial(ising, spins=n), 10.0, 100) for n in (2, 4, 6, 8)},
    "optomech": Problem(optomechanics, 500.0, 5000),
    "kerr-gradient": Problem(partial(kerr, cutoff=100), 10.0, 2, np.ones(3)),
    "bell-gradient": Problem(
        bell, BELL_DURATION, 2, np.random.default_rng(0).uniform(-2, 2, 2 * BELL_KNOTS)
    ),
}
