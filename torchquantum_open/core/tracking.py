"""Whether a derivative flows through a tensor, and its plain value whatever wraps it."""

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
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
    tensor = plain(tensor)
    with torch._C._DisableFuncTorch():
        return tensor.numpy(force=True)
