"""Small orthonormal bases for many real vectors, and for their derivatives."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array


def extend_span(span: np.ndarray, vectors: np.ndarray, allowed: np.ndarray | float) -> np.ndarray:
    """The orthonormal rows of `span` and as many more as leave each vector within `allowed`."""
    rest = (vectors / np.maximum(allowed, 1e-300)[..., None]).reshape(-1, vectors.shape[-1])
    rest = _outside(span, rest)
    while len(span) < span.shape[1]:
        misses = np.einsum("ij,ij->i", rest, rest)
        if not misses.max(initial=0) > 1:
            break
        row = _outside(span, rest[misses.argmax()])
        row /= np.linalg.norm(row)
        rest -= np.outer(rest @ row, row)
        span = np.vstack([span, row])
    return span


def derivative_span(
    span: np.ndarray, vectors: Tensor, leaves: Sequence[Tensor], epsilon: float
) -> np.ndarray | None:
    """`span`, extended to hold the derivative of each vector to each entry of each leaf.

    Derivatives along random directions are added until no gradient leaks through what lies outside
    the span. None if that cannot be reached. `epsilon` is the precision of the vectors.
    """
    if not (leaves and vectors.requires_grad):
        return span
    random = np.random.default_rng(0)
    noise = random.standard_normal(vectors.shape)
    # The gradient is linear in the weights, so its own gradient to them is a forward derivative.
    weights = tensor_on(noise, vectors.device).requires_grad_()
    gradient = _gradient(vectors, leaves, weights)
    # Each entry is measured against its own effect, so that units do not matter.
    effects = np.abs(host_array(gradient))
    if not (np.isfinite(effects).all() and gradient.requires_grad):
        return None
    steps = np.divide(1, effects, out=np.zeros_like(effects), where=effects > 1e-300)
    while True:
        outside = tensor_on(_outside(span, noise), vectors.device)
        if (np.abs(host_array(_gradient(vectors, leaves, outside))) * steps <= epsilon**0.55).all():
            return span
        direction = tensor_on(steps * random.standard_normal(steps.shape), vectors.device)
        try:
            found = torch.autograd.grad(gradient, weights, direction, retain_graph=True)
        except RuntimeError:  # A few backward passes cannot themselves be differentiated.
            return None
        slopes = host_array(found[0])
        wider = extend_span(span, slopes, epsilon**0.8 * np.linalg.norm(slopes, axis=-1).max())
        if len(wider) == len(span):
            return None
        span = wider


def _gradient(vectors: Tensor, leaves: Sequence[Tensor], weights: Tensor) -> Tensor:
    """The gradient of Σ weights·vectors to all leaves, as one real vector."""
    found = torch.autograd.grad(
        vectors,
        leaves,
        weights,
        retain_graph=True,
        create_graph=weights.requires_grad,
        materialize_grads=True,
    )
    parts = [part for g in found for part in ((g.real, g.imag) if g.is_complex() else (g,))]
    return torch.cat([part.to(vectors.device, torch.float64).flatten() for part in parts])


def _outside(span: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    for _ in range(2):  # The second pass removes the rounding error of the first.
        vectors = vectors - vectors @ span.T @ span
    return vectors
