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
# Beyond this many levels, the Liouvillian of dense jumps takes seconds and gigabytes to build.
LARGEST_DENSE_LIOUVILLIAN = 48
TOLERANCES = {"rtol": RTOL, "atol": ATOL, "nsteps": 10**8}


def library(storage: str) -> SimpleNamespace:
    def tensor(*factors: qutip.Qobj) -> qutip.Qobj:
        product = qutip.tensor(*factors)
        return product.to(storage) if product.isoper else product

    constructors = {name: partial(getattr(qutip, name), dtype=storage) for name in CONSTRUCTORS}
    constructors |= {"basis": qutip.basis, "coherent": qutip.coherent}
    constructors["displace"] = partial(qutip.displace, dtype=storage)
    constructors["matrix"] = lambda array: qutip.Qobj(array).to(storage)
    return SimpleNamespace(**constructors, tensor=tensor, cos=math.cos, spline=CubicSpline)


def mesolve(problem: Problem) -> list[Setting]:
    """By `sesolve` if the model is closed. A sweep is a loop, previewed on some of its members."""
    model = problem.build(library("csr"))
    levels, forms = model.psi0.shape[0], {"": {}}
    if problem.dense and levels > LARGEST_DENSE_LIOUVILLIAN:
        forms = {}
    if model.c_ops and not problem.stiff:
        forms[" matrix_form"] = {"matrix_form": True}
    methods = ("bdf", "lsoda") if problem.stiff else ("adams", "tsit5", "vern7")
    methods += () if model.c_ops else ("dop853", "vern9")
    choices = {
        method + label: {"method": method, **form, **TOLERANCES}
        for method in methods
        for label, form in forms.items()
    }
    if not model.drives and levels <= LARGEST_DIAGONALISED:
        choices = {"diag": {"method": "diag"}, **choices}
    return [
        Setting(
            f"QuTiP {label} {storage}", partial(_prepare, problem, storage, options), stoppable=True
        )
        for label, options in choices.items()
        for storage in ("csr", "dense" if problem.dense else "dia")
        # A dense Liouvillian has N⁴ entries, where the matrix form makes N³ products.
        if storage != "dense" or options.get("matrix_form")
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
            stoppable=map_name == "serial",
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
        Setting(f"QuTiP {label}", partial(prepare, options), stoppable=True)
        for label, options in choices.items()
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
    return [
        Setting(f"QuTiP {method}", partial(prepare, method), stoppable=True) for method in methods
    ]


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
    hamiltonians = [model.list_form()]
    if model.sweep:
        (operator, factors), times = model.sweep, problem.times()
        hamiltonians = [model.H + factor * operator for factor in factors[:: round(1 / fraction)]]
    solver = partial(qutip.mesolve, c_ops=model.c_ops) if model.c_ops else qutip.sesolve
    options = {**options, "normalize_output": False, "progress_bar": False}
    solve = partial(solver, e_ops=model.e_ops, options=options)
    return lambda: np.squeeze([solve(H, model.psi0, times).expect for H in hamiltonians]).real
