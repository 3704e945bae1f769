"""How close a channel is to a gate, or to another channel."""

from functools import reduce
from math import prod
from typing import Any

import torch
from torch import Tensor

from torchquantum_open.core.channels import as_choi
from torchquantum_open.core.dims import SCALAR, Dims, Space
from torchquantum_open.core.matrix import identity
from torchquantum_open.core.matrix.subsystems import rearrange
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.tracking import is_varied, plain
from torchquantum_open.measures.spectra import bounded, fidelity_spectrum
from torchquantum_open.measures.states import (
    density_matrix,
    hermitian_part,
    positive_matrix,
    require_finite,
    round_off,
    trace,
    trace_of_product,
)
from torchquantum_open.operators.channels import read_kraus

__all__ = ["average_gate_fidelity", "process_fidelity"]


def process_fidelity(oper: Any, target: Any = None) -> Tensor:
    """The squared fidelity of the two Choi matrices, each divided by the number of levels d.

    Each map is an operator, a list of Kraus operators, a superoperator or a Choi matrix; `target`
    is the identity by default. For Kₖ and a target U, this is Σₖ |tr U†Kₖ|²/d². Nothing is
    renormalised, so population that a map loses counts as error.
    """
    return _process_fidelity(oper, target)[0]


def average_gate_fidelity(oper: Any, target: Qobj | None = None) -> Tensor:
    """(d F + 1)/(d + 1), where F is the `process_fidelity` and `target` is a unitary U.

    If `oper` keeps the trace, this is the mean of ⟨ψ|U† Λ(|ψ⟩⟨ψ|) U|ψ⟩ over all kets. If it loses
    the population L on average, that mean is lower by L/(d + 1).
    """
    if target is not None and (
        isinstance(target, list | tuple) or not as_qobj(target, "target").isoper
    ):
        raise TypeError("target must be a unitary operator; process_fidelity takes any channel")
    fidelity, d = _process_fidelity(oper, target)
    return (d * fidelity + 1) / (d + 1)


def _process_fidelity(oper: Any, target: Any) -> tuple[Tensor, int]:
    """With the number of levels."""
    a, space = _choi_parts(oper, "oper")
    if target is None:
        one = identity(prod(space), a[0].dtype, a[0].device)
        target = Qobj._wrap(one, Dims(space, space))
    b, other = _choi_parts(target, "target")
    if space != other:
        raise ValueError(
            f"oper acts on {list(space)}, but target on {list(other)}; build both on the same "
            "subsystems, or cut oper down to the levels of the target"
        )
    if _is_pure(b) or _is_pure(a):
        square = reduce(torch.add, (trace_of_product(x, y) for x in a for y in b))
    else:
        choi_a = positive_matrix(_summed(a), "the Choi matrix of oper, up to its trace,")
        choi_b = positive_matrix(_summed(b), "the Choi matrix of target, up to its trace,")
        square = fidelity_spectrum(choi_a.values, choi_b.values).sum(-1) ** 2
    d = prod(space)
    return bounded(square / d**2, high=1), d


def _choi_parts(value: Any, name: str) -> tuple[list[Qobj], Space]:
    """The Choi matrix, as an operator or as kets whose projectors sum to it; and the space."""
    maps = read_kraus(value, name) if isinstance(value, list | tuple) else [as_qobj(value, name)]
    for part in maps:
        require_finite(part, name)
    is_kraus = maps[0].superrep is None
    if is_kraus:
        spaces = set(maps[0]._dims)
        flat = Dims((prod(maps[0].shape),), SCALAR)
        parts = [Qobj._wrap(rearrange(K._matrix, K.shape, (1, 0), ()), flat) for K in maps]
    else:
        choi, dims = as_choi(maps[0]._matrix, maps[0]._dims, name)
        spaces = {*dims.rows, *dims.cols}
        parts = [Qobj._wrap(choi, Dims(choi.shape[:1], choi.shape[1:]))]
    if len(spaces) > 1:
        raise ValueError(f"{name} must map a space to itself, but has dims {maps[0]._dims}")
    if not is_kraus:
        parts = [hermitian_part(parts[0], f"{name} must keep operators Hermitian, but does not")]
    return parts, spaces.pop()


def _is_pure(parts: list[Qobj]) -> bool:
    """Whether the Choi matrix has rank one, and keeps it under every derivative."""
    choi = parts[0]
    if len(parts) > 1 or choi.isket:
        return len(parts) == 1
    if is_varied(choi._matrix.values):
        return False
    weight = trace(choi)
    defect = (choi * choi - weight * choi).norm("fro")
    return bool(plain((weight >= 0) & (defect <= round_off(choi) * weight**2)).all())


def _summed(parts: list[Qobj]) -> Qobj:
    first, *rest = map(density_matrix, parts)
    return sum(rest, first)
