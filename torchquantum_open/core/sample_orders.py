"""Giving samples their times, and joining them by steps, straight lines or a cubic spline."""

import operator
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchquantum_open.core.arguments import tensor_on, to_tensor
from torchquantum_open.core.coefficients import Coefficient, as_coefficient
from torchquantum_open.core.coefficients.base import Constant, Survey
from torchquantum_open.core.coefficients.pieces import Pieces, Window
from torchquantum_open.core.coefficients.piecewise import Samples, UntimedSamples
from torchquantum_open.core.errors import warn
from torchquantum_open.core.terms import Term
from torchquantum_open.core.tracking import first_order_only, host_array, is_varied

# A shorter tlist has the length of a batch too often for that to mean anything.
_SUSPICIOUS_LENGTH = 4


class Batch(Constant):
    """A tensor with axes in the place of a coefficient: constants, unless it is given times."""


class Lines(Samples):
    """Samples joined by straight lines."""

    _KINKED = True

    @staticmethod
    def _polynomials(knots: Tensor, values: Tensor) -> Tensor:
        return torch.stack([values[..., :-1], values.diff()], -1)


class Steps(Samples):
    """Samples that each hold until the next. The first holds before its time too."""

    def _sample(self, times: Tensor) -> Tensor:
        knots, values = self._read(times.device)
        index = torch.searchsorted(knots[1:].contiguous(), times.contiguous(), right=True)
        return values[..., index]

    def _survey(self, window: Window) -> Survey:
        knots, values = self._read(window.device)
        times, shifts = host_array(knots).copy(), None
        if is_varied(knots):
            reason = f"the trainable times of {self._name} move its jumps"
            shifts = pad(first_order_only(knots, reason) - tensor_on(times, knots.device), (0, 1))
        # The last sample starts a step of its own.
        edges = np.append(times, 2 * times[-1] - times[0])
        pieces = Pieces(edges, values[..., None], np.ones(len(edges), bool), shifts)
        return Survey.of(pieces.between(window.start, window.stop, hold=True))


_JOINS: dict[int, type[Samples]] = {0: Steps, 1: Lines, 3: Samples}


def read_coefficient(spec: Any, name: str) -> Coefficient:
    """As `as_coefficient`, but a tensor with axes may yet turn out to be samples."""
    if isinstance(spec, Tensor) and spec.ndim:
        return Batch(spec, name)
    return as_coefficient(spec, name)


def with_times(terms: list[Term], tlist: Any, order: int) -> list[Term]:
    """`terms`, with the samples that have no times yet joined by polynomials of degree `order`."""
    if order not in tuple(_JOINS):
        raise ValueError(f"order must be 0 (steps), 1 (lines) or 3 (cubic spline), got {order!r}")
    if tlist is None:
        if order == 3:
            return terms
        raise ValueError(f"order={order} needs the times of the samples; pass tlist= with it")
    return [
        Term(operand, None if factor is None else _joined(factor, tlist, _JOINS[order]))
        for operand, factor in terms
    ]


def warn_of_samples(coefficient: Coefficient, count: int) -> None:
    """Warn of a batch of constants that looks like samples at a solver's `count` times."""
    for base, _ in coefficient._factors() if count >= _SUSPICIOUS_LENGTH else ():
        if isinstance(base, Batch) and base.value.shape == (count,):
            warn(
                f"{base._name} is a tensor as long as tlist ({count}), and is read as a batch of "
                "constants; write tq.CubicSpline(tlist, values) for samples in time, or "
                "values * op for a batch"
            )


def _joined(coefficient: Coefficient, tlist: Any, join: type[Samples]) -> Coefficient:
    factors = []
    for base, conjugated in coefficient._factors():
        if isinstance(base, UntimedSamples):
            base = base.timed(tlist, join)
        elif isinstance(base, Batch) and base.value.shape[-1:] == to_tensor(tlist, "tlist").shape:
            base = UntimedSamples(base.value, base._name).timed(tlist, join, portable=False)
        factors.append(base.conj() if conjugated else base)
    return reduce(operator.mul, factors)
