"""The problems as dynamiqs solves them: compiled ahead, and in double precision."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce
from operator import add
from types import SimpleNamespace
from typing import Any

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.interpolate import CubicSpline

from benchmarks import with_qutip
from benchmarks.models import CONSTRUCTORS, PEER_STEP, SEED, Model, Picture, Problem
from benchmarks.timing import ATOL, RTOL, Call, GaveUp, Setting

METHODS = (dq.method.Tsit5, dq.method.Dopri5, dq.method.Dopri8)
# A compiled call cannot be interrupted, so implicit steps are limited. Each factorises a dense
# Jacobian, and this many take several times as long as diagonalising it.
MOST_IMPLICIT_STEPS = 40
# Forward mode costs one tangent for each parameter, so it competes only when they are few.
MOST_FORWARD_PARAMETERS = 10
# Beyond this many levels, operators are converted from QuTiP's: dynamiqs compiles each product and
# sum that it meets, which for a chain of spins takes longer than the solves.
LARGEST_BUILT = 128
# As tight as the search for a jump in QuTiP.
JUMP_TOLERANCE = 1e-4
# Room for the record of jumps; the default, 10,000, would cost time.
MOST_JUMPS = 500


def library(device: str, layout: str = "dia") -> SimpleNamespace:
    kind, _, index = device.partition(":")
    dq.set_device("gpu" if kind == "cuda" else kind, int(index or 0))
    dq.set_precision("double")
    dq.set_layout(layout)
    constructors = {name: getattr(dq, "eye" if name == "qeye" else name) for name in CONSTRUCTORS}
    constructors |= {"displace": dq.displace, "matrix": dq.asqarray}
    return SimpleNamespace(**constructors, tensor=dq.tensor, cos=jnp.cos, spline=_spline)


def mesolve(problem: Problem, device: str) -> list[Setting]:
    """By `sesolve` if the model is closed. A sweep is one batch."""
    model = _built(problem, device)
    if problem.stiff:
        return _stiff(problem, model)
    layouts = {"": model}
    if problem.dense or model.sweep:
        layouts[" dense"] = problem.build(library(device, "dense"))
    return [
        _compiled(method.__name__ + label, problem, partial(_expect, _batched(model), method, None))
        for method in METHODS
        for label, model in layouts.items()
    ]


def _built(problem: Problem, device: str) -> Model:
    q, model = library(device), problem.build(with_qutip.library("dia"))
    if model.psi0.shape[0] <= LARGEST_BUILT or model.drives or model.sweep or problem.dense:
        return problem.build(q)

    def converted(operator: Any) -> dq.QArray:
        matrix = operator.data_as("dia_matrix")
        diagonals = {int(offset): matrix.diagonal(offset) for offset in sorted(matrix.offsets)}
        return dq.sparsedia_from_dict(diagonals)

    H, observable, *others = map(converted, (model.H, *model.e_ops))
    c_ops, psi0 = list(map(converted, model.c_ops)), dq.asqarray(model.psi0.full())
    return Model(H, c_ops, psi0, observable, other_observables=tuple(others))


def _stiff(problem: Problem, model: Model) -> list[Setting]:
    """Expm takes one exponential for each interval, so the first tells the time of them all."""
    expm = _compiled("Expm", problem, partial(_expect, model, lambda **_: dq.method.Expm(), None))
    limited = partial(dq.method.Kvaerno5, max_steps=MOST_IMPLICIT_STEPS)
    implicit = _compiled("Kvaerno5", problem, partial(_expect, model, limited, None))
    return [replace(expm, preview=1 / (problem.outputs - 1)), implicit]


def gradient(problem: Problem, device: str) -> list[Setting]:
    q = library(device)

    def answer(method: type, forward: bool, times: jax.Array, parameters: jax.Array) -> jax.Array:
        def last_value(parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
            mode = dq.gradient.Forward() if forward else dq.gradient.BackwardCheckpointed()
            value = _expect(problem.build(q, parameters), method, mode, times)[-1]
            return value, value

        slopes, value = (jax.jacfwd if forward else jax.grad)(last_value, has_aux=True)(parameters)
        return jnp.append(value, slopes)

    modes = {"reverse": False}
    if len(problem.parameters) <= MOST_FORWARD_PARAMETERS:
        modes["forward"] = True
    return [
        _compiled(f"{method.__name__} {label}", problem, partial(answer, method, forward))
        for method in METHODS
        for label, forward in modes.items()
    ]


def trajectories(problem: Problem, device: str) -> list[Setting]:
    """Fixed steps need the times as constants, so each interval is compiled by itself."""
    model = problem.build(library(device))
    keys = jax.random.split(jax.random.key(SEED), problem.ntraj)
    if problem.monitored:
        etas = np.eye(len(model.c_ops))[0]
        solve = partial(dq.dsmesolve, model.H, model.c_ops, etas, model.psi0)
        methods = {m.__name__: m(PEER_STEP) for m in (dq.method.EulerMaruyama, dq.method.Rouchon1)}
    else:
        solve = partial(dq.jssesolve, model.H, model.c_ops, model.psi0, nmaxclick=MOST_JUMPS)
        finder = optimistix.Newton(JUMP_TOLERANCE, JUMP_TOLERANCE)
        methods = {
            f"Event {m.__name__}": dq.method.Event(m(rtol=RTOL, atol=ATOL), root_finder=finder)
            for m in METHODS
        }

    def mean(method: Any, times: tuple[float, ...], keys: jax.Array) -> jax.Array:
        tsave = times if problem.monitored else jnp.asarray(times)
        result = solve(tsave, keys, exp_ops=model.e_ops, method=method, save_states=False)
        return result.expects.real.mean(0)

    def setting(label: str, method: Any) -> Setting:
        @cache
        def prepare(fraction: float) -> Call:
            times = tuple(problem.times(fraction).tolist())
            executable = jax.jit(partial(mean, method, times)).lower(keys).compile()
            return lambda: np.asarray(executable(keys).block_until_ready())

        return Setting(f"dynamiqs {label}", prepare)

    return [setting(label, method) for label, method in methods.items()]


def wigner(picture: Picture, device: str) -> list[Setting]:
    state = picture.build(library(device))

    def values(state: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return dq.wigner(state, xvec=x, yvec=y, hbar=1.0)[2].T

    @cache
    def prepare(fraction: float) -> Call:
        arguments = state, *map(jnp.asarray, picture.axes(fraction))
        executable = jax.jit(values).lower(*arguments).compile()
        return lambda: np.asarray(executable(*arguments).block_until_ready())

    return [Setting("dynamiqs", prepare)]


def _compiled(label: str, problem: Problem, function: Callable[..., jax.Array]) -> Setting:
    """The setting that calls `function(times)`, or `function(times, parameters)`."""
    parameters = [] if problem.parameters is None else [jnp.asarray(problem.parameters)]

    @cache
    def executable(outputs: int) -> Callable[..., jax.Array]:
        return jax.jit(function).lower(jnp.zeros(outputs), *parameters).compile()

    def prepare(fraction: float) -> Call:
        times = jnp.asarray(problem.times(fraction))
        solve = executable(len(times))

        def call() -> np.ndarray:
            try:
                return np.asarray(solve(times, *parameters).block_until_ready())
            except (RuntimeError, ValueError) as error:
                if "maximum number of" in str(error):
                    raise GaveUp from error
                raise

        return call

    return Setting(f"dynamiqs {label}", prepare)


def _batched(model: Model) -> Model:
    if model.sweep is None:
        return model
    operator, factors = model.sweep
    return replace(model, H=model.H + operator * jnp.asarray(factors)[:, None, None])


def _expect(model: Model, method: Callable, mode: Any, times: jax.Array) -> jax.Array:
    constant = [] if model.H is None else [model.H]
    H = reduce(add, constant + [dq.modulated(f, operator) for operator, f in model.drives])
    solve = partial(dq.mesolve, H, model.c_ops) if model.c_ops else partial(dq.sesolve, H)
    result = solve(
        model.psi0,
        times,
        exp_ops=model.e_ops,
        method=method(rtol=RTOL, atol=ATOL),
        gradient=mode,
        save_states=False,
        progress_meter=False,
    )
    return result.expects.real.squeeze()


def _spline(times: np.ndarray, values: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """SciPy's cubic spline on even `times`. It is linear in `values`, hence differentiable."""
    pieces = jnp.asarray(CubicSpline(times, np.eye(len(times))).c) @ values
    step = times[1] - times[0]

    def curve(t: jax.Array) -> jax.Array:
        piece = jnp.clip((t - times[0]) // step, 0, len(times) - 2).astype(int)
        return jnp.polyval(pieces[:, piece], t - times[0] - piece * step)

    return curve
