"""The rows of the table. A new row needs a `Row` here and a reference answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from benchmarks import with_dynamiqs, with_ours, with_qutip
from benchmarks.models import PROBLEMS
from benchmarks.timing import Setting


@dataclass(frozen=True)
class Row:
    """`ours(engine, device)` and `peers(device)` make the settings to compare.

    Settings are ranked on the first `preview` of the interval, which should be long enough to
    outweigh their set-up. `budget` is the seconds for one full run of the contending peers. With
    `per_core`, the problem's trajectories run on one thread, and the time shown is that of one.
    """

    name: str
    ours: Callable[[str, str], Setting]
    peers: Callable[[str], list[Setting]]
    preview: float
    budget: float = 60.0
    uses_engine: bool = True
    per_core: bool = False
    remark: str = ""


def mesolve_row(name: str, preview: float = 1.0, remark: str = "") -> Row:
    problem = PROBLEMS[name]

    def peers(device: str) -> list[Setting]:
        in_qutip, in_dynamiqs = with_qutip.mesolve(problem), with_dynamiqs.mesolve(problem, device)
        return in_qutip + in_dynamiqs if problem.stiff else in_dynamiqs + in_qutip

    return Row(name, partial(with_ours.mesolve, problem), peers, preview, remark=remark)


def gradient_row(name: str, preview: float = 1.0) -> Row:
    problem = PROBLEMS[name]
    peers = partial(with_dynamiqs.gradient, problem)
    return Row(name, partial(with_ours.gradient, problem), peers, preview)


def trajectory_row(name: str, preview: float, budget: float) -> Row:
    problem = PROBLEMS[name]

    def peers(device: str) -> list[Setting]:
        in_qutip = with_qutip.trajectories(problem, ("serial", "parallel"))
        return in_qutip + with_dynamiqs.trajectories(problem, device)

    ours = partial(with_ours.trajectories, problem)
    return Row(name, ours, peers, preview, budget)


def lattice_row(name: str, preview: float, budget: float) -> Row:
    problem = PROBLEMS[name]
    return Row(
        name,
        partial(with_ours.trajectories, problem),
        lambda device: with_qutip.trajectories(problem, ("serial",)),
        preview,
        budget,
        per_core=True,
        remark="the error is against QuTiP at tight tolerances on the same seed. dynamiqs is not "
        "timed: it takes minutes to compile, and its other random numbers allow no such check.",
    )


def steady_row(name: str) -> Row:
    problem = PROBLEMS[name]
    return Row(
        name,
        lambda engine, device: with_ours.steadystate(problem, device),
        lambda device: with_qutip.steadystate(problem),
        preview=1.0,
        uses_engine=False,
        remark="the error is that of the density matrix. dynamiqs has no steady-state solver.",
    )


def wigner_row(name: str, preview: float, budget: float) -> Row:
    picture = PROBLEMS[name]
    return Row(
        name,
        lambda engine, device: with_ours.wigner(picture, device),
        lambda device: with_qutip.wigner(picture) + with_dynamiqs.wigner(picture, device),
        preview,
        budget,
        uses_engine=False,
        remark='QuTiP\'s `method="fft"` takes tens of milliseconds, but it chooses its own '
        "momentum grid, so it does not solve this problem and is not ranked.",
    )


def heom_row(name: str) -> Row:
    problem = PROBLEMS[name]
    return Row(
        name,
        partial(with_ours.heomsolve, problem),
        lambda device: with_qutip.heomsolve(problem),
        preview=1.0,
        remark="times include making the bath and the hierarchy. dynamiqs has no HEOM solver.",
    )


ROWS = [
    mesolve_row("jc"),
    mesolve_row("kerr"),
    mesolve_row("ising2"),
    mesolve_row("ising4"),
    mesolve_row("ising6", preview=0.1),
    mesolve_row("ising8", preview=0.02),
    mesolve_row("optomech", preview=0.1),
    gradient_row("kerr-gradient", preview=0.1),
    gradient_row("bell-gradient"),
    trajectory_row("mc", preview=0.2, budget=20),
    trajectory_row("sme", preview=0.02, budget=110),
    lattice_row("lattice", preview=0.05, budget=80),
    steady_row("steady"),
    wigner_row("wigner", preview=0.04, budget=60),
    heom_row("heom"),
    mesolve_row("ion", preview=0.1),
    mesolve_row("dense", preview=0.2),
    mesolve_row("spins14", preview=0.2),
    mesolve_row("sweep", preview=0.1, remark="QuTiP loops; dynamiqs and we take one batch."),
    mesolve_row(
        "stiff",
        remark="the peers run `diag`, `bdf`, `lsoda`, Expm and Kvaerno5. Their explicit methods "
        "would need about a million steps, and are not tried.",
    ),
]
