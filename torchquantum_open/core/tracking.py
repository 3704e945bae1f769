"""Whether a derivative flows through a tensor, its plain value, and a fence against second ones."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch import eager_transforms
from torch._functorch.pyfunctorch import (
    temporarily_clear_interpreter_stack,
    temporarily_pop_interpreter_stack,
)
from torch.autograd import forward_ad


def is_tracked(tensor: Tensor) -> bool:
    """Whether reverse mode, forward mode or a `torch.func` transform follows `tensor`.

    The present value of such a tensor must not decide a structure: a zero may have a derivative.
    """
    if _functorch.is_functorch_wrapped_tensor(tensor):
        return True
    return tensor.requires_grad or forward_ad.unpack_dual(tensor).tangent is not None


def needs_gradient(tensor: Tensor) -> bool:
    """Whether reverse mode follows `tensor`, at any level of `torch.func`'s nesting."""
    while not tensor.requires_grad and _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.requires_grad


def is_varied(tensor: Tensor) -> bool:
    """Whether a derivative is being taken through `tensor`.

    Unlike `is_tracked`, this is false under `no_grad`, and for a constant that `torch.func` wraps.
    """
    if (
        not _functorch.is_functorch_wrapped_tensor(tensor)
        and not _functorch.peek_interpreter_stack()
    ):
        return _is_varied_here(tensor)
    with ExitStack() as popped:
        while True:
            # A tangent shows only to its own transform, which must then be the innermost.
            level = _functorch.maybe_get_level(tensor)
            while (top := _functorch.peek_interpreter_stack()) is not None and top.level() > level:
                popped.enter_context(temporarily_pop_interpreter_stack())
            if not _functorch.is_batchedtensor(tensor) and _is_varied_here(tensor):
                return True
            if not _functorch.is_functorch_wrapped_tensor(tensor):
                return False
            tensor = _functorch.get_unwrapped(tensor)


def _is_varied_here(tensor: Tensor) -> bool:
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


def is_reverse_only(tensors: Sequence[Tensor]) -> bool:
    """Whether ordinary autograd records some of `tensors`, and nothing else follows any."""
    return (
        _functorch.peek_interpreter_stack() is None
        and torch.is_grad_enabled()
        and any(tensor.requires_grad for tensor in tensors)
        and all(forward_ad.unpack_dual(tensor).tangent is None for tensor in tensors)
    )


def is_ordinary_backward(tensors: Iterable[Tensor]) -> bool:
    """Whether a backward pass that uses `tensors` is neither transformed nor differentiated."""
    return _functorch.peek_interpreter_stack() is None and not any(map(is_varied, tensors))


def outside_transforms() -> AbstractContextManager[Any]:
    """A context in which `torch.func` sees nothing, for work on plain values."""
    return temporarily_clear_interpreter_stack()


def plain(tensor: Tensor) -> Tensor:
    """The value of `tensor` on its own device, without history, tangent or `torch.func` wrapper."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise ValueError(
                "torch.vmap over this input is not supported; give it a leading batch axis instead"
            )
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():
        return tensor.detach()


def host_array(tensor: Tensor) -> np.ndarray:
    """The value of `tensor` in NumPy. It may share the tensor's memory, so never write to it."""
    if _functorch.peek_interpreter_stack() is None:
        return tensor.detach().numpy(force=True)
    tensor = plain(tensor)
    with torch._C._DisableFuncTorch():
        return tensor.numpy(force=True)


def _forward_transforms() -> int:
    """How many of `torch.func`'s forward-mode transforms this thread is in."""
    layers = _functorch.get_interpreter_stack() or ()
    return sum(layer.key() == _functorch.TransformType.Jvp for layer in layers)


def require_sole_forward_mode() -> None:
    """Refuse `torch.func.jvp` in two threads at once, where torch gives zeros without a word.

    The thread that comes second borrows the first one's tangents' storage, and loses it when that
    one leaves. At any later time, either the first is still counted or the storage is gone.
    """
    own = _forward_transforms()
    if own and (own < eager_transforms.JVP_NESTING or forward_ad._current_level < 0):
        raise RuntimeError(
            "torch keeps one forward mode for the whole process, and another thread has used it "
            "during this call; hold a lock around jvp, jacfwd and hessian, or use reverse mode"
        )


def of_all_members(tensor: Tensor) -> np.ndarray:
    """The values of `tensor`, those along the axes of `torch.vmap` included."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return host_array(tensor)


def first_order_only(tensor: Tensor, reason: str) -> Tensor:
    """`tensor`, except that a second derivative through it raises an error that gives `reason`."""
    message = f"second derivatives are not available: {reason}"
    # Torch does not differentiate a Function's jvp in forward mode, so the fence would not fire.
    if _forward_transforms() > 1:
        raise RuntimeError(message)
    return fenced(tensor, tensor, message, orders=1)


def not_differentiable(tensor: Tensor, anchor: Tensor, message: str) -> Tensor:
    """`tensor`, which depends on what `anchor` does; a derivative through it raises `message`."""
    return fenced(tensor, anchor, message, orders=0) if is_varied(anchor) else tensor


def fenced(tensor: Tensor, anchor: Tensor, message: str, orders: int) -> Tensor:
    """`tensor`, differentiable `orders` times; one more raises `message`.

    `anchor` ties it to what was varied, so that the refusal is met rather than a zero.
    """
    return _Fence.apply(tensor, anchor, message, orders)


class _Fence(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, anchor: Tensor, message: str, orders: int) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, anchor, ctx.message, ctx.orders = inputs
        ctx.save_for_backward(anchor)
        ctx.save_for_forward(anchor)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return _Fence.jvp(ctx, gradient), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        if ctx.orders == 0:
            raise RuntimeError(ctx.message)
        return _Fence.apply(tangent, *ctx.saved_tensors, ctx.message, ctx.orders - 1)
