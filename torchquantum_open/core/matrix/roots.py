"""The principal square root and logarithm, with derivatives that survive degenerate spectra.

Autograd through an eigendecomposition divides by gaps between eigenvalues. The derivative of f(A)
itself does not: in the eigenbasis it multiplies entry (i, j) by (f(λᵢ) − f(λⱼ))/(λᵢ − λⱼ), which
has a limit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.matrix.entries import is_hermitian
from torchquantum_open.core.matrix.storage import Dense, Matrix
from torchquantum_open.core.quiet import ignoring
from torchquantum_open.core.tracking import host_array

# Eigenvectors worse conditioned than this give way to the Schur form.
_WORST_CONDITION = 100.0


def sqrtm(matrix: Matrix) -> Dense:
    return _apply(_Function("sqrtm", torch.sqrt, _sqrt_slopes), matrix)


def logm(matrix: Matrix) -> Dense:
    return _apply(_Function("logm", _log, _log_slopes), matrix)


def support_logm(matrix: Matrix) -> Dense:
    """The logarithm of a Hermitian matrix where it is positive beyond round-off; elsewhere zero."""
    return _apply(_Function("logm", _support_log, _support_log_slopes, positive=True), matrix)


def positive_spectrum(a: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and vectors of a plain Hermitian tensor; those off the support become zero."""
    values, vectors = torch.linalg.eigh(a)
    return torch.where(values > _round_off(a), values, 0), vectors


@dataclass(frozen=True)
class _Function:
    name: str  # as in scipy.linalg
    values: Callable[[Tensor], Tensor]
    slopes: Callable[[Tensor, Tensor], Tensor]
    positive: bool = False  # whether negative eigenvalues count as zeros


class _Eigenbasis(NamedTuple):
    values: Tensor
    vectors: Tensor
    inverse: Tensor


def _apply(function: _Function, matrix: Matrix) -> Dense:
    require_room((*matrix.batch_shape, *matrix.shape), matrix.values, copies=6)
    return Dense(_Derivative.apply(function, matrix.to_dense().values))


def _sqrt_slopes(x: Tensor, y: Tensor) -> Tensor:
    # Between two zeros the slope is infinite, but no path of constant rank has a component there.
    return torch.where((x == 0) & (y == 0), 0, 1 / (x.sqrt() + y.sqrt()))


def _log(x: Tensor) -> Tensor:
    if (x == 0).any():
        raise ValueError("logm needs an invertible matrix, but an eigenvalue is zero to round-off")
    return x.log()


def _log_slopes(x: Tensor, y: Tensor) -> Tensor:
    gap, rise = x - y, x.log() - y.log()
    rise = torch.where(rise.abs() < 0.5, torch.log1p(gap / y), rise)
    return torch.where(gap == 0, 1 / y, rise / gap)


def _support_log(x: Tensor) -> Tensor:
    return torch.where(x.real > 0, x, 1).log()


def _support_log_slopes(x: Tensor, y: Tensor) -> Tensor:
    across = (_support_log(x) - _support_log(y)) / torch.where(x == y, 1, x - y)
    return torch.where((x.real > 0) & (y.real > 0), _log_slopes(x, y), across)


class _Derivative(torch.autograd.Function):
    """The derivative of f at A along any number of directions; along none, f(A) itself.

    tr(G · Dᵏf(A)[E₁, …]) is symmetric in G and all Eᵢ, so each derivative of this, forward or
    reverse, is one more call of it.
    """

    @staticmethod
    def forward(function: _Function, a: Tensor, *directions: Tensor) -> Tensor:
        if not torch.isfinite(a).all():
            raise ValueError(f"{function.name} needs finite entries, got NaN or infinity")
        return _derivative(function, a, directions)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.function, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple:
        return None, *(
            _varied(ctx, k, grad.mH).mH if needed and grad is not None else None
            for k, needed in enumerate(ctx.needs_input_grad[1:])
        )

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
        parts = [_varied(ctx, k, t) for k, t in enumerate(tangents) if t is not None]
        # Forward mode is off inside this rule, which would hide the sum from an outer jvp.
        with forward_ad._set_fwd_grad_enabled(True):
            return reduce(torch.add, parts)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, function: _Function, *tensors: Tensor) -> tuple:
        pairs = zip(tensors, in_dims[1:], strict=True)
        leading = [t.unsqueeze(0) if axis is None else t.movedim(axis, 0) for t, axis in pairs]
        return _Derivative.apply(function, *leading), 0


def _varied(ctx: Any, k: int, change: Tensor) -> Tensor:
    """The change in the output of `_Derivative` for a change in its tensor argument k."""
    a, *directions = ctx.saved_tensors
    if k:
        del directions[k - 1]
    return _Derivative.apply(ctx.function, a, change, *directions)


def _derivative(function: _Function, a: Tensor, directions: Sequence[Tensor]) -> Tensor:
    if len(directions) > 1:
        return _higher_derivative(function, a, directions)
    basis = _eigenbasis(a)
    if basis is None:
        if a.ndim == 2 and all(direction.ndim == 2 for direction in directions):
            return _by_schur(function, a, *directions)
        members = zip(*torch.broadcast_tensors(a, *directions), strict=True)
        return torch.stack([_derivative(function, first, rest) for first, *rest in members])
    values, vectors, inverse = basis
    if not directions:
        return (vectors * function.values(values).unsqueeze(-2)) @ inverse
    slopes = function.slopes(values.unsqueeze(-1), values.unsqueeze(-2))
    return vectors @ (slopes * (inverse @ directions[0] @ vectors)) @ inverse


