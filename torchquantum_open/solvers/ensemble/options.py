"""The keywords that all trajectory solvers share, checked once and frozen."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence

from torchquantum_open.core.arguments import as_number
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.ensemble.cluster import is_dask_client
from torchquantum_open.solvers.ensemble.seeds import read_seeds
from torchquantum_open.solvers.options import Keywords, Own, read_amount, read_choice


class EnsembleKeywords(Keywords, total=False):
    seeds: Any
    target_tol: Any
    timeout: float | None
    keep_runs_results: bool


def ensemble_own(keywords: tuple[str, ...], options: tuple[str, ...]) -> Own:
    """What a trajectory solver takes, given what it alone does."""
    shared = ("ntraj", "seed", "seeds", "executor", "target_tol", "timeout", "keep_runs_results")
    return Own((*keywords, *shared), (*options, "keep_runs_results", "map", "num_cpus"))


@dataclass(frozen=True)
class EnsembleOptions:
    """`target` has a row (atol, rtol) for each of `e_ops`, or is None."""

    seeds: Sequence[SeedSequence]
    executor: Any
    threads: int
    target: np.ndarray | None
    timeout: float
    keep_runs: bool


def read_ensemble_options(given: Mapping[str, Any], observables: int) -> EnsembleOptions:
    if "seed" in given and "seeds" in given:
        raise ValueError("seed and seeds mean the same; give only one")
    executor = given.get("executor")
    if not (executor is None or isinstance(executor, Executor) or is_dask_client(executor)):
        raise TypeError(
            "executor must be a concurrent.futures executor or a Dask Client, got "
            f"{type(executor).__name__}; for a Dask cluster, pass Client(cluster)"
        )
    for name in {"map", "num_cpus"} & given.keys() if executor is not None else ():
        raise ValueError(f"executor and options[{name!r}] both say where to run; give only one")
    threads = read_count(given, "num_cpus", torch.get_num_threads())
    if read_choice(given, "map", ("parallel", "serial")) == "serial":
        threads = 1
    name = "seeds" if "seeds" in given else "seed"
    return EnsembleOptions(
        seeds=read_seeds(given.get(name), name, read_count(given, "ntraj", 500)),
        executor=executor,
        threads=threads,
        target=_read_target(given.get("target_tol"), observables),
        timeout=read_amount(given, "timeout", math.inf),
        keep_runs=read_flag(given, "keep_runs_results", False),
    )


def read_count(given: Mapping[str, Any], name: str, default: int) -> int:
    value = given.get(name, default)
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    is_whole = isinstance(number, Integral) or (isinstance(number, float) and number.is_integer())
    if isinstance(number, bool) or not is_whole or number < 1:
        raise ValueError(f"{name} must be a whole number, at least 1; got {value!r}")
    return int(number)


def read_flag(given: Mapping[str, Any], name: str, default: bool) -> bool:
    value = given.get(name, default)
    if not isinstance(value, bool | np.bool_ | int):
        raise TypeError(f"{name} must be True or False, got {value!r:.60}")
    return bool(value)


def _read_target(given: Any, observables: int) -> np.ndarray | None:
    if given is None:
        return None
    if not observables:
        raise ValueError("target_tol is a tolerance on expectation values; give e_ops too")
    target = host_array(as_number(given, "target_tol"))
    target = np.append(target, 0.0) if target.ndim == 0 else target
    is_valid = target.shape in ((2,), (observables, 2)) and np.isrealobj(target)
    if not (is_valid and (target >= 0).all() and (target.max(-1) > 0).all()):
        raise ValueError(
            f"target_tol must be a positive atol, a pair (atol, rtol), or {observables} such "
            f"pairs, one for each of e_ops; got {given!r}"
        )
    return np.broadcast_to(target, (observables, 2))
