"""The one way into the engines: which of them runs, and how derivatives get through."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Any, cast

import numpy as np
import torch

from torchquantum_open.core.errors import warn
from torchquantum_open.core.matrix import Sparse
from torchquantum_open.core.tracking import is_tracked, require_sole_forward_mode
from torchquantum_open.engines.autograd import differentiable_block
from torchquantum_open.engines.contract import Block, Engine, IntegrationFailure, Monitor, Settings
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.process import Process, Simulator
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.watch import Bearings, Gauge

ENGINES = ("native", "torch")


@cache
def _load(name: str) -> Engine:
    # On first use: Numba and torchdiffeq are slow to import, and most programs need only one.
    return cast(Engine, import_module(f"torchquantum_open.engines.{name}"))


@cache
def _part(name: str, part: str) -> Any:
    # The engine first: a thread that began a part while another was still importing the engine
    # would leave one of them with half a module.
    _load(name)
    return import_module(f"torchquantum_open.engines.{name}.{part}")


def _trajectories(name: str) -> Any:
    return _part(name, "trajectories")


def _methods(name: str, kind: str | None) -> tuple[str, ...]:
    return _load(name).METHODS if kind is None else _trajectories(name).METHODS[kind]


def resolve(
    settings: Settings, device: torch.device, tracked: bool, kind: str | None = None
) -> Settings:
    """`settings` with the engine and the method that will run, for a process of `kind` if any."""
    require_sole_forward_mode()
    obstacle = None
    if device.type != "cpu":
        obstacle = f"it runs on the CPU, and the operators are on {device}"
    elif tracked and settings.gradient == "backprop":
        obstacle = 'it has no gradient="backprop"'
    if obstacle and settings.engine == "native":
        raise ValueError(
            f'engine="native" cannot be used: {obstacle}; use engine="auto" or "torch"'
        )
    candidates = [settings.engine] if settings.engine != "auto" else ENGINES[bool(obstacle) :]
    for name in candidates:
        methods = _methods(name, kind)
        if settings.method is None or settings.method in methods:
            _warn_if_unresolvable(name, settings.atol)
            return replace(settings, engine=name, method=settings.method or methods[0])
    choices = "; ".join(f"{name} has {', '.join(_methods(name, kind))}" for name in candidates)
    raise ValueError(
        f"method {settings.method!r} is not available here; leave it out, or choose one by "
        f"engine: {choices}"
    )


def _warn_if_unresolvable(engine: str, atol: float) -> None:
    if engine == "torch" and 0 < atol < sys.float_info.epsilon:
        warn(
            f"the torch engine cannot meet atol={atol:g}: it resolves entries down to the rounding "
            'error of the largest one. Raise atol, or use engine="native"'
        )


def simulator(process: Process, settings: Settings) -> Simulator:
    """What runs the trajectories of `process`. `settings` are resolved.

    The native engine takes only plain values; the torch engine carries derivatives through.
    """
    return cast(Simulator, _trajectories(settings.engine).simulator(process, settings))


def crossings(
    problem: Problem, gauges: Sequence[Gauge], bearings: Bearings, settings: Settings
) -> np.ndarray:
    """Watch the gauges in the native engine's kernel, which alone can; see there."""
    watching = _part("native", "watching")
    return cast(np.ndarray, watching.crossings(problem, gauges, bearings, settings))


def jump_crossings(
    process: Process, draws: Draws, gauges: Sequence[Gauge], bearings: Bearings, settings: Settings
) -> np.ndarray:
    """As `crossings`, along one trajectory of a plain jump process."""
    engine = _trajectories("native").simulator(process, settings)
    return cast(np.ndarray, engine.crossings(draws, gauges, bearings))


def quadratic_forms(operator: Sparse, kets: torch.Tensor) -> torch.Tensor:
    """By the native engine, for plain tensors on the CPU; see there."""
    forms = _part("native", "forms")
    return cast(torch.Tensor, forms.quadratic_forms(operator, kets))


def integrate(problem: Problem, settings: Settings, monitor: Monitor) -> Iterator[Block]:
    """Blocks that cover `problem.times`, with their derivatives. `settings` are resolved."""
    engine, tensors = _load(settings.engine), problem.tensors()
    if settings.gradient == "backprop" or not any(map(is_tracked, tensors)):
        yield from engine.integrate(problem, settings, monitor)
        return
    try:
        yield differentiable_block(engine, problem, settings, monitor)
    except IntegrationFailure:
        # A recording is all or nothing, so run again without one for the results so far.
        yield from engine.integrate(problem.plain(), settings, monitor)
        raise
