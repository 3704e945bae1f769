"""Joining arrays of samples by steps or straight lines instead of the default cubic spline."""

import operator
from functools import reduce
from typing import Any

import numpy as np
import torch

from torchquantum_open.core.coefficients import Coefficient, CubicSpline, Piecewise
from torchquantum_open.core.coefficients.piecewise import UntimedSamples
from torchquantum_open.core.terms import Term
from torchquantum_open.core.tracking import host_array


def with_order(terms: list[Term], tlist: Any, order: int) -> list[Term]:
    """`terms`, with the samples that have no times yet joined by polynomials of degree `order`."""
    if order == 3:
        return terms
    if order not in (0, 1):
        raise ValueError(f"order must be 0 (steps), 1 (lines) or 3 (cubic spline), got {order!r}")
    if tlist is None:
        raise ValueError(f"order={order} needs the times of the samples; pass tlist= with it")
    return [
        Term(operand, None if factor is None else _joined(factor, tlist, order))
        for operand, factor in terms
    ]


def _joined(coefficient: Coefficient, tlist: Any, order: int) -> Coefficient:
    factors = []
    for base, conjugated in coefficient._factors():
        if isinstance(base, UntimedSamples):
            base = _pieces(base.bind(tlist=tlist), order)  # type: ignore[arg-type]
        factors.append(base.conj() if conjugated else base)
    return reduce(operator.mul, factors)


def _pieces(spline: CubicSpline, order: int) -> Piecewise:
    edges, values = host_array(spline.times).astype(float), spline.values
    if order == 0:
        # The last sample starts a step of its own.
        edges, polynomials = np.append(edges, 2 * edges[-1] - edges[0]), values[..., None].clone()
    else:
        polynomials = torch.stack([values[..., :-1], values.diff()], -1)
    return Piecewise(edges, polynomials, np.ones(len(edges), bool))
