"""Changing where and how an object is stored, and between kets, operators and their vectors."""

from typing import Any

from torch import Tensor, nn

from torchquantum_open.core import subsystems
from torchquantum_open.core.qobj import Qobj, as_qobj

__all__ = [
    "cu",
    "ket2dm",
    "mat2vec",
    "operator_to_vector",
    "to_dense",
    "to_sparse",
    "vec2mat",
    "vector_to_operator",
]


def cu(Q: Any) -> Any:
    """`Q.to("cuda")`, for a `Qobj`, `QobjEvo`, module or tensor."""
    return (Q if isinstance(Q, nn.Module | Tensor) else as_qobj(Q, "Q")).to("cuda")


def to_dense(Q: Qobj) -> Qobj:
    """`Q` stored with every entry; refused if that cannot fit in memory."""
    return as_qobj(Q, "Q").to_dense()


def to_sparse(Q: Qobj) -> Qobj:
    """`Q` stored without its exact zeros, unless a derivative flows through them."""
    return as_qobj(Q, "Q").to_sparse()


def ket2dm(Q: Qobj) -> Qobj:
    """The density matrix |ψ⟩⟨ψ| of a ket or bra, which is not normalised first."""
    return as_qobj(Q, "Q")._as_ket("ket2dm").proj()


def operator_to_vector(op: Qobj) -> Qobj:
    """The columns of `op` stacked into an operator-ket, so that vec(AρB) = (Bᵀ ⊗ A) vec(ρ)."""
    op = as_qobj(op, "op")
    return Qobj._wrap(*subsystems.stack_columns(op._matrix, op._dims))


def vector_to_operator(op: Qobj) -> Qobj:
    """The operator whose stacked columns are the operator-ket `op`."""
    op = as_qobj(op, "op")
    return Qobj._wrap(*subsystems.unstack_columns(op._matrix, op._dims))


mat2vec = operator_to_vector
vec2mat = vector_to_operator
