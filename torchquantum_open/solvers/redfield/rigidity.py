"""Refusing a derivative in a direction in which the equation itself jumps.

Whatever must not change is mixed at random into one number, and that is differentiated to the
user's tensors. So a parameter that keeps a degeneracy, as a symmetry does, has its gradient.
"""

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchquantum_open.core.coefficients.slopes import graph_nodes
from torchquantum_open.core.tracking import not_differentiable, plain
from torchquantum_open.solvers.redfield.eigenbasis import Eigenbasis
from torchquantum_open.solvers.redfield.window import SecularWindow, spans

_ROUND_OFF = 1e-7
_REMEDY = "use sec_cutoff=-1 and a spectrum that is smooth at w = 0"


def guarded(
    values: Tensor, basis: Eigenbasis, window: SecularWindow | None, wide: np.ndarray | None = None
) -> Tensor:
    """`values`, whose derivative raises if H moves across a jump of the equation.

    For a driven H, `wide` marks the times that stand for more than an instant.
    """
    if basis.shift is None or not basis.is_rigid:
        return values
    suspects = {f"splits a degenerate level; {_REMEDY}": _splittings(basis)}
    if window is not None:
        suspects["moves two frequencies across the cutoff; change sec_cutoff"] = _crossings(window)
    for cause, changes in suspects.items():
        if changes is not None:
            counted = changes if wide is None else changes * basis.tensor(wide)[:, None]
            values = _refused_if_moving(values, counted, basis, cause)
    return values


def guarded_at_crossings(values: Tensor, basis: Eigenbasis, scale: np.ndarray) -> Tensor:
    """`values`, whose derivative raises if H joins levels that cross.

    The times of `basis` close in on the crossings. The very nearest are left out, as their
    eigenvectors are too uncertain. `scale` is the size of H, in the shape (*batch, 1, 1, 1).
    """
    closing = (basis.frequencies > 1e-8 * scale) & (basis.frequencies < 1e-6 * scale)
    changes = basis.change * basis.tensor(1e-3 * closing)
    return _refused_if_moving(values, changes, basis, f"opens a gap where levels cross; {_REMEDY}")


def _refused_if_moving(values: Tensor, changes: Tensor, basis: Eigenbasis, cause: str) -> Tensor:
    if not _moves(changes, basis):
        return values
    message = f"the Bloch-Redfield equation has no derivative: a parameter of H {cause}"
    return not_differentiable(values, basis.change, message)


def _splittings(basis: Eigenbasis) -> Tensor | None:
    """What the change of H within each level has beyond a multiple of the identity."""
    sizes = basis.together.sum(-1)
    if basis.shift is None or (sizes == 1).all():
        return None
    diagonal = basis.shift.diagonal(dim1=-2, dim2=-1)
    means = (basis.tensor(basis.together / sizes[..., None]) * diagonal[..., None, :]).sum(-1)
    return (basis.shift - torch.diag_embed(means)).flatten(-2)


def _crossings(window: SecularWindow) -> Tensor | None:
    """For transitions that differ by just the cutoff, how that difference moves against it."""
    tensor, (shifts, cutoff_shift) = window.basis.tensor, window.shifts()
    changes = []
    for sign in (1, -1):
        edge = window.frequencies + sign * window.cutoff
        order, first, last = spans(window.frequencies, edge - window.noise, edge + window.noise)
        if (last > first).any():
            partners = np.take_along_axis(order, first.clip(max=order.shape[-1] - 1), -1)
            change = shifts.gather(-1, tensor(partners)) - shifts - sign * cutoff_shift
            changes.append(change * tensor(last > first))
    return torch.cat(changes, -1) if changes else None


def _moves(changes: Tensor, basis: Eigenbasis) -> bool:
    """Whether `changes` have a derivative that is more than round-off beside that of H."""
    random = np.random.default_rng(0)

    def mixed(values: Tensor) -> Tensor:
        real, imaginary = random.standard_normal((2, *values.shape))
        return (values * basis.tensor(real + 1j * imaginary)).sum().real

    found, whole = mixed(changes), mixed(basis.change)
    pairs = [tuple(forward_ad.unpack_dual(number).tangent for number in (found, whole))]
    leaves = [node.variable for node in graph_nodes(found) if hasattr(node, "variable")]
    if leaves:
        pulled = (torch.autograd.grad(x, leaves, retain_graph=True) for x in (found, whole))
        pairs += zip(*pulled, strict=True)
    return any(
        _anywhere(own.abs() > _ROUND_OFF * reference.abs())
        for own, reference in pairs
        if own is not None and reference is not None
    )


def _anywhere(flag: Tensor) -> bool:
    """Also among the directions that `torch.func.jacfwd` follows at once."""
    while torch._C._functorch.is_functorch_wrapped_tensor(flag):
        flag = torch._C._functorch.get_unwrapped(flag)
    return bool(plain(flag).any())
