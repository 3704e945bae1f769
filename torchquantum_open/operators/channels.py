"""Conversions between superoperators, Choi matrices and Kraus operators."""

from collections.abc import Sequence
from math import prod
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchquantum_open.core.channels import SOLVER_ERROR, as_choi, as_super, conjugation
from torchquantum_open.core.dims import Dims
from torchquantum_open.core.eigen.derivatives import with_fixed_phase
from torchquantum_open.core.matrix import Dense, add
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.tracking import first_order_only, is_varied, plain

__all__ = ["kraus_to_choi", "kraus_to_super", "to_choi", "to_kraus", "to_super"]


def to_super(q_oper: Qobj) -> Qobj:
    """The superoperator S with vec Λ(ρ) = S vec ρ. An operator A stands for Λ(ρ) = AρA†."""
    channel = as_qobj(q_oper, "q_oper")
    return Qobj._wrap(*as_super(channel._matrix, channel._dims, "q_oper"))


def to_choi(q_oper: Qobj) -> Qobj:
    """The Choi matrix Σᵢⱼ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|). An operator A stands for Λ(ρ) = AρA†."""
    channel = as_qobj(q_oper, "q_oper")
    return Qobj._wrap(*as_choi(channel._matrix, channel._dims, "q_oper"))


def kraus_to_super(kraus_list: Sequence[Qobj], sparse: bool = False) -> Qobj:
    """The superoperator of ρ ↦ Σₖ KₖρKₖ†. It is sparse if all Kₖ are, or if `sparse` asks."""
    operators = read_kraus(kraus_list, "kraus_list")
    return _sum_of_conjugations([K.to_sparse() for K in operators] if sparse else operators)


def kraus_to_choi(kraus_ops: Sequence[Qobj]) -> Qobj:
    """The Choi matrix of ρ ↦ Σₖ KₖρKₖ†, which is Σₖ vec Kₖ (vec Kₖ)†."""
    return to_choi(_sum_of_conjugations(read_kraus(kraus_ops, "kraus_ops")))


def to_kraus(q_oper: Qobj, tol: float = 1e-9) -> list[Qobj]:
    """Orthogonal Kₖ with Λ(ρ) = Σₖ KₖρKₖ†, the largest last. Λ must be completely positive.

    vec Kₖ is an eigenvector of the Choi matrix times the root of its eigenvalue, with its phase as
    in `eigenstates`. Eigenvalues up to `tol` are left out.

    While a derivative is taken they stay in the list instead, as operators whose weight is
    round-off, since they may grow. Those of equal weight change without mixing. So any function of
    the map alone has the right first derivative, even where its rank changes.
    """
    if not (isinstance(tol, Real) and tol >= 0):
        raise ValueError(f"tol must be a number that is zero or positive, got {tol!r}")
    channel = as_qobj(q_oper, "q_oper")
    if channel.isoper:
        return [channel.copy()]
    choi = to_choi(channel)
    source, target = choi._dims.rows
    matrix = _hermitian_part(choi)
    weights, vectors = torch.linalg.eigh(plain(matrix))
    _require_positive(weights, tol)
    eps = torch.finfo(weights.dtype).eps
    size = torch.linalg.vector_norm(weights, dim=-1, keepdim=True)
    is_kept = weights > (8 * eps * size).clamp(min=tol)
    if is_varied(matrix):
        _require_whole(weights, is_kept, tol)
        weights = torch.where(is_kept, weights, eps * torch.where(size > 0, size, 1))
        columns = with_fixed_phase(_moving_factor(matrix, weights, vectors))
    else:
        columns = with_fixed_phase(vectors) * (weights * is_kept).abs().sqrt().unsqueeze(-2)
        columns = columns[..., weights.shape[-1] - int(is_kept.sum(-1).max()) :]
    operators = columns.mT.unflatten(-1, (prod(source), prod(target))).mT
    return [Qobj._wrap(Dense(K), Dims(target, source)) for K in operators.unbind(-3)]


def read_kraus(items: Any, name: str) -> list[Qobj]:
    """A list of operators with equal dims."""
    if not isinstance(items, list | tuple):
        raise TypeError(f"{name} must be a list of operators, got {type(items).__name__}")
    if not items:
        raise ValueError(f"{name} must hold at least one operator, but is empty")
    operators = [as_qobj(item, f"{name}[{k}]") for k, item in enumerate(items)]
    for k, K in enumerate(operators):
        if K.superrep is not None:
            raise TypeError(f"{name}[{k}] must be an operator, but its type is {K.type!r}")
        if K._dims != operators[0]._dims:
            raise ValueError(
                f"{name}[{k}] has dims {K._dims}, but {name}[0] has {operators[0]._dims}; "
                "build all on the same subsystems"
            )
    return operators


def _sum_of_conjugations(operators: list[Qobj]) -> Qobj:
    total, dims = conjugation(operators[0]._matrix, operators[0]._dims)
    for K in operators[1:]:
        total = add(total, conjugation(K._matrix, K._dims)[0])
    return Qobj._wrap(total, dims)


def _hermitian_part(choi: Qobj) -> Tensor:
    require_room((*choi.batch_shape, *choi.shape), choi._matrix.values, copies=6)
    matrix = choi._matrix.to_dense().values
    seen, norm = plain(matrix), torch.linalg.matrix_norm
    if not seen.isfinite().all():
        raise ValueError("q_oper must have finite entries, got NaN or infinity")
    if choi._dims.rows != choi._dims.cols or (
        (norm(seen - seen.mH) > SOLVER_ERROR * norm(seen)).any()
    ):
        raise ValueError(
            "q_oper has no Kraus operators, as it does not keep operators Hermitian; "
            "use it as a superoperator"
        )
    return (matrix + matrix.mH) / 2


def _require_positive(weights: Tensor, tol: float) -> None:
    if (weights[..., 0] < -(SOLVER_ERROR * weights.sum(-1)).clamp(min=tol)).any():
        raise ValueError(
            "q_oper has no Kraus operators, as it is not completely positive: its Choi matrix has "
            f"the eigenvalue {weights.min():.3g}. If a solver made it, lower rtol and atol; for a "
            "Liouvillian, take its propagator; to drop that eigenvalue, raise tol"
        )


def _require_whole(weights: Tensor, is_kept: Tensor, tol: float) -> None:
    """The derivative is that of the whole map, so only a solver's error may be left out of it."""
    if (~is_kept & (weights.abs() > SOLVER_ERROR * weights.sum(-1, keepdim=True))).any():
        raise ValueError(
            f"tol={tol} cuts off a part of q_oper, and what remains has no derivative here; "
            "lower tol, or detach() q_oper"
        )


def _moving_factor(choi: Tensor, weights: Tensor, vectors: Tensor) -> Tensor:
    """F = V√λ, with a derivative such that d(FF†) = dC in every direction.

    In the eigenbasis dFᵢⱼ = dCᵢⱼ √λⱼ/(λⱼ − λᵢ), by perturbation theory. Where that would divide by
    next to nothing, dFᵢⱼ = dCᵢⱼ/(√λᵢ + √λⱼ), which differs only by a mixing of the two columns.
    """
    change = first_order_only(choi, "Kraus operators are eigenvectors") - plain(choi)
    i, j = weights.unsqueeze(-1), weights.unsqueeze(-2)
    is_tied = (j - i).abs() <= torch.finfo(weights.dtype).eps ** (1 / 3) * (i + j)
    slopes = torch.where(is_tied, 1 / (i.sqrt() + j.sqrt()), j.sqrt() / (j - i))
    return vectors * j.sqrt() + vectors @ (slopes * (vectors.mH @ change @ vectors))
