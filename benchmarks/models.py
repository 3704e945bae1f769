"""The benchmark problems, each written once for all the libraries.

A model takes `q`, a namespace with the constructors in `CONSTRUCTORS`, with `tensor`, and with
`cos` and `spline(times, values)` for its drives.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

CONSTRUCTORS = ("basis", "coherent", "destroy", "qeye", "sigmam", "sigmax", "sigmay", "sigmaz")
BELL_DURATION, BELL_KNOTS = 100.0, 100
CAT_AMPLITUDE = 10.0
HEOM_DEPTH = 8
SEED = 0
# The fixed step of the peers under continuous measurement.
PEER_STEP = 1e-3


class PadeBath(NamedTuple):
    """The arguments of `DrudeLorentzPadeBath`."""

    Q: Any
    lam: float
    gamma: float
    T: float
    Nk: int


@dataclass(frozen=True)
class Model:
    """A master equation. `drives` holds the (operator, function of time) terms added to `H`."""

    H: Any | None
    c_ops: list[Any]
    psi0: Any
    observable: Any
    drives: tuple[tuple[Any, Callable], ...] = ()
    other_observables: tuple[Any, ...] = ()
    bath: PadeBath | None = None

    @property
    def e_ops(self) -> list[Any]:
        return [self.observable, *self.other_observables]

    def list_form(self) -> Any:
        """The whole Hamiltonian as QuTiP's solvers and ours take it."""
        constant = [] if self.H is None else [self.H]
        return [*constant, *map(list, self.drives)] if self.drives else self.H


@dataclass(frozen=True)
class Problem:
    """A model and its output times.

    The answer is the observable at each time. With `parameters`, which `build` then takes too, it
    is the observable's last value followed by the gradient of that value. With `ntraj`, it has a
    row for each of `e_ops`: the mean over that many quantum-jump trajectories or, if `monitored`,
    diffusive ones, with homodyne detection of the first collapse operator. After an infinite
    `duration`, it is the whole steady state.
    """

    build: Callable[..., Model]
    duration: float
    outputs: int
    parameters: np.ndarray | None = None
    ntraj: int | None = None
    monitored: bool = False

    def times(self, fraction: float = 1.0) -> np.ndarray:
        """The output times, over the first `fraction` of the interval."""
        count = max(2, 1 + round(fraction * (self.outputs - 1)))
        return np.linspace(0, fraction * self.duration, count)


@dataclass(frozen=True)
class Picture:
    """A state, whose Wigner function on a square grid that reaches ±`extent` is the answer."""

    build: Callable[[Any], Any]
    extent: float
    points: int

    def axes(self, fraction: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """All of x, and the first `fraction` of y."""
        x = np.linspace(-self.extent, self.extent, self.points)
        return x, x[: max(1, round(fraction * self.points))]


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
    sx, sz, sm = (_on_each_site(q, spins, op) for op in (q.sigmax(), q.sigmaz(), q.sigmam()))
    H = 50 * reduce(add, sz) + 25 * reduce(add, (sx[k] @ sx[k + 1] for k in range(spins - 1)))
    return Model(H, sm, q.tensor(*[q.basis(2, 0)] * spins), sz[-1])


def ising_lattice(q: Any, side: int) -> Model:
    """A periodic square of decaying spins in a transverse field; `side` is at least 3."""
    spins, operators = side**2, (q.sigmax(), q.sigmay(), q.sigmaz(), q.sigmam())
    sx, sy, sz, sm = (_on_each_site(q, spins, operator) for operator in operators)
    right = [sz[k] @ sz[k - k % side + (k + 1) % side] for k in range(spins)]
    above = [sz[k] @ sz[(k + side) % spins] for k in range(spins)]
    Sx, Sy, Sz = (reduce(add, terms) for terms in (sx, sy, sz))
    H = reduce(add, right + above) + 0.2 * Sx
    return Model(H, sm, q.tensor(*[q.basis(2, 0)] * spins), Sz, other_observables=(Sx, Sy))


def _on_each_site(q: Any, spins: int, operator: Any) -> list[Any]:
    sites = range(spins)
    return [q.tensor(*(operator if k == j else q.qeye(2) for k in sites)) for j in sites]


def optomechanics(q: Any) -> Model:
    a, b = q.tensor(q.destroy(10), q.qeye(7)), q.tensor(q.qeye(10), q.destroy(7))
    photons, field = a.dag() @ a, a + a.dag()
    H = photons + 2 * (b.dag() @ b) + 0.025 * (field @ field @ (b + b.dag()))
    vacuum = q.tensor(q.basis(10, 0), q.basis(7, 0))
    return Model(H, [0.1 * a, 0.1 * b], vacuum, photons, ((field, lambda t: 0.1 * q.cos(t)),))


def pumped_optomechanics(q: Any) -> Model:
    """The drive on resonance and constant, with no energy left in the photons."""
    model = optomechanics(q)
    ((field, _),) = model.drives
    return replace(model, H=model.H - model.observable + 0.05 * field, drives=())


def cat(q: Any, cutoff: int = 200, amplitude: float = CAT_AMPLITUDE) -> Any:
    return (q.coherent(cutoff, amplitude) + q.coherent(cutoff, -amplitude)).unit()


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


def spin_boson(q: Any) -> Model:
    bath = PadeBath(q.sigmaz(), lam=0.1, gamma=0.5, T=0.5, Nk=3)
    return Model(0.25 * q.sigmaz() + 0.5 * q.sigmax(), [], q.basis(2, 0), q.sigmaz(), bath=bath)


PROBLEMS = {
    "jc": Problem(jaynes_cummings, 100 * math.pi, 1000),
    "kerr": Problem(kerr, 10.0, 100),
    **{f"ising{n}": Problem(partial(ising, spins=n), 10.0, 100) for n in (2, 4, 6, 8)},
    "optomech": Problem(optomechanics, 500.0, 5000),
    "kerr-gradient": Problem(partial(kerr, cutoff=100), 10.0, 2, np.ones(3)),
    "bell-gradient": Problem(
        bell, BELL_DURATION, 2, np.random.default_rng(0).uniform(-2, 2, 2 * BELL_KNOTS)
    ),
    "mc": Problem(kerr, 10.0, 100, ntraj=100),
    # dynamiqs needs output times that are multiples of its step.
    "sme": Problem(kerr, 10.0, 101, ntraj=100, monitored=True),
    "lattice": Problem(partial(ising_lattice, side=4), 10.0, 100, ntraj=2),
    "steady": Problem(pumped_optomechanics, math.inf, 1),
    "wigner": Picture(cat, 15.0, 500),
    "heom": Problem(spin_boson, 50.0, 200),
}
