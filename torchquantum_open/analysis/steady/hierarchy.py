"""The steady state of the hierarchical equations of motion.

As in `balance.py`, M = G − γ |0⟩⟨0| tr is regular exactly if the steady state is unique, and a
random right-hand side measures ‖M⁻¹‖. Here the trace is that of ρ, the first of the ADOs.
"""

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.linear.implicit import linear_solve
from torchquantum_open.analysis.linear.inverses import (
    ROUNDING,
    Inverse,
    iterative,
    length,
    sparse_lu,
)
from torchquantum_open.analysis.linear.kronecker import KroneckerSum, Product
from torchquantum_open.analysis.room import KRYLOV_COPIES, require_memory
from torchquantum_open.analysis.steady.balance import WORST_ERROR, Verdict, not_unique
from torchquantum_open.analysis.steady.generator import read_generator, start_call
from torchquantum_open.core.arguments import tensor_on, widen
from torchquantum_open.core.matrix import Sparse
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.tracking import outside_transforms, plain
from torchquantum_open.solvers.heom.hierarchy import Hierarchy, read_baths
from torchquantum_open.solvers.heom.state import HierarchyADOsState

# Beyond this many unknowns, the factors of the whole hierarchy fill in too much.
_LARGEST_DIRECT = 4000


def steady_hierarchy(H: Any, bath: Any, max_depth: int) -> HierarchyADOsState:
    """The ADOs that do not change, with tr ρ = 1."""
    call = start_call("steady_state")
    if any(coefficient is not None for _, coefficient in call.operator(H, "H").parts):
        raise ValueError("H must be constant for a steady state, but depends on time; use .run()")
    system = read_generator(call, H, "H", None)
    baths = read_baths(bath, call, system.space)
    dtype = reduce(torch.promote_types, (each.Q.dtype for each in baths), system.dtype)
    hierarchy, n = Hierarchy(baths, max_depth, False, call), system.levels
    shape = *call.batch_shape, len(hierarchy.ados), n, n
    remedy = "lower max_depth, or use fewer exponents"
    require_memory("the hierarchy", shape, KRYLOV_COPIES, system.L.device, remedy)
    products: list[Product] = [
        (among, n * n if within is None else within.with_values(widen(within.values)))
        for among, within in hierarchy.couplings
    ]
    G = system.L.within(len(hierarchy.ados)) + KroneckerSum(tuple(products))
    y = _null_vector(G, n, hierarchy.ados.levels, dtype).unflatten(-1, (-1, n * n))
    hierarchy.require_resolved(y.to(dtype), 1.0)
    return HierarchyADOsState.of(_without_skew(y, n, dtype).to(dtype), hierarchy)


def _null_vector(G: KroneckerSum, n: int, levels: np.ndarray, dtype: torch.dtype) -> Tensor:
    diagonal, entries = np.arange(n) * (n + 1), np.arange(G.size)
    with outside_transforms():
        fixed = G.plain()
        scale = torch.where(fixed.norm > 0, fixed.norm, 1.0).expand(G.batch_shape)
        trace = tensor_on(np.isin(entries, diagonal) + 0j, G.device)
        leak = fixed.dag().apply(trace).abs().amax(-1)
        if (leak > tolerance(dtype) * scale).any():
            raise ValueError(
                f"H must keep the trace, but misses by {float(leak.max()):.1e} per unit time; "
                "check that the Hamiltonian is Hermitian, and give losses through liouvillian()"
            )
        weight = -scale.to(torch.complex128)[..., None]
        row = Sparse.from_entries(
            (G.size, G.size), np.zeros(n), diagonal, weight.expand(*G.batch_shape, n)
        )
        anchor = KroneckerSum(((row,),))
        inverse = _invert(fixed + anchor, levels)
        probe = tensor_on(np.exp(2j * np.pi * np.random.default_rng(0).random(G.size)), G.device)
        response = inverse(probe, False)
        # Only ρ is judged: ADOs deep in the hierarchy may be far larger, and matter far less.
        gain = length(response[..., : n * n])
        unique = (gain * ROUNDING * scale <= WORST_ERROR[torch.complex128]) & (
            gain * leak <= WORST_ERROR[dtype]
        )
        if not unique.all():
            remedy = "Couple a bath to what is conserved, or follow a given state with .run()"
            raise not_unique(Verdict(response, gain, unique), False, remedy)
        source = weight * tensor_on((entries == 0) + 0j, G.device)
    return linear_solve(G + anchor, source, inverse)


def _invert(M: KroneckerSum, levels: np.ndarray) -> Inverse:
    """By LU, or else by GMRES, which turns to LU where it stalls."""
    if M.size <= _LARGEST_DIRECT or levels.max() < 2:
        return sparse_lu(M)
    block = M.size // len(levels)

    def preconditioner(index: tuple[int, ...]) -> Inverse:
        """Exact for ρ and the first level, which set the slow rates; deeper ADOs stand alone."""
        whole = M.member(index).assembled().to_sparse()
        rows, cols = whole.pattern.rows // block, whole.pattern.cols // block
        kept = whole.select((rows == cols) | (np.maximum(levels[rows], levels[cols]) < 2))
        return sparse_lu(KroneckerSum(((kept,),)))

    rough = iterative(M, preconditioner, fallback=True)

    def refined(b: Tensor, adjoint: bool) -> Tensor:
        """Slow relaxation magnifies a residual, so a second pass brings that down to rounding."""
        x = rough(b, adjoint)
        return x + rough(b - (M.dag() if adjoint else M).apply(x), adjoint)

    return refined


def _without_skew(y: Tensor, n: int, dtype: torch.dtype) -> Tensor:
    """With ρ exactly Hermitian, if it is so within the solution's error."""
    rho = y[..., :1, :].unflatten(-1, (n, n))
    skew = (rho - rho.mH).flatten(-2) / 2
    if plain(skew).abs().max() > WORST_ERROR[dtype]:
        return y
    return torch.cat([y[..., :1, :] - skew, y[..., 1:, :]], dim=-2)
