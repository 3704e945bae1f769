"""A matrix that is known at any times, as a few fixed matrices times polynomial pieces.

As for a function t -> Qobj, random mixtures of the entries find the pieces. Here, though, all times
are computed at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients import Piecewise, legendre
from torchquantum_open.core.coefficients.calling import Evaluate, without_autocast
from torchquantum_open.core.coefficients.pieces import Window
from torchquantum_open.core.coefficients.probe import Probe
from torchquantum_open.core.coefficients.sampler import Partition
from torchquantum_open.core.coefficients.watch import Watch
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.spans import derivative_span, extend_span
from torchquantum_open.core.table import sliver_width
from torchquantum_open.core.tracking import first_order_only, host_array, is_varied
from torchquantum_open.solvers.equation import Weighted
from torchquantum_open.solvers.redfield.couplings import compact
from torchquantum_open.solvers.redfield.generator import FIRST_ORDER

# A mixture may happen to show an entry at a fraction of its size.
_MARGIN = 10.0
_DOUBLE = 2.0**-52


@dataclass(frozen=True)
class Mesh:
    """Pieces of time."""

    edges: np.ndarray
    sharp: np.ndarray

    @cached_property
    def nodes(self) -> np.ndarray:
        return self.edges[:-1, None] + np.diff(self.edges)[:, None] * legendre.NODES

    @property
    def nudge(self) -> float:
        """A time that is short beside any feature, and long beside the error of a jump's place."""
        return 256 * float(sliver_width(self.edges, self.edges).max())

    def is_wide(self) -> np.ndarray:
        """For each node, whether its piece is more than an instant."""
        return (np.diff(self.edges) > 4 * self.nudge).repeat(legendre.ORDER)


class _MeshFinder(Probe):
    """Keeps the pieces and drops the fit. Only a third row of mixtures may have moving jumps."""

    mesh: Mesh
    _SECOND_ORDER = False

    def expect_noise(self, fraction: float) -> None:
        self._sampler.expect_scatter(fraction * self._sampler.peaks)

    def _plain(self, partition: Partition) -> Tensor:
        self.mesh = Mesh(partition.edges, partition.sharp)
        return torch.zeros(1, 1, dtype=torch.float64, device=self._window.device)

    def _tracked(self, partition: Partition) -> Tensor:
        moving, places = self._moving_jumps(partition)
        self._watch.retire()
        rows = moving[: self._members].reshape(self._batch[0], self._members // self._batch[0], -1)
        if (stuck := rows[:2].any((0, 1))).any():
            raise ValueError(
                f"{self._name} jumps at t = {places[stuck][0]:.12g}, a time that depends on a "
                "tensor that needs a gradient: H or a coupling jumps there, or a transition "
                "frequency passes a jump of a spectrum; smooth the step with torch.sigmoid"
            )
        return self._plain(partition)


@without_autocast()
def find_mesh(mixtures: Evaluate, name: str, window: Window, noise: float) -> Mesh:
    """Pieces on which `mixtures`, and their derivatives to parameters, are polynomials.

    `noise` is their scatter, as a fraction of their size.
    """
    finder = _MeshFinder(mixtures, name, window)
    finder.expect_noise(noise)
    finder.survey().pieces(_MARGIN)
    return finder.mesh


@without_autocast()
def fitted(
    sample: Callable[[bool], Tensor], mesh: Mesh, tolerance: float, dtype: torch.dtype, name: str
) -> Weighted:
    """Terms with real coefficients, whose sum has an integrated error of about `tolerance`.

    `sample(final)` gives the matrix at the nodes, in the shape (*batch, nodes, n, n). Only the
    final values reach the user's tensors.
    """
    samples, widths = sample(True), np.diff(mesh.edges)
    parts, n = _real_parts(samples, mesh), samples.shape[-1]
    values = host_array(parts)
    sizes = np.linalg.norm(values, axis=-1)
    # Relative accuracy serves a weak bath, as it does a weak coefficient.
    areas = (sizes.mean(-1) @ widths).clip(max=1)[..., None, None]
    allowed = np.maximum(0.1 * tolerance * areas / widths.sum(), 64 * _DOUBLE * sizes)
    span = extend_span(np.empty((0, 2 * n * n)), values, allowed)
    if is_varied(parts):
        span = _with_derivatives(
            span, lambda: _real_parts(sample(False), mesh), mesh, tolerance, name
        )
        parts = first_order_only(parts, FIRST_ORDER)
    basis = tensor_on(span if len(span) else np.eye(1, 2 * n * n), samples.device)
    polynomials = legendre.interpolate((parts @ basis.T).movedim(-1, 0))
    matrices = torch.complex(*basis.chunk(2, -1)).unflatten(-1, (n, n))
    return [
        (compact(matrix, dtype), Piecewise(mesh.edges, column, mesh.sharp))
        for matrix, column in zip(matrices, polynomials, strict=True)
    ]


def _real_parts(samples: Tensor, mesh: Mesh) -> Tensor:
    flat = samples.flatten(-2).unflatten(-2, mesh.nodes.shape)
    return torch.cat([flat.real, flat.imag], -1)


def _with_derivatives(
    span: np.ndarray, sample: Callable[[], Tensor], mesh: Mesh, tolerance: float, name: str
) -> np.ndarray:
    """`span`, extended to hold the derivatives too; the whole space if they cannot be followed."""
    watch = Watch(name)
    with watch.isolated():
        with watch:
            parts = sample()
        wider = None
        if not (watch.blind or watch.unseen(parts)):
            weighted = parts * tensor_on(np.diff(mesh.edges)[:, None, None], parts.device)
            precision = max(_DOUBLE, min(tolerance, 1e-7) ** (1 / 0.55))
            wider = derivative_span(span, weighted, watch.leaves, precision)
    if wider is not None:
        return wider
    require_room((span.shape[1], span.shape[1]), parts, copies=8)
    return np.eye(span.shape[1])
