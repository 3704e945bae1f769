"""Refusing a derivative in a direction in which the equation itself jumps.

Whatever must not change is mixed at random into one number, and that is differentiated to the
user's tensors. So a parameter that keeps a degeneracy, as a symmetry does, has its gradient.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchquantum_open.core.coefficients.slopes import graph_leaves, random_direction
from torchquantum_open.core.tracking import not_differentiable, of_all_members, plain
from torchquantum_open.solvers.redfield.eigenbasis import Eigenbasis
from torchquantum_open.solvers.redfield.window import SecularWindow, spans

# From the change of H within the levels to what must not change; None if there is nothing.
Suspect = Callable[[Tensor], Tensor | None]

_ROUND_OFF = 1e-7
_REMEDY = "use sec_cutoff=-1 and a spectrum that is smooth at w = 0"


def guarded(
    values: Tensor,
    basis: Eigenbasis,
    window: SecularWindow | None,
    H: Tensor,
    wide: np.ndarray | None = None,
) -> Tensor:
    """`values`, whose derivative raises if H moves across a jump of the equation.

    `H` is that of `basis`, with no fence against second derivatives. If it is driven, `wide` marks
    the times that stand for more than an instant.
    """
    if basis.shift is None or not basis.is_rigid:
        return values
    counts = 1 if wide is None else basis.tensor(wide)[:, None]
    suspects: dict[str, Suspect] = {
        f"splits a degenerate level; {_REMEDY}": partial(_splittings, basis)
    }
    if window is not None:
        cause = "moves two frequencies across the cutoff; change sec_cutoff"
        suspects[cause] = partial(_crossings, window)
    for cause, suspect in suspects.items():
        if (changes := suspect(basis.shift)) is None:
            continue
        if _moves(changes * counts, basis):
            return _refused(values, basis, cause)
        if (known := _moves_at_second_order(suspect, counts, basis, H)) is not None:
            doubt = "" if known else " (it may not: only reverse mode, on a plain H, can tell)"
            return _refused(values, basis, f"at second order{doubt} {cause}")
    return values


def guarded_at_crossings(values: Tensor, basis: Eigenbasis, scale: np.ndarray) -> Tensor:
    """`values`, whose derivative raises if H joins levels that cross.

    The times of `basis` close in on the crossings. The very nearest are left out, as their
    eigenvectors are too uncertain. `scale` is the size of H, in the shape (*batch, 1, 1, 1).
    """
    closing = (basis.frequencies > 1e-8 * scale) & (basis.frequencies < 1e-6 * scale)
    changes = basis.change * basis.tensor(1e-3 * closing)
    cause = f"opens a gap where levels cross; {_REMEDY}"
    return _refused(values, basis, cause) if _moves(changes, basis) else values


def _refused(values: Tensor, basis: Eigenbasis, cause: str) -> Tensor:
    message = f"the Bloch-Redfield equation has no derivative: a parameter of H {cause}"
    return not_differentiable(values, basis.change, message)


def _splittings(basis: Eigenbasis, shift: Tensor) -> Tensor | None:
    """What the change of H within each level has beyond a multiple of the identity."""
    sizes = basis.together.sum(-1)
    if (sizes == 1).all():
        return None
    diagonal = shift.diagonal(dim1=-2, dim2=-1)
    means = (basis.tensor(basis.together / sizes[..., None]) * diagonal[..., None, :]).sum(-1)
    return (shift - torch.diag_embed(means)).flatten(-2)


def _crossings(window: SecularWindow, shift: Tensor) -> Tensor | None:
    """For transitions that differ by just the cutoff, how that difference moves against it."""
    tensor, (shifts, cutoff_shift) = window.basis.tensor, window.shifts(shift)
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
    found, whole = _mixed(changes, basis), _mixed(basis.change, basis)
    pairs = [tuple(forward_ad.unpack_dual(number).tangent for number in (found, whole))]
    leaves = graph_leaves(found)
    if leaves:
        pulled = (torch.autograd.grad(x, leaves, retain_graph=True) for x in (found, whole))
        pairs += zip(*pulled, strict=True)
    return any(
        _exceeds(own, reference)
        for own, reference in pairs
        if own is not None and reference is not None
    )


def _moves_at_second_order(
    suspect: Suspect, counts: Tensor | int, basis: Eigenbasis, H: Tensor
) -> bool | None:
    """True if it does, None if it does not, and False if it may.

    The equation then jumps all the same, however small the step. Without the curvature of H, a
    level that splits cannot be told from one that only turns.
    """
    V = plain(basis.vectors)
    inverse_gaps = 1 / np.where(basis.together, np.inf, basis.frequencies)
    largest = basis.tensor(np.abs(inverse_gaps).max((-2, -1), keepdims=True))

    def compared(change: Tensor, curved: Tensor | int) -> tuple[Tensor, Tensor]:
        effective = curved + change @ (change * basis.tensor(inverse_gaps))
        changes = suspect(effective * basis.tensor(basis.together))
        assert changes is not None
        return _mixed(changes * counts, basis), _mixed(curved + change @ change * largest, basis)

    change = V.mH @ (H - plain(H)) @ V
    tangent = forward_ad.unpack_dual(change).tangent
    leaves = graph_leaves(change)
    if tangent is not None:
        return False if _exceeds(*compared(tangent, 0)) else None
    if not leaves:
        return None
    try:
        found, whole = (_curvatures(x, leaves) for x in compared(change, change))
    except RuntimeError:  # H has no second derivative.
        return False
    return any(map(_exceeds, found, whole)) or None


def _curvatures(number: Tensor, leaves: list[Tensor]) -> tuple[Tensor, ...]:
    """The Hessian of `number`, times a fixed random direction."""
    random = np.random.default_rng(0)
    slopes = torch.autograd.grad(number, leaves, create_graph=True, materialize_grads=True)
    along = [(s * random_direction(plain(s), random)).sum().real for s in slopes]
    return torch.autograd.grad(
        sum(along[1:], along[0]), leaves, retain_graph=True, materialize_grads=True
    )


def _mixed(values: Tensor, basis: Eigenbasis) -> Tensor:
    real, imaginary = np.random.default_rng(0).standard_normal((2, *values.shape))
    return (values * basis.tensor(real + 1j * imaginary)).sum().real


def _exceeds(own: Tensor, reference: Tensor) -> bool:
    """Anywhere, also among the directions that `torch.func.jacfwd` follows at once."""
    return bool(of_all_members(own.abs() > _ROUND_OFF * reference.abs()).any())
