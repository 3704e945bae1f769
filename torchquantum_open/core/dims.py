"""The tensor structure of a quantum object, and the type that follows from it."""

from math import prod
from operator import index
from typing import Any, NamedTuple

import numpy as np

# Subsystem sizes, such as (2, 3). A space of operators is the pair of their row and column
# spaces, and a tensor product of such spaces is those pairs run together.
Space = tuple[Any, ...]

SCALAR: Space = (1,)

_TYPES = ("ket", "bra", "oper", "operator-ket", "operator-bra", "super", "scalar")


class Dims(NamedTuple):
    """The spaces that an object's rows and columns run over. Make one with `as_dims`."""

    rows: Space
    cols: Space

    @property
    def shape(self) -> tuple[int, int]:
        return size(self.rows), size(self.cols)

    @property
    def type(self) -> str:
        rows, cols = self
        if cols == SCALAR:
            if rows == SCALAR:
                return "scalar"
            return "operator-ket" if is_operator_space(rows) else "ket"
        if rows == SCALAR:
            return "operator-bra" if is_operator_space(cols) else "bra"
        return "super" if is_operator_space(rows) else "oper"

    def transposed(self) -> "Dims":
        return Dims(self.cols, self.rows)

    def as_list(self) -> list:
        """The nested lists that QuTiP writes."""
        return [_as_list(self.rows), _as_list(self.cols)]

    def __str__(self) -> str:
        return str(self.as_list())


def is_operator_space(space: Space) -> bool:
    return isinstance(space[0], tuple)


def size(space: Space) -> int:
    return prod(map(prod, space)) if is_operator_space(space) else prod(space)


def as_dims(dims: Any) -> Dims:
    """`[rows, cols]` in nested lists as `Dims`. A space made only of ones becomes `[1]`."""
    if isinstance(dims, Dims):
        return dims
    try:
        rows, cols = map(_as_space, dims)
    except (TypeError, ValueError):
        raise ValueError(
            "dims must be [row sizes, column sizes] in positive integers, such as "
            f"[[2, 3], [2, 3]] for an operator or [[2, 3], [1]] for a ket, got {dims!r}"
        ) from None
    if SCALAR not in (rows, cols) and is_operator_space(rows) != is_operator_space(cols):
        raise ValueError(f"dims must be nested equally deeply for rows and columns, got {dims!r}")
    return Dims(rows, cols)


def infer_dims(shape: tuple[int, int], dims: Any, type: str | None) -> Dims:
    """The dims of data of `shape`, from the `dims` and `type` arguments of `Qobj`."""
    if type is not None and type not in _TYPES:
        raise ValueError(f"type must be one of {', '.join(map(repr, _TYPES))}, got {type!r}")
    if dims is None and type in (None, "ket", "bra", "oper"):
        result = Dims((shape[0],), (shape[1],))
    elif dims is None:
        result = _of_type(type, (round(max(shape) ** 0.5),), shape)
    elif isinstance(dims, int | np.integer):
        result = _of_type(type, (dims,), shape)
    elif isinstance(dims, list | tuple) and all(isinstance(n, int | np.integer) for n in dims):
        result = _of_type(type, tuple(dims), shape)
    else:
        result = as_dims(dims)
    if result.shape != shape:
        raise ValueError(
            f"dims {result} describe a matrix of shape {result.shape}, but data has shape {shape}; "
            "the sizes on each side must multiply to the number of rows and of columns"
        )
    if type is not None and result.type not in (type, "scalar"):
        raise ValueError(f"type is {type!r}, but dims {result} mean {result.type!r}")
    return result


def _of_type(type: str | None, sizes: Space, shape: tuple[int, int]) -> Dims:
    """The dims of an object of `type` on subsystems of `sizes`."""
    vectorised = type in ("operator-ket", "operator-bra", "super")
    space = (sizes, sizes) if vectorised else sizes
    return as_dims([SCALAR if length == 1 else space for length in shape])


def _as_space(space: Any) -> Space:
    if len(space) and len(space) % 2 == 0 and isinstance(space[0], list | tuple):
        return tuple(map(_as_sizes, space))
    return _as_sizes(space)


def _as_sizes(sizes: Any) -> Space:
    sizes = tuple(map(index, sizes))
    if min(sizes) < 1:
        raise ValueError("sizes must be positive")
    return SCALAR if max(sizes) == 1 else sizes


def _as_list(space: Space) -> list:
    return [list(half) for half in space] if is_operator_space(space) else list(space)
