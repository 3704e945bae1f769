"""One coefficient as polynomial pieces, and the exact operations on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.table import Table, sliver_width
from torchquantum_open.core.tracking import host_array


@dataclass(frozen=True)
class Window:
    """Where, how finely and on which device coefficients are wanted."""

    start: float
    stop: float
    tolerance: float
    resolution: float
    device: torch.device


@dataclass(frozen=True)
class Pieces:
    """Like one column of a `Table`: `polynomials` has shape (*batch, P, degree + 1).

    `shifts`, if the edges are trainable, is zero at each edge and carries that edge's derivative.
    """

    edges: np.ndarray
    polynomials: Tensor
    sharp: np.ndarray
    shifts: Tensor | None = None

    @classmethod
    def of_columns(cls, table: Table) -> "Pieces":
        """All columns of `table`, along a last batch axis."""
        return cls(table.edges, table.polynomials.movedim(-2, -3), table.sharp)

    @property
    def degree(self) -> int:
        return self.polynomials.shape[-1] - 1

    def size(self) -> float:
        """About the largest magnitude reached."""
        powers = np.linspace(0, 1, 5) ** np.arange(self.degree + 1)[:, None]
        return float(np.abs(host_array(self.polynomials) @ powers).max(initial=0))

    def conj(self) -> "Pieces":
        return replace(self, polynomials=self.polynomials.conj().resolve_conj())

    def between(self, start: float, stop: float, hold: bool) -> "Pieces":
        """The same function on [start, stop]; beyond its edges, the end value if `hold`, else 0."""
        if start == self.edges[0] and stop == self.edges[-1]:
            return self
        inner = self.edges[(self.edges > start) & (self.edges < stop)]
        edges = np.concatenate([[start], inner, [stop]])
        if start >= self.edges[0] and stop <= self.edges[-1]:
            return self.on(edges)
        first, last = self.polynomials[..., :1, :1], self.polynomials[..., -1:, :].sum(-1, True)
        first, last = (pad(end * hold, (0, self.degree)) for end in (first, last))
        margin = stop - start
        outer = min(start, self.edges[0]) - margin, max(stop, self.edges[-1]) + margin
        return Pieces(
            np.concatenate([outer[:1], self.edges, outer[1:]]),
            torch.cat([first, self.polynomials, last], -2),
            np.concatenate([[True, True], self.sharp[1:-1], [True, True]]),
            None if self.shifts is None else pad(self.shifts, (1, 1)),
        ).on(edges)

    def on(self, edges: np.ndarray) -> "Pieces":
        """The same function on `edges`, each piece of which lies within one of the present ones."""
        if edges is self.edges or np.array_equal(edges, self.edges):
            return self
        device = self.polynomials.device
        below = np.searchsorted(self.edges, edges, "right") - 1
        kept, owner = self.edges[below] == edges, below[:-1]
        polynomials = self.polynomials.index_select(-2, tensor_on(owner, device))
        if self.degree:
            widths = np.diff(self.edges)[owner]
            offset = tensor_on((edges[:-1] - self.edges[owner]) / widths, device)
            polynomials = substitute(
                polynomials, offset, tensor_on(np.diff(edges) / widths, device)
            )
        sharp = kept & self.sharp[below]
        sharp[[0, -1]] = True
        shifts = self.shifts
        if shifts is not None:
            shifts = shifts[tensor_on(below, device)] * tensor_on(kept, device)
        return Pieces(edges, polynomials, sharp, shifts)


def substitute(polynomials: Tensor, offset: Tensor, scale: Tensor) -> Tensor:
    """The coefficients of s ↦ p(offset + scale·s), with one offset and scale for each piece."""
    offset, scale = offset[:, None], scale[:, None]
    *lower, result = polynomials.split(1, -1)
    for term in reversed(lower):
        result = torch.cat([term, result * scale], -1) + pad(result * offset, (0, 1))
    return result


def common_edges(several: Sequence[Pieces]) -> np.ndarray:
    edges = [pieces.edges for pieces in several]
    if all(np.array_equal(edges[0], other) for other in edges[1:]):
        return edges[0]
    return np.unique(np.concatenate(edges))


def multiply(factors: Sequence[Pieces]) -> Pieces:
    """The exact product of functions on the same interval."""
    if len(factors) == 1:
        return factors[0]
    edges = common_edges(factors)
    aligned = [factor.on(edges) for factor in factors]
    polynomials = reduce(_convolve, (factor.polynomials for factor in aligned))
    sharp = np.any([factor.sharp for factor in aligned], axis=0)
    moving = [factor for factor in aligned if factor.shifts is not None]
    if not moving:
        return Pieces(edges, polynomials, sharp)
    # An edge that several factors share, as in |c|², moves once.
    sharers = np.sum([factor.sharp for factor in moving], axis=0).clip(1)
    shifts = torch.stack([factor.shifts for factor in moving if factor.shifts is not None]).sum(0)
    return Pieces(edges, polynomials, sharp, shifts / tensor_on(sharers, shifts.device))


def _convolve(a: Tensor, b: Tensor) -> Tensor:
    degree = b.shape[-1] - 1
    terms = (pad(a * term, (power, degree - power)) for power, term in enumerate(b.split(1, -1)))
    return reduce(torch.add, terms)


def absorb_shifts(pieces: Pieces) -> Pieces:
    """Move the derivatives of trainable edges into the polynomials.

    Delaying a jump by δ adds the area (before − after)·δ. A very thin piece that ends at the jump
    carries that area, which is zero in value.
    """
    if pieces.shifts is None:
        return pieces
    edges, device = pieces.edges, pieces.polynomials.device
    jumps = np.flatnonzero(pieces.sharp[1:-1]) + 1
    thin = sliver_width(edges, edges[jumps])
    openings = np.maximum(edges[jumps] - thin, edges[jumps - 1])
    finer = replace(pieces, shifts=None).on(np.union1d(edges, openings))
    index = tensor_on(jumps, device)
    drop = pieces.polynomials[..., index - 1, :].sum(-1) - pieces.polynomials[..., index, 0]
    height = drop * pieces.shifts[index] / tensor_on(edges[jumps] - openings, device)
    slots = np.searchsorted(finer.edges, openings)
    polynomials = finer.polynomials.index_add(
        -2, tensor_on(slots, device), pad(height[..., None], (0, pieces.degree))
    )
    sharp = finer.sharp.copy()
    sharp[slots] = True
    return Pieces(finer.edges, polynomials, sharp)
