"""The problems as QuTiP solves them, in each setting that may be its fastest."""

import math
from functools import partial
from types import SimpleNamespace
from typing import Any

import qutip
from scipy.interpolate import CubicSpline

from benchmarks.models import CONSTRUCTORS, Problem
from benchmarks.timing import ATOL, RTOL, Call, Setting

# Beyond this many levels, diagonalising the Liouvillian takes longer than any integration.
LARGEST_DIAGONALISED = 32


def library(storage: str) -> SimpleNamespace:
    constructors = {name: partial(getattr(qutip, name), dtype=storage) for name in CONSTRUCTORS}
    constructors["basis"] = qutip.basis
    return SimpleNamespace(**constructors, tensor=qutip.tensor, cos=math.cos, spline=CubicSpline)


def mesolve(problem: Problem) -> list[Setting]:
    tolerances = {"rtol": RTOL, "atol": ATOL, "nsteps": 10**8}
    choices = {
        method + label: {"method": method, "matrix_form": matrix_form, **tolerances}
        for method in ("adams", "tsit5", "vern7")
        for label, matrix_form in (("", False), (" matrix_form", True))
    }
    model = problem.build(library("csr"))
    if not model.drives and model.psi0.shape[0] <= LARGEST_DIAGONALISED:
        choices["diag"] = {"method": "diag"}
    return [
        Setting(f"QuTiP {label} {storage}", partial(_prepare, problem, storage, options))
        for label, options in choices.items()
        for storage in ("csr", "dia")
    ]


def _prepare(problem: Problem, storage: str, options: dict[str, Any], fraction: float) -> Call:
    model, times = problem.build(library(storage)), problem.times(fraction)
    arguments = model.list_form(), model.psi0, times, model.c_ops
    options = {**options, "normalize_output": False, "progress_bar": False}
    return lambda: qutip.mesolve(*arguments, e_ops=[model.observable], options=options).expect[0]
