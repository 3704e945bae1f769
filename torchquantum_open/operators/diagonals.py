"""Operators given by their diagonals."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.dims import infer_dims
from torchquantum_open.core.matrix.checks import broadcast_batches
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import assembly, checks, room
from torchquantum_open.operators.checks import Device, DType, Integers, Parameter

__all__ = ["charge", "qdiags", "tunneling"]


def qdiags(
    diagonals: Any,
    offsets: Integers | None = None,
    dims: Any = None,
    shape: tuple[int, int] | None = None,
    *,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """The sparse operator whose entries (i, i + k) are the diagonal given for the offset k.

    Give one diagonal and its offset (0), or a list of each; diagonals with equal offsets add. The
    last axis of a diagonal runs along it, and those before it are batch axes. Without `shape`, the
    operator is square.
    """
    shifts = [0] if offsets is None else checks.integers(offsets, "offsets")
    bands = _bands(diagonals, len(shifts), np.ndim(offsets) > 0, device)  # type: ignore[arg-type]
    if shape is None:
        shape = (max(1, bands[0].shape[-1] + abs(shifts[0])),) * 2
    lengths = checks.integers(shape, "shape", minimum=1)
    if len(lengths) != 2:
        raise ValueError(f"shape must be (rows, columns), got {shape!r}")
    height, width = lengths
    room.require(max(height, width), copies=1)
    rows = []
    for band, shift in zip(bands, shifts, strict=True):
        places = range(max(0, -shift), min(height, width - shift))
        if band.shape[-1] != len(places):
            raise ValueError(
                f"the diagonal at offset {shift} of a {height}×{width} matrix must have "
                f"{len(places)} entries, got {band.shape[-1]}; correct diagonals, offsets or shape"
            )
        rows.append(np.arange(places.start, places.stop))
    cols = np.concatenate([row + shift for row, shift in zip(rows, shifts, strict=True)])
    batch = broadcast_batches(*(band.shape[:-1] for band in bands))
    values = torch.cat([band.to(torch.complex128).expand(*batch, -1) for band in bands], -1)
    left, right = infer_dims((height, width), dims, None)
    return assembly.sparse_operator(
        left, np.concatenate(rows), cols, values, None, dtype, column_sizes=right
    )


def charge(
    Nmax: int,
    Nmin: int | None = None,
    frac: Parameter = 1,
    *,
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """The charge operator Σₙ frac·n |n⟩⟨n|, for n from `Nmin` (by default −Nmax) up to `Nmax`."""
    highest = checks.integer(Nmax, "Nmax", minimum=0 if Nmin is None else None)
    lowest = -highest if Nmin is None else checks.integer(Nmin, "Nmin")
    if lowest > highest:
        raise ValueError(f"Nmin must be at most Nmax = {highest}, got {lowest}")
    unit = checks.parameter(frac, "frac", device)
    room.require_sparse(*unit.shape, highest - lowest + 1)
    numbers = torch.arange(lowest, highest + 1, dtype=torch.float64, device=unit.device)
    return assembly.diagonal_operator([len(numbers)], unit[..., None] * numbers, None, dtype)


def tunneling(N: int, m: int = 1, *, device: Device = None, dtype: DType = None) -> Qobj:
    """Σₙ |n⟩⟨n + m| + |n + m⟩⟨n| on N levels, which is 2 cos mφ in the basis of `charge`."""
    size, step = checks.integer(N, "N", minimum=1), checks.integer(m, "m", minimum=0)
    if step > size:
        raise ValueError(f"m must be at most N = {size}, got {step}")
    room.require_sparse(2 * size)
    lower = np.arange(size - step)
    rows, cols = np.concatenate([lower, lower + step]), np.concatenate([lower + step, lower])
    return assembly.sparse_operator([size], rows, cols, np.ones(len(rows)), device, dtype)


def _bands(diagonals: Any, count: int, offsets_listed: bool, device: Device) -> list[Tensor]:
    """`count` diagonals on one device, each of shape (*batch, length)."""
    is_list = isinstance(diagonals, list | tuple)
    if is_list:
        holds_several = bool(diagonals) and _has_axes(diagonals[0])
    else:
        # With a lone offset, the rows of an array are a batch.
        holds_several = offsets_listed and getattr(diagonals, "ndim", 0) > 1
    items = list(diagonals) if holds_several else [diagonals]
    if len(items) != count:
        raise ValueError(
            f"diagonals and offsets must have equal lengths, got {len(items)} and {count}"
        )
    given = {f"diagonals[{k}]" if count > 1 else "diagonals": item for k, item in enumerate(items)}
    device = checks.common_device(given) if device is None else device
    bands = [checks.parameter(item, name, device) for name, item in given.items()]
    if not all(band.ndim for band in bands):
        raise TypeError("diagonals must be an array or a list of arrays, got a single number")
    return bands


def _has_axes(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or getattr(item, "ndim", 0) > 0
