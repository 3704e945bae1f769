"""First-order perturbation theory as an autograd operation, and the phase of an eigenvector.

With right and left eigenvectors v and w, and M as in `resolvent.py`,

    dλ = w† dA v,    dv = −M⁻¹ (dA v − v dλ).

A enters only through its product with the vectors, so it may be sparse or a whole time evolution.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.eigen.levels import Levels
from torchquantum_open.core.eigen.resolvent import left_vectors, solve_columns
from torchquantum_open.core.tracking import first_order_only, host_array, outside_transforms, plain

_FIRST_ORDER = "eigenvalues and eigenvectors are differentiated by first-order perturbation theory"
DEGENERATE_VECTOR = (
    "an eigenvector of a degenerate level has no derivative, as any mixture of its multiplet would "
    "do; lift the degeneracy, keep to one symmetry sector, or detach() the vector"
)
_DEGENERATE_VALUE = (
    "one eigenvalue of a degenerate multiplet has no derivative; ask for enough levels to hold the "
    "whole multiplet and use their sum or mean, or lift the degeneracy"
)
_SINGULAR = (
    "the derivative of this level cannot be found: it is at or near an exceptional point or "
    "another level, or an iterative solve failed; move away from the point, or pass sigma"
)


def differentiable(levels: Levels, images: Tensor, vectors: bool) -> tuple[Tensor, Tensor]:
    """The complex eigenvalues and the vectors, with the derivatives of `images` = A · vectors."""
    return _Perturbed.apply(first_order_only(images, _FIRST_ORDER), levels, vectors)


def with_fixed_phase(vectors: Tensor, entry: int | None = None) -> Tensor:
    """The columns with `entry` real and positive.

    If there is none or it is zero, the first entry that reaches 90% of the largest is used. The
    largest itself would not do: symmetry makes ties, which any perturbation breaks.
    """
    sizes = plain(vectors).abs()
    largest = sizes.amax(-2, keepdim=True)
    places = (sizes >= 0.9 * largest).to(torch.uint8).argmax(-2, keepdim=True)
    if entry is not None:
        places = torch.where(sizes[..., entry, None, :] > 1e-10 * largest, entry, places)
    pivots = vectors.gather(-2, places)
    return vectors * (pivots.abs() / pivots)


def _pull(levels: Levels, of_values: Tensor, of_vectors: Tensor) -> tuple[Tensor]:
    """The gradient of the images, from those of the eigenvalues and the vectors."""
    weights, turned = host_array(of_values), host_array((of_vectors != 0).any(-2))
    slack = 1e-9 * np.abs(weights).max(-1, keepdims=True)
    unequal = np.abs(weights[..., None] - weights[..., None, :]) > slack[..., None]
    if (turned & levels.degenerate).any():
        raise RuntimeError(DEGENERATE_VECTOR)
    if (unequal & levels.same).any() or (levels.cut & (np.abs(weights) > slack)).any():
        raise RuntimeError(_DEGENERATE_VALUE)
    W = left_vectors(levels, (turned | (weights != 0)) & ~levels.cut)
    gradient = W * of_values[..., None, :]
    if turned.any():
        solved = solve_columns(levels, of_vectors, adjoint=True)
        gradient = gradient - solved + W * (levels.vectors.conj() * solved).sum(-2, keepdim=True)
    if gradient.isnan().any() and of_values.isfinite().all() and of_vectors.isfinite().all():
        raise RuntimeError(_SINGULAR)
    return (gradient,)


def _push(levels: Levels, vectors: bool, images: Tensor) -> tuple[Tensor, Tensor]:
    """The tangents of the eigenvalues and the vectors.

    Which of them will be used is unknown here, so those that do not exist are NaN, not an error.
    """
    V, device = levels.vectors, images.device
    W = left_vectors(levels, ~levels.cut)
    coupling = host_array(W.mH @ images)
    slopes = coupling.diagonal(axis1=-2, axis2=-1)
    # A multiplet moves as one if the perturbation is a multiple of the identity within it.
    uneven = np.abs(coupling - slopes[..., None] * np.eye(V.shape[-1]))
    uneven += np.abs(slopes[..., None] - slopes[..., None, :])
    size = host_array(torch.linalg.vector_norm(images, dim=(-2, -1)))[..., None, None]
    precision = np.maximum(1e-9, 10 * levels.noise / levels.scale)[..., None]
    splits = (levels.same & ~(uneven <= precision * size)).any(-1, keepdims=True)
    splits = (levels.same & splits).any(-2) | levels.cut
    of_values = tensor_on(np.where(splits, complex(np.nan, np.nan), slopes), device)
    if not vectors:
        return of_values, torch.zeros_like(V)
    degenerate = tensor_on(levels.degenerate[..., None, :], device)
    sources = torch.where(degenerate, 0, V * of_values[..., None, :] - images)
    of_vectors = solve_columns(levels, sources, adjoint=False)
    return of_values, torch.where(
        degenerate | of_vectors.isnan(), complex(np.nan, np.nan), of_vectors
    )


class _Perturbed(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(images: Tensor, levels: Levels, vectors: bool) -> tuple[Tensor, Tensor]:
        return tensor_on(levels.values.astype(complex), images.device), levels.vectors.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        _, ctx.levels, ctx.vectors = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return *_OnValues.apply(partial(_pull, ctx.levels), *gradients), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> tuple[Tensor, ...]:
        return _OnValues.apply(partial(_push, ctx.levels, ctx.vectors), tangent)


class _OnValues(torch.autograd.Function):
    """Calls a function that looks at values; under a Jacobian's vmap, once for each row."""

    @staticmethod
    def forward(function: Callable[..., tuple], *tensors: Tensor) -> tuple[Tensor, ...]:
        with outside_transforms():
            return function(*map(plain, tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise RuntimeError(f"second derivatives are not available: {_FIRST_ORDER}")

    jvp = backward

    @staticmethod
    def vmap(info: Any, axes: tuple, function: Callable[..., tuple], *tensors: Tensor) -> tuple:
        pairs = list(zip(tensors, axes[1:], strict=True))
        rows = [
            _OnValues.apply(
                function, *(t if axis is None else t.select(axis, k) for t, axis in pairs)
            )
            for k in range(info.batch_size)
        ]
        stacks = tuple(map(torch.stack, zip(*rows, strict=True)))
        return stacks, (0,) * len(stacks)
