"""Refusing an analysis that cannot fit in memory, before any of it is built."""

from math import isqrt

import torch

from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.solvers.intake import Call, Operator

# The fewest vectors that a Krylov search holds, with its work space.
KRYLOV_COPIES = 25


def require_memory(
    what: str, shape: tuple[int, ...], copies: int, device: torch.device, remedy: str
) -> None:
    """`require_room` for complex128, in which every analysis works."""
    like = torch.empty(0, dtype=torch.complex128, device=device)
    require_room(shape, like, copies, what=what, remedy=remedy)


def require_density_matrices(call: Call, H: Operator, copies: int) -> None:
    """Refuse a master equation if the call's batch of `copies` of its state does not fit."""
    levels = isqrt(H.dims.shape[0]) if H.issuper else H.dims.shape[0]
    require_memory(
        f"the density matrices of {call.solver}",
        (*call.batch_shape, levels, levels),
        copies,
        H.parts[0][0].device,
        "average kets with mcsolve, keep a low rank with lr_mesolve, or use a smaller space",
    )
