"""Trades time for memory: a function is run without a graph, and again in the backward pass.

`torch.utils.checkpoint` frees a graph's tensors but keeps its nodes, and in a long run of small
steps those are most of the memory.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchquantum_open.core.tracking import is_reverse_only

# It must use no tensor with a derivative other than its arguments.
Pure = Callable[..., Sequence[Tensor]]


def rerun(
    function: Pure, tensors: Sequence[Tensor], shortcut: Callable[[], list[Tensor]] | None = None
) -> Sequence[Tensor]:
    """`function(*tensors)`. `shortcut`, if given, makes the same values more cheaply."""
    if not is_reverse_only(tensors):
        return function(*tensors)
    return _Rerun.apply(function, shortcut, *tensors)


class _Rerun(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Pure, shortcut: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.function = function
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return tuple(shortcut() if shortcut else function(*(t.detach() for t in tensors)))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        higher, wanted = torch.is_grad_enabled(), ctx.needs_input_grad[2:]
        with torch.enable_grad():
            # Views, so that a tensor given twice, or with its ancestor, is counted once each time.
            inputs = [
                tensor.view_as(tensor) if higher else tensor.detach().requires_grad_(needed)
                for tensor, needed in zip(ctx.saved_tensors, wanted, strict=True)
            ]
            used = [
                (output, cotangent)
                for output, cotangent in zip(ctx.function(*inputs), cotangents, strict=True)
                if cotangent is not None and output.requires_grad
            ]
        varied = [tensor for tensor, needed in zip(inputs, wanted, strict=True) if needed]
        outputs, given = [output for output, _ in used], [cotangent for _, cotangent in used]
        gradients = iter(
            torch.autograd.grad(outputs, varied, given, create_graph=higher, materialize_grads=True)
            if used
            else map(torch.zeros_like, varied)
        )
        return None, None, *(next(gradients) if needed else None for needed in wanted)
