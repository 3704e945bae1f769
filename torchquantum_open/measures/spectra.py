"""The spectra that measures are made of, and roots and bounds with finite derivatives."""

from math import inf

import torch
from torch import Tensor

from torchquantum_open.core.matrix.checks import aligned
from torchquantum_open.core.matrix.norms import singular_values
from torchquantum_open.core.matrix.roots import positive_spectrum
from torchquantum_open.core.matrix.subsystems import rearrange
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import first_order_only, is_varied, plain
from torchquantum_open.measures.states import SLACK


def schmidt_coefficients(ket: Qobj, part: list[int]) -> Tensor:
    """The singular values of a ket written as a matrix with the subsystems `part` for rows."""
    sizes = ket.dims[0]
    rest = [k for k in range(len(sizes)) if k not in part]
    values = singular_values(rearrange(ket._matrix, sizes, part, rest))
    # Autograd's second derivative divides by the gaps, and so loses digits long before they close.
    seen = plain(values)
    gaps = seen - torch.nn.functional.pad(seen[..., 1:], (0, 1))
    if (gaps < torch.finfo(seen.dtype).eps ** 0.5 * seen[..., :1]).any():
        return once_differentiable(values, "some Schmidt coefficients are equal or zero")
    return values


def fidelity_spectrum(a: Tensor, b: Tensor) -> Tensor:
    """The singular values of √A √B in falling order; their squares are the eigenvalues of AB.

    Singular values keep the accuracy that roots of those eigenvalues would halve. A value s with
    the singular vectors u and v changes by (⟨v|√B dA √B|v⟩ + ⟨u|√A dB √A|u⟩)/2s, which holds even
    where √A has no derivative. Zeros are held at zero.
    """
    eps = max(torch.finfo(a.dtype).eps, torch.finfo(b.dtype).eps)
    root_a, root_b = aligned(_factor(plain(a)), _factor(plain(b)))
    product = root_a.mH @ root_b
    if not (is_varied(a) or is_varied(b)):
        return torch.linalg.svdvals(product)
    left, values, right = torch.linalg.svd(product)
    scale = torch.linalg.matrix_norm(root_a) * torch.linalg.matrix_norm(root_b)
    slopes = torch.where(values > 32 * eps * scale.unsqueeze(-1), 0.5 / values, 0)
    return values + slopes * (_change(a, root_b @ right.mH) + _change(b, root_a @ left))


def trace_norm(operator: Qobj) -> Tensor:
    return once_differentiable(operator.norm("tr"), "this measure takes a trace norm")


def root(square: Tensor, floor: Tensor | float = 0.0) -> Tensor:
    """The square root; zero, with a zero derivative, where `square` is no more than `floor`."""
    is_zero = plain(square) <= floor
    result = torch.where(is_zero, 0, torch.where(is_zero, 1, square).sqrt())
    return once_differentiable(result, "the measure has a kink at 0") if is_zero.any() else result


def bounded(value: Tensor, low: float = 0.0, high: float = inf) -> Tensor:
    """`value`, put back on a bound that it overshoots by a solver's error; derivatives stay."""
    seen = plain(value)
    nearest = seen.clamp(low, high)
    return torch.where((seen - nearest).abs() <= SLACK, nearest + (value - seen), value)


def once_differentiable(tensor: Tensor, reason: str) -> Tensor:
    return first_order_only(tensor, reason) if is_varied(tensor) else tensor


def _factor(a: Tensor) -> Tensor:
    """L with LL† = A. It is √A times a unitary, which singular values do not see."""
    values, vectors = positive_spectrum(a)
    return vectors * values.sqrt().unsqueeze(-2)


def _change(a: Tensor, vectors: Tensor) -> Tensor:
    """Zeros whose derivatives are ⟨w|dA|w⟩, for each column w of `vectors`."""
    change = once_differentiable(a, "this measure takes roots of density matrices") - plain(a)
    return (vectors.conj() * (change.to(vectors.dtype) @ vectors)).sum(-2).real
