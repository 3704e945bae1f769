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


def guarded(
    values: Tensor,
    basis: Eigenbasis,
    window: SecularWindow | None,
    counted: np.ndarray | bool = True,
) -> Tensor:
    """`values`, whose derivative raises if H moves across a jump at one of the `counted` times."""
    if basis.shift is None or not basis.is_rigid:
        return values
    remedy = "use sec_cutoff=-1 and a spectrum that is smooth at w = 0"
    suspects = {f"a parameter of H splits a degenerate level; {remedy}": _splittings(basis)}
    if window is not None:
        cause = "a parameter of H moves two frequencies across the cutoff; change sec_cutoff"
        suspects[cause] = _crossings(window)
    weights = basis.tensor(np.asarray(counted, float))[..., None]
    for cause, changes in suspects.items():
        if changes is not None and _moves(changes * weights, basis):
            message = f"the Bloch-Redfield equation has no derivative here, where {cause}"
            return not_differentiable(values, basis.change, message)
    return values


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
