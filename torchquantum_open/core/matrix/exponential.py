"""The matrix exponential, by scaling and squaring a Taylor polynomial.

It is made of products and sums alone, so autograd gives every derivative of it.
`torch.linalg.matrix_exp` is not used, as it loses digits at some small norms.
"""

from math import factorial

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.matrix.entries import diagonal
from torchquantum_open.core.matrix.pattern import Pattern
from torchquantum_open.core.matrix.storage import Dense, Matrix, Sparse
from torchquantum_open.core.tracking import of_all_members

# Up to this norm, the terms after the 25th are below round-off, in the derivative too.
_RADIUS = 2.0
_TAYLOR = np.array([1 / factorial(k) for k in range(25)]).reshape(5, 5)


def expm(matrix: Matrix) -> Matrix:
    """exp(A). A sparse diagonal matrix stays sparse; any other becomes dense."""
    if isinstance(matrix, Sparse) and (matrix.pattern.rows == matrix.pattern.cols).all():
        index = np.arange(matrix.shape[0])
        return Sparse(Pattern(matrix.shape, index, index), diagonal(matrix).exp())
    require_room((*matrix.batch_shape, *matrix.shape), matrix.values, copies=12)
    return Dense(exponential(matrix.to_dense().values))


def exponential(a: Tensor) -> Tensor:
    """exp(a) for a dense tensor of shape (*batch, n, n); each member is scaled by itself."""
    norms = a.detach().abs().sum(-2, keepdim=True).amax(-1, keepdim=True)
    halvings = torch.frexp(norms / _RADIUS).exponent.clamp(min=0)
    counts = of_all_members(halvings)
    result = _taylor(a * 0.5 ** halvings.to(norms.dtype))
    for done in range(counts.max(initial=0)):
        squared = result @ result
        result = squared if done < counts.min() else torch.where(done < halvings, squared, result)
    return result


def _taylor(a: Tensor) -> Tensor:
    """Horner's rule in a⁵, with polynomials of degree 4 for coefficients (Paterson-Stockmeyer)."""
    powers = [torch.eye(a.shape[-1], dtype=a.dtype, device=a.device).expand(a.shape), a]
    for _ in range(4):
        powers.append(powers[-1] @ a)
    fifth = powers.pop()
    coefficients = torch.from_numpy(_TAYLOR).to(a.device, a.dtype)
    *blocks, result = torch.tensordot(coefficients, torch.stack(powers), dims=1).unbind()
    for block in reversed(blocks):
        result = result @ fifth + block
    return result
