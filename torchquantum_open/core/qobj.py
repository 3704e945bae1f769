"""The quantum object, and what is computed from one."""

from operator import index
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core import channels, subsystems
from torchquantum_open.core.arguments import as_number, is_object_array
from torchquantum_open.core.dims import SCALAR, Dims, Space
from torchquantum_open.core.eigen.solve import Eigenpairs, Request, eigenpairs
from torchquantum_open.core.errors import warn
from torchquantum_open.core.kets import Kets
from torchquantum_open.core.matrix import Dense, Matrix, matmul, norms, roots
from torchquantum_open.core.matrix.algebra import stack
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.matrix.entries import diagonal, entrywise_dot, is_close, without_small
from torchquantum_open.core.matrix.exponential import expm
from torchquantum_open.core.qobj_arithmetic import QobjArithmetic
from torchquantum_open.core.tracking import host_array
from torchquantum_open.core.with_qutip import is_qutip_object

__all__ = ["Qobj", "QuantumObject"]


class Qobj(QobjArithmetic):
    """A ket, bra, operator, vectorised operator or superoperator; or a batch of them.

    Args:
        data: a tensor (dense or sparse), NumPy array, nested list, SciPy sparse matrix or QuTiP
            object. The last two axes are rows and columns, any before them are batch axes, and a
            vector is a ket. It is copied with its history; a parameter is held by reference.
            A list of quantum objects becomes a batch.
        dims: `[row sizes, column sizes]`, or just the sizes of the subsystems.
        type: "ket", "bra", "oper", "operator-ket", "operator-bra" or "super". Needed only to tell
            the last three from the first three when `dims` does not.
        superrep: "choi" or "chi" if `data` is a map in that form.
        dtype: complex128, unless it or `data` says complex64; or a storage, as for `to`.
        device: by default that of a tensor, else the CPU.
    """

    __slots__ = ()

    def __pow__(self, exponent: Any) -> "Qobj":
        """An integer power; a negative one is that of the inverse."""
        self._require_square("a power")
        try:
            exponent = index(exponent)
        except TypeError:
            raise TypeError(
                f"the exponent must be an integer, got {exponent!r}; see sqrtm, logm and expm"
            ) from None
        if exponent < 0:
            return self.inv() ** -exponent
        matrix = self._matrix
        if exponent == 0:
            ones = matrix.values.new_ones(matrix.batch_shape)
            return self._like(self._identity().scale(ones))
        result = matrix
        for bit in f"{exponent:b}"[1:]:
            result = matmul(result, result)
            result = matmul(result, matrix) if bit == "1" else result
        return self._like(result)

    def __call__(self, state: "Qobj") -> "Qobj":
        """An operator applied to a ket, or a superoperator to an operator or to |ψ⟩⟨ψ|."""
        state = as_qobj(state, "state")
        if self.isoper and state.isket:
            return self @ state
        if self.issuper and (state.isoper or state.isket):
            state = state if state.isoper else state.proj()
            vector = self @ Qobj._wrap(*subsystems.stack_columns(state._matrix, state._dims))
            return Qobj._wrap(*subsystems.unstack_columns(vector._matrix, vector._dims))
        raise TypeError(
            f"a {self.type} cannot be called on a {state.type}: operators act on kets, and "
            "superoperators on kets and operators; use * for the matrix product"
        )

    @property
    def isunitary(self) -> bool:
        """Whether every member of the batch is an operator with A A† = 1, up to round-off."""
        if not self.isoper or self.shape[0] != self.shape[1]:
            return False
        matrix = self._matrix
        ones = matrix.values.new_ones(matrix.batch_shape)
        return is_close(matmul(matrix, matrix.dag()), self._identity().scale(ones))

    @property
    def ishp(self) -> bool:
        """Whether this map keeps operators Hermitian. An operator A stands for ρ ↦ AρA†."""
        return channels.ishp(self._matrix, self._dims)

    @property
    def iscp(self) -> bool:
        """Whether this map is completely positive, up to round-off."""
        return channels.iscp(self._matrix, self._dims)

    @property
    def istp(self) -> bool:
        """Whether this map keeps the trace, to within 1e-5."""
        return channels.istp(self._matrix, self._dims)

    @property
    def iscptp(self) -> bool:
        """Whether this map is a channel: `iscp` and `istp`."""
        return self.istp and self.iscp

    def conj(self) -> "Qobj":
        """The complex conjugate."""
        return self._like(self._matrix.conj())

    def trans(self) -> "Qobj":
        """The transpose."""
        return Qobj._wrap(self._matrix.transpose(), self._dims.transposed())

    def dag(self) -> "Qobj":
        """The adjoint."""
        return Qobj._wrap(self._matrix.dag(), self._dims.transposed())

    def proj(self) -> "Qobj":
        """|ψ⟩⟨ψ| for a ket or bra, which is not normalised first."""
        ket = self._as_ket("proj")
        rows, column = ket._dims.rows, ket._matrix
        return Qobj._wrap(matmul(column, column.dag()), Dims(rows, rows))

    def diag(self) -> Tensor:
        """The diagonal, of shape (*batch, n); real for a Hermitian object."""
        values = diagonal(self._matrix)
        return (values.real if self.isherm else values).clone()

    def tr(self) -> Tensor:
        """The trace; real for a Hermitian object."""
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"tr needs a square matrix, got a {self.type} of shape {self.shape}")
        return self.diag().sum(-1)

    def purity(self) -> Tensor:
        """tr ρ², where a ket or bra means its projector."""
        if self.isoper:
            self._require_square("purity")
            return entrywise_dot(self._matrix.transpose(), self._matrix).real
        ket = self._as_ket("purity")
        return ket.overlap(ket).real ** 2

    def overlap(self, other: "Qobj") -> Tensor:
        """⟨self|other⟩ for two states; else tr(self† other), where a state means its projector.

        As in QuTiP, a ket's overlap with a bra is the product `other * self`.
        """
        other = as_qobj(other, "other")
        if self.isoper and other.isoper:
            if self._dims != other._dims:
                raise ValueError(f"other must have dims {self._dims}, got {other._dims}")
            return entrywise_dot(self._matrix.conj(), other._matrix)
        if self.isoper:
            return self.dag().matrix_element(other, other)
        if other.isoper:
            return other.matrix_element(self, self)
        product = self._as_ket("overlap").dag() @ other._as_ket("overlap")
        return product.conj().resolve_conj() if self.isket and other.isbra else product

    def matrix_element(self, bra: "Qobj", ket: "Qobj") -> Tensor:
        """⟨bra|self|ket⟩; each of the two states may be given as a ket or as a bra."""
        if not self.isoper:
            raise TypeError(f"matrix_element needs an operator, got a {self.type}")
        left = as_qobj(bra, "bra")._as_ket("matrix_element")
        right = as_qobj(ket, "ket")._as_ket("matrix_element")
        if (left._dims.rows, right._dims.rows) != self._dims:
            raise ValueError(
                f"an operator with dims {self._dims} does not fit between states of sizes "
                f"{left.dims[0]} and {right.dims[0]}; build all three on the same subsystems"
            )
        return entrywise_dot(left._matrix.conj(), matmul(self._matrix, right._matrix))

    def transform(self, inpt: Any, inverse: bool = False) -> "Qobj":
        """This object in another basis: S A S† for an operator, and S|ψ⟩ for a ket.

        For a list of kets, the rows of S are their bras, so entry (i, j) becomes ⟨i|A|j⟩. A `Qobj`
        is S itself, and, as in QuTiP, an array is the conjugate of S. `inverse` puts S† for S.
        """
        if not (self.isket or self.isbra or (self.isoper and self._dims.rows == self._dims.cols)):
            raise TypeError(
                f"transform needs a ket, a bra or a square operator, got a {self.type} with dims "
                f"{self._dims}; for a superoperator, multiply by sprepost(S, S.dag())"
            )
        S = _change_of_basis(inpt, max(self.shape), self.device)
        left, right = (S.dag(), S) if inverse else (S, S.dag())
        matrix = self._matrix if self.type == "bra" else matmul(left, self._matrix)
        return self._like(matrix if self.type == "ket" else matmul(matrix, right))

    def ptrace(self, sel: Any) -> "Qobj":
        """The partial trace that keeps the subsystems `sel`, counted from 0, in their own order."""
        return Qobj._wrap(*subsystems.ptrace(self._matrix, self._dims, sel))

    def permute(self, order: Any) -> "Qobj":
        """The object whose subsystem k is subsystem `order[k]` of this one."""
        return Qobj._wrap(*subsystems.permute(self._matrix, self._dims, order))

    def tidyup(self, atol: float | None = None, *, inplace: bool = False) -> "Qobj":
        """Real and imaginary parts below `atol` set to zero; derivatives pass through unchanged.

        By default `atol` is 1e-14 of the largest entry (1e-7 in complex64).
        """
        if atol is not None and not atol >= 0:
            raise ValueError(f"atol must be zero or positive, got {atol}")
        return self._updated(without_small(self._matrix, atol), inplace)

    def expm(self) -> "Qobj":
        """The matrix exponential; dense, except for a sparse diagonal matrix."""
        self._require_square("expm")
        return self._like(expm(self._matrix))

    def sinm(self) -> "Qobj":
        """The matrix sine, (exp(iA) − exp(−iA))/2i."""
        self._require_square("sinm")
        return ((1j * self).expm() - (-1j * self).expm()) * -0.5j

    def cosm(self) -> "Qobj":
        """The matrix cosine, (exp(iA) + exp(−iA))/2."""
        self._require_square("cosm")
        return ((1j * self).expm() + (-1j * self).expm()) * 0.5

    def sqrtm(self) -> "Qobj":
        """The principal square root; dense. Eigenvalues that are round-off count as zero."""
        self._require_square("sqrtm")
        return self._like(roots.sqrtm(self._matrix))

    def logm(self) -> "Qobj":
        """The principal logarithm of an invertible matrix; dense."""
        self._require_square("logm")
        return self._like(roots.logm(self._matrix))

    def inv(self) -> "Qobj":
        """The inverse; dense."""
        if self.shape[0] != self.shape[1]:
            raise TypeError(f"inv needs a square matrix, got a {self.type} of shape {self.shape}")
        require_room((*self.batch_shape, *self.shape), self._matrix.values, copies=3)
        inverse, failed = torch.linalg.inv_ex(self._matrix.to_dense().values)
        if not failed.is_meta and host_array(failed).any():
            raise ValueError("inv needs an invertible matrix, but this one is singular")
        return Qobj._wrap(Dense(inverse), self._dims.transposed())

    def norm(self, norm: str | float | None = None) -> Tensor:
        """For vectors "l2" (default) or "max"; for matrices "tr" (default), "fro", "one" or "max".

        A number p ≥ 1 gives the p-norm of a vector, or the Schatten p-norm of a matrix.
        """
        return norms.norm(self._matrix, norm)

    def unit(self, inplace: bool = False, norm: str | float | None = None) -> "Qobj":
        """This object divided by its `norm`, for each member of a batch."""
        matrix = self._matrix
        length = norms.norm(matrix, norm)
        if not length.is_meta and not host_array(length).all():
            raise ValueError(f"cannot normalise a {self.type} whose norm is zero")
        return self._updated(matrix.scale(1 / length), inplace)

    def eigenenergies(
        self,
        sparse: bool | None = None,
        sort: str = "low",
        eigvals: int = 0,
        tol: float = 0,
        maxiter: int = 100000,
        *,
        sigma: Any = None,
    ) -> Tensor:
        """The eigenvalues, of shape (*batch, k); real for a Hermitian object. See `eigenstates`."""
        self._require_square("eigenenergies")
        request = Request(sparse, sort, eigvals, tol, maxiter, sigma)
        return eigenpairs(self._matrix, request, vectors=False).values

    def eigenstates(
        self,
        sparse: bool | None = None,
        sort: str = "low",
        eigvals: int = 0,
        tol: float = 0,
        maxiter: int = 100000,
        phase_fix: int | None = None,
        output_type: str = "kets",
        *,
        sigma: Any = None,
    ) -> tuple[Tensor, Any]:
        """The eigenvalues and the unit right eigenvectors.

        Args:
            sparse: iterate on the host, without a dense copy. By default we do so for a few levels
                of a large sparse operator, if it is Hermitian or `sigma` is given.
            sort: "low" or "high" first, by real and then by imaginary part.
            eigvals: how many; 0 means all.
            tol, maxiter: for the iteration; a `tol` of 0 means rounding error.
            phase_fix: the entry of each vector to make real and positive. By default, and where
                that entry is zero, it is the first that reaches 90% of the largest.
            output_type: "kets" for a list of them, or "oper" for the columns of one operator.
            sigma: take the levels nearest to this number.
        """
        self._require_square("eigenstates")
        allowed = ("kets",) if self.issuper else ("kets", "oper")
        if output_type not in allowed:
            raise ValueError(
                f"output_type must be {' or '.join(map(repr, allowed))} for type {self.type!r}, "
                f"got {output_type!r}"
            )
        request = Request(sparse, sort, eigvals, tol, maxiter, sigma, phase_fix)
        pairs, rows = eigenpairs(self._matrix, request), self._dims.rows
        if output_type == "kets":
            return pairs.values, eigenkets(pairs, rows)
        return pairs.values, Qobj._wrap(Dense(pairs.vectors), Dims(rows, (pairs.values.shape[-1],)))

    def groundstate(
        self, sparse: bool | None = None, tol: float = 0, maxiter: int = 100000, safe: bool = True
    ) -> tuple[Tensor, "Qobj"]:
        """The lowest eigenvalue and its vector. If `safe`, a degenerate one gives a warning."""
        self._require_square("groundstate")
        pairs = eigenpairs(self._matrix, Request(sparse, "low", 1, tol, maxiter))
        if safe and pairs.degenerate.any():
            warn("the ground state is degenerate; this is one of several")
        return pairs.values[..., 0], eigenkets(pairs, self._dims.rows)[0]

    def _as_ket(self, operation: str) -> "Qobj":
        if not (self.isket or self.isbra):
            raise TypeError(f"{operation} needs a ket or a bra, got a {self.type}")
        return self if self.isket else self.dag()

    def _updated(self, matrix: Matrix, inplace: bool) -> "Qobj":
        if not inplace:
            return self._like(matrix)
        if self._source is not None:
            raise ValueError(
                "inplace=True would cut this Qobj off from its parameter; use the returned object"
            )
        self._held = matrix
        return self


