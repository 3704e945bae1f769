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
    outweigh their set-up.
    """

    name: str
    ours: Callable[[str, str], Setting]
    peers: Callable[[str], list[Setting]]
    preview: float


def mesolve_row(name: str, preview: float = 1.0) -> Row:
    problem = PROBLEMS[name]

    def peers(device: str) -> list[Setting]:
        return with_qutip.mesolve(problem) + with_dynamiqs.mesolve(problem, device)

    return Row(name, partial(with_ours.mesolve, problem), peers, preview)


def gradient_row(name: str, preview: float = 1.0) -> Row:
    problem = PROBLEMS[name]
    peers = partial(with_dynamiqs.gradient, problem)
    return Row(name, partial(with_ours.gradient, problem), peers, preview)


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
]
