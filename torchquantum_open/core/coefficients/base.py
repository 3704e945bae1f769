"""What every coefficient can do, and the simplest ones: constants, products and sums."""

import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquantum_open.core.arguments import as_number, tensor_on, to_tensor, widen
from torchquantum_open.core.coefficients.lanes import Lanes
from torchquantum_open.core.coefficients.pieces import Pieces, Window
from torchquantum_open.core.module import Module
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array

Arguments = Mapping[str, Any]
# A coefficient that is not a product, and whether it enters conjugated.
Factor = tuple["Coefficient", bool]


@dataclass(frozen=True)
class Survey:
    """A first look at a coefficient in a window.

    Attributes:
        size: about its largest magnitude.
        pieces: its pieces, given the norm of all that it multiplies.
        exact: whether the pieces are the coefficient itself rather than a fit.
    """

    size: Callable[[], float]
    pieces: Callable[[float], Pieces]
    exact: bool

    @classmethod
    def of(cls, pieces: Pieces) -> "Survey":
        return cls(pieces.size, lambda strength: pieces, exact=True)


class Coefficient(Module):
    """A number, or a batch of them, that depends on time.

    Sums and products, also with numbers and tensors, share the parameters of their operands.
    """

    _name = "the coefficient"
    # Makes NumPy hand `array * coefficient` over to us.
    __array_ufunc__ = None

    def forward(self, t: Any, args: Arguments | None = None, **named: Any) -> Any:
        """The value at `t`, a number or an array of any shape; batch axes come first.

        `args` and keywords replace arguments for this call.
        """
        if args is not None or named:
            return self.replace_arguments(args, **named)(t)
        if isinstance(t, Lanes):
            return Lanes(self._sample(t.times()))
        times = widen(to_tensor(t, "t", self._device()))
        if times.is_complex():
            raise TypeError("t must be real, got a complex value")
        values = self._sample(times.reshape(-1))
        return values.reshape(values.shape[:-1] + times.shape)

    def _sample(self, times: Tensor) -> Tensor:
        """Values in double precision, of shape (*batch, n), at float64 `times` of shape (n,)."""
        raise NotImplementedError

    def _constant(self) -> Tensor | None:
        """The present value, of batch shape, if it does not depend on time."""
        return None

    def _bind(
        self, args: Arguments | None = None, params: Any = None, tlist: Any = None
    ) -> "Coefficient":
        """This coefficient, with the same parameters; `args` and `params` override earlier ones.

        `tlist` gives the times of an array of samples that has none yet.
        """
        return self

    def replace_arguments(self, _args: Arguments | None = None, **named: Any) -> "Coefficient":
        """This coefficient with other values for some of its `args`, given in a dict or by name."""
        return self._bind({**named, **checked_args(_args)})

    def conj(self) -> "Coefficient":
        """The complex conjugate, sharing this one's parameters."""
        return Product([(base, not conjugated) for base, conjugated in self._factors()])

    def __mul__(self, other: Any) -> Any:
        """A coefficient; with a `Qobj`, a `QobjEvo`."""
        if isinstance(other, Qobj):
            from torchquantum_open.core.qobjevo import QobjEvo  # which is built on this module

            return QobjEvo(other, self)
        factor = _operand(other)
        return NotImplemented if factor is None else Product(self._factors() + factor._factors())

    __rmul__ = __mul__

    def __add__(self, other: Any) -> "Coefficient":
        summand = _operand(other)
        return NotImplemented if summand is None else Sum(self._summands() + summand._summands())

    __radd__ = __add__

    def __neg__(self) -> "Coefficient":
        return self * -1

    def __sub__(self, other: Any) -> "Coefficient":
        summand = _operand(other)
        return NotImplemented if summand is None else self + -summand

    def __rsub__(self, other: Any) -> "Coefficient":
        return (-self).__add__(other)

    def _summands(self) -> list["Coefficient"]:
        return [self]

    def _factors(self) -> list[Factor]:
        return [(self, False)]

    def _with_bases(self, change: Callable[["Coefficient"], "Coefficient"]) -> "Coefficient":
        """The same sums and products, of `change(base)` for each base that is neither."""
        factors = []
        for base, conjugated in self._factors():
            if isinstance(base, Sum):
                base = Sum([summand._with_bases(change) for summand in base._summands()])
            else:
                base = change(base)
            factors.append(base.conj() if conjugated else base)
        return reduce(operator.mul, factors)

    def _identity(self) -> Hashable:
        """Equal for coefficients that are sure to have the same values and derivatives."""
        return id(self)

    def _survey(self, window: Window) -> Survey:
        raise NotImplementedError

    def _device(self) -> torch.device:
        tensors = [*self.parameters(), *self.buffers()]
        return tensors[0].device if tensors else torch.device("cpu")

    def _hold(self, name: str, tensor: Tensor) -> None:
        """Keep `tensor` by reference, so that it follows `.to()` and shows in `state_dict()`."""
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)

    def _placed(self, tensor: Tensor, device: torch.device) -> Tensor:
        """`tensor` on `device`. As in torch, only a single number may be elsewhere."""
        if tensor.device != device and tensor.ndim:
            raise ValueError(
                f"{self._name} is on {tensor.device}, but is needed on {device}; "
                f"move it with .to('{device}')"
            )
        return tensor.to(device)


