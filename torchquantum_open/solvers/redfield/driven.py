"""The Bloch-Redfield equation in the instantaneous eigenbasis, as fixed terms times coefficients.

With no secular approximation only each Λ(t) is tabulated. With one, the terms that are kept change
in time, so the whole dissipator is, in the user's basis.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients.legendre import ORDER
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.table import sliver_width
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.equation import Part, Weighted
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.redfield.couplings import Model, at_times, device_of
from torchquantum_open.solvers.redfield.delays import Delays, Drift
from torchquantum_open.solvers.redfield.fitting import Mesh, fitted
from torchquantum_open.solvers.redfield.generator import Generator, operator_form
from torchquantum_open.solvers.redfield.rigidity import guarded
from torchquantum_open.solvers.redfield.snapshots import (
    NAME,
    Snapshots,
    Switches,
    guarded_where_levels_cross,
    smooth_mesh,
)
from torchquantum_open.solvers.redfield.switches import NO_SECULAR

# Finding a basis for the samples may take about this many operations.
_MAX_WORK = 3e10


def driven_generator(model: Model, call: Call) -> Generator:
    mesh = smooth_mesh(model, call)
    if math.isfinite(model.sec_cutoff):
        tensor = _secular(model, mesh, call)
        closed = operator_form(model._replace(couplings=[]), [])
        return closed._replace(stacked=[Part(matrix, None, f) for matrix, f in tensor])
    alone = [model._replace(couplings=[coupling]) for coupling in model.couplings]
    return operator_form(model, [_filtered(own, mesh, call) for own in alone])


def _filtered(model: Model, mesh: Mesh, call: Call) -> Weighted:
    """The Λ of the model's only coupling."""
    times = tensor_on(mesh.nodes.ravel(), device_of(model.H))

    def sample(guard: bool) -> Tensor:
        now = Snapshots(model, times)
        values = now.basis.outside(now.terms[0][1])
        return _with_guards(values, now, model, mesh) if guard else values

    with torch.no_grad():
        B = host_array(at_times(model.couplings[0].operator.parts, times))
    # Λ acts four times, each beside the coupling.
    strength = 4 * float(np.abs(B).sum(-1).max())
    tolerance = call.options.coefficient_tolerance / (strength or 1.0)
    return fitted(sample, mesh, tolerance, model.dtype, NAME)


def _secular(model: Model, smooth: Mesh, call: Call) -> Weighted:
    """The dissipator of all couplings. A sliver before each switch carries its derivative."""
    switches, drift = Switches.of(model, smooth), Drift(model, call)
    starts = switches.times - sliver_width(smooth.edges, switches.times)
    inside = starts.searchsorted(smooth.edges) > switches.times.searchsorted(smooth.edges, "right")
    edges = np.unique(np.concatenate([smooth.edges[~inside], starts, switches.times]))
    corners = np.concatenate([smooth.edges[smooth.sharp], starts, switches.times])
    mesh = Mesh(edges, np.isin(edges, corners))
    entries = model.H.parts[0][0].shape[0] ** 4
    if mesh.nodes.size * entries * min(entries, 30 + ORDER * len(starts)) > _MAX_WORK:
        raise ValueError(
            "this driven H is too large to tabulate with a secular approximation, as is needed "
            "for events, a superoperator in c_ops, a derivative to times, engine=, method= or "
            f"gradient='adjoint'; leave those out, or {NO_SECULAR}"
        )

    def sample(guard: bool) -> Tensor:
        now = Snapshots(model, mesh.nodes.ravel())
        assert now.window is not None
        require_room((*now.terms[0][1].shape[:-2], entries), now.basis.vectors, copies=8)
        kept = now.basis.tensor(np.abs(now.window.differences()) <= now.window.reach[..., None])
        if now.basis.shift is not None and len(starts):
            kept = _with_delays(kept, mesh, switches, Delays.of(model, switches, drift))
        values = _dissipator(now, kept)
        return _with_guards(values, now, model, mesh) if guard else values

    return fitted(sample, mesh, call.options.coefficient_tolerance, model.dtype, NAME)


def _with_guards(values: Tensor, now: Snapshots, model: Model, mesh: Mesh) -> Tensor:
    values = guarded(values, now.basis, now.window, now.H, mesh.is_wide())
    return guarded_where_levels_cross(values, now, model, mesh)


def _with_delays(kept: Tensor, mesh: Mesh, switches: Switches, delays: Delays) -> Tensor:
    _, i, j, longer = delays
    slivers, size = mesh.edges.searchsorted(switches.times)[:, None] - 1, kept.shape[-1]
    heights = longer / tensor_on(np.diff(mesh.edges)[slivers], kept.device)
    nodes = slivers[..., None] * ORDER + np.arange(ORDER)
    places = tensor_on(((nodes * size + i[..., None]) * size + j[..., None]).ravel(), kept.device)
    spread = heights.flatten(-2).repeat_interleave(ORDER, -1)
    return kept.flatten(-3).to(spread.dtype).index_add(-1, places, spread).view(kept.shape)


def _dissipator(now: Snapshots, kept: Tensor) -> Tensor:
    """The terms, weighted by `kept`, as a superoperator in the user's basis."""
    V, n = now.basis.vectors, now.basis.energies.shape[-1]
    flat = [(B.flatten(-2), filtered.flatten(-2)) for B, filtered in now.terms]
    halves = [a[..., None] * b.conj()[..., None, :] for b, a in flat]
    # Entry (a, c, b, d) of this half takes ρ[c, d] to ρ[a, b]; its mirror image is the other.
    half = (sum(halves[1:], halves[0]) * kept).unflatten(-1, (n, n)).unflatten(-3, (n, n))
    damping = torch.einsum("...kcka->...ac", half)
    one = torch.eye(n, dtype=V.dtype, device=V.device)
    half = half - damping[..., None, None] * one
    for axis, factor in zip((-4, -3, -2, -1), (V, V.conj(), V.conj(), V), strict=True):
        turned = half.movedim(axis, -1).flatten(-4, -2) @ factor.mT
        half = turned.unflatten(-2, (n, n, n)).movedim(-1, axis)
    whole = torch.einsum("...acbd->...badc", half) + torch.einsum("...acbd->...abcd", half).conj()
    return whole.flatten(-2).flatten(-3, -2)
