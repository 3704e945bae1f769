"""The keywords that all solvers share, checked once and frozen."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, Literal, NamedTuple, TypedDict

from torchquantum_open.core.arguments import as_number
from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.dispatch import ENGINES


class Keywords(TypedDict, total=False):
    args: dict[str, Any] | None
    params: Any
    rtol: float
    atol: float
    max_step: float | None
    saveat: Any
    events: Any
    engine: Literal["auto", "native", "torch"]
    method: str | None
    gradient: Literal["adjoint", "backprop"]
    progress_bar: bool | str | None
    options: Mapping[str, Any] | None


_ALSO_KEYWORDS = ("rtol", "atol", "max_step", "method", "progress_bar")
_QUTIP_OPTIONS = (
    *_ALSO_KEYWORDS,
    "nsteps",
    "store_states",
    "store_final_state",
    "normalize_output",
)
_BAR_STYLES = ("", "text", "enhanced", "tqdm")


class Own(NamedTuple):
    """What a solver takes beyond the shared keywords, and among QuTiP's `options`."""

    keywords: tuple[str, ...] = ()
    options: tuple[str, ...] = ()


NO_OWN = Own()


@dataclass(frozen=True)
class Options:
    """`progress_bar` and `store_states` are None where the solver is to decide.

    `given` has every keyword and option that is not None, for the solver to read its own from.
    """

    settings: Settings
    args: dict[str, Any] | None
    params: Any
    saveat: Any
    store_states: bool | None
    progress_bar: bool | None
    given: Mapping[str, Any]

    @property
    def coefficient_tolerance(self) -> float:
        """The error that sampling the coefficients may add to a normalised state."""
        return 0.1 * (self.settings.rtol + self.settings.atol)


def read_options(solver: str, keywords: Mapping[str, Any], intervals: int, own: Own) -> Options:
    """`intervals` is the number of them in tlist, to each of which QuTiP's `nsteps` applies."""
    known = ("e_ops", *own.keywords, *Keywords.__annotations__)
    _refuse_unknown(keywords, known, f"{solver}() has no keyword", TypeError)
    given = {name: value for name, value in keywords.items() if value is not None}
    given |= _from_qutip(given.pop("options", {}), given, own)
    if not isinstance(given.get("args", {}), dict):
        raise TypeError(
            f"args must be a dict of names and values, got {type(given['args']).__name__}; "
            "for functions f(p, t), pass params="
        )
    if "saveat" in given and "store_states" in given:
        raise ValueError("saveat and options['store_states'] both say what to keep; give only one")
    settings = Settings(
        rtol=read_amount(given, "rtol", Settings.rtol, below=1),
        atol=read_amount(given, "atol", Settings.atol, below=1),
        max_step=read_amount(given, "max_step", 0) or math.inf,
        max_steps=(read_amount(given, "nsteps", 0) or math.inf) * max(1, intervals),
        engine=read_choice(given, "engine", ("auto", *ENGINES)),
        method=given.get("method"),
        gradient=read_choice(given, "gradient", ("adjoint", "backprop")),
    )
    if settings.rtol == settings.atol == 0:
        raise ValueError("rtol and atol are both 0; at least one must be positive, such as 1e-12")
    bar = given.get("progress_bar")
    if bar not in (None, True, False, *_BAR_STYLES):
        raise ValueError(
            f"progress_bar must be True, False or None (on long runs only), got {bar!r}"
        )
    return Options(
        settings,
        given.get("args"),
        given.get("params"),
        given.get("saveat"),
        given.get("store_states"),
        None if bar is None else bool(bar),
        given,
    )


def _from_qutip(options: Any, keywords: Mapping[str, Any], own: Own) -> dict[str, Any]:
    if not isinstance(options, Mapping):
        raise TypeError(
            f"options must be a dict such as {{'rtol': 1e-8}}, got {type(options).__name__}"
        )
    known = (*_QUTIP_OPTIONS, *own.options)
    _refuse_unknown(options, known, "options has no supported key", ValueError)
    if options.get("normalize_output"):
        raise ValueError(
            "options['normalize_output'] cannot be True: states are never renormalised; "
            "call .unit() on those that you want normalised"
        )
    for name in options.keys() & keywords.keys():
        raise ValueError(f"{name} is given both as a keyword and in options; give it once")
    return {name: value for name, value in options.items() if value is not None}


def _refuse_unknown(
    given: Mapping[str, Any], known: tuple[str, ...], complaint: str, error: type[Exception]
) -> None:
    for name in given:
        if name not in known:
            close = get_close_matches(str(name), known, n=1)
            hint = f"did you mean {close[0]!r}? " if close else ""
            raise error(f"{complaint} {name!r}; {hint}the choices are {', '.join(known)}")


def read_amount(
    given: Mapping[str, Any], name: str, default: float, below: float | None = None
) -> float:
    if name not in given:
        return default
    value = given[name]
    if not isinstance(value, int | float):
        number = as_number(value, name)
        value = math.nan if number.ndim or number.is_complex() else number.item()
    if not value >= 0 or (below is not None and value >= below):
        limit = "" if below is None else f" and below {below}"
        raise ValueError(f"{name} must be one real number, at least 0{limit}; got {given[name]!r}")
    return float(value)


def read_choice(given: Mapping[str, Any], name: str, choices: tuple[str, ...]) -> str:
    choice = given.get(name, choices[0])
    if choice not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {choice!r}")
    return choice
