"""The tensor structure of a quantum object, and the type that follows from it."""

from collections.abc import Callable, Iterable
from itertools import accumulate
from math import prod
from operator import index
from typing import Any, NamedTuple

import numpy as np

# Subsystem sizes, such as (2, 3). A space of operators is the pair of their row and column
# spaces, and a tensor product of such spaces is those pairs run together.
Space = tuple[Any, ...]

SCALAR: Space = (1,)

_TYPES = ("ket", "bra", "oper", "operator-ket", "operator-bra", "super", "scalar")
_SUPERREPS = ("super", "choi", "chi")
_MOST_COUNTING_STEPS = 10**6


class Restricted(int):
    """Modes of `sizes` that share at most `excitations`, as the number of their states.

    It stands in a space as one subsystem, since it is no tensor product, and equals only its like.
    The states are in lexicographic order of their occupations.
    """

    sizes: tuple[int, ...]
    excitations: int

    def __new__(cls, sizes: Iterable[int], excitations: int) -> "Restricted":
        sizes, excitations = tuple(map(index, sizes)), index(excitations)
        if not sizes or min(sizes) < 1 or excitations < 0:
            raise ValueError(
                "dims must hold positive sizes and excitations must be zero or more, "
                f"got {list(sizes)} and {excitations}"
            )
        self = super().__new__(cls, _count_states(sizes, excitations))
        self.sizes, self.excitations = sizes, excitations
        return self

    def __reduce__(self) -> tuple:
        return Restricted, (self.sizes, self.excitations)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Restricted) and vars(self) == vars(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((self.sizes, self.excitations))

    def __repr__(self) -> str:
        return f"enr({list(self.sizes)}, {self.excitations})"


class _Represented(tuple):
    """A space of operators that indexes a Choi or χ matrix, and so fits no superoperator."""

    superrep: str

    def __eq__(self, other: object) -> bool:
        return getattr(other, "superrep", None) == self.superrep and super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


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

    @property
    def superrep(self) -> str | None:
        """The form of a superoperator or vectorised operator: super, choi or chi. Else None."""
        for space in self:
            if is_operator_space(space):
                return getattr(space, "superrep", "super")
        return None

    @property
    def is_restricted(self) -> bool:
        """Whether any subsystem is `Restricted`."""
        return any(isinstance(n, Restricted) for space in self for n in _subsystems(space))

    def represented(self, superrep: str | None) -> "Dims":
        """The same sizes, for a map in the form `superrep`. None changes nothing."""
        if superrep is None or superrep == self.superrep:
            return self
        if superrep not in _SUPERREPS:
            raise ValueError(
                f"superrep must be one of {', '.join(map(repr, _SUPERREPS))}, got {superrep!r}"
            )
        if self.superrep is None:
            raise ValueError(
                f"superrep is {superrep!r}, but dims {self} mean {self.type!r}; "
                "give those of a superoperator, such as [[[2], [2]], [[2], [2]]]"
            )
        return Dims(*(_marked(space, superrep) for space in self))

    def transposed(self) -> "Dims":
        return Dims(self.cols, self.rows)

    def as_list(self) -> list:
        """The nested lists that QuTiP writes."""
        return [_as_list(self.rows, _modes), _as_list(self.cols, _modes)]

    def __str__(self) -> str:
        text = str([_as_list(self.rows, list), _as_list(self.cols, list)])
        return text if self.superrep in (None, "super") else f"{text} ({self.superrep})"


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


def require_plain_form(dims: Dims, name: str) -> None:
    """Refuse a Choi or χ matrix where a superoperator is to act."""
    if dims.superrep not in (None, "super"):
        raise TypeError(f"{name} is in the form {dims.superrep!r}; convert it with to_super")


def _of_type(type: str | None, sizes: Space, shape: tuple[int, int]) -> Dims:
    """The dims of an object of `type` on subsystems of `sizes`."""
    vectorised = type in ("operator-ket", "operator-bra", "super")
    space = (sizes, sizes) if vectorised else sizes
    return as_dims([SCALAR if length == 1 else space for length in shape])


def _as_space(space: Any) -> Space:
    if isinstance(space, _Represented):
        return space
    if len(space) and len(space) % 2 == 0 and isinstance(space[0], list | tuple):
        return tuple(map(_as_sizes, space))
    return _as_sizes(space)


def _as_sizes(sizes: Any) -> Space:
    sizes = tuple([n if isinstance(n, Restricted) else index(n) for n in sizes])
    if min(sizes) < 1:
        raise ValueError("sizes must be positive")
    return SCALAR if max(sizes) == 1 else sizes


def _as_list(space: Space, listed: Callable[[Space], list]) -> list:
    return [listed(half) for half in space] if is_operator_space(space) else listed(space)


def _modes(sizes: Space) -> list[int]:
    return [n for part in sizes for n in getattr(part, "sizes", (part,))]


def _subsystems(space: Space) -> Space:
    return sum(space, ()) if is_operator_space(space) else space


def _marked(space: Space, superrep: str) -> Space:
    if superrep == "super" or not is_operator_space(space):
        return tuple(space)
    marked = _Represented(space)
    marked.superrep = superrep
    return marked


def _count_states(sizes: tuple[int, ...], excitations: int) -> int:
    most = min(excitations, sum(sizes) - len(sizes))
    if most * len(sizes) > _MOST_COUNTING_STEPS:
        raise ValueError(
            f"{len(sizes):,} modes with {most:,} excitations are too many; lower excitations"
        )
    ways = [1] + [0] * most  # to hold each number of excitations in the modes so far
    for n in sizes:
        totals = [0, *accumulate(ways)]
        ways = [totals[k + 1] - totals[max(0, k + 1 - n)] for k in range(most + 1)]
    return sum(ways)
