"""A driven secular equation, integrated without ever forming its n⁴ entries.

The kept terms are few in the eigenbasis of the moment, but that basis turns, so they are no short
sum of fixed operators and the engines cannot take them. Here each step is a Gauss collocation that
ends at the next switch. Its length and its iterations are set beforehand from a bound on the rates,
so that all steps are plain torch operations and carry any derivative.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients import legendre
from torchquantum_open.core.coefficients.legendre import ORDER
from torchquantum_open.core.coefficients.sampler import subdivide
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.tracking import first_order_only, host_array, is_reverse_only, is_varied
from torchquantum_open.engines.contract import Block, IntegrationFailure, Monitor, Settings
from torchquantum_open.engines.system import LinearSystem, Problem
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.evolve import kept_times
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.progress import Progress
from torchquantum_open.solvers.redfield.couplings import Model
from torchquantum_open.solvers.redfield.delays import Delays, Drift
from torchquantum_open.solvers.redfield.fitting import Mesh
from torchquantum_open.solvers.redfield.generator import FIRST_ORDER
from torchquantum_open.solvers.redfield.moments import Moments, other_terms
from torchquantum_open.solvers.redfield.rigidity import guarded
from torchquantum_open.solvers.redfield.snapshots import (
    Snapshots,
    Switches,
    guarded_where_levels_cross,
    smooth_mesh,
)
from torchquantum_open.solvers.result import Expectations, Result, Work
from torchquantum_open.solvers.segment import LinearStage, Segment

_STAGES = 4
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(_STAGES)
_NODES = (_ROOTS + 1) / 2
_POWERS = np.arange(1, _STAGES + 1)
# From slopes at the nodes to integrals up to each node, and in the last row up to 1.
_INTEGRALS = (np.append(_NODES, 1)[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(
    _NODES[:, None] ** (_POWERS - 1)
)
# A step over the phase x errs by this times x⁹.
_ERROR = 4e-8
_MAX_STEPS = 1e6
# With more entries in all states together, the backward pass redoes each run to spare memory.
_TAPED = 1 << 16
# Snapshots are taken in batches of about so many entries; a run of steps shares its list of terms.
_ENTRIES_AT_ONCE, _RUN = 1 << 18, 8


class _Steps(NamedTuple):
    edges: np.ndarray
    iterations: np.ndarray


class _Run(NamedTuple):
    """A few steps in a row. A step that ends on a switch has a kick, for the derivative."""

    moments: Moments
    widths: np.ndarray
    iterations: np.ndarray
    kicks: list[Moments | None]


def solve_by_steps(
    model: Model, closed: Equation, e_ops: Any, call: Call, started: float
) -> Result:
    """`closed` has all terms but those of the couplings."""
    mesh = smooth_mesh(model, call)
    stage = LinearStage.of(closed, e_ops, call, [])
    options, tlist, y = call.options, call.tlist, stage.start()
    keys, saved = stage.observables.keys, kept_times(stage, y, call)
    segment = Segment(stage, y, (tlist.values[0], tlist.values[-1]), tlist, saved)
    progress = Progress(call.solver, options.progress_bar)
    monitor = Monitor(progress.report)

    def result(finished: bool) -> Result:
        return Result(
            times=tlist.part(slice(segment.measured)).tensor.to(y.device),
            expect=Expectations(segment.expect(), keys),
            states=segment.states,
            state_times=saved.part(slice(len(segment.states))).tensor.to(y.device),
            final_state=stage.kept(segment.last_state[None])[0] if finished else None,
            events=[],
            stats=Work()
            .after(monitor)
            .stats(call.solver, Settings(engine="torch", method="gauss"), started),
        )

    try:
        with progress:
            segment.follow(lambda problem: _blocks(model, problem, mesh, call, monitor))
    except IntegrationFailure as failure:
        so_far = result(finished=False)
        raise SolverError(failure.time, failure.cause, failure.remedy, so_far) from None
    return result(finished=True)


def _plan(model: Model, problem: Problem, mesh: Mesh, switches: Switches, call: Call) -> _Steps:
    settings, table = call.options.settings, problem.system.table
    tolerance = max(call.options.coefficient_tolerance, 1e-15)
    meshes = [mesh.edges] if table is None else [mesh.edges, table.edges]
    smooth = np.unique(np.concatenate(meshes))
    (rates, paces), widths = _rates(model, problem.system, smooth), np.diff(smooth)
    phase = min(1, (tolerance / _ERROR / max(rates @ widths, 1)) ** (1 / 8))
    edges = np.unique(np.concatenate([smooth, switches.times, problem.times]))
    owners = smooth.searchsorted(edges[:-1], "right") - 1
    # A term changes by about a radian over one of its own pieces; an unseen derivative may by more.
    terms = chain(*Snapshots(model, mesh.nodes[0]).terms)
    radians = 4 if any(map(is_varied, [*problem.system.tensors(), *terms])) else 1
    own = np.min([np.diff(e)[e.searchsorted(edges[:-1], "right") - 1] for e in meshes], 0)
    density = (rates[owners] + np.maximum(paces[owners], radians / own)) / phase
    density = np.maximum(density, 1 / settings.max_step)
    parts = np.ceil(np.diff(edges) * density)
    if parts.sum() > _MAX_STEPS:
        raise ValueError(
            f"a driven H with a secular approximation needs {parts.sum():.3g} steps here; check "
            "that times and energies are in matching units, or use sec_cutoff=-1"
        )
    edges = np.union1d(subdivide(edges[:-1], edges[1:], parts.astype(int)), edges)
    phases = np.diff(edges) * rates[smooth.searchsorted(edges[:-1], "right") - 1]
    # Each iteration adds a term of the exponential series, and a derivative lags by one term.
    left_out = np.cumprod(phases[:, None] / np.arange(2, 26), -1) * max(rates @ widths, 1)
    return _Steps(edges, 1 + (left_out > 0.1 * tolerance).sum(-1).clip(1))


def _rates(model: Model, system: LinearSystem, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On each piece, a bound on how fast the state changes, and how fast the equation does."""
    widths = np.diff(edges)
    times = (edges[:-1, None] + widths[:, None] * legendre.NODES).ravel()
    with torch.no_grad():
        now, others = Snapshots(model, times), other_terms(system, times)
    left, right = (host_array(x) for x in others[:2])
    # A mean energy drops out of the commutator.
    mean = np.trace(left, axis1=-2, axis2=-1).imag[..., None, None] / left.shape[-1]
    offset = 1j * mean * np.eye(left.shape[-1])
    rates = _norms(left - offset) + _norms(right + offset)
    for first, second in zip(others[2::2], others[3::2], strict=True):
        rates = rates + _norms(host_array(first)) * _norms(host_array(second))
    changing = [left - offset]
    for B, filtered in now.terms:
        rates = rates + 4 * _norms(host_array(B)) * _norms(host_array(filtered))
        changing.append(4 * host_array(now.basis.outside(B.mH @ filtered)))
    paces = np.max([_paces(matrices, widths) for matrices in changing], 0)
    return rates.reshape(-1, len(widths), ORDER).max((0, 2)), paces


