"""What must hold before tensors are combined or allocated."""

import os
from functools import cache
from math import prod

import numpy as np
import torch
from torch import Tensor

# Allocations below this many entries are not worth a look at the size of the memory.
_SMALL = 1 << 22


def broadcast_batches(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The batch shape that all of `shapes` broadcast to."""
    if not any(shapes):
        return ()
    distinct = {shape for shape in shapes if shape}
    if len(distinct) == 1:
        return distinct.pop()
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        raise ValueError(
            f"batch shapes {' and '.join(str(tuple(shape)) for shape in shapes)} do not broadcast; "
            "make them equal, or add axes of length 1 to get every combination"
        ) from None


def aligned(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Two tensors of one device, in the wider of their dtypes."""
    if a.device != b.device:
        raise ValueError(
            f"the operands are on different devices, {a.device} and {b.device}; move one with .to()"
        )
    if a.dtype == b.dtype:
        return a, b
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype), b.to(dtype)


def require_room(shape: tuple[int, ...], like: Tensor, copies: int = 1) -> None:
    """Refuse dense work on `copies` arrays of `shape` that exceeds the memory of the device."""
    entries = prod(shape) * copies
    if entries > _SMALL and (needed := entries * like.element_size()) > _memory(like.device):
        raise ValueError(
            f"this needs dense storage of shape {tuple(shape)}: {needed / 2**30:,.1f} GiB, where "
            f"{like.device} has {_memory(like.device) / 2**30:,.1f} GiB; keep the operands sparse "
            "(to_sparse) or use a smaller space"
        )


@cache
def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return float("inf")
