"""The problems as this library solves them, with its default settings."""

import math
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

import torchquantum_open as tq
from benchmarks.models import CONSTRUCTORS, HEOM_DEPTH, SEED, Model, Picture, Problem
from benchmarks.timing import ATOL, RTOL, Call, Setting

# The `stats` of the latest time evolution.
last_stats: dict[str, Any] = {}


def library(device: str) -> SimpleNamespace:
    names = (*CONSTRUCTORS, "displace")
    constructors = {name: partial(getattr(tq, name), device=device) for name in names}
    constructors["matrix"] = lambda array: tq.Qobj(torch.as_tensor(array, device=device))
    return SimpleNamespace(**constructors, tensor=tq.tensor, cos=math.cos, spline=tq.CubicSpline)


def mesolve(problem: Problem, engine: str, device: str) -> Setting:
    """By `sesolve` if the model is closed. A sweep is one batch."""

    def prepare(fraction: float) -> Call:
        model, times = problem.build(library(device)), problem.times(fraction)
        if model.sweep:
            operator, factors = model.sweep
            model = replace(model, H=model.H + operator * torch.as_tensor(factors, device=device))
        return lambda: _expect(model, times, engine).numpy(force=True)

    return Setting(f"engine={engine}", prepare)


def gradient(problem: Problem, engine: str, device: str) -> Setting:
    def prepare(fraction: float) -> Call:
        parameters = torch.tensor(
            problem.parameters, dtype=torch.float64, device=device, requires_grad=True
        )
        model, times = problem.build(library(device), parameters), problem.times(fraction)

        def call() -> np.ndarray:
            value = _expect(model, times, engine)[-1]
            (slopes,) = torch.autograd.grad(value, parameters)
            return np.append(value.item(), slopes.numpy(force=True))

        return call

    return Setting(f"engine={engine}", prepare)


def trajectories(problem: Problem, engine: str, device: str) -> Setting:
    def prepare(fraction: float) -> Call:
        model, times = problem.build(library(device)), problem.times(fraction)

        def call() -> np.ndarray:
            result = ensemble(problem, model, times, ntraj=problem.ntraj, seed=SEED, engine=engine)
            return torch.stack(list(_noted(result).expect)).numpy(force=True)

        return call

    return Setting(f"engine={engine}", prepare)


def steadystate(problem: Problem, device: str) -> Setting:
    def prepare(fraction: float) -> Call:
        model = problem.build(library(device))
        return lambda: tq.steadystate(model.H, model.c_ops).full()

    return Setting("default", prepare)


def heomsolve(problem: Problem, engine: str, device: str) -> Setting:
    def prepare(fraction: float) -> Call:
        model, times = problem.build(library(device)), problem.times(fraction)
        keywords = {"rtol": RTOL, "atol": ATOL, "engine": engine, "progress_bar": False}

        def call() -> np.ndarray:
            arguments = model.H, tq.DrudeLorentzPadeBath(*model.bath), HEOM_DEPTH, model.psi0, times
            result = _noted(tq.heomsolve(*arguments, e_ops=model.e_ops, **keywords))
            return result.expect[0].numpy(force=True)

        return call

    return Setting(f"engine={engine}", prepare)


def wigner(picture: Picture, device: str) -> Setting:
    def prepare(fraction: float) -> Call:
        state, axes = picture.build(library(device)), picture.axes(fraction)
        return lambda: tq.wigner(state, *axes).numpy(force=True)

    return Setting("default", prepare)


def ensemble(
    problem: Problem, model: Model, times: np.ndarray, **keywords: Any
) -> tq.TrajectoryResult:
    start = model.H, model.psi0, times
    keywords = {"e_ops": model.e_ops, "progress_bar": False, **keywords}
    if problem.monitored:
        return tq.smesolve(*start, model.c_ops[1:], model.c_ops[:1], **keywords)
    return tq.mcsolve(*start, model.c_ops, rtol=RTOL, atol=ATOL, **keywords)


def _noted(result: Any) -> Any:
    last_stats.update(result.stats)
    return result


def _expect(model: Model, times: np.ndarray, engine: str) -> torch.Tensor:
    solve = partial(tq.mesolve, c_ops=model.c_ops) if model.c_ops else tq.sesolve
    keywords = {"rtol": RTOL, "atol": ATOL, "engine": engine, "progress_bar": False}
    result = _noted(solve(model.list_form(), model.psi0, times, e_ops=model.e_ops, **keywords))
    return torch.stack(result.expect) if model.other_observables else result.expect[0]
