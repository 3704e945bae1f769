"""The not-a-knot cubic spline, in differentiable torch operations and O(n) time."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchquantum_open.core.coefficients.numbers import tensor_on
from torchquantum_open.core.tracking import host_array, is_tracked

# Up to this many fixed knots, one product with a dense matrix beats the many small operations.
DENSE_KNOTS = 200


def spline_polynomials(times: Tensor, values: Tensor) -> Tensor:
    """Shape (*batch, n − 1, 4): on each interval, the cubic in s from 0 to 1."""
    widths = times.diff()
    widths = widths / (times[-1] - times[0])
    rises = values.diff()
    curvature = _curvature(widths, (rises / widths).diff())
    left, right = curvature[..., :-1] * widths**2, curvature[..., 1:] * widths**2
    cubic, square = right - left, 3 * left
    return torch.stack([values[..., :-1], rises - square - cubic, square, cubic], -1)


def _curvature(widths: Tensor, bends: Tensor) -> Tensor:
    """A sixth of the second derivative at each knot, from the changes of slope at inner knots."""
    count = len(widths) + 1
    if count == 2:
        return pad(bends, (1, 1))
    if count == 3:
        return (bends / (3 * widths.sum())).expand(*bends.shape[:-1], 3)
    if count <= DENSE_KNOTS and not is_tracked(widths):
        return bends @ tensor_on(_response(host_array(widths)), bends.device).to(bends.dtype)
    return _solve_by_reduction(widths, bends)


def _response(widths: np.ndarray) -> np.ndarray:
    """Row i is the curvature at every knot due to a unit bend at inner knot i."""
    from scipy.linalg import solve_banded

    count = len(widths) + 1
    bands = np.zeros((5, count))
    bands[1, 2:], bands[3, :-2] = widths[1:], widths[:-1]
    bands[2, 1:-1] = 2 * (widths[:-1] + widths[1:])
    # The first and last rows keep the third derivative continuous at the knots next to the ends.
    bands[[2, 1, 0], [0, 1, 2]] = widths[1], -widths[:2].sum(), widths[0]
    bands[[2, 3, 4], [-1, -2, -3]] = widths[-2], -widths[-2:].sum(), widths[-1]
    return solve_banded((2, 2), bands, np.eye(count, count - 2, -1), check_finite=False).T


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
