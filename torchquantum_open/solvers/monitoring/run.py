"""From an unravelling by detectors to a result."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number, tensor_on
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.tracking import host_array, is_varied
from torchquantum_open.engines.contract import IntegrationFailure
from torchquantum_open.engines.process import Diffusion
from torchquantum_open.solvers.ensemble.options import EnsembleKeywords, ensemble_own
from torchquantum_open.solvers.ensemble.result import TrajectoryResult
from torchquantum_open.solvers.ensemble.run import Ensemble
from torchquantum_open.solvers.ensemble.unravelling import Unravelling
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.monitoring.detectors import Detectors
from torchquantum_open.solvers.monitoring.steps import grid_for, warn_if_coarse
from torchquantum_open.solvers.options import read_amount

# What makes no sense when the noise, or the record, is given.
_FIXED_BY_NOISE = ("dt", "seed", "seeds")
_FIXED_BY_RECORD = (*_FIXED_BY_NOISE, "noise", "ntraj", "target_tol", "timeout", "executor")


class MonitoringKeywords(EnsembleKeywords, total=False):
    ntraj: int
    seed: Any
    executor: Any


def monitoring_call(solver: str, tlist: Any, keywords: dict[str, Any]) -> Call:
    own = ("dt", "store_measurement", "noise", *(["record"] if solver == "smesolve" else []))
    call = Call(solver, tlist, keywords, ensemble_own(own, ("dt", "store_measurement")))
    given = call.options.given
    # Within each step, "srk" draws a further number that the increments do not fix.
    by_noise = ("dt",) if given.get("method") == "srk" else _FIXED_BY_NOISE
    for source, fixed in (("record", _FIXED_BY_RECORD), ("noise", by_noise)):
        for name in (name for name in fixed if source in given and name in given):
            raise ValueError(
                f"{name} cannot be used with {source}, which fixes every step; drop it"
            )
    if given.get("store_measurement", True) not in (True, False, "", "middle"):
        raise ValueError(
            f"store_measurement must be True or False, got {given['store_measurement']!r}; "
            "the current is the average over each interval of tlist"
        )
    if not 0 < read_amount(given, "dt", 1) < math.inf:
        raise ValueError(f"dt must be positive and finite, got {given['dt']!r}")
    binned = [name for name in ("record", "noise") if name in given]
    for name in binned or ["store_measurement"] * bool(given.get("store_measurement")):
        if len(call.tlist.values) < 2 or not (np.diff(call.tlist.values) > 0).all():
            raise ValueError(f"{name} needs a tlist of at least two times, with none repeated")
    return call


def monitor(
    unravelling: Unravelling, detectors: Detectors, e_ops: Any, call: Call
) -> TrajectoryResult:
    """Run the ensemble, or follow the record, that `call` asks for."""
    given, tlist, device = call.options.given, call.tlist.values, unravelling.equation.start.device
    signals, wiener, ntraj = None, None, None
    if "record" in given:
        currents = _read_series(given["record"], "record", detectors, call, device)
        call.add_batch(tuple(currents.shape[:-2]), "record")
        signals, ntraj = currents * tensor_on(np.diff(tlist)[:, None] / detectors.scale, device), 1
    elif "noise" in given:
        wiener = _read_noise(given["noise"], unravelling, detectors, call)
        ntraj = len(wiener)
    ensemble = Ensemble(unravelling, e_ops, call, Diffusion.kind, ntraj)
    if given.get("store_measurement"):
        require_room(
            (len(ensemble.options.seeds), *call.batch_shape, *detectors.shape, len(tlist) - 1),
            ensemble.fields["starts"],
            copies=2,
            what="the measurement records",
            remedy="lower ntraj, use fewer times, or drop store_measurement",
        )
    method = ensemble.settings.method
    if signals is not None and method != "splitting":
        raise ValueError('only method="splitting" can follow a record; leave method out')

    process = Diffusion(**ensemble.fields, grid=tlist, bins=np.zeros(0, np.int64), signals=signals)
    if ntraj is not None:
        if len(process.times) > len(tlist):
            raise ValueError(
                "with record or noise, the times of saveat and events must be among tlist"
            )
        warn_if_coarse(process, "tlist", "use shorter intervals", method)
    else:
        dt = read_amount(given, "dt", 0)
        try:
            process = replace(
                process, grid=grid_for(process, dt, ensemble.settings, ensemble.staging)
            )
        except IntegrationFailure as failure:
            raise SolverError(failure.time, failure.cause, failure.remedy) from None
        if dt:
            warn_if_coarse(process, "dt", "lower dt, or leave it out", method)
    grid = process.grid
    if signals is not None or given.get("store_measurement"):
        process = replace(process, bins=tlist[1:-1].searchsorted((grid[:-1] + grid[1:]) / 2))
    stats = {"dt": float(np.diff(grid).max(initial=0))}
    return ensemble.run(process, detectors.shape, detectors.scale, wiener, stats)


def _read_series(
    given: Any, name: str, detectors: Detectors, call: Call, device: torch.device | None
) -> Tensor:
    """Values for each current and interval, as (..., intervals, currents)."""
    series = as_number(given, name, device=device)
    shape = (*detectors.shape, len(call.tlist.values) - 1)
    if series.ndim == 1 and detectors.shape == (1,):
        series = series.unsqueeze(0)
    if series.shape[-len(shape) :] != shape or not series.numel():
        axes = "sc_ops, 2 quadratures" if len(shape) > 2 else "sc_ops"
        raise ValueError(
            f"{name} must end in the shape {shape}, which is ({axes}, len(tlist) - 1): one value "
            f"for each interval of tlist; got shape {tuple(series.shape)}"
        )
    if series.is_complex() or not np.isfinite(host_array(series)).all():
        raise ValueError(f"{name} must hold finite real numbers")
    return series.flatten(-len(shape), -2).mT


def _read_noise(given: Any, unravelling: Unravelling, detectors: Detectors, call: Call) -> Any:
    noise = _read_series(given, "noise", detectors, call, None)
    if is_varied(noise):
        raise ValueError(f"{call.solver} has no derivative to noise; detach it")
    if len(unravelling.channels) != 2 * noise.shape[-1]:
        raise ValueError("noise cannot be given to ssesolve with eta below 1; use smesolve")
    trajectories = call.options.given.get("ntraj", math.prod(noise.shape[:-2]))
    if noise.ndim > 3 or trajectories != math.prod(noise.shape[:-2]):
        raise ValueError(
            f"noise must have one leading axis, of ntraj={trajectories} trajectories; "
            f"got the leading shape {tuple(noise.shape[:-2])}"
        )
    return host_array(noise).reshape(-1, *noise.shape[-2:]).copy()
