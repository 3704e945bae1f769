"""What a quantum object holds: its matrix and dims, and how it is made, moved, copied and read."""

import sys
from copy import deepcopy
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchquantum_open.core.arguments import complex_dtype
from torchquantum_open.core.dims import Dims, as_dims, infer_dims
from torchquantum_open.core.display import describe
from torchquantum_open.core.matrix import Dense, Matrix, Sparse
from torchquantum_open.core.matrix.algebra import stack
from torchquantum_open.core.matrix.entries import entries, is_hermitian
from torchquantum_open.core.matrix.interchange import as_matrix, as_sparse_tensor
from torchquantum_open.core.tracking import host_array
from torchquantum_open.core.with_qutip import from_qutip, is_qutip_object, to_qutip

_IS_SPARSE = {"dense": False, "sparse": True, "csr": True, "dia": True}


class _Live(NamedTuple):
    """A trainable tensor, held by reference so that an optimiser's updates show."""

    source: Tensor
    dtype: torch.dtype
    device: torch.device | None  # None follows the source

    def read(self) -> Matrix:
        return as_matrix(self.source, self.dtype, self.device)


class QobjBase:
    """The storage of `Qobj`."""

    __slots__ = ("__weakref__", "_dims", "_held")

    _dims: Dims
    _held: Matrix | _Live

    def __init__(
        self,
        data: Any,
        dims: Any = None,
        *,
        type: str | None = None,
        superrep: str | None = None,
        dtype: Any = None,
        device: torch.device | str | None = None,
    ) -> None:
        if isinstance(data, list | tuple) and any(hasattr(item, "dims") for item in data):
            data = self._stacked(data)
        if isinstance(dtype, str) and dtype.lower() in _IS_SPARSE:
            given = self.__class__(data, dims, type=type, superrep=superrep, device=device)
            data, dtype = given.to(dtype), None
        if is_qutip_object(data):
            data = self._wrap(*from_qutip(data))
        if isinstance(data, QobjBase):
            if dims is None:
                dims = data._dims
            elif superrep is None and infer_dims(data.shape, dims, type).superrep:
                superrep = data.superrep
            self._held = data.to(dtype=dtype, device=device)._held
            shape = data.shape
        else:
            if dtype is None and getattr(data, "dtype", None) in (torch.complex64, np.complex64):
                dtype = torch.complex64
            device = None if device is None else torch.device(device)
            matrix = as_matrix(data, complex_dtype(dtype), device)
            self._held = _Live(data, matrix.dtype, device) if _is_trainable(data) else matrix
            shape = matrix.shape
        if dims is None and type is None and superrep is not None:
            type = "super"
        self._dims = infer_dims(shape, dims, type)
        if superrep is not None:
            self._dims = self._dims.represented(superrep)

    @classmethod
    def _wrap(cls, matrix: Matrix | _Live, dims: Any) -> Self:
        """An object around `matrix`, with no copy and no check that `dims` fit it."""
        result = object.__new__(cls)
        result._held = matrix
        result._dims = as_dims(dims)
        return result

    @classmethod
    def _stacked(cls, items: list | tuple) -> Self:
        members = [cls(item) for item in items]
        for k, member in enumerate(members):
            if member._dims != members[0]._dims:
                raise ValueError(
                    f"the objects in data must have equal dims to form a batch, but data[0] has "
                    f"{members[0].dims} and data[{k}] has {member.dims}"
                )
        return cls._wrap(stack([member._matrix for member in members]), members[0]._dims)

    @property
    def _matrix(self) -> Matrix:
        held = self._held
        return held.read() if isinstance(held, _Live) else held

    @property
    def _source(self) -> Tensor | None:
        """The trainable tensor that this object reads its entries from, if any."""
        return self._held.source if isinstance(self._held, _Live) else None

    def _with_source(self, source: Tensor) -> Self:
        """The same object, reading from another tensor of the same shape."""
        device = self._held.device if isinstance(self._held, _Live) else None
        return self._wrap(_Live(source, self.dtype, device), self._dims)

    @property
    def data(self) -> Tensor:
        """The entries with their history, of shape (*batch, n, m): strided, or sparse COO."""
        matrix = self._matrix
        return matrix.values if isinstance(matrix, Dense) else as_sparse_tensor(matrix)

    @property
    def dims(self) -> list:
        """Subsystem sizes of the rows and of the columns."""
        return self._dims.as_list()

    @dims.setter
    def dims(self, dims: Any) -> None:
        dims = infer_dims(self.shape, dims, None)
        self._dims = dims.represented(self.superrep) if dims.superrep else dims

    @property
    def superrep(self) -> str | None:
        """The form of a superoperator: "super", "choi" or "chi". None for an operator or state."""
        return self._dims.superrep

    @property
    def type(self) -> str:
        """One of ket, bra, oper, operator-ket, operator-bra, super and scalar."""
        return self._dims.type

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns, without the batch axes."""
        return self._dims.shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._matrix.batch_shape

    @property
    def batch(self) -> "_Members[Self]":
        """`q.batch[k]` is a member of the batch; slices and `None` index as in torch."""
        return _Members(self)

    @property
    def dtype(self) -> torch.dtype:
        return self._held.dtype

    @property
    def device(self) -> torch.device:
        return self._matrix.device

    @property
    def requires_grad(self) -> bool:
        source = self._source
        return (self._matrix.values if source is None else source).requires_grad

    @property
    def issparse(self) -> bool:
        return isinstance(self._matrix, Sparse)

    @property
    def isherm(self) -> bool:
        """Whether every member of the batch is Hermitian, relative to its largest entry."""
        return self._dims.rows == self._dims.cols and is_hermitian(self._matrix)

    @property
    def isket(self) -> bool:
        return self.type in ("ket", "scalar")

    @property
    def isbra(self) -> bool:
        return self.type in ("bra", "scalar")

    @property
    def isoper(self) -> bool:
        return self.type in ("oper", "scalar")

    @property
    def isoperket(self) -> bool:
        return self.type == "operator-ket"

    @property
    def isoperbra(self) -> bool:
        return self.type == "operator-bra"

    @property
    def issuper(self) -> bool:
        return self.type == "super"

    def to(self, *targets: Any, dtype: Any = None, device: Any = None) -> Self:
        """On another device, in another precision, or stored as "dense" or "sparse".

        A real dtype stands for the complex one of its precision.
        """
        result = self
        for target in targets:
            if isinstance(target, str) and target.lower() in _IS_SPARSE:
                result = result.to_sparse() if _IS_SPARSE[target.lower()] else result.to_dense()
            elif isinstance(target, Tensor):
                dtype, device = target.dtype, target.device
            elif isinstance(target, str | int | torch.device):
                device = target
            elif target is not None:
                dtype = target
        held = result._held
        dtype = held.dtype if dtype is None else complex_dtype(dtype)
        device = held.device if device is None else _as_device(device)
        if isinstance(held, _Live):
            moved = _Live(held.source, dtype, device)
            moved.read()  # a device that is not there fails now, not at some later use
            return self._wrap(moved, self._dims)
        return self._wrap(held.with_values(held.values.to(device, dtype)), self._dims)

    def cpu(self) -> Self:
        """The same object on the CPU."""
        return self.to(device="cpu")

    def cuda(self, device: torch.device | str | int | None = None) -> Self:
        """The same object on a GPU."""
        return self.to(device="cuda" if device is None else device)

    def to_dense(self) -> Self:
        """Stored with every entry; refused if that cannot fit in memory."""
        return self._wrap(self._matrix.to_dense() if self.issparse else self._held, self._dims)

    def to_sparse(self) -> Self:
        """Stored without its exact zeros, unless a derivative flows through them."""
        return self._wrap(self._held if self.issparse else self._matrix.to_sparse(), self._dims)

    def detach(self) -> Self:
        """The present value, without history."""
        matrix = self._matrix
        return self._wrap(matrix.with_values(matrix.values.detach()), self._dims)

    def copy(self) -> Self:
        """The present value in memory of its own, with its history."""
        matrix = self._matrix
        return self._wrap(matrix.with_values(matrix.values.clone()), self._dims)

    def full(self, order: Any = "C", squeeze: bool = False) -> np.ndarray:
        """A dense NumPy copy, of shape (*batch, n, m)."""
        array = np.array(host_array(self._matrix.to_dense().values), order=order)
        return array.squeeze() if squeeze else array

    def to_qutip(self) -> Any:
        """A `qutip.Qobj` with these entries and dims, in double precision and without history."""
        return to_qutip(self._matrix, self._dims)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a Qobj cannot be seen as a NumPy array without a copy")
        # np.sum([A, B]) means A + B. Given two arrays, NumPy would add up all of their entries.
        caller = sys._getframe(1)
        if caller.f_globals.get("__name__", "").startswith("numpy."):
            if caller.f_code.co_name == "_wrapreduction":
                return np.fromiter([self], object).reshape(())
            if caller.f_code.co_name == "_mean":
                raise TypeError("np.mean takes no Qobj; use sum(items) / len(items), or .full()")
        return np.asarray(self.full(), dtype=dtype)

    def __getitem__(self, index: Any) -> Tensor:
        """Entries by row and column, with the batch axes in front."""
        return entries(self._matrix, index)

    # Without this, Python would iterate over the rows, and one object could pass for a list.
    __iter__ = None

    def __repr__(self) -> str:
        return describe(self._matrix, self._dims)

    def __copy__(self) -> Self:
        return self._wrap(self._held, self._dims)

    def __deepcopy__(self, memo: dict) -> Self:
        source = self._source
        return self.copy() if source is None else self._with_source(deepcopy(source, memo))

    def __getstate__(self) -> tuple[Matrix | _Live, Dims]:
        # A copy, or a state that is a view would take its whole trajectory along.
        return (self if self._source is not None else self.detach().copy())._held, self._dims

    def __setstate__(self, state: tuple[Matrix | _Live, Dims]) -> None:
        self._held, self._dims = state


_Q = TypeVar("_Q", bound=QobjBase)


class _Members(Generic[_Q]):
    """Indexes the batch axes of an object."""

    def __init__(self, owner: _Q) -> None:
        self._owner = owner

    def __len__(self) -> int:
        if not self._owner.batch_shape:
            raise TypeError("this Qobj has no batch axes")
        return self._owner.batch_shape[0]

    def __getitem__(self, index: Any) -> _Q:
        matrix = self._owner._matrix
        index = index if isinstance(index, tuple) else (index,)
        whole = (slice(None),) * (matrix.values.ndim - len(matrix.batch_shape))
        try:
            values = matrix.values[index + whole]
        except IndexError:
            raise IndexError(
                f"the index {index} does not fit the batch shape {matrix.batch_shape}"
            ) from None
        return self._owner._wrap(matrix.with_values(values), self._owner._dims)


def _is_trainable(data: Any) -> bool:
    if isinstance(data, nn.Parameter):
        return True
    return isinstance(data, Tensor) and data.requires_grad and data.is_leaf


def _as_device(device: Any) -> torch.device:
    try:
        return torch.device(device)
    except RuntimeError:
        raise ValueError(
            f"expected a device such as 'cpu' or 'cuda:0', a dtype, 'dense' or 'sparse', "
            f"got {device!r}"
        ) from None
