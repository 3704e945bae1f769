"""What must hold before tensors are combined or allocated."""

import os
from collections.abc import Iterator
from functools import cache
from math import prod
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

# Allocations below this many entries are not worth a look at the size of the memory.
_SMALL = 1 << 22


class NoRoom(ValueError):
    """A request that exceeds the memory. Its two arguments are the cause and a remedy."""

    def __str__(self) -> str:
        return "; ".join(self.args)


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


def require_room(
    shape: tuple[int, ...],
    like: Tensor,
    copies: int = 1,
    *,
    what: str = "dense storage",
    remedy: str = "keep the operands sparse (to_sparse) or use a smaller space",
) -> None:
    """Refuse work on `copies` arrays of `shape` that exceeds the memory of the device."""
    entries = prod(shape) * copies
    if entries > _SMALL and (needed := entries * like.element_size()) > _memory(like.device):
        subject = f"{'work on ' * (copies > 1)}the shape {tuple(shape)}"
        raise NoRoom(
            f"{what} cannot fit in memory: {subject} needs {gibibytes(needed)}, "
            f"where {like.device} has {gibibytes(_memory(like.device))}",
            remedy,
        )


def require_batch_room(batch: tuple[int, ...], shape: tuple[int, ...], like: Tensor) -> None:
    """Refuse a batch whose members each store an array of `shape`."""
    if batch:
        require_room((*batch, *shape), like, what="a batch", remedy="take its members in parts")


def require_sparse_room(batch: tuple[int, ...], count: int, like: Tensor) -> None:
    """Refuse a sparse result of `count` entries, with their positions and the work of sorting."""
    require_room(
        (*batch, count),
        like,
        copies=2 if batch else 4,
        what="the entries of a sparse matrix",
        remedy="use a smaller space or batch. For a Liouvillian, give H and c_ops to the "
        "solver, which need not build it",
    )


def gibibytes(size: float) -> str:
    size = min(size, 10**300) / 2**30
    return f"{size:,.1f} GiB" if size < 1e9 else f"{size:.1e} GiB"


@cache
def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "cpu" and hasattr(os, "sysconf"):
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        return min([installed, *_group_limits(Path("/"))])
    return float("inf")


def _group_limits(root: Path) -> Iterator[int]:
    """What a container or a batch job allows this process, by Linux's control groups."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            limit = _text(root / "sys/fs/cgroup" / controllers / level / name).strip()
            if limit.isdigit():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
