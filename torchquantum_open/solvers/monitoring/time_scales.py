"""How long a step of the splitting scheme may be, judged on states that the system visits.

The scheme's error comes from the measurement B not commuting with the drift G, nor with its own
damping. Its bias is about (h · rate)²/12, where

    rate² = ‖[G, [G, B]] Y‖/√γ + √γ ‖[G, B] Y‖ + γ²

and γ is the variance of B near Y: how fast the measurement tells states apart. The norms of the
operators would do as bounds, but they grow with the cutoff, where no state goes.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array, is_varied, outside_transforms
from torchquantum_open.engines.process import Diffusion, Sum
from torchquantum_open.engines.system import Term, by_coefficient

Map = Callable[[Tensor], Tensor]


# The key, beside the columns of the table, of the dormant terms.
_DORMANT = -1


def dormant_terms(process: Diffusion) -> Sum:
    """Where the drift is exactly zero but has a derivative: as if that turned a radian in all.

    The step must suit what the derivative does, even if the state itself stands still.
    """
    duration, terms = process.edges[-1] - process.edges[0], []
    for term in process.system.terms:
        factor = term.right if term.left is None else term.left if term.right is None else None
        if duration and factor is not None and is_varied(factor.values):
            zeros = host_array(factor.values) == 0
            unit = (-1j if term.right is None else 1j) / duration
            if zeros.any():
                with outside_transforms():
                    moved = factor.with_values(
                        tensor_on(zeros * unit, factor.device).to(factor.dtype)
                    )
                terms.append(Term(term.left and moved, term.right and moved))
    return tuple(terms)


def rates(process: Diffusion, states: Tensor, dormant: Sum = ()) -> np.ndarray:
    """The rate on each piece of the table. `states` has weight 1 and shape (..., *batch, n, m)."""
    sizes = _Sizes(process)
    drift = {k: _map(terms) for k, terms in by_coefficient(process.system.terms).items()}
    if dormant:
        drift[_DORMANT] = _map(dormant)
    moves = {k: G(states) for k, G in drift.items()}
    variance, bent, turned = np.zeros((3, len(process.edges) - 1))
    for channel in process.channels[::2]:
        for j, terms in by_coefficient(channel).items():
            B = _map(terms)
            once, after = B(states), {k: B(move) for k, move in moves.items()}
            turns = {k: G(once) - after[k] for k, G in drift.items()}
            own = _variance(process, terms, states, once, [*moves.values(), *turns.values()])
            if own == 0:
                continue
            size, slope = sizes.of(j), sizes.of(j, 1)
            # Measured in units of the coefficient's peak, which stay finite where it crosses zero.
            unit = own**0.5 * sizes.of(j).max() or 1.0
            variance += own * size**2
            turned += own**0.5 * slope
            bent += own**0.5 * sizes.of(j, 2) / unit
            for k, G in drift.items():
                turn = _largest(turns[k])
                turned += turn * sizes.of(k) * size
                bent += turn * (sizes.of(k, 1) * size + 2 * sizes.of(k) * slope) / unit
                for outer, F in drift.items() if turn else ():
                    # [F, [G, B]] Y, from the products at hand
                    bend = _largest(F(turns[k]) - G(after[outer]) + B(G(moves[outer])))
                    bent += bend * sizes.of(outer) * sizes.of(k) * size / unit
    return np.sqrt(bent + np.sqrt(variance) * turned + variance**2)


class _Sizes:
    """The largest magnitudes of the coefficients and their derivatives on each piece."""

    def __init__(self, process: Diffusion) -> None:
        table, self._widths = process.system.table, np.diff(process.edges)
        self._peaks = [] if table is None else [table.peaks(order) for order in range(3)]

    def of(self, column: int | None, order: int = 0) -> np.ndarray:
        if column is None or column == _DORMANT:
            return np.full(len(self._widths), float(order == 0))
        return self._peaks[order][:, column] / self._widths**order


def _variance(
    process: Diffusion, terms: Sum, states: Tensor, once: Tensor, pushes: Sequence[Tensor]
) -> float:
    """The largest ‖(B − ⟨B⟩) Z‖²/‖Z‖², for Z a state or a direction in which it is pushed.

    An eigenstate of B has no variance itself, but what leaks out of it does. `once` is B Y.
    """
    B = _map(terms)
    raised = _map([Term(t.left and t.left.dag(), t.right and t.right.dag()) for t in terms])
    squares = _overlap(states, states)
    mean = _overlap(states, once) / squares
    rounding = 1e3 * torch.finfo(states.dtype).eps * max(map(_largest, pushes))
    ratios = [_norm(once - mean * states) / ((1 + 1e-6) * _norm(states))]
    for push in (raised(states), *pushes):
        # A push that is nothing but round-off has no direction.
        floor = 1e-6 * _norm(push) + rounding
        push = push - _overlap(states, push) / squares * states
        ratios.append(_norm(B(push) - mean * push) / (_norm(push) + floor))
    largest = max(float(host_array(ratio.nan_to_num().max())) for ratio in ratios)
    excess = _excess_noise(process, states, once, B(once))
    # On a density matrix B acts from both sides.
    return max(largest**2 * (2 if process.is_ket else 1), 2.5 * excess)


def _excess_noise(process: Diffusion, states: Tensor, once: Tensor, twice: Tensor) -> float:
    """The largest rate at which a signal's variance departs from that of white noise."""
    if process.is_ket:
        mean = 2 * _overlap(states, once).real
        square = 2 * (_overlap(states, twice) + _overlap(once, once)).real
    else:
        mean, square = process.weight(once), process.weight(twice)
    return float(host_array((square - mean * mean).abs().max()))


def _map(terms: Sequence[Term]) -> Map:
    return lambda y: reduce(torch.add, (term.apply(y) for term in terms))


def _overlap(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).sum((-2, -1), keepdim=True)


def _norm(y: Tensor) -> Tensor:
    return _overlap(y, y).real.sqrt()


def _largest(y: Tensor) -> float:
    return float(host_array(_norm(y).max()))
