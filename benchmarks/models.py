"""The benchmark problems, each written once for all the libraries.

A model takes `q`, a namespace with the constructors in `CONSTRUCTORS`, with `tensor`, with
`matrix(array)` and `displace` for dense operators, and with `cos` and `spline(times, values)` for
its drives.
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
ION_PULSE = 300.0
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
    """A master equation. `drives` holds the (operator, function of time) terms added to `H`.

    A `sweep` is an operator and its factors: each product is added to `H` in a solve of its own.
    """

    H: Any | None
    c_ops: list[Any]
    psi0: Any
    observable: Any
    drives: tuple[tuple[Any, Callable], ...] = ()
    other_observables: tuple[Any, ...] = ()
    bath: PadeBath | None = None
    sweep: tuple[Any, np.ndarray] | None = None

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

    The answer is the observable at each time, with a row for each of several `e_ops` or for each
    member of a sweep. With `parameters`, which `build` then takes too, it is the observable's last
    value followed by the gradient of that value. With `ntraj`, it has a row for each of `e_ops`:
    the mean over that many quantum-jump trajectories or, if `monitored`, diffusive ones, with
    homodyne detection of the first collapse operator. After an infinite `duration`, it is the
    whole steady state. `dense` and `stiff` tell the peers which of their settings to try.
    """

    build: Callable[..., Model]
    duration: float
    outputs: int
    parameters: np.ndarray | None = None
    ntraj: int | None = None
    monitored: bool = False
    dense: bool = False
    stiff: bool = False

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


def trapped_ion(q: Any, cutoff: int = 20) -> Model:
    """A smooth pulse, chirped across the red sideband, takes a phonon out of a heated trap."""
    a, sm = q.tensor(q.qeye(2), q.destroy(cutoff)), q.tensor(q.sigmam(), q.qeye(cutoff))
    phonons, excited = a.dag() @ a, sm.dag() @ sm
    kick = q.tensor(q.sigmam().dag(), q.displace(cutoff, 0.15j))
    drives = (
        (kick + kick.dag(), lambda t: 0.1 * (1 - q.cos(2 * math.pi * t / ION_PULSE))),
        (excited, lambda t: 0.75 + 0.35 * t / ION_PULSE),
    )
    c_ops = [1e-4**0.5 * a, 1e-4**0.5 * a.dag(), 2e-4**0.5 * sm]
    psi0 = q.tensor(q.basis(2, 1), q.coherent(cutoff, 1.5))
    return Model(phonons, c_ops, psi0, excited, drives, other_observables=(phonons,))


def random_dense(q: Any, levels: int = 80) -> Model:
    """Gaussian matrices: energies within about ±2, and three jumps at a rate of 0.01 each."""
    parts = np.random.default_rng(SEED).normal(size=(2, 5, levels, levels))
    H, observable, *jumps = (parts[0] + 1j * parts[1]) / math.sqrt(2 * levels)
    H, observable = (q.matrix((m + m.conj().T) / math.sqrt(2)) for m in (H, observable))
    return Model(H, [q.matrix(0.1 * jump) for jump in jumps], q.basis(levels, 0), observable)


def xxz_quench(q: Any, spins: int = 14) -> Model:
    """A closed XXZ chain from the Néel state, in fields that leave it no symmetry."""
    sx, sy, sz = (_on_each_site(q, spins, op) for op in (q.sigmax(), q.sigmay(), q.sigmaz()))
    fields = np.random.default_rng(SEED).uniform(-1, 1, spins).tolist()
    bonds = [
        0.25 * (sx[k] @ sx[k + 1] + sy[k] @ sy[k + 1] + 1.5 * (sz[k] @ sz[k + 1]))
        for k in range(spins - 1)
    ]
    H = reduce(add, bonds + [0.5 * fields[k] * sz[k] + 0.15 * sx[k] for k in range(spins)])
    neel = q.tensor(*(q.basis(2, k % 2) for k in range(spins)))
    imbalance = reduce(add, ((-1) ** k / spins * sz[k] for k in range(spins)))
    others = sz[spins // 2], sx[spins // 2 - 1] @ sx[spins // 2]
    return Model(H, [], neel, imbalance, other_observables=others)


def spectroscopy(q: Any, detunings: int = 1000) -> Model:
    """A weak probe is swept across the two resonances of a qubit in a cavity."""
    a, sm = q.tensor(q.destroy(4), q.qeye(2)), q.tensor(q.qeye(4), q.sigmam())
    photons, vacuum = a.dag() @ a, q.tensor(q.basis(4, 0), q.basis(2, 1))
    H = a @ sm.dag() + a.dag() @ sm + 0.1 * (a + a.dag())
    sweep = photons + sm.dag() @ sm, np.linspace(-3, 3, detunings)
    return Model(H, [0.2**0.5 * a, 0.1**0.5 * sm], vacuum, photons, sweep=sweep)


def shelved_emitter(q: Any, cutoff: int = 7) -> Model:
    """A pumped emitter in a probed cavity. Its upper level relaxes at 1e3, its shelf at 1e-3."""
    ground, excited, upper, shelf = (q.basis(4, level) for level in range(4))

    def transition(to: Any, start: Any) -> Any:
        return q.tensor(q.qeye(cutoff), to @ start.dag())

    a = q.tensor(q.destroy(cutoff), q.qeye(4))
    half = 15 * transition(upper, ground) + a @ transition(excited, ground) + 0.2 * a
    c_ops = [
        a,
        1e3**0.5 * transition(excited, upper),
        0.3**0.5 * transition(ground, excited),
        1e-2**0.5 * transition(shelf, excited),
        1e-3**0.5 * transition(ground, shelf),
    ]
    psi0, shelved = q.tensor(q.basis(cutoff, 0), ground), transition(shelf, shelf)
    return Model(half + half.dag(), c_ops, psi0, a.dag() @ a, other_observables=(shelved,))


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
    "ion": Problem(trapped_ion, ION_PULSE, 200, dense=True),
    "dense": Problem(random_dense, 100.0, 100, dense=True),
    "spins14": Problem(xxz_quench, 20.0, 100),
    "sweep": Problem(spectroscopy, 40.0, 11),
    "stiff": Problem(shelved_emitter, 3000.0, 200, stiff=True),
}
