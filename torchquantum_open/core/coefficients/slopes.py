"""Derivatives of a function along directions in which every parameter shows, whatever its unit.

A whole pulse can hide behind a parameter at a special value, as in a·g(t) or a²·g(t) at zero, so
the sampler has to see derivatives too. One random mixture of them serves for all parameters, once
each is scaled to have the same effect.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import _engine_run_backward

from torchquantum_open.core.arguments import tensor_on, widen
from torchquantum_open.core.tracking import host_array

# Second derivatives are costly in a network, whose weights are not at special values anyway.
FEW_PARAMETERS = 64
# Far from every small fraction, so that a pass scaled by it is rounded differently.
_ODD = 0.6180339887498949
# Their derivatives are differences from one, so in saturation nothing but rounding is left.
_SATURATING = ("Tanh", "Sigmoid", "Expm1", "Silu", "Gelu", "Mish", "Softmax")


class Slopes:
    """Follows `leaves`, on scales that are measured from `values`. All entries form one vector.

    Attributes:
        direction: that of the first derivative, as one tensor for each leaf.
        rounding: the error that saturation leaves in the derivatives, relative to the values.
    """

    def __init__(self, leaves: Sequence[Tensor], values: Tensor, second: bool = True) -> None:
        self._leaves = leaves
        self._random = np.random.default_rng(1)
        present = self._joined(leaves)
        self._precision = np.repeat(
            [torch.finfo(leaf.dtype).eps for leaf in leaves], [leaf.numel() for leaf in leaves]
        )
        self._own_scales = np.abs(present) + (present == 0)
        self._curved = second & ((present == 0) | (len(present) <= FEW_PARAMETERS))
        self._signs = self._joined([random_direction(leaf, self._random) for leaf in leaves])
        self._size = float(np.linalg.norm(host_array(values))) or 1.0
        effects, self.rounding = np.zeros(len(present)), 0.0
        if len(present) > 1:
            saturating = [n for n in graph_nodes(values) if n.name().startswith(_SATURATING)]
            effects = self._effects(values, saturating)
            self.rounding = 8 * float(self._precision.min()) * bool(saturating)
        self._flat = effects == 0
        self._scales = self._capped(self._size, effects, self._own_scales)
        self.direction = self._split(self._scales * self._signs)
        self._bending: list[Tensor] | None = None

    def __call__(self, values: Tensor) -> list[Tensor]:
        """A first and perhaps a second derivative of `values`, each of its shape."""
        # Σ w·values is linear in w, so its gradient to w gives back one derivative for each time.
        weights = self._noise(values) if self._bending is None else torch.zeros_like(values)
        gradients = _pull([values], [weights.requires_grad_()], self._leaves, graph=True)

        def along(derivatives: Sequence[Tensor | None], direction: list[Tensor]) -> Tensor:
            (slope,) = _pull(derivatives, direction, [weights])
            return torch.zeros_like(values) if slope is None else slope

        first = along(gradients, self.direction)
        if self._bending is None:
            self._bending = self._level_second(gradients) if self._curved.any() else []
        if not self._bending:
            return [first]
        second = along(_pull(gradients, self._bending, self._leaves, graph=True), self._bending)
        return [first, second]

    def _effects(self, values: Tensor, saturating: Sequence[Any]) -> np.ndarray:
        """About the norm of the derivative to each entry, or more where that is mostly rounding."""

        def pull(weights: Tensor) -> np.ndarray:
            return self._joined(_pull([values], [weights], self._leaves))

        weights = self._noise(values)
        # Two draws, since one alone is too often near zero.
        first, second = pull(weights), pull(self._noise(values))
        with ExitStack() as hooks:
            for node in saturating:
                hooks.enter_context(node.register_hook(_add_rounding))
            again = pull(weights * _ODD) / _ODD
        return self._floored(np.hypot(np.abs(first), np.abs(second)), first - again)

    def _level_second(self, gradients: Sequence[Tensor | None]) -> list[Tensor]:
        """A direction along which no entry's second derivatives outweigh those of the others."""
        scales = self._scales * self._curved

        def pull(direction: np.ndarray) -> np.ndarray:
            return self._joined(_pull(gradients, self._split(direction), self._leaves))

        for _ in range(8 if np.count_nonzero(scales) > 1 else 0):
            bends = pull(scales * self._signs)
            if (self._flat & (bends != 0)).any():
                bends = self._floored(
                    np.abs(bends), bends - pull(scales * self._signs * _ODD) / _ODD
                )
            shares = np.abs(bends) * scales
            wanted = self._capped(scales * self._size**0.5, np.sqrt(shares), scales)
            # Beyond its first scale, an entry's second derivative is slight beside its first.
            wanted = np.where(self._flat, wanted, np.minimum(wanted, self._scales))
            changes = (wanted / np.where(scales > 0, scales, 1))[shares > 0]
            scales = wanted
            if not len(changes) or changes.max() < 10 * changes.min():
                break
        return self._split(scales * self._signs)

    def _floored(self, effects: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """No effect is taken to be so small that scaling it up would bring its rounding to view."""
        floor = np.abs(rounding) / (8 * self._precision).clip(1e-12)
        return np.nan_to_num(np.maximum(effects, floor), nan=0, posinf=0)

    def _capped(self, target: Any, effects: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        """`target / effects`, short of overflow; `fallback` for entries without effect."""
        with np.errstate(all="ignore"):
            ceilings = self._precision**-2 * self._own_scales.clip(1)
            return np.where(effects > 0, np.minimum(target / effects, ceilings), fallback)

    def _noise(self, values: Tensor) -> Tensor:
        noise = self._random.uniform(-1, 1, (*values.shape, 1 + values.is_complex()))
        return tensor_on(
            noise.view(complex if values.is_complex() else float)[..., 0], values.device
        )

    def _joined(self, tensors: Sequence[Tensor | None]) -> np.ndarray:
        return np.concatenate(
            [
                np.zeros(leaf.numel()) if tensor is None else host_array(widen(tensor)).ravel()
                for tensor, leaf in zip(tensors, self._leaves, strict=True)
            ]
        )

    def _split(self, entries: np.ndarray) -> list[Tensor]:
        tensors, begin = [], 0
        for leaf in self._leaves:
            part = entries[begin : begin + leaf.numel()].reshape(leaf.shape)
            part = part.astype(complex) if leaf.is_complex() else part.real
            tensors.append(tensor_on(part, leaf.device).to(leaf.dtype))
            begin += leaf.numel()
        return tensors


def random_direction(leaf: Tensor, random: np.random.Generator) -> Tensor:
    """Random, so that no two derivatives cancel, and with no entry near zero."""
    angles = random.uniform(0.2, 1.2, leaf.shape) + np.pi * (random.random(leaf.shape) < 0.5)
    direction = np.exp(1j * angles) if leaf.is_complex() else np.cos(angles)
    return tensor_on(direction, leaf.device).to(leaf.dtype)


def graph_nodes(values: Tensor) -> Iterator[Any]:
    """Each autograd node behind `values`, once."""
    nodes, visited = [values.grad_fn], set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in visited:
            visited.add(node)
            nodes.extend(parent for parent, _ in node.next_functions)
            yield node


def graph_leaves(values: Tensor) -> list[Tensor]:
    """The tensors at which reverse mode would leave the gradients of `values`."""
    return [node.variable for node in graph_nodes(values) if hasattr(node, "variable")]


def _pull(
    outputs: Sequence[Tensor | None],
    weights: Sequence[Tensor],
    inputs: Sequence[Tensor],
    graph: bool = False,
) -> tuple[Tensor | None, ...]:
    """The gradient of Re Σ conj(weights)·outputs to each input, or None where there is none."""
    pairs = zip(outputs, weights, strict=True)
    live = [(output, w) for output, w in pairs if output is not None and output.requires_grad]
    if not live:
        return (None,) * len(inputs)
    roots, seeds = zip(*live, strict=True)
    # Given weights, torch.autograd.grad would import SymPy, which takes most of a second.
    return _engine_run_backward(
        roots, seeds, True, graph, tuple(inputs), allow_unreachable=True, accumulate_grad=False
    )


def _add_rounding(results: Any, given: Any) -> Any:
    """A node hook that adds ample rounding error to the derivative of its operation."""
    if results[0] is None or given[0] is None:
        return None
    return (results[0] + 100 * torch.finfo(given[0].dtype).eps * given[0], *results[1:])
