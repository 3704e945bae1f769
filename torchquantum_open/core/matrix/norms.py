"""Singular values and norms."""

from math import inf
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.matrix.storage import Dense, Matrix, sum_at
from torchquantum_open.core.tracking import fenced, is_tracked, plain


def norm(matrix: Matrix, kind: str | float | None) -> Tensor:
    """A named norm, or for a number p the p-norm of a vector or Schatten p-norm of a matrix."""
    is_vector = min(matrix.shape) == 1
    flat = matrix.values.flatten(-2) if isinstance(matrix, Dense) else matrix.values
    # The extra zero gives an empty pattern a largest entry.
    flat = flat if flat.shape[-1] else torch.nn.functional.pad(flat, (0, 1))
    names: tuple[str, ...] = ("l2", "max") if is_vector else ("tr", "fro", "one", "max")
    if matrix.shape == (1, 1):
        names = ("l2", "tr", "fro", "one", "max")
    kind = names[0] if kind is None else kind
    if not (kind >= 1 if isinstance(kind, Real) else kind in names):
        raise ValueError(
            f"norm must be {', '.join(map(repr, names))} or a number p ≥ 1 for a "
            f"{'vector' if is_vector else 'matrix'}, got {kind!r}"
        )
    if kind in ("l2", "fro", 2):
        return torch.linalg.vector_norm(flat, dim=-1)
    if kind == "max":
        return flat.abs().amax(-1)
    if kind == "one":
        return _column_sums(matrix).amax(-1)
    if kind == "tr":
        return singular_values(matrix).sum(-1)
    moduli = flat.abs() if is_vector else singular_values(matrix)
    return moduli.amax(-1) if kind == inf else torch.linalg.vector_norm(moduli, kind, dim=-1)


def singular_values(matrix: Matrix) -> Tensor:
    """In falling order.

    Equal singular values have no derivative of their own, so each gets the mean of its group, and
    zeros get zero. That is exact for every smooth function that treats them alike.
    """
    require_room((*matrix.batch_shape, *matrix.shape), matrix.values, copies=4)
    a = matrix.to_dense().values
    if is_tracked(a) and not _gaps(torch.linalg.svdvals(plain(a))).all():
        return _TiedSingularValues.apply(a)
    return torch.linalg.svdvals(a)


def _column_sums(matrix: Matrix) -> Tensor:
    if isinstance(matrix, Dense):
        return matrix.values.abs().sum(-2)
    return sum_at(matrix.values.abs(), matrix.pattern.cols, matrix.shape[1])


def _gaps(values: Tensor) -> Tensor:
    """Whether each singular value exceeds the next, or the last one zero, beyond round-off."""
    noise = 8 * torch.finfo(values.dtype).eps * values.norm(dim=-1, keepdim=True)
    return values - torch.nn.functional.pad(values[..., 1:], (0, 1)) > noise


class _TiedSingularValues(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor) -> Tensor:
        return torch.linalg.svdvals(a)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        left, means, right = _frames(*ctx.saved_tensors)
        return (left * (grad.unsqueeze(-2) @ means)) @ right

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        left, means, right = _frames(*ctx.saved_tensors)
        with forward_ad._set_fwd_grad_enabled(True):  # for an outer jvp through `tangent`
            slopes = (left.conj() * (tangent @ right.mH)).sum(-2, keepdim=True).real
            return (slopes @ means).squeeze(-2)


def _frames(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Singular vectors, and between them the matrix that averages over each group of ties."""
    left, values, right = torch.linalg.svd(plain(a), full_matrices=False)
    groups = _gaps(values).flip(-1).cumsum(-1).flip(-1)  # group 0 holds the zeros
    tied = (groups.unsqueeze(-1) == groups.unsqueeze(-2)).to(values.dtype)
    means = tied / tied.sum(-1, keepdim=True) * (groups > 0).unsqueeze(-1)
    message = (
        "second derivatives are not available where singular values are equal or zero; "
        "the Frobenius norm, and for a positive operator the trace, have them"
    )
    return fenced(left, a, message, orders=0), means, right
