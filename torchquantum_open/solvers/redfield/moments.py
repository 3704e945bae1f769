"""The right-hand side of a driven secular equation at some times, applied without forming it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.engines.system import LinearSystem
from torchquantum_open.solvers.redfield.couplings import dense
from torchquantum_open.solvers.redfield.delays import Delays
from torchquantum_open.solvers.redfield.secular import neighbours
from torchquantum_open.solvers.redfield.snapshots import Snapshots


def other_terms(system: LinearSystem, times: np.ndarray) -> list[Tensor]:
    """L, R, A₁, B₁, ... of Lρ + ρR + Σ AρB, each in the shape (*batch, times, n, n)."""
    like = dense(next(x for x in (system.terms[0].left, system.terms[0].right) if x is not None))
    zero = like.new_zeros(len(times), *like.shape[-2:])
    sides, pairs = [zero, zero], []
    columns = () if system.table is None else system.table.at(times).unbind(-1)
    for term in system.terms:
        factor = 1 if term.coefficient is None else columns[term.coefficient][..., None, None]
        first, *second = (dense(x) for x in (term.left, term.right) if x is not None)
        if second:
            pairs += [zero + factor * first, zero + second[0]]
        else:
            sides[term.left is None] = sides[term.left is None] + factor * first
    return [*sides, *pairs]


@dataclass(frozen=True)
class Moments:
    """Tensors have the shape (*batch, times, n, n).

    Attributes:
        couplings: B and Λ of each coupling in turn, in the eigenbasis.
        others: as from `other_terms`.
        kept: the transitions i and j that terms join, and the weight of each term at each time.
    """

    vectors: Tensor
    couplings: list[Tensor]
    others: list[Tensor]
    kept: Callable[[slice], tuple[np.ndarray, np.ndarray, Tensor]]

    @classmethod
    def of(cls, now: Snapshots, others: list[Tensor]) -> "Moments":
        window, vectors = now.window, now.basis.vectors
        assert window is not None
        all_w, all_reach = window.frequencies, window.reach

        def kept(part: slice) -> tuple[np.ndarray, np.ndarray, Tensor]:
            w, reach = all_w[..., part, :], all_reach[..., part, :]
            i, j = neighbours(w, reach, vectors)
            return i, j, tensor_on(np.abs(w[..., i] - w[..., j]) <= reach, vectors.device)

        return cls(vectors, [x for term in now.terms for x in term], others, kept)

    @classmethod
    def at_switches(cls, delays: Delays) -> list["Moments"]:
        """For each switch, what its delay adds to the state: zero, with a derivative."""
        now, i, j, weights = delays
        each = weights.split(1, -2)

        def kept(part: slice) -> tuple[np.ndarray, np.ndarray, Tensor]:
            return i[part.start], j[part.start], each[part.start]

        zero = torch.zeros_like(now.basis.vectors)
        whole = cls(now.basis.vectors, cls.of(now, []).couplings, [zero, zero], kept)
        return whole.split(1)

    @property
    def tensors(self) -> list[Tensor]:
        return [self.vectors, *self.couplings, *self.others]

    def split(self, size: int) -> list["Moments"]:
        def kept_from(first: int, _: slice) -> tuple[np.ndarray, np.ndarray, Tensor]:
            return self.kept(slice(first, first + size))

        count, runs = (
            len(self.couplings),
            zip(*(x.split(size, -3) for x in self.tensors), strict=True),
        )
        return [
            Moments(vectors, rest[:count], rest[count:], partial(kept_from, k * size))
            for k, (vectors, *rest) in enumerate(runs)
        ]

    def slopes(self, size: int) -> list[Callable[[Tensor], Tensor]]:
        """For each `size` times in a row, the function from ρ at those times to dρ/dt."""
        V, n = self.vectors, self.vectors.shape[-1]
        i, j, shares = self.kept(slice(None))
        (a, c), (b, d) = np.divmod(i, n), np.divmod(j, n)
        flat = [x.flatten(-2) for x in self.couplings]
        pairs = list(zip(flat[::2], flat[1::2], strict=True))

        def products(i: np.ndarray, j: np.ndarray) -> Tensor:
            """Of Λ at i and B* at j."""
            first, second = (tensor_on(index, V.device) for index in (i, j))
            terms = [_gather(filtered, first) * _gather(B, second).conj() for B, filtered in pairs]
            return sum(terms[1:], terms[0])

        # The term (i, j) takes ρ[c, d] to ρ[a, b]. Those with a = b also make up B†Λ.
        half = products(i, j) * shares
        weights = half + products(j, i).conj() * shares
        same = np.flatnonzero(a == b)
        source, target, traced, place = (
            tensor_on(index, V.device) for index in (c * n + d, a * n + b, same, (d * n + c)[same])
        )
        damping = V @ _scatter(_gather(half, traced), place, n) @ V.mH
        left, right, *others = self.others
        tensors = (V, V.mH.resolve_conj(), left - damping, right - damping.mH, *others)
        groups = zip(weights.split(size, -2), *(x.split(size, -3) for x in tensors), strict=True)
        return [partial(_slope, source, target, group) for group in groups]


def _slope(source: Tensor, target: Tensor, tensors: tuple[Tensor, ...], rho: Tensor) -> Tensor:
    weights, V, inverse, left, right, *others = tensors
    jumps = weights * _gather((inverse @ rho @ V).flatten(-2), source)
    total = V @ _scatter(jumps, target, V.shape[-1]) @ inverse + left @ rho + rho @ right
    for first, second in zip(others[::2], others[1::2], strict=True):
        total = total + first @ rho @ second
    return total


def _gather(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def _scatter(values: Tensor, index: Tensor, n: int) -> Tensor:
    """The n×n matrices that are the sums of `values` at the flat places `index`."""
    zero = values.new_zeros(*values.shape[:-1], n * n)
    return zero.scatter_add(-1, index.expand(values.shape), values).unflatten(-1, (n, n))
