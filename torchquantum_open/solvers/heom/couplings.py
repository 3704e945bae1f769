"""The terms by which the baths enter the hierarchy.

ADO n is held divided by Πₖ sₖ^nₖ √nₖ!, so a link that leaves nₖ excitations has the weight √nₖ·sₖ
from above and √nₖ·cₖ/sₖ from below. Any sₖ gives the same ρ, so they are plain numbers, without a
derivative. With sₖ = √|cₖ| the two weights are equal.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix import Matrix, Pattern, Sparse, add, identity, kron
from torchquantum_open.core.matrix.checks import broadcast_batches
from torchquantum_open.core.matrix.storage import take
from torchquantum_open.core.tracking import host_array
from torchquantum_open.operators.baths.expansion import Expansion
from torchquantum_open.solvers.heom.labels import HierarchyADOs, Links

# The least of s‖Q‖ over the exponent's rate. The derivative to a coefficient that is zero passes
# through adjoint ADOs of this size, which must stand well above the absolute tolerance.
_WEAKEST_LINK = 0.03


class Coupling(NamedTuple):
    """`among` the ADOs, times the superoperator `within` each; None is the identity."""

    among: Sparse
    within: Matrix | None


class _Entries(NamedTuple):
    rows: np.ndarray
    cols: np.ndarray
    values: Tensor

    def where(self, mask: np.ndarray) -> "_Entries":
        kept = np.flatnonzero(mask)
        return _Entries(self.rows[kept], self.cols[kept], take(self.values, kept))

    def times(self, factors: np.ndarray) -> "_Entries":
        return self._replace(values=self.values * tensor_on(factors, self.values.device))


def link_scales(bath: Expansion, duration: float) -> np.ndarray:
    """Each exponent's s, of the shape (*batch, exponents)."""
    first, second, rates = (np.abs(host_array(x)) for x in (bath.first, bath.second, bath.rates))
    size = float(np.abs(host_array(bath.Q._matrix.values)).max(initial=0)) or 1.0
    scales = np.maximum(np.sqrt(np.hypot(first, second)), _WEAKEST_LINK * rates / size)
    # An exponent with neither strength nor rate has no unit but that of the solve.
    return np.where(scales > 0, scales, _WEAKEST_LINK / (duration * size))


def log_scales(ados: HierarchyADOs, scales: Sequence[np.ndarray]) -> np.ndarray:
    """The logarithm of what each ADO is divided by, of the shape (*batch, ADOs)."""
    batch = broadcast_batches(*(s.shape[:-1] for s in scales))
    joined = np.concatenate([np.broadcast_to(s, (*batch, s.shape[-1])) for s in scales], axis=-1)
    log_factorials = np.log(np.arange(ados.counts.max() + 1).clip(1)).cumsum()
    return np.log(joined) @ ados.counts + log_factorials[ados.counts].sum(axis=0) / 2


def couplings(
    ados: HierarchyADOs, baths: Sequence[Expansion], scales: Sequence[np.ndarray], odd_parity: bool
) -> Iterator[Coupling]:
    """All terms of the equation other than the system's own."""
    links, size, start = ados.links(), len(ados), 0
    fermionic = np.array([exponent.fermionic for exponent in ados.exponents])
    # For each exponent and label, whether it and those before it hold an odd number of fermions.
    odd = np.logical_xor.accumulate((ados.counts > 0) & fermionic[:, None], axis=0)
    decays = []
    for bath, scale in zip(baths, scales, strict=True):
        stop = start + len(bath.kinds)
        own = Links(*(part[slice(*links.exponent.searchsorted([start, stop]))] for part in links))
        weights = _Weights.of(bath, scale, own, start, ados)
        if len(own.exponent) and bath.fermionic:
            yield from _fermionic(bath, weights, own, odd, odd_parity, size)
        elif len(own.exponent):
            yield from _bosonic(bath, weights, size)
        decays.append(bath.rates @ tensor_on(-ados.counts[start:stop] + 0j, bath.rates.device))
        start = stop
    diagonal = np.arange(size)
    yield Coupling(
        Sparse(Pattern((size, size), diagonal, diagonal), sum(decays[1:], decays[0])), None
    )


class _Weights(NamedTuple):
    """For each link of one bath: its kind, and its entries from above and from below."""

    kinds: np.ndarray
    above: _Entries
    first: _Entries
    second: _Entries

    @classmethod
    def of(
        cls, bath: Expansion, scale: np.ndarray, links: Links, start: int, ados: HierarchyADOs
    ) -> "_Weights":
        k, device = links.exponent - start, bath.rates.device
        root = np.sqrt(ados.counts[links.exponent, links.upper])
        above = _Entries(links.lower, links.upper, tensor_on(root * scale[..., k] + 0j, device))
        first, second = (
            _Entries(links.upper, links.lower, take(values, k)).times(root / scale[..., k])
            for values in (bath.first, bath.second)
        )
        return cls(np.array(bath.kinds)[k], above, first, second)


def _bosonic(bath: Expansion, weights: _Weights, size: int) -> Iterator[Coupling]:
    """−i[Q, ρₙ₊] + nₖ(−i c_R [Q, ρₙ₋] + c_I {Q, ρₙ₋})"""
    left, right = _sides(bath.Q._matrix)
    real = weights.first.where(weights.kinds != "I")
    yield Coupling(_joined(size, weights.above, real), add(left.scale(-1j), right.scale(1j)))
    if (imaginary := weights.kinds != "R").any():
        yield Coupling(_joined(size, weights.second.where(imaginary)), add(left, right))


def _fermionic(
    bath: Expansion, weights: _Weights, links: Links, odd: np.ndarray, odd_parity: bool, size: int
) -> Iterator[Coupling]:
    """−iσ(Aρₙ₊ − π ρₙ₊A) − iσ(c A†ρₙ₋ + π c̄* ρₙ₋A†), with A = Q for "+" and Q† for "-".

    σ is the parity of the fermions before this one in n, and π that of all in n. The parity of the
    state multiplies both.
    """
    order = np.where(odd[links.exponent, links.lower] ^ odd_parity, 1j, -1j)
    # The lower label has the parity π; the upper one has the opposite.
    passed = order * np.where(odd[-1, links.lower] ^ odd_parity, 1, -1)
    sides = (
        (weights.above.times(order), weights.first.times(order)),
        (weights.above.times(passed), weights.second.times(passed)),
    )
    Q = bath.Q._matrix
    for A, raises in ((Q, weights.kinds == "+"), (Q.dag(), weights.kinds == "-")):
        for within, (above, below) in zip(_sides(A), sides, strict=True):
            yield Coupling(_joined(size, above.where(raises), below.where(~raises)), within)


def _sides(A: Matrix) -> tuple[Matrix, Matrix]:
    """ρ ↦ Aρ and ρ ↦ ρA."""
    one = identity(A.shape[0], A.dtype, A.device)
    return kron(one, A), kron(A.transpose(), one)


def _joined(size: int, *parts: _Entries) -> Sparse:
    rows, cols, values = zip(*parts, strict=True)
    return Sparse.from_entries(
        (size, size), np.concatenate(rows), np.concatenate(cols), torch.cat(values, dim=-1)
    )
