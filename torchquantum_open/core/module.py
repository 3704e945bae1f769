"""An `nn.Module` that looks after its quantum objects and never drops an imaginary part."""

from collections.abc import Callable
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn

__all__ = ["Module"]

Conversion = Callable[[Tensor], Tensor]


class Module(nn.Module):
    """An `nn.Module` whose `Qobj` attributes follow `.to()` and appear in `state_dict()`."""

    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        return super()._apply(partial(_convert, fn), recurse)


def _convert(fn: Conversion, tensor: Tensor) -> Tensor:
    """`fn(tensor)`, except that a dtype sets the precision only: real stays real, complex too."""
    if not (tensor.is_floating_point() or tensor.is_complex()):
        return fn(tensor)
    real = tensor.dtype.to_real()
    probe = fn(torch.empty(0, dtype=real, device=tensor.device))
    if probe.dtype != real:
        precision = probe.dtype.to_real()
        if tensor.is_complex():
            precision = torch.complex128 if precision == torch.float64 else torch.complex64
        return tensor.to(probe.device, precision)
    if not tensor.is_complex():
        return fn(tensor)
    parts = torch.view_as_real(tensor.resolve_conj())
    converted = fn(parts)
    return tensor if converted is parts else torch.view_as_complex(converted)
