"""The terms of the Taylor series, in as few tensor operations as the system allows.

Over a span h the solution is Σₙ yₙ sⁿ with 0 ≤ s ≤ 1. Where cₖ = Σⱼ cₖⱼ sʲ, the terms obey

    yₙ₊₁ = h/(n + 1) · Σₖ Gₖ (Σⱼ cₖⱼ yₙ₋ⱼ).

One product forms all the inner sums, and one more, with the Gₖ side by side, the outer sum.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix import Dense, Matrix, Sparse
from torchquantum_open.engines.system import LinearSystem
from torchquantum_open.engines.torch.generator import factor_maps, is_kept_sparse, scaled_product
from torchquantum_open.engines.torch.pieces import Piece


class Recurrence:
    """A condensed system, prepared for many series.

    Attributes:
        depth: how many of the latest terms the next one depends on.
    """

    def __init__(self, system: LinearSystem, differentiable: bool) -> None:
        terms, table = system.terms, system.table
        joined = [term for term in terms if term.right is None]
        if sparse := [term for term in joined if is_kept_sparse(term.left, differentiable)]:
            joined = [term for term in joined if isinstance(term.left, Sparse)]
        others = [term for term in terms if not any(term is each for each in joined)]
        columns = [term.coefficient for term in joined]
        columns += dict.fromkeys(t.coefficient for t in others if t.coefficient not in columns)

        self._joined, self._wide = len(joined), None
        if lefts := [term.left for term in joined if term.left is not None]:
            self._wide = scaled_product(_side_by_side(lefts, bool(sparse)), differentiable)
        self._others = [
            (columns.index(term.coefficient), factor_maps(term, differentiable)) for term in others
        ]
        self.depth = 1 if table is None else table.polynomials.shape[-1]
        self._polynomials = None if table is None else _selected(table.polynomials, columns)
        powers = range(self.depth)
        self._binomials = np.array([[math.comb(i, j) for j in powers] for i in powers], float)

    def coefficients(self, piece: Piece, elapsed: float, span: float, y: Tensor) -> Tensor | None:
        """The cₖⱼ over `span`, which may be negative, from `elapsed` into the piece."""
        if self._polynomials is None:
            return None
        polynomials = self._polynomials[piece.index]
        if self.depth > 1 and (elapsed, span) != (0, piece.width):
            i, j = np.indices(self._binomials.shape)
            origin, scale = elapsed / piece.width, span / piece.width
            change = self._binomials * origin ** np.maximum(i - j, 0) * scale**j
            polynomials = polynomials @ tensor_on(change.astype(complex), y.device)
        return polynomials.to(y.dtype)

    def extend(
        self, terms: list[Tensor], coefficients: Tensor | None, length: float, order: int
    ) -> None:
        """Append to `terms`, which begin with the state, up to `order`."""
        shape = terms[0].shape[-2:]
        for n in range(len(terms), order + 1):
            sources = terms[-1]
            if coefficients is not None:
                recent = terms[: -self.depth - 1 : -1]
                window = torch.stack(recent, -3) if len(recent) > 1 else sources.unsqueeze(-3)
                weights = coefficients if n >= self.depth else coefficients[..., :n]
                sources = (weights @ window.flatten(-2)).view(*sources.shape[:-2], -1, shape[1])
            terms.append(self._sum(sources, shape[0], length / n))

    def _sum(self, sources: Tensor, rows: int, scale: float) -> Tensor:
        """scale · Σₖ Gₖ Sₖ, where the Sₖ lie one above another and have `rows` each."""
        if self._wide is not None and not self._others:
            return self._wide(sources, scale)
        total = self._wide and self._wide(sources.narrow(-2, 0, self._joined * rows), scale)
        for place, maps in self._others:
            image = sources.narrow(-2, place * rows, rows)
            for multiply in maps:
                image = multiply(image)
            total = image * scale if total is None else torch.add(total, image, alpha=scale)
        assert total is not None
        return total


def _selected(polynomials: Tensor, columns: Sequence[int | None]) -> Sequence[Tensor]:
    """For each piece the polynomials of `columns`, where None is the constant 1."""
    one = torch.zeros_like(polynomials[..., :1, :])
    one[..., 0] = 1
    rows = [one if k is None else polynomials[..., k : k + 1, :] for k in columns]
    return torch.cat(rows, -2).to(torch.complex128).unbind(-3)


def _side_by_side(matrices: Sequence[Matrix], sparse: bool) -> Matrix:
    if len(matrices) == 1:
        return matrices[0]
    if not sparse:
        values = torch.broadcast_tensors(*(matrix.to_dense().values for matrix in matrices))
        return Dense(torch.cat(values, -1))
    parts, size = [matrix.to_sparse() for matrix in matrices], matrices[0].shape[0]
    batch = torch.broadcast_shapes(*(part.batch_shape for part in parts))
    return Sparse.from_entries(
        (size, size * len(parts)),
        np.concatenate([part.pattern.rows for part in parts]),
        np.concatenate([part.pattern.cols + k * size for k, part in enumerate(parts)]),
        torch.cat([part.values.expand(*batch, -1) for part in parts], -1),
    )
