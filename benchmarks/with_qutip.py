"""The problems as QuTiP solves them, in each setting that may be its fastest."""

import math
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import qutip
from qutip.solver.heom import DrudeLorentzPadeBath, HEOMSolver
from qutip.solver.multitrajresult import MultiTrajResult
from scipy.interpolate import CubicSpline

from benchmarks.models import CONSTRUCTORS, HEOM_DEPTH, PEER_STEP, SEED, Model, Picture, Problem
from benchmarks.timing import ATOL, RTOL, Call, Setting

# Beyond this many levels, diagonalising the Liouvillian takes longer than any integration.
LARGEST_DIAGONALISED = 32
TOLERANCES = {"rtol": RTOL, "atol": ATOL, "nsteps": 10**8}


def library(storage: str) -> SimpleNamespace:
    constructors = {name: partial(getattr(qutip, name), dtype=storage) for name in CONSTRUCTORS}
    constructors |= {"basis": qutip.basis, "coherent": qutip.coherent}
    return SimpleNamespace(**constructors, tensor=qutip.tensor, cos=math.cos, spline=CubicSpline)


def mesolve(problem: Problem) -> list[Setting]:
    choices = {
        method + label: {"method": method, "matrix_form": matrix_form, **TOLERANCES}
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


def trajectories(problem: Problem, maps: tuple[str, ...]) -> list[Setting]:
    """`maps` says which of "serial" and "parallel" to try."""
    if problem.monitored:
        # At a fixed step the cheapest scheme wins, and higher orders only add to Euler's work.
        choices = {method: {"dt": PEER_STEP} for method in ("euler", "rouchon")}
    else:
        # adams takes 1.5 to 3 times as long as tsit5 here, which a short preview can hide.
        choices = dict.fromkeys(("tsit5", "vern7"), TOLERANCES)
        if problem.build(library("csr")).psi0.shape[0] <= LARGEST_DIAGONALISED**2:
            choices["diag"] = {}

    def prepare(storage: str, options: dict[str, Any], fraction: float) -> Call:
        model, times = problem.build(library(storage)), problem.times(fraction)
        return lambda: np.real(ensemble(problem, model, times, options).expect)

    return [
        Setting(
            f"QuTiP {method} {storage} {map_name}",
            partial(prepare, storage, {"method": method, "map": map_name, **options}),
        )
        for method, options in choices.items()
        for storage in ("csr", "dia")
        for map_name in maps
    ]


def steadystate(problem: Problem) -> list[Setting]:
    def prepare(options: dict[str, Any], fraction: float) -> Call:
        model = problem.build(library("csr"))
        return lambda: qutip.steadystate(model.H, model.c_ops, **options).full()

    # The power method repeats the direct one's work, and the iterative solvers take longer still.
    choices = {"direct": {}, "direct use_rcm": {"use_rcm": True}, "dense": {"solver": "solve"}}
    return [
        Setting(f"QuTiP {label}", partial(prepare, options)) for label, options in choices.items()
    ]


def heomsolve(problem: Problem) -> list[Setting]:
    """The hierarchy is always CSR. It is too large to diagonalise in the time of a solve."""

    def prepare(method: str, fraction: float) -> Call:
        model, times = problem.build(library("csr")), problem.times(fraction)
        options = {"method": method, "progress_bar": False, **TOLERANCES}

        def call() -> np.ndarray:
            result = hierarchy(model, options).run(model.psi0.proj(), times, e_ops=model.e_ops)
            return np.real(result.expect[0])

        return call

    methods = ("adams", "bdf", "dop853", "lsoda", "tsit5", "vern7")
    return [Setting(f"QuTiP {method}", partial(prepare, method)) for method in methods]


def hierarchy(model: Model, options: dict[str, Any]) -> HEOMSolver:
    return HEOMSolver(model.H, DrudeLorentzPadeBath(*model.bath), HEOM_DEPTH, options=options)


def wigner(picture: Picture) -> list[Setting]:
    """Of the other methods, "iterative" loses every digit here and "laguerre" takes far longer."""

    def prepare(fraction: float) -> Call:
        state, axes = picture.build(library("csr")), picture.axes(fraction)
        return lambda: qutip.wigner(state, *axes, method="clenshaw")

    return [Setting("QuTiP clenshaw", prepare)]


def ensemble(
    problem: Problem, model: Model, times: np.ndarray, options: dict[str, Any]
) -> MultiTrajResult:
    start, options = (model.H, model.psi0, times), {**options, "progress_bar": False}
    keywords = {"e_ops": model.e_ops, "ntraj": problem.ntraj, "seeds": SEED, "options": options}
    if problem.monitored:
        return qutip.smesolve(*start, model.c_ops[1:], model.c_ops[:1], **keywords)
    return qutip.mcsolve(*start, model.c_ops, **keywords)


def _prepare(problem: Problem, storage: str, options: dict[str, Any], fraction: float) -> Call:
    model, times = problem.build(library(storage)), problem.times(fraction)
    arguments = model.list_form(), model.psi0, times, model.c_ops
    options = {**options, "normalize_output": False, "progress_bar": False}
    return lambda: qutip.mesolve(*arguments, e_ops=[model.observable], options=options).expect[0]
