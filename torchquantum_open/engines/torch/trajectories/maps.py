"""A process's operators, prepared to act on states of shape (trajectories, *batch, n, m)."""

from collections.abc import Callable
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchquantum_open.core.tracking import is_tracked
from torchquantum_open.engines.functionals import trace_rows
from torchquantum_open.engines.process import Process, Sum
from torchquantum_open.engines.system import Term, by_coefficient
from torchquantum_open.engines.torch.condense import (
    DIFFERENTIATED_ENTRIES,
    PLAIN_ENTRIES,
    condense_terms,
)
from torchquantum_open.engines.torch.generator import Generator, LinearMap

# For each column of the table, or None for the constant, the map that it multiplies.
Mixture = dict[int | None, LinearMap]


class Maps:
    def __init__(self, process: Process) -> None:
        self.process = process
        self._tracked = any(map(is_tracked, process.tensors()))
        self.drift = self._mixture(process.system.terms)
        self._channels = [self._mixture(terms) for terms in process.channels]

    def channel(self, index: int, coefficients: Tensor | None) -> LinearMap:
        """That channel, given the table's values with shape (..., K)."""
        return mixed(self._channels[index], coefficients)

    def overlap(self, y: Tensor, other: Tensor) -> Tensor:
        """Re⟨y|other⟩ for kets, else tr(other)."""
        if self.process.is_ket:
            return (y.conj() * other).real.sum((-2, -1))
        return self.process.weight(other)

    @cached_property
    def read(self) -> Callable[[Tensor], Tensor]:
        """From states of weight 1 to their observables, on a last axis."""
        process = self.process
        if not (process.is_ket and process.observables):
            rows = trace_rows(process.observables, process.starts)
            return lambda y: rows.apply(y.flatten(-2).unsqueeze(-1)).squeeze(-1)
        forms = [self._map((Term(operator),)) for operator in process.observables]
        return lambda y: torch.stack([(y.conj() * form(y)).sum((-2, -1)) for form in forms], -1)

    def _mixture(self, terms: Sum) -> Mixture:
        return {column: self._map(group) for column, group in by_coefficient(terms).items()}

    def _map(self, terms: Sum) -> LinearMap:
        starts = self.process.starts
        most = DIFFERENTIATED_ENTRIES if self._tracked else PLAIN_ENTRIES
        terms, assembled = condense_terms(terms, starts, most)
        generator, unused = Generator(terms, self._tracked), starts
        if assembled:
            return lambda y: generator(unused, y.flatten(-2).unsqueeze(-1)).reshape(y.shape)
        return lambda y: generator(unused, y)


def mixed(mixture: Mixture, coefficients: Tensor | None) -> LinearMap:
    """The sum of the maps, given the table's values with shape (..., K)."""
    weighted = [
        (part, None if coefficients is None or k is None else coefficients[..., k, None, None])
        for k, part in mixture.items()
    ]

    def apply(y: Tensor) -> Tensor:
        if not weighted:
            return torch.zeros_like(y)
        images = (part(y) if c is None else c.to(y.dtype) * part(y) for part, c in weighted)
        return reduce(torch.add, images)

    return apply
