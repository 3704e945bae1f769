"""Fermionic modes as a chain of two-level sites, by the Jordan-Wigner transformation."""

import numpy as np

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import assembly, checks, room
from torchquantum_open.operators.checks import Device, DType

__all__ = ["fcreate", "fdestroy"]


def fdestroy(n_sites: int, site: int, dtype: DType = None, *, device: Device = None) -> Qobj:
    """The annihilation operator σz ⊗ ... ⊗ σz ⊗ |0⟩⟨1| ⊗ 1 ⊗ ... ⊗ 1; `site` counts from 0."""
    n_sites = checks.integer(n_sites, "n_sites", minimum=1)
    site = checks.integer(site, "site", minimum=0)
    if site >= n_sites:
        raise ValueError(f"site must be below n_sites = {n_sites}, got {site}; sites count from 0")
    room.require_sites(n_sites)
    room.require_sparse(2 ** (n_sites - 1))
    # The bits of a basis index are the occupations, with site 0 the highest.
    bit = n_sites - 1 - site
    filled = np.flatnonzero(np.arange(2**n_sites) >> bit & 1)
    signs = np.where(np.bitwise_count(filled >> (bit + 1)) % 2, -1, 1)
    return assembly.sparse_operator([2] * n_sites, filled - 2**bit, filled, signs, device, dtype)


def fcreate(n_sites: int, site: int, dtype: DType = None, *, device: Device = None) -> Qobj:
    """The creation operator, the adjoint of `fdestroy`."""
    return fdestroy(n_sites, site, device=device, dtype=dtype).dag()
