"""Eigenvectors as a list that also serves as the array of objects that QuTiP gives."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchquantum_open.core.tracking import host_array


def _for_each(operation: Callable[[Any, Any], Any]) -> Any:
    """`operation` on each ket, with its own item of a sequence, or else with the whole operand."""

    def method(self: "Kets", other: Any) -> "Kets":
        is_several = isinstance(other, list | tuple) or getattr(other, "ndim", 0) > 0
        if is_several and len(other) != len(self):
            raise ValueError(
                f"arithmetic on {len(self)} eigenvectors goes item by item, but got {len(other)} "
                "items; to join lists, take list(kets) first"
            )
        return Kets(map(operation, self, other if is_several else [other] * len(self)))

    return method


class Kets(list):
    """`kets[order]` picks several, and `2 * kets` scales each, where a list would repeat."""

    def __getitem__(self, index: Any) -> Any:
        if np.ndim(index):
            return Kets(np.asarray(self)[host_array(index) if isinstance(index, Tensor) else index])
        found = super().__getitem__(index)
        return Kets(found) if isinstance(index, slice) else found

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.fromiter(self, object, len(self))

    def copy(self) -> "Kets":
        return Kets(self)

    def __neg__(self) -> "Kets":
        return Kets(map(operator.neg, self))

    __add__ = __radd__ = __iadd__ = _for_each(operator.add)
    __sub__ = _for_each(operator.sub)
    __rsub__ = _for_each(lambda ket, other: other - ket)
    __mul__ = __imul__ = _for_each(operator.mul)
    __rmul__ = _for_each(lambda ket, factor: factor * ket)
    __truediv__ = _for_each(operator.truediv)