QuantumObject = Qobj


def eigenkets(pairs: Eigenpairs, space: Space) -> list[Qobj]:
    return Kets(Qobj._wrap(Dense(column), Dims(space, SCALAR)) for column in pairs.columns())


def _change_of_basis(inpt: Any, size: int, device: torch.device) -> Matrix:
    if isinstance(inpt, list | tuple) or is_object_array(inpt):
        kets = [as_qobj(ket, f"inpt[{k}]") for k, ket in enumerate(inpt)]
        if len(kets) != size or any(ket.shape != (size, 1) for ket in kets):
            raise ValueError(
                f"inpt must hold {size} kets of {size} entries, a whole basis; got {len(kets)} "
                f"with shapes {sorted({ket.shape for ket in kets})}"
            )
        columns = stack([ket._matrix for ket in kets]).to_dense().values
        return Dense(columns[..., 0].movedim(0, -2)).conj()
    if isinstance(inpt, np.ndarray | Tensor):
        S = Qobj(as_number(inpt, "inpt", device=device)).conj()
    else:
        S = as_qobj(inpt, "inpt")
    if S.shape != (size, size):
        raise ValueError(f"inpt must have the shape {(size, size)}, got {S.shape}")
    return S._matrix


def as_qobj(value: Any, name: str) -> Qobj:
    """`value` if it is a `Qobj`, its conversion if it is QuTiP's, and else an error."""
    if isinstance(value, Qobj):
        return value
    if is_qutip_object(value):
        return Qobj(value)
    raise TypeError(f"{name} must be a Qobj, got {type(value).__name__}; wrap an array in Qobj()")