def _higher_derivative(function: _Function, a: Tensor, directions: Sequence[Tensor]) -> Tensor:
    """One order is traded for twice the size: f([[A, E], [0, A]]) has Df(A)[E] in its corner."""
    values = _cleaned(torch.linalg.eigvals(a), a)
    if (values.real <= 0 if function.positive else values == 0).any():
        raise RuntimeError(f"{function.name} has no second derivative at a singular matrix")
    a, first, *rest = torch.broadcast_tensors(a, *directions)
    scale = _balance(a, first)
    rest = [_block(direction, torch.zeros_like(a)) for direction in rest]
    return _corner(_derivative(function, _block(a, first * scale), rest)) / scale


def _eigenbasis(a: Tensor) -> _Eigenbasis | None:
    if is_hermitian(Dense(a)):
        values, vectors = torch.linalg.eigh((a + a.mH) / 2)
        return _Eigenbasis(_cleaned(values.to(a.dtype), a), vectors, vectors.mH)
    values, vectors = torch.linalg.eig(a)
    values = _cleaned(values, a)
    if (values == 0).any():
        values, vectors = _with_orthonormal_kernel(values, vectors, a)
    if not (torch.linalg.cond(vectors) < _WORST_CONDITION).all():
        return None
    return _Eigenbasis(values, vectors, torch.linalg.inv(vectors))


def _with_orthonormal_kernel(values: Tensor, vectors: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvectors for a repeated zero come out nearly parallel; singular vectors do not."""
    order = values.abs().argsort(descending=True)
    values, vectors = values.gather(-1, order), vectors.take_along_dim(order.unsqueeze(-2), -1)
    _, singular, right = torch.linalg.svd(a)
    in_kernel = singular <= _round_off(a)
    kernel_vectors = torch.where(in_kernel.unsqueeze(-2), right.mH, vectors)
    return torch.where(in_kernel, 0, values), kernel_vectors


def _round_off(a: Tensor) -> Tensor:
    """The uncertainty of the eigenvalues of each member; none for a diagonal matrix."""
    noise = 8 * torch.finfo(a.dtype).eps * torch.linalg.matrix_norm(a).unsqueeze(-1)
    off_diagonal = a - torch.diag_embed(a.diagonal(dim1=-2, dim2=-1))
    return noise * (off_diagonal != 0).flatten(-2).any(-1, keepdim=True)


def _cleaned(values: Tensor, a: Tensor) -> Tensor:
    """Eigenvalues of `a`, with those within round-off of zero or of the real axis put there."""
    noise = _round_off(a)
    # An imaginary part of +0 puts a negative eigenvalue on the principal side of the cut.
    on_cut = (values.real < 0) & (values.imag.abs() <= noise)
    values = torch.where(on_cut, values.real.to(values.dtype), values)
    return torch.where(values.abs() <= noise, 0, values)


def _by_schur(function: _Function, a: Tensor, direction: Tensor | None = None) -> Tensor:
    """f(A) or its derivative for one defective or nearly defective matrix, by SciPy."""
    import scipy.linalg

    schur = scipy.linalg.schur(host_array(a), output="complex")
    triangle, unitary = (torch.from_numpy(part).to(a.device) for part in schur)
    values = _cleaned(triangle.diagonal(), a)
    function.values(values)  # refuses eigenvalues outside the domain
    triangle = triangle.triu(1) + values.diag()
    if direction is None:
        return unitary @ _of_triangle(function, triangle) @ unitary.mH
    scale = _balance(a, direction)
    block = _block(triangle, unitary.mH @ (direction * scale) @ unitary)
    if (values == 0).any():
        raise RuntimeError(f"{function.name} has no derivative at this singular matrix")
    return unitary @ _corner(_of_triangle(function, block)) @ unitary.mH / scale


def _of_triangle(function: _Function, triangle: Tensor) -> Tensor:
    import scipy.linalg

    with ignoring(category=scipy.linalg.LinAlgWarning):  # judged below instead
        result = getattr(scipy.linalg, function.name)(host_array(triangle))
    if not np.isfinite(result).all():
        raise ValueError(
            f"{function.name} is not defined for this matrix: its zero eigenvalue is defective"
        )
    return torch.from_numpy(result).to(triangle.device, triangle.dtype)


def _balance(a: Tensor, direction: Tensor) -> Tensor:
    """The factor that makes `direction` as large as `a`, so that neither drowns the other."""
    size = torch.linalg.matrix_norm(direction, keepdim=True)
    return torch.where(size > 0, torch.linalg.matrix_norm(a, keepdim=True) / size, 1)


def _block(diagonal: Tensor, corner: Tensor) -> Tensor:
    top = torch.cat([diagonal, corner], dim=-1)
    return torch.cat([top, torch.cat([torch.zeros_like(diagonal), diagonal], dim=-1)], dim=-2)


def _corner(block: Tensor) -> Tensor:
    n = block.shape[-1] // 2
    return block[..., :n, n:]
