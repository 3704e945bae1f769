"""A driven model at many times at once, and the mesh on which it is smooth."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients.pieces import Window
from torchquantum_open.core.coefficients.sampler import TooRough
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.redfield.couplings import Model, at_times, device_of
from torchquantum_open.solvers.redfield.eigenbasis import Eigenbasis
from torchquantum_open.solvers.redfield.fitting import Mesh, find_mesh
from torchquantum_open.solvers.redfield.level_crossings import times_near_crossings
from torchquantum_open.solvers.redfield.rigidity import guarded_at_crossings
from torchquantum_open.solvers.redfield.switches import switching_times
from torchquantum_open.solvers.redfield.window import SecularWindow

NAME = "the Bloch-Redfield equation"
# Near a crossing the derivative is mostly round-off, which would draw ever finer pieces to it.
_BLUR = 1e-3
# Across a gap below this fraction of the largest energy, eigenvectors are noisy.
_FAINT = 1e-7
_SINGLE_NOISE = 8 * 2.0**-23


class Snapshots:
    """The model at many times.

    Attributes:
        terms: B and Λ of each coupling, in the eigenbasis.
    """

    def __init__(
        self, model: Model, times: np.ndarray | Tensor, blur: np.ndarray | None = None
    ) -> None:
        times = times if isinstance(times, Tensor) else tensor_on(times, device_of(model.H))
        secular = math.isfinite(model.sec_cutoff)
        self.H, spectra = at_times(model.H.parts, times), [S for _, S in model.couplings]
        self.basis = basis = Eigenbasis(self.H, times, model.precision, spectra, secular, blur)
        self.window = SecularWindow(basis, model.sec_cutoff) if secular else None
        inside = [basis.inside(at_times(B.parts, times)) for B, _ in model.couplings]
        self.terms = [(B, basis.filtered(B, S)) for B, S in zip(inside, spectra, strict=True)]

    def mixtures(self) -> Tensor:
        """Random sums of entries, in the shape (1 or 3, *batch, times), blind to the window.

        The first has all terms. Secular ones also need H and the levels' subspaces to be smooth.
        """
        basis = self.basis
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random((4, basis.energies.shape[-1])))
        u, v, p, q = (basis.tensor(row) @ basis.vectors for row in phases)

        def between(x: Tensor, matrix: Tensor, y: Tensor) -> Tensor:
            return (x[..., None, :] @ matrix @ y.conj()[..., None])[..., 0, 0]

        terms = [between(u, filtered, v) * between(p, B, q).conj() for B, filtered in self.terms]
        whole = sum(terms[1:], terms[0])
        if self.window is None:
            return whole[None]
        subspaces = between(u * v.conj(), basis.tensor(basis.together).to(u.dtype), p * q.conj())
        H = between(basis.tensor(phases[0]), self.H, basis.tensor(phases[1]))
        return torch.stack(torch.broadcast_tensors(whole, H, whole * subspaces / u.shape[-1]))


def smooth_mesh(model: Model, call: Call) -> Mesh:
    """Pieces on which each term is a polynomial, whether it is kept or not."""
    start, stop = call.span[[0, -1]].tolist()
    tolerance, resolution = call.options.coefficient_tolerance, call.options.settings.max_step
    window = Window(start, stop, tolerance, resolution, device_of(model.H))
    now = Snapshots(model, np.linspace(start, stop, 67)[1:-1])
    for (_, filtered), (_, spectrum) in zip(now.terms, model.couplings, strict=True):
        now.basis.require_finite_slopes(filtered, spectrum)
        call.add_batch(tuple(filtered.shape[:-3]), spectrum.name)
    blur = _BLUR * np.abs(host_array(now.H)).max((-3, -2, -1), keepdims=True)
    noise = _SINGLE_NOISE * _has_single_precision(model, now.basis, window)
    try:
        return find_mesh(
            lambda times: Snapshots(model, times, blur).mixtures(), NAME, window, noise
        )
    except TooRough:
        if now.window is not None:
            _require_distinct_levels(now.window)
        raise


def _has_single_precision(model: Model, basis: Eigenbasis, window: Window) -> bool:
    """Whether a coefficient or a spectrum is computed in float32, which no mixture would show."""
    fractions = np.random.default_rng(0).uniform(0, 0.999, (32, 1)) + np.array([0, 1e-4])
    times = basis.tensor(window.start + (window.stop - window.start) * fractions.ravel())
    w = basis.frequencies[..., 0, -1][..., None] * np.array([1, 1 + 1e-4])
    operators = (model.H, *(B for B, _ in model.couplings))
    with torch.no_grad():
        samples = [f._sample(times) for B in operators for _, f in B.parts if f is not None]
        samples += [S(basis.tensor(w), basis.times) for _, S in model.couplings]
    for values in map(host_array, samples):
        pairs = values.reshape(-1, 2)
        # Steps have no noise, however few their digits.
        moving = pairs[pairs[:, 0] != pairs[:, 1]]
        if len(moving) > 4 and (moving == moving.astype(np.complex64)).all():
            return True
    return False


def _require_distinct_levels(window: SecularWindow) -> None:
    scale = np.abs(window.basis.energies).max(-1, keepdims=True)
    if (faint := (window.gap > 0) & (window.gap < _FAINT * scale)).any():
        raise ValueError(
            f"H splits a level by only {window.gap[faint].min():.1g}, as the tail of a pulse may, "
            "so round-off decides the secular terms; lift the degeneracy, end the pulse sharply, "
            "or use sec_cutoff=-1"
        ) from None


class Switches(NamedTuple):
    """Terms switch at `times`, and each of these lies alone between `before` and `after`."""

    times: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, model: Model, mesh: Mesh) -> "Switches":
        (roots, doubts), (start, stop) = (
            switching_times(model, mesh.edges, mesh.nudge),
            mesh.edges[[0, -1]],
        )
        inner = (roots > start + 2 * mesh.nudge) & (roots < stop - 2 * mesh.nudge)
        roots, reach = roots[inner], np.maximum(doubts[inner], mesh.nudge)
        before = np.minimum.accumulate((roots - reach)[::-1])[::-1].clip(min=start)
        after = np.maximum.accumulate(roots + reach).clip(max=stop)
        first, last = np.ones((2, len(roots)), bool)
        first[1:] = last[:-1] = before[1:] > after[:-1]
        return cls((roots[first] + roots[last]) / 2, before[first], after[last])


def guarded_where_levels_cross(values: Tensor, now: Snapshots, model: Model, mesh: Mesh) -> Tensor:
    """`values`, whose derivative raises if H opens a crossing that the equation is sensitive to."""
    if now.basis.shift is None:
        return values
    times = times_near_crossings(model, mesh.nodes.ravel(), mesh.edges[0], mesh.edges[-1])
    if not len(times):
        return values
    near = Snapshots(model, times).basis
    scale = np.abs(now.basis.energies).max((-2, -1))[..., None, None, None]
    slopes = (S.slope_at_zero(float(scale.max()), near.times) for _, S in model.couplings)
    if now.window is None and all(slope is not None for slope in slopes):
        return values
    return guarded_at_crossings(values, near, scale)
