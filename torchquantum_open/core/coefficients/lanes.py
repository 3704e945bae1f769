"""Many times that pass for one, so that a function written with NumPy runs on all at once."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin
from torch import Tensor

from torchquantum_open.core.arguments import CPU, tensor_on, widen

_ARITHMETIC: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.power: operator.pow,
}
_ELEMENTWISE = {np.where, np.clip, np.sinc, np.real, np.imag, np.angle, np.round}


class Lanes(NDArrayOperatorsMixin):
    """Values of shape (*batch, n) that behave as one of shape (*batch) for each of n times.

    Only operations that treat each time by itself are accepted. Anything else (a sum, `if`,
    `float`) raises TypeError, so one time can never leak into the value at another.
    """

    __slots__ = ("values",)

    def __init__(self, values: np.ndarray | Tensor) -> None:
        self.values = values

    def __repr__(self) -> str:
        return "<many times>"

    def __bool__(self) -> bool:
        raise TypeError("many times have no single truth value")

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("many times are not an array")

    def times(self) -> Tensor:
        if self.values.ndim != 1:
            raise TypeError("a batch is not a time")
        return _as_tensor(self.values, CPU)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.signature or ufunc.nout != 1:
            return NotImplemented
        operands = [_operand(value) for value in inputs]
        tensors = [value for value in operands if isinstance(value, Tensor)]
        if ufunc not in _ARITHMETIC:
            return NotImplemented if tensors else Lanes(ufunc(*operands))
        if tensors:
            device = tensors[0].device
            return Lanes(_ARITHMETIC[ufunc](*(_as_tensor(value, device) for value in operands)))
        # For one time, a comparison gives a Python bool, and True + True is 2.
        return Lanes(ufunc(*(v.astype(float) if v.dtype == bool else v for v in operands)))

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        if options:
            return NotImplemented
        if function is np.interp and inputs[0] is self and isinstance(self.values, np.ndarray):
            return Lanes(np.interp(self.values, *inputs[1:]))
        if function not in _ELEMENTWISE:
            return NotImplemented
        operands = [_operand(value) for value in inputs]
        if any(isinstance(value, Tensor) for value in operands):
            return NotImplemented
        return Lanes(function(*operands))


def _operand(value: Any) -> Any:
    if isinstance(value, Lanes):
        return value.values
    return (value if isinstance(value, Tensor) else np.asarray(value))[..., None]


def _as_tensor(value: np.ndarray | Tensor, device: torch.device) -> Tensor:
    return widen(value if isinstance(value, Tensor) else tensor_on(value, device))
