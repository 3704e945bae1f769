"""The Bloch-Redfield equation in the instantaneous eigenbasis, as fixed terms times coefficients.

With no secular approximation only each Λ(t) is tabulated. With one, the terms that are kept change
in time, so the whole dissipator is, in the user's basis.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients.pieces import Window
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.equation import Part, Weighted
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.redfield.couplings import Model, at_times, device_of
from torchquantum_open.solvers.redfield.eigenbasis import Eigenbasis
from torchquantum_open.solvers.redfield.fitting import Mesh, find_mesh, fitted
from torchquantum_open.solvers.redfield.generator import Generator, operator_form
from torchquantum_open.solvers.redfield.level_crossings import times_near_crossings
from torchquantum_open.solvers.redfield.rigidity import guarded, guarded_at_crossings
from torchquantum_open.solvers.redfield.window import SecularWindow, spans

_NAME = "the Bloch-Redfield equation"
# Near a crossing the derivative is mostly round-off, which would draw ever finer pieces to it.
_BLUR = 1e-3


def driven_generator(model: Model, call: Call) -> Generator:
    start, stop = call.span[[0, -1]].tolist()
    tolerance, resolution = call.options.coefficient_tolerance, call.options.settings.max_step
    window = Window(start, stop, tolerance, resolution, device_of(model.H))
    with torch.no_grad():
        H = at_times(model.H.parts, tensor_on(np.linspace(start, stop, 67)[1:-1], window.device))
    blur = _BLUR * np.abs(host_array(H)).max((-3, -2, -1), keepdims=True)
    mesh = find_mesh(lambda times: _Snapshots(model, times, blur).mixtures(), _NAME, window)
    if math.isfinite(model.sec_cutoff):
        tensor = _fitted(model, mesh, call, None)
        closed = operator_form(model._replace(couplings=[]), [])
        return closed._replace(stacked=[Part(matrix, None, f) for matrix, f in tensor])
    return operator_form(
        model, [_fitted(model, mesh, call, k) for k in range(len(model.couplings))]
    )


def _fitted(model: Model, mesh: Mesh, call: Call, coupling: int | None) -> Weighted:
    """The Λ of one coupling, or else the secular dissipator of all."""
    if coupling is not None:
        model = model._replace(couplings=[model.couplings[coupling]])
    times = tensor_on(mesh.nodes.ravel(), device_of(model.H))

    def sample(guard: bool) -> Tensor:
        now = _Snapshots(model, times)
        values = now.basis.outside(now.terms[0][1]) if now.window is None else now.dissipator(mesh)
        return _with_guards(values, now, model, mesh) if guard else values

    # Λ acts four times, each beside the coupling.
    strength = 1.0
    if coupling is not None:
        with torch.no_grad():
            B = at_times(model.couplings[0].operator.parts, times)
        strength = 4 * _largest_norm(B)
    tolerance = call.options.coefficient_tolerance / (strength or 1.0)
    return fitted(sample, mesh, tolerance, model.dtype, _NAME)


def _with_guards(values: Tensor, now: "_Snapshots", model: Model, mesh: Mesh) -> Tensor:
    if now.basis.shift is None:
        return values
    values = guarded(values, now.basis, now.window, mesh.is_wide())
    times = times_near_crossings(model, mesh.nodes.ravel(), mesh.edges[0], mesh.edges[-1])
    if not len(times):
        return values
    near = _Snapshots(model, now.basis.tensor(times)).basis
    scale = np.abs(now.basis.energies).max((-2, -1))[..., None, None, None]
    slopes = (S.slope_at_zero(float(scale.max()), near.times) for _, S in model.couplings)
    if now.window is None and all(slope is not None for slope in slopes):
        return values
    return guarded_at_crossings(values, near, scale)


def _largest_norm(matrices: Tensor) -> float:
    return float(np.abs(host_array(matrices)).sum(-1).max())


class _Snapshots:
    """The model at many times.

    Attributes:
        terms: B and Λ of each coupling, in the eigenbasis.
    """

    def __init__(self, model: Model, times: Tensor, blur: np.ndarray | None = None) -> None:
        self._model, secular = model, math.isfinite(model.sec_cutoff)
        H, spectra = at_times(model.H.parts, times), [S for _, S in model.couplings]
        self.basis = basis = Eigenbasis(H, times, model.precision, spectra, secular, blur)
        self.window = SecularWindow(basis, model.sec_cutoff) if secular else None
        inside = [basis.inside(at_times(B.parts, times)) for B, _ in model.couplings]
        self.terms = [(B, basis.filtered(B, S)) for B, S in zip(inside, spectra, strict=True)]

    def mixtures(self) -> Tensor:
        """Random sums of the terms' entries, in the shape (2 or 1, *batch, times).

        The first has all terms. The second has those that are kept, at the cost of a sort.
        """
        basis, window = self.basis, self.window
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random((4, basis.energies.shape[-1])))
        u, v, p, q = (basis.tensor(row) @ basis.vectors for row in phases)
        first, second = (x[..., None] * y.conj()[..., None, :] for x, y in ((u, v), (p, q)))
        whole, kept = [], []
        for B, filtered in self.terms:
            left, right = (first * filtered).flatten(-2), (second * B).flatten(-2).conj()
            whole.append(left.sum(-1) * right.sum(-1))
            if window is not None:
                one_sided = second * (B.mH @ filtered) * basis.tensor(window.slow())
                kept.append((left * _sums_within(right, window)).sum(-1) + one_sided.sum((-2, -1)))
        totals = [sum(terms[1:], terms[0]) for terms in (whole, kept) if terms]
        return torch.stack(torch.broadcast_tensors(*totals))

    def dissipator(self, mesh: Mesh) -> Tensor:
        """The kept terms as a superoperator in the user's basis, at the nodes of `mesh`."""
        assert self.window is not None
        V, n = self.basis.vectors, self.basis.energies.shape[-1]
        require_room((*self.terms[0][1].shape, n, n), V, copies=8)
        kept = self.basis.tensor(_kept(self.window))
        if self.basis.shift is not None and len(mesh.slivers):
            kept = self._with_switches(kept, mesh)
        flat = [(B.flatten(-2), filtered.flatten(-2)) for B, filtered in self.terms]
        halves = [a[..., None] * b.conj()[..., None, :] for b, a in flat]
        # Entry (a, c, b, d) of this half takes ρ[c, d] to ρ[a, b]; its mirror image is the other.
        half = (sum(halves[1:], halves[0]) * kept).unflatten(-1, (n, n)).unflatten(-3, (n, n))
        damping = torch.einsum("...kcka->...ac", half)
        one = torch.eye(n, dtype=V.dtype, device=V.device)
        half = half - damping[..., None, None] * one
        for axis, factor in zip((-4, -3, -2, -1), (V, V.conj(), V.conj(), V), strict=True):
            turned = half.movedim(axis, -1).flatten(-4, -2) @ factor.mT
            half = turned.unflatten(-2, (n, n, n)).movedim(-1, axis)
        whole = (
            torch.einsum("...acbd->...badc", half) + torch.einsum("...acbd->...abcd", half).conj()
        )
        return whole.flatten(-2).flatten(-3, -2)

    def _with_switches(self, kept: Tensor, mesh: Mesh) -> Tensor:
        """`kept`, with the derivative of each time at which a term is switched on or off.

        That time τ moves by −δg/ġ, where g is the distance from the cutoff. A sliver of width h
        just before it holds (before − after) · δτ/h.
        """
        edges, device = mesh.edges[mesh.slivers + 1], kept.device
        sides = [
            _Snapshots(self._model, tensor_on(edges + sign * mesh.nudge, device)).window
            for sign in (-1, 1)
        ]
        before, after = (_Margins.of(side) for side in sides if side is not None)
        switched = before.kept.astype(float) - after.kept
        rise = np.where(switched != 0, after.distance - before.distance, 1) / (2 * mesh.nudge)
        widths = np.diff(mesh.edges)[mesh.slivers, None, None]
        weights = tensor_on(-switched / rise / widths, device)
        changes = weights * (before.change() + after.change()) / 2
        places = mesh.slivers[:, None] * mesh.nodes.shape[1] + np.arange(mesh.nodes.shape[1])
        spread = changes.repeat_interleave(places.shape[1], -3)
        return kept.to(spread.dtype).index_add(-3, tensor_on(places.ravel(), device), spread)


@dataclass(frozen=True)
class _Margins:
    """How far each pair of transitions is beyond the cutoff."""

    window: SecularWindow
    kept: np.ndarray
    distance: np.ndarray

    @classmethod
    def of(cls, window: SecularWindow) -> "_Margins":
        return cls(window, _kept(window), np.abs(window.differences()) - window.cutoff[..., None])

    def change(self) -> Tensor:
        """Zero, with the derivative of `distance`."""
        shifts, cutoff_shift = self.window.shifts()
        signs = self.window.basis.tensor(np.sign(self.window.differences()))
        return signs * (shifts[..., None] - shifts[..., None, :]) - cutoff_shift[..., None]


def _kept(window: SecularWindow) -> np.ndarray:
    return np.abs(window.differences()) <= window.reach[..., None]


def _sums_within(values: Tensor, window: SecularWindow) -> Tensor:
    """For each transition, the sum of `values` over those that the window joins to it."""
    w, reach = window.frequencies, window.reach
    order, first, last = (
        window.basis.tensor(index).expand(values.shape) for index in spans(w, w - reach, w + reach)
    )
    running = torch.nn.functional.pad(values.gather(-1, order).cumsum(-1), (1, 0))
    return running.gather(-1, last) - running.gather(-1, first)
