"""The gradient of ∫ Re⟨λ|G y⟩ dt to the tensors of G, by Gauss's rule on many steps at once."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix import Sparse
from torchquantum_open.engines.contract import BLOCK_BYTES
from torchquantum_open.engines.system import Problem, factors_of
from torchquantum_open.engines.torch.taylor import Step


class Quadrature:
    """Gathers gradients to those factors, and the table, of a condensed problem that need one."""

    def __init__(self, problem: Problem) -> None:
        leaves = [t.detach().requires_grad_(t.requires_grad) for t in problem.system.tensors()]
        self._system, self._shape = problem.system.with_tensors(leaves), problem.state.shape
        self._leaves = {k: leaf for k, leaf in enumerate(leaves, start=1) if leaf.requires_grad}
        table = self._system.table
        self._depth = 1 if table is None else table.polynomials.shape[-1]
        table_is_wanted = table is not None and table.polynomials.requires_grad
        self._terms = [
            term
            for term in self._system.terms
            if any(factor.values.requires_grad for factor in factors_of([term]))
            or (table_is_wanted and term.coefficient is not None)
        ]
        self._capacity = max(1, BLOCK_BYTES // _bytes_per_node(problem))
        self._held: list[tuple[Tensor, Tensor, np.ndarray]] = []
        self._count = 0

    def add(self, state: Step, cotangent: Step) -> None:
        """Take in the stretch of `cotangent`, which runs backwards within that of `state`."""
        if not self._terms:
            return
        # The product's series converges half as fast as its factors', and Gauss's rule gains four.
        points, weights = _gauss((max(state.order, cotangent.order) + self._depth) // 2 + 1)
        piece, length = state.piece, cotangent.start - cotangent.stop
        elapsed = cotangent.stop + length * points
        pieces = np.full_like(points, piece.index)
        nodes = np.column_stack([pieces, elapsed / piece.width, length * weights])
        for first in range(0, len(points), self._capacity):
            part = slice(first, first + self._capacity)
            self._held.append((state.at(elapsed[part]), cotangent.at(elapsed[part]), nodes[part]))
            self._count += len(nodes[part])
            if self._count >= self._capacity:
                self._flush()

    def totals(self) -> dict[int, Tensor]:
        """The gradients, by position in the problem's `tensors()`."""
        if self._held:
            self._flush()
        return {
            position: torch.zeros_like(leaf) if leaf.grad is None else leaf.grad
            for position, leaf in self._leaves.items()
        }

    def _flush(self) -> None:
        states, cotangents, nodes = zip(*self._held, strict=True)
        self._held, self._count = [], 0
        y, cotangent = (torch.cat(parts).view(-1, *self._shape) for parts in (states, cotangents))
        pieces, fractions, weights = np.concatenate(nodes).T
        for term in self._terms:
            factor = self._weighted(term.coefficient, pieces, fractions, weights, y.device)
            overlaps = torch.linalg.vecdot(cotangent.flatten(-2), term.apply(y).flatten(-2))
            (overlaps.movedim(0, -1) * factor).real.sum().backward()

    def _weighted(
        self,
        column: int | None,
        pieces: np.ndarray,
        fractions: np.ndarray,
        weights: np.ndarray,
        device: torch.device,
    ) -> Tensor:
        """A coefficient times the weight at each node, in double precision: (*batch, nodes)."""
        if column is None or self._system.table is None:
            return tensor_on(weights, device)
        powers = weights[:, None] * np.vander(fractions, self._depth, increasing=True)
        polynomials = self._system.table.polynomials.select(-2, column)
        at_nodes = polynomials.index_select(-2, tensor_on(pieces.astype(np.int64), device))
        return (at_nodes * tensor_on(powers, device)).sum(-1)


def _bytes_per_node(problem: Problem) -> int:
    """Of the largest array in a product: a sparse factor gathers, and a batched one is repeated."""
    state = problem.state
    entries = size = math.prod(state.shape[-2:])
    for factor in problem.factors():
        if isinstance(factor, Sparse):
            entries = max(entries, factor.pattern.nnz * size // factor.shape[0])
        elif factor.batch_shape:
            entries = max(entries, math.prod(factor.shape))
    return entries * math.prod(state.shape[:-2]) * state.element_size()


@cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2
