"""The problems as this library solves them, with its default settings."""

import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import torch

import torchquantum_open as tq
from benchmarks.models import CONSTRUCTORS, Model, Problem
from benchmarks.timing import ATOL, RTOL, Call, Setting


def library(device: str) -> SimpleNamespace:
    constructors = {name: partial(getattr(tq, name), device=device) for name in CONSTRUCTORS}
    return SimpleNamespace(**constructors, tensor=tq.tensor, cos=math.cos, spline=tq.CubicSpline)


def mesolve(problem: Problem, engine: str, device: str) -> Setting:
    def prepare(fraction: float) -> Call:
        model, times = problem.build(library(device)), problem.times(fraction)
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


def _expect(model: Model, times: np.ndarray, engine: str) -> torch.Tensor:
    result = tq.mesolve(
        model.list_form(),
        model.psi0,
        times,
        model.c_ops,
        e_ops=[model.observable],
        rtol=RTOL,
        atol=ATOL,
        engine=engine,
        progress_bar=False,
    )
    return result.expect[0]
