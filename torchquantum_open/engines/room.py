"""Refusing a solve whose working memory the device does not have."""

import torch

from torchquantum_open.core.arguments import CPU
from torchquantum_open.core.matrix import checks
from torchquantum_open.core.matrix.checks import NoRoom, gibibytes

# Less than this is not worth a look at the size of the memory.
AMPLE_BYTES = 1 << 22


def room(device: torch.device = CPU) -> float:
    """The bytes that `device` has."""
    return checks._memory(device)


def require_bytes(needed: float, purpose: str, device: torch.device = CPU) -> None:
    """Raise if `needed` bytes for `purpose`, a phrase such as "for its checkpoints", cannot fit."""
    if needed > AMPLE_BYTES and needed > room(device):
        raise NoRoom(
            f"this solve cannot fit in memory: it needs {gibibytes(needed)} {purpose}, where "
            f"{device} has {gibibytes(room(device))}",
            "use a smaller space or batch, or for a large density matrix mcsolve or lr_mesolve",
        )
