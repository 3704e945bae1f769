"""Arithmetic between tensors and plain numbers, noted for each time and done once for all.

`amplitude * math.cos(t)` has to be called for one time after another, but thousands of tiny tensor
operations, and the graph that they leave, would cost far more than the calls.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchquantum_open.core.arguments import tensor_on, widen

NUMBERS = (int, float, complex, np.number, np.bool_)

Operation = Callable[..., Any]


class _Time(float):
    """A time that no cache accepts as a key, so that no `Formula` is left behind in one."""

    __slots__ = ()
    __hash__ = None  # type: ignore[assignment]


class Formula:
    """A tensor that is yet to be computed.

    Attributes:
        steps: None for the next of `numbers`, an int for the next of `tensors` (its id), or an
            operation with the steps of its operands. Formulas with equal steps differ only in
            their numbers.
    """

    __slots__ = ("numbers", "steps", "tensors")
    __array_ufunc__ = None
    steps: tuple[Any, ...]
    numbers: tuple[Any, ...]
    tensors: tuple[Tensor, ...]

    def __init__(self, operation: Operation, *operands: Any) -> None:
        steps: tuple[Any, ...] = (operation,)
        numbers: tuple[Any, ...] = ()
        tensors: tuple[Tensor, ...] = ()
        for operand in operands:
            if type(operand) is Formula:
                steps += (operand.steps,)
                numbers += operand.numbers
                tensors += operand.tensors
            elif isinstance(operand, NUMBERS):
                steps += (None,)
                numbers += (operand,)
            elif isinstance(operand, Tensor):
                steps += (id(operand),)
                tensors += (operand,)
            else:
                self._refuse()
        self.steps, self.numbers, self.tensors = steps, numbers, tensors

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _note(func, args, kwargs)

    def _refuse(self, *_: Any, **__: Any) -> Any:
        """Raise by way of torch, so that a `Recorder` knows even if the error is caught."""
        return torch.is_nonzero(self)  # type: ignore[arg-type]

    __bool__ = __float__ = __complex__ = __int__ = __round__ = __abs__ = __pos__ = _refuse
    __eq__ = __lt__ = __le__ = __gt__ = __ge__ = __mod__ = __rmod__ = _refuse
    __floordiv__ = __rfloordiv__ = __matmul__ = __rmatmul__ = _refuse
    __getattr__ = __getitem__ = __len__ = __array__ = _refuse

    def __neg__(self) -> "Formula":
        return Formula(operator.neg, self)


def _forward(operation: Operation) -> Operation:
    return lambda a, b: Formula(operation, a, b)


def _reflected(operation: Operation) -> Operation:
    return lambda a, b: Formula(operation, b, a)


def _elementwise(operation: Operation) -> Operation:
    return lambda a: Formula(operation, a)


@dataclass(frozen=True)
class _Pick:
    index: int

    def __call__(self, tensor: Tensor) -> Tensor:
        return tensor[self.index]


def _item(tensor: Tensor, index: Any) -> Formula:
    if type(index) is not int:
        raise TypeError("only a whole number picks an item in a formula")
    return Formula(_Pick(index), tensor)


_NOTERS: dict[Any, Operation] = {Tensor.__getitem__: _item}
for _name in ("add", "sub", "mul", "truediv", "pow"):
    for _method, _noter in ((f"__{_name}__", _forward), (f"__r{_name}__", _reflected)):
        setattr(Formula, _method, _noter(getattr(operator, _name)))
        _NOTERS[getattr(Tensor, _method)] = getattr(Formula, _method)
    _NOTERS[getattr(Tensor, _name.removeprefix("true"))] = getattr(Formula, f"__{_name}__")
for _name in ("neg", "cos", "sin", "exp", "sqrt", "tanh", "sigmoid"):
    _NOTERS[getattr(torch, _name)] = _NOTERS[getattr(Tensor, _name)] = _elementwise(
        getattr(torch, _name)
    )


def _note(func: Any, args: Any, kwargs: Any) -> Formula:
    if kwargs or func not in _NOTERS:
        raise TypeError("this operation cannot be put off")
    return _NOTERS[func](*args)


class Recorder(TorchFunctionMode):
    """Turns arithmetic on tensors into formulas. Any other use of a tensor raises TypeError."""

    refused = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return _note(func, args, kwargs)
        except TypeError:
            self.refused = True
            raise


def record(function: Callable[[float], Any], times: Sequence[float]) -> list[Any]:
    """The result at each time, as a `Formula` where it takes arithmetic on tensors."""
    with Recorder() as recorder:
        results = list(map(function, map(_Time, times)))
    if recorder.refused:
        raise TypeError("the function caught an error that only the recording caused")
    return results


def compute(formulas: Sequence[Formula], device: torch.device) -> Tensor:
    """Formulas with equal steps, as a tensor of shape (*batch, len(formulas))."""
    columns = map(np.array, zip(*(formula.numbers for formula in formulas), strict=True))
    numbers = (
        column[0].item() if (column == column[0]).all() else widen(tensor_on(column, device))
        for column in columns
    )
    values = _run(formulas[0].steps, numbers, iter(formulas[0].tensors), device)
    return values.expand(*values.shape[:-1], len(formulas))


def _run(
    steps: Any, numbers: Iterator[Any], tensors: Iterator[Tensor], device: torch.device
) -> Any:
    if steps is None:
        return next(numbers)
    if isinstance(steps, int):
        tensor = next(tensors)
        return (tensor.to(device) if tensor.is_cpu and not tensor.ndim else tensor)[..., None]
    return steps[0](*[_run(step, numbers, tensors, device) for step in steps[1:]])
