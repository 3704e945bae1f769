"""Linear algebra on quantum objects as free functions, under QuTiP's and Julia's names."""

from functools import reduce
from operator import and_
from typing import Any

from torch import Tensor, nn

from torchquantum_open.core import subsystems
from torchquantum_open.core.matrix.entries import entrywise_dot
from torchquantum_open.core.matrix.norms import singular_values
from torchquantum_open.core.qobj import Qobj, as_qobj

__all__ = [
    "adjoint", "conj", "cos", "cosm", "dag", "diag", "dot", "exp", "expm", "inv", "kron", "log",
    "logm", "matrix_element", "norm", "normalize", "partial_transpose", "permute", "proj",
    "ptrace", "sin", "sinm", "sqrt", "sqrtm", "svdvals", "tensor", "tidyup", "tr", "trans",
    "transpose", "unit",
]  # fmt: skip


def conj(Q: Any) -> Any:
    """The complex conjugate of a `Qobj` or `QobjEvo`."""
    return _operand(Q, "Q").conj()


def trans(Q: Any) -> Any:
    """The transpose of a `Qobj` or `QobjEvo`."""
    return _operand(Q, "Q").trans()


def dag(Q: Any) -> Any:
    """The adjoint of a `Qobj` or `QobjEvo`."""
    return _operand(Q, "Q").dag()


def tensor(*factors: Any) -> Any:
    """The tensor product of `Qobj` or `QobjEvo` factors, given one by one or as a list.

    The first factor is subsystem 0. An operator is sparse if any factor is, and a ket or bra only
    if all are. For superoperators it is the plain Kronecker product, as in QuTiP.
    """
    if len(factors) == 1 and isinstance(factors[0], list | tuple):
        factors = tuple(factors[0])
    if not factors:
        raise TypeError("tensor needs at least one factor")
    operands = [_operand(factor, f"factor {k}") for k, factor in enumerate(factors)]
    if all(isinstance(operand, Qobj) for operand in operands):
        return Qobj._wrap(*subsystems.tensor([(q._matrix, q._dims) for q in operands]))
    return reduce(and_, operands)


def ptrace(Q: Qobj, sel: Any) -> Qobj:
    """The partial trace that keeps the subsystems `sel`, counted from 0, in their own order."""
    return as_qobj(Q, "Q").ptrace(sel)


def permute(Q: Qobj, order: Any) -> Qobj:
    """The object whose subsystem k is subsystem `order[k]` of `Q`."""
    return as_qobj(Q, "Q").permute(order)


def partial_transpose(rho: Qobj, mask: Any, method: str = "dense") -> Qobj:
    """`rho` transposed on each subsystem k where `mask[k]` is 1.

    QuTiP's two values of `method` give the same result; the storage of `rho` is kept.
    """
    if method not in ("dense", "sparse"):
        raise ValueError(f"method must be 'dense' or 'sparse', got {method!r}")
    rho = as_qobj(rho, "rho")
    return Qobj._wrap(*subsystems.partial_transpose(rho._matrix, rho._dims, mask))


def dot(A: Qobj, B: Qobj, C: Qobj | None = None) -> Tensor:
    """Σ conj(Aᵢⱼ) Bᵢⱼ, which is ⟨A|B⟩ for kets and tr(A†B) for operators; with C, dot(A, B·C)."""
    A, B = as_qobj(A, "A"), as_qobj(B, "B")
    if C is not None:
        B = B @ as_qobj(C, "C")
    if not isinstance(B, Qobj) or A._dims != B._dims:
        other = B._dims if isinstance(B, Qobj) else "a number"
        raise ValueError(f"dot needs objects with equal dims, got {A._dims} and {other}")
    return entrywise_dot(A._matrix.conj(), B._matrix)


def matrix_element(bra: Qobj, Q: Qobj, ket: Qobj) -> Tensor:
    """⟨bra|Q|ket⟩; each of the two states may be given as a ket or as a bra."""
    return as_qobj(Q, "Q").matrix_element(bra, ket)


def tr(Q: Qobj) -> Tensor:
    """The trace; real for a Hermitian object."""
    return as_qobj(Q, "Q").tr()


def diag(Q: Qobj) -> Tensor:
    """The diagonal, of shape (*batch, n); real for a Hermitian object."""
    return as_qobj(Q, "Q").diag()


def proj(Q: Qobj) -> Qobj:
    """|ψ⟩⟨ψ| for a ket or bra, which is not normalised first."""
    return as_qobj(Q, "Q").proj()


def svdvals(Q: Qobj) -> Tensor:
    """The singular values in falling order. Equal ones share the mean of their derivatives."""
    return singular_values(as_qobj(Q, "Q")._matrix)


def norm(Q: Qobj, p: str | float | None = None) -> Tensor:
    """The p-norm of a vector (default 2) or Schatten p-norm of a matrix (default 1).

    `p` may also be one of the names that `Qobj.norm` takes.
    """
    return as_qobj(Q, "Q").norm(p)


def normalize(Q: Qobj, p: str | float | None = None, *, inplace: bool = False) -> Qobj:
    """Q / norm(Q, p), for each member of a batch."""
    return _target(Q, inplace).unit(inplace, p)


def tidyup(Q: Qobj, atol: float | None = None, *, inplace: bool = False) -> Qobj:
    """Real and imaginary parts below `atol` set to zero; by default, those that are round-off."""
    return _target(Q, inplace).tidyup(atol, inplace=inplace)


def inv(Q: Qobj) -> Qobj:
    """The matrix inverse."""
    return as_qobj(Q, "Q").inv()


def sqrtm(Q: Qobj) -> Qobj:
    """The principal matrix square root."""
    return as_qobj(Q, "Q").sqrtm()


def logm(Q: Qobj) -> Qobj:
    """The principal matrix logarithm."""
    return as_qobj(Q, "Q").logm()


def expm(Q: Qobj) -> Qobj:
    """The matrix exponential."""
    return as_qobj(Q, "Q").expm()


def sinm(Q: Qobj) -> Qobj:
    """The matrix sine."""
    return as_qobj(Q, "Q").sinm()


def cosm(Q: Qobj) -> Qobj:
    """The matrix cosine."""
    return as_qobj(Q, "Q").cosm()


adjoint = dag
transpose = trans
kron = tensor
unit = normalize
sqrt = sqrtm
log = logm
exp = expm
sin = sinm
cos = cosm


def _operand(value: Any, name: str) -> Any:
    """A `Qobj`, or one of our time-dependent objects, which are modules with the same algebra."""
    is_evolving = isinstance(value, nn.Module) and hasattr(value, "dag")
    return value if is_evolving else as_qobj(value, name)


def _target(Q: Any, inplace: bool) -> Qobj:
    if inplace and not isinstance(Q, Qobj):
        raise TypeError(f"inplace=True needs Q to be a torchquantum_open.Qobj, got {type(Q)}")
    return as_qobj(Q, "Q")
