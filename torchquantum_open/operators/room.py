"""Refusing an object that cannot fit in memory, before any of it is built.

Constructors work on the host. Each count of copies is their peak, in units of one complex128 array.
"""

import math

import torch

from torchquantum_open.core.arguments import CPU
from torchquantum_open.core.matrix.checks import require_room

SMALLER_SPACE = (
    "use fewer levels or subsystems; for many modes with few excitations, see enr_destroy, and for "
    "a large displacement, dsf_mesolve"
)
_ENTRY = torch.empty(0, dtype=torch.complex128, device=CPU)
_INDEX_BITS = 63


def require(*shape: int, copies: int, advice: str = SMALLER_SPACE) -> None:
    """Refuse work on `copies` arrays of `shape`."""
    entries = math.prod(shape)
    if entries.bit_length() > _INDEX_BITS:
        raise _beyond_indexing(entries.bit_length() - 1, advice)
    require_room(shape, _ENTRY, copies, what="this object", remedy=advice)


def require_sparse(*shape: int, advice: str = SMALLER_SPACE) -> None:
    """Refuse a sparse operator whose values have `shape`. Sorting its pattern takes the most."""
    require(*shape, copies=7, advice=advice)


def require_sites(count: int, size: int = 2) -> None:
    """Refuse so many sites that even listing them, or counting their states, would take long."""
    bits = count * math.log2(size)
    if bits > _INDEX_BITS:
        raise _beyond_indexing(int(bits), SMALLER_SPACE)


def _beyond_indexing(bits: int, advice: str) -> ValueError:
    return ValueError(f"this needs at least 2^{bits} entries, which no memory holds; {advice}")
