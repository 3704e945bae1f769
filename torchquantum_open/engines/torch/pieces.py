"""Time, cut wherever the coefficients change polynomial.

No step crosses an edge. So jumps and kinks are met exactly, each side sees its own polynomial, and
no pulse is stepped over. Time is counted from the start of each piece, which keeps its precision
however thin the piece and however late it comes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.engines import bounds
from torchquantum_open.engines.system import Problem


@dataclass(frozen=True)
class Piece:
    """One interval of smooth coefficients.

    Attributes:
        rate: a bound on the generator's norm.
        radians_after: the integral of that bound over all later pieces.
    """

    index: int
    start: float
    stop: float
    rate: float
    radians_after: float

    @property
    def width(self) -> float:
        return self.stop - self.start


def edges(problem: Problem) -> np.ndarray:
    """The times that bound the pieces."""
    table = problem.system.table
    return problem.times[[0, -1]] if table is None else table.edges


def cut(problem: Problem) -> list[Piece]:
    """The pieces of a problem whose tensors are plain."""
    times, rates = edges(problem), bounds.rates(problem.system)
    radians = rates * np.diff(times)
    after = np.append(np.cumsum(radians[:0:-1])[::-1], 0.0)
    rows = np.column_stack([times[:-1], times[1:], rates, after]).tolist()
    return [Piece(index, *row) for index, row in enumerate(rows)]


def polynomials_by_piece(problem: Problem) -> Sequence[Tensor]:
    """For each piece its polynomials, shape (*batch, K, degree + 1). Without a table K is 0."""
    table = problem.system.table
    if table is None:
        return [torch.zeros(0, 1, dtype=torch.float64, device=problem.state.device)]
    return table.polynomials.unbind(-3)


class Coefficients:
    """The coefficients on one piece, evaluated in double precision on the device."""

    def __init__(self, piece: Piece, polynomials: Tensor, dtype: torch.dtype) -> None:
        self._width, self._dtype = piece.width, dtype
        self._polynomials = polynomials[..., None, None, :]
        size = polynomials.shape[-1]
        self._exponents = torch.arange(size, dtype=torch.float64, device=polynomials.device)
        self._constant = polynomials[..., None].to(dtype) if size == 1 else None

    def __call__(self, elapsed: Tensor | float) -> Tensor:
        """Their values, shape (*batch, K, 1, 1), at a time counted from the piece's start."""
        if self._constant is not None:
            return self._constant
        if isinstance(elapsed, Tensor):
            elapsed = elapsed.detach().double()
        powers = (elapsed / self._width) ** self._exponents
        return (self._polynomials * powers).sum(-1).to(self._dtype)
