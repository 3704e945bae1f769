"""The matrix continued fraction, which folds the harmonics into the mean from the outside in."""

import torch
from torch import Tensor

from torchquantum_open.analysis.linear.inverses import Inverse
from torchquantum_open.analysis.linear.kronecker import KroneckerSum
from torchquantum_open.analysis.room import require_memory
from torchquantum_open.core.matrix.checks import broadcast_batches


def continued_fraction(
    L: KroneckerSum, up: KroneckerSum, down: KroneckerSum, frequency: Tensor, cutoff: int
) -> Inverse:
    """The inverse of ρₙ ↦ (𝓛 − inω) ρₙ + 𝓛₊ ρₙ₋₁ + 𝓛₋ ρₙ₊₁, for |n| ≤ cutoff.

    For n > 0, Gₙ = (𝓛 − inω − 𝓛₋ Gₙ₊₁ 𝓛₊)⁻¹, and likewise for n < 0. G₀ takes in both sides.
    """
    batch = broadcast_batches(*(M.batch_shape for M in (L, up, down)), tuple(frequency.shape))
    shape, remedy = (*batch, L.size, L.size), "leave method at its default"
    require_memory("the dense Liouvillians", shape, 2 * cutoff + 7, L.device, remedy)
    static, plus, minus = (M.assembled().to_dense().values for M in (L, up, down))
    turning = (
        1j * frequency[..., None, None] * torch.eye(L.size, dtype=static.dtype, device=L.device)
    )
    # How harmonic n + side acts on harmonic n.
    coupling = {1: minus, -1: plus}
    inwards = [*range(cutoff, 0, -1), *range(-cutoff, 0), 0]

    def outer_sides(n: int) -> list[int]:
        return [side for side in (1, -1) if abs(n) < abs(n + side) <= cutoff]

    G: dict[int, Tensor] = {}
    for n in inwards:
        folded = sum(coupling[side] @ G[n + side] @ coupling[-side] for side in outer_sides(n))
        G[n] = torch.linalg.inv_ex(static - n * turning - folded).inverse

    def inverse(b: Tensor, adjoint: bool) -> Tensor:
        g = {n: matrix.mH for n, matrix in G.items()} if adjoint else G
        link = {side: coupling[-side].mH for side in coupling} if adjoint else coupling
        sources = b.unflatten(-1, (2 * cutoff + 1, -1, 1))
        x: dict[int, Tensor] = {}
        for n in inwards:
            known = sum(link[side] @ x[n + side] for side in outer_sides(n))
            x[n] = g[n] @ (sources[..., n + cutoff, :, :] - known)
        for n in reversed(inwards):
            for side in outer_sides(n):
                x[n + side] = x[n + side] - g[n + side] @ (link[-side] @ x[n])
        return torch.cat([x[n][..., 0] for n in sorted(x)], -1)

    return inverse