def _paces(matrices: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """On each piece, the least r such that the k-th derivative is about r^(k + 1) at most."""
    samples = matrices.reshape(-1, len(widths), ORDER, *matrices.shape[-2:])
    series = np.moveaxis(legendre.series(np.moveaxis(samples, 2, -1)), -1, 2)
    factors = np.array([math.perm(2 * k, k) for k in range(ORDER)])
    phases = (_norms(series).max(0) * widths[:, None] * factors) ** (1 / np.arange(1, ORDER + 1))
    return phases[:, 1:].max(-1) / widths


def _norms(matrices: np.ndarray) -> np.ndarray:
    sizes = np.abs(matrices)
    return np.sqrt(sizes.sum(-1).max(-1) * sizes.sum(-2).max(-1))


def _blocks(
    model: Model, problem: Problem, mesh: Mesh, call: Call, monitor: Monitor
) -> Iterator[Block]:
    switches, drift = Switches.of(model, mesh), Drift(model, call)
    steps = _plan(model, problem, mesh, switches, call)
    y, total = problem.state.to(torch.complex128), len(steps.iterations)
    allowed, redo = int(min(total, call.options.settings.max_steps)), total * y.numel() > _TAPED
    count = _RUN * math.ceil(_ENTRIES_AT_ONCE / (_RUN * _STAGES * y.numel()))
    largest = torch.finfo(problem.state.dtype).max
    for first in range(0, allowed, count):
        last = min(first + count, allowed)
        edges, states = steps.edges[first : last + 1], [y]
        some = _Steps(edges, steps.iterations[first:last])
        for run in _runs(model, problem.system, mesh, switches, drift, some):
            if redo and is_reverse_only([states[-1], *run.moments.tensors]):
                states += checkpoint(_advance, states[-1], run, use_reentrant=False)
            else:
                states += _advance(states[-1], run)
            monitor.steps += len(run.widths)
            monitor.evaluations += _STAGES * int(run.iterations.sum())
            monitor.report(monitor.steps / total)
        y = states[-1]
        reached = len(states)
        while reached > 1 and not np.abs(host_array(states[reached - 1])).max() < largest:
            reached -= 1
        wanted = np.flatnonzero(np.isin(edges[:reached], problem.times))
        # The first edge was reported as the last of the steps before.
        wanted = wanted[wanted > 0] if first else wanted
        if len(wanted):
            yield _block(problem, [states[k] for k in wanted], edges[wanted])
        if reached < len(states):
            raise IntegrationFailure.overflow(edges[reached - 1])
    if allowed < total:
        raise IntegrationFailure.out_of_steps(steps.edges[allowed])


def _runs(
    model: Model, system: LinearSystem, mesh: Mesh, switches: Switches, drift: Drift, steps: _Steps
) -> Iterator[_Run]:
    edges, widths = steps.edges, np.diff(steps.edges)
    nodes = (edges[:-1, None] + widths[:, None] * _NODES).ravel()
    now = Snapshots(model, nodes)
    wide = (widths > 4 * mesh.nudge).repeat(_STAGES)
    now.basis.vectors = guarded(now.basis.vectors, now.basis, now.window, now.H, wide)
    if edges[0] == mesh.edges[0]:
        now.basis.vectors = guarded_where_levels_cross(now.basis.vectors, now, model, mesh)
    here, kicks = np.isin(switches.times, edges[1:]), {}
    if now.basis.shift is not None and here.any():
        delays = Delays.of(model, Switches(*(times[here] for times in switches)), drift)
        kicks = dict(zip(switches.times[here], Moments.at_switches(delays), strict=True))
    for k, moments in enumerate(Moments.of(now, other_terms(system, nodes)).split(_RUN * _STAGES)):
        part = slice(k * _RUN, (k + 1) * _RUN)
        due = [kicks.get(end) for end in edges[1:][part]]
        yield _Run(moments, widths[part], steps.iterations[part], due)


def _advance(y: Tensor, run: _Run) -> list[Tensor]:
    """The state after each step."""
    states, shape = [], y.shape[-2:]
    rules = tensor_on(run.widths[:, None, None] * _INTEGRALS + 0j, y.device)
    slopes = run.moments.slopes(_STAGES)
    for slope, rule, count, kick in zip(slopes, rules, run.iterations, run.kicks, strict=True):
        start, inner = y.unsqueeze(-3), rule[:-1]
        stages = start
        for _ in range(count - 1):
            stages = start + (inner @ slope(stages).flatten(-2)).unflatten(-1, shape)
        y = y + (rule[-1] @ slope(stages).flatten(-2)).unflatten(-1, shape)
        if kick is not None:
            y = y + kick.slopes(1)[0](y.unsqueeze(-3)).squeeze(-3)
        states.append(y)
    return states


def _block(problem: Problem, states: list[Tensor], times: np.ndarray) -> Block:
    stacked = torch.stack(torch.broadcast_tensors(*states), -3).to(problem.state.dtype)
    stacked = first_order_only(stacked, FIRST_ORDER) if is_varied(stacked) else stacked
    keep = np.flatnonzero(problem.keep[problem.times.searchsorted(times)])
    readings = problem.functionals.apply(stacked.flatten(-2).mT)
    return Block(readings, stacked.index_select(-3, tensor_on(keep, stacked.device)))
