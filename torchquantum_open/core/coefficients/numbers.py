"""Numbers of any kind as double-precision tensors, and a fence against second derivatives."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_pop_interpreter_stack
from torch.autograd import forward_ad

CPU = torch.device("cpu")


def widen(tensor: Tensor) -> Tensor:
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def tensor_on(array: np.ndarray, device: torch.device) -> Tensor:
    tensor = torch.from_numpy(np.asarray(array, order="C"))
    return tensor if device == CPU else tensor.to(device)


def to_tensor(value: Any, name: str, device: torch.device = CPU) -> Tensor:
    """A tensor as it is; numbers, or nested lists of numbers and tensors, in double precision."""
    if isinstance(value, Tensor):
        return value
    if hasattr(value, "dims"):
        raise TypeError(f"{name} must be a number or an array of numbers, got a quantum object")
    if _holds_tensor(value):
        device = next((v.device for v in value if isinstance(v, Tensor)), device)
        items = [widen(to_tensor(item, name, device)) for item in value]
        return torch.stack(torch.broadcast_tensors(*items))
    try:
        array = np.array(value)
    except ValueError as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers, got ragged rows"
        ) from error
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be a number or an array of numbers, got {type(value).__name__}"
        )
    return tensor_on(array.astype(complex if array.dtype.kind == "c" else float), device)


def _holds_tensor(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return any(isinstance(item, Tensor) or _holds_tensor(item) for item in value)


def is_varied(tensor: Tensor) -> bool:
    """Whether a derivative is being taken through `tensor`.

    Unlike `is_tracked`, this is false under `no_grad`, and for a constant that `torch.func` wraps.
    """
    with ExitStack() as popped:
        while True:
            # A tangent shows only to its own transform, which must then be the innermost.
            level = _functorch.maybe_get_level(tensor)
            while (top := _functorch.peek_interpreter_stack()) is not None and top.level() > level:
                popped.enter_context(temporarily_pop_interpreter_stack())
            if not _functorch.is_batchedtensor(tensor):
                if tensor.requires_grad and torch.is_grad_enabled():
                    return True
                if forward_ad.unpack_dual(tensor).tangent is not None:
                    return True
            if not _functorch.is_functorch_wrapped_tensor(tensor):
                return False
            tensor = _functorch.get_unwrapped(tensor)


def first_order_only(tensor: Tensor, reason: str) -> Tensor:
    """`tensor`, except that a second derivative through it raises an error that gives `reason`."""
    message = f"second derivatives are not available: {reason}"
    transforms = [layer.key() for layer in _functorch.get_interpreter_stack() or ()]
    # Torch does not differentiate a Function's jvp in forward mode, so the fence would not fire.
    if transforms.count(_functorch.TransformType.Jvp) > 1:
        raise RuntimeError(message)
    return _Fence.apply(tensor, tensor, message, 1)


class _Fence(torch.autograd.Function):
    """The identity, differentiable `orders` more times. `anchor` ties it to what was varied."""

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
