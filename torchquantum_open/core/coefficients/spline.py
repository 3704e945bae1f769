"""The not-a-knot cubic spline, in differentiable torch operations and O(n) time."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array, is_varied

# Up to this many fixed knots, one product with a dense matrix beats the many small operations.
DENSE_KNOTS = 200


def spline_polynomials(times: Tensor, values: Tensor) -> Tensor:
    """Shape (*batch, n − 1, 4): on each interval, the cubic in s from 0 to 1."""
    rises = values.diff()
    if 3 < len(times) <= DENSE_KNOTS and not is_varied(times):
        response = tensor_on(_response(host_array(times).tobytes()), values.device)
        higher = (rises @ response.to(values.dtype)).unflatten(-1, (-1, 3))
        return torch.cat([values[..., :-1, None], higher], -1)
    widths = times.diff()
    curvature = _curvature(widths, (rises / widths).diff())
    return torch.stack([values[..., :-1], *_higher_terms(rises, curvature, widths)], -1)


def _higher_terms(rises: Any, curvature: Any, widths: Any) -> tuple[Any, Any, Any]:
    """The terms in s, s² and s³, from tensors or from arrays."""
    squares = widths**2
    left, right = curvature[..., :-1] * squares, curvature[..., 1:] * squares
    cubic, square = right - left, 3 * left
    return rises - square - cubic, square, cubic


def _curvature(widths: Tensor, bends: Tensor) -> Tensor:
    """A sixth of the second derivative at each knot, from the changes of slope at inner knots."""
    count = len(widths) + 1
    if count == 2:
        return pad(bends, (1, 1))
    if count == 3:
        return (bends / (3 * widths.sum())).expand(*bends.shape[:-1], 3)
    return _solve_by_reduction(widths, bends)


@lru_cache(maxsize=8)
def _response(knots: bytes) -> np.ndarray:
    """Row i holds the terms in s, s² and s³ of every interval, due to a unit rise over interval i.

    Remembered by the knots' exact values, because training asks for the same ones at every step.
    """
    from scipy.linalg import lapack

    widths = np.diff(np.frombuffer(knots))
    rises = np.eye(len(widths))
    head, tail = widths[0] / widths[1], widths[-1] / widths[-2]
    diagonal, lower, upper = (
        2 * (widths[:-1] + widths[1:]),
        widths[1:-1].copy(),
        widths[1:-1].copy(),
    )
    diagonal[0] += widths[0] * (1 + head)
    diagonal[-1] += widths[-1] * (1 + tail)
    upper[0] -= widths[0] * head
    lower[-1] -= widths[-1] * tail
    inner = lapack.dgtsv(lower, diagonal, upper, np.diff(rises / widths).T)[3].T
    start = inner[:, :1] + head * (inner[:, :1] - inner[:, 1:2])
    end = inner[:, -1:] + tail * (inner[:, -1:] - inner[:, -2:-1])
    curvature = np.concatenate([start, inner, end], 1)
    return np.stack(_higher_terms(rises, curvature, widths), -1).reshape(len(widths), -1)


def _solve_by_reduction(widths: Tensor, bends: Tensor) -> Tensor:
    """Eliminate the two end knots, then solve the tridiagonal rest by parallel cyclic reduction."""
    before, after = widths[:-1], widths[1:]
    head, tail = before[:1] / after[:1], after[-1:] / before[-1:]
    first = pad(before[:1] * (1 + head), (0, len(before) - 1))
    last = pad(after[-1:] * (1 + tail), (len(after) - 1, 0))
    diagonal = 2 * (before + after) + first + last
    lower = pad(torch.cat([before[1:-1], before[-1:] - after[-1:] * tail]), (1, 0)) / diagonal
    upper = pad(torch.cat([after[:1] - before[:1] * head, after[1:-1]]), (0, 1)) / diagonal
    inner = bends / diagonal
    # Couplings start below 1/2 and are squared by each pass, so six leave less than rounding.
    for reach in (1, 2, 4, 8, 16, 32):
        if reach >= len(lower):
            break
        scale = 1 - lower * _shift(upper, reach) - upper * _shift(lower, -reach)
        inner = (inner - lower * _shift(inner, reach) - upper * _shift(inner, -reach)) / scale
        lower, upper = -lower * _shift(lower, reach) / scale, -upper * _shift(upper, -reach) / scale
    start = inner[..., :1] + head * (inner[..., :1] - inner[..., 1:2])
    end = inner[..., -1:] + tail * (inner[..., -1:] - inner[..., -2:-1])
    return torch.cat([start, inner, end], -1)


def _shift(row: Tensor, by: int) -> Tensor:
    return pad(row, (by, -by))