class Constant(Coefficient):
    """A number or a batch of numbers, read anew at each use."""

    value: Tensor

    def __init__(self, value: Tensor, name: str) -> None:
        super().__init__()
        self._name = name
        self._hold("value", value)

    def _constant(self) -> Tensor:
        return widen(self.value)

    def _sample(self, times: Tensor) -> Tensor:
        value = self._placed(self._constant(), times.device)
        return value[..., None].expand(*value.shape, len(times))

    def _identity(self) -> Hashable:
        return id(self.value)

    def _survey(self, window: Window) -> Survey:
        edges = np.array([window.start, window.stop])
        values = self._sample(tensor_on(edges[:1], window.device))
        return Survey.of(Pieces(edges, values[..., None], np.ones(2, bool)))


class PlainNumber(Constant):
    """Plain data in a sum or product. It goes to any device."""

    def _placed(self, tensor: Tensor, device: torch.device) -> Tensor:
        return tensor.to(device)


class Product(Coefficient):
    """A product of coefficients, each conjugated or not."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        super().__init__()
        self.bases = nn.ModuleList(base for base, _ in factors)
        self._conjugated = [conjugated for _, conjugated in factors]
        self._name = factors[0][0]._name

    def _sample(self, times: Tensor) -> Tensor:
        return self._multiply([base._sample(times) for base, _ in self._factors()])

    def _constant(self) -> Tensor | None:
        values = _constants(self.bases)
        return None if values is None else self._multiply(values)

    def _bind(
        self, args: Arguments | None = None, params: Any = None, tlist: Any = None
    ) -> Coefficient:
        return Product([(base._bind(args, params, tlist), flag) for base, flag in self._factors()])

    def _factors(self) -> list[Any]:
        return list(zip(self.bases, self._conjugated, strict=True))

    def _multiply(self, values: Sequence[Tensor]) -> Tensor:
        check_batches([value.shape for value in values])
        pairs = zip(values, self._conjugated, strict=True)
        return reduce(torch.mul, (v.conj().resolve_conj() if flag else v for v, flag in pairs))


class Sum(Coefficient):
    """A sum of coefficients. It has no survey: `tabulate` fits each summand by itself."""

    def __init__(self, summands: Sequence[Coefficient]) -> None:
        super().__init__()
        self.summands = nn.ModuleList(summands)
        self._name = summands[0]._name

    def _sample(self, times: Tensor) -> Tensor:
        return _added([summand._sample(times) for summand in self._summands()])

    def _constant(self) -> Tensor | None:
        values = _constants(self.summands)
        return None if values is None else _added(values)

    def _bind(
        self, args: Arguments | None = None, params: Any = None, tlist: Any = None
    ) -> Coefficient:
        return Sum([summand._bind(args, params, tlist) for summand in self._summands()])

    def _summands(self) -> list[Any]:
        return list(self.summands)


def _added(values: Sequence[Tensor]) -> Tensor:
    check_batches([value.shape for value in values])
    return reduce(torch.add, values)


def _constants(coefficients: Iterable[Any]) -> list[Tensor] | None:
    """The present values, unless one depends on time."""
    values = []
    for coefficient in coefficients:
        if (value := coefficient._constant()) is None:
            return None
        values.append(value)
    return values


def _operand(value: Any) -> Coefficient | None:
    """What `value` is in a sum or product, if it can be in one. An array is a batch."""
    if isinstance(value, Coefficient):
        return value
    if isinstance(value, Tensor):
        return Constant(value, "the operand")
    if not isinstance(value, Number | np.generic | np.ndarray):
        return None
    number = as_number(value, "the operand")
    if not np.isfinite(host_array(number)).all():
        raise ValueError("the operand must be finite, got NaN or infinity")
    return PlainNumber(number, "the operand")


def checked_args(args: Any) -> Arguments:
    """`args` as a mapping, which is empty for None."""
    if args is not None and not isinstance(args, Mapping):
        raise TypeError(f"args must be a dict, got {type(args).__name__}; params= takes anything")
    return args or {}


def check_batches(shapes: Sequence[Sequence[int]]) -> None:
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(str(shape) for shape in dict.fromkeys(map(tuple, shapes)))
        raise ValueError(
            f"coefficients must have batch shapes that broadcast, got {listed}; "
            "give each independent batch an axis of its own"
        ) from None
