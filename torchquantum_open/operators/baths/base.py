"""What all baths share: a coupling operator, and parameters that are held by reference."""

from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquantum_open.core.arguments import as_number, to_tensor
from torchquantum_open.core.module import Module
from torchquantum_open.core.qobj import as_qobj
from torchquantum_open.core.tracking import host_array
from torchquantum_open.operators.baths.expansion import BathExponent, Expansion
from torchquantum_open.operators.checks import parameter, real_parameter


class Bath(Module):
    """An environment that couples to the system through `Q`. `tag` names its exponents."""

    def __init__(self, Q: Any, tag: Any) -> None:
        super().__init__()
        self.Q, self.tag = as_qobj(Q, "Q"), tag
        if self.Q.type != "oper" or self.Q.dims[0] != self.Q.dims[1]:
            raise ValueError(
                f"Q must be a square operator, but is of type {self.Q.type} with dims {self.Q.dims}"
            )
        self._items: dict[str, list[str]] = {}

    def _expansion(self) -> Expansion:
        """From the present values of the parameters, which it checks."""
        raise NotImplementedError

    @property
    def exponents(self) -> list[BathExponent]:
        """The terms of the correlation function, at the present values of the parameters."""
        return self._expansion().exponents()

    def _hold(self, **values: Any) -> None:
        """Keep tensors by reference, so that they follow `.to()` and show in `state_dict()`."""
        for name, value in values.items():
            tensor = to_tensor(value, name, self.Q.device)
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor)

    def _hold_lists(self, **lists: Any) -> None:
        """Each is an array whose last axis counts exponents, or a list with an item for each."""
        for name, given in lists.items():
            if isinstance(given, list | tuple) and not all(isinstance(x, Number) for x in given):
                self._items[name] = [f"{name}_{k}" for k in range(len(given))]
                self._hold(**dict(zip(self._items[name], given, strict=True)))
                continue
            self._hold(**{name: given})
            if not getattr(self, name).ndim:
                raise TypeError(f"{name} must be a list with a number for each exponent, got one")

    def _argument(self, value: Any, name: str) -> Tensor:
        """Times or frequencies."""
        return real_parameter(as_number(value, name, device=self.Q.device), name, None)

    def _read(self, name: str) -> Tensor:
        return parameter(as_number(getattr(self, name), name, device=self.Q.device), name, None)

    def _read_real(self, *names: str) -> tuple[Tensor, ...]:
        """Those parameters, all of the shape (*batch, 1)."""
        values = {name: real_parameter(self._read(name), name, None) for name in names}
        return tuple(value.unsqueeze(-1) for value in _broadcast(values))

    def _read_lists(self, *names: str) -> list[Tensor]:
        """Those lists as complex tensors of the shapes (*batch, length)."""
        lists = {name: self._read_list(name).to(torch.complex128) for name in names}
        batch = _batch_shape({name: values.shape[:-1] for name, values in lists.items()})
        return [values.expand(*batch, -1) for values in lists.values()]

    def _read_list(self, name: str) -> Tensor:
        if name not in self._items:
            return self._read(name)
        items = {item: self._read(item).to(torch.complex128) for item in self._items[name]}
        return torch.stack(_broadcast(items), dim=-1)


def require_positive(value: Tensor, name: str, *, or_zero: bool = False) -> None:
    lowest = host_array(value).min(initial=np.inf)
    if lowest < 0 or (lowest == 0 and not or_zero):
        demand = "not be negative" if or_zero else "be positive"
        raise ValueError(f"{name} must {demand}, got {lowest:g}")


def require_equal_lengths(**lists: Tensor) -> None:
    lengths = [values.shape[-1] for values in lists.values()]
    if len(set(lengths)) > 1:
        raise ValueError(f"{' and '.join(lists)} must have equal lengths, got {lengths}")


def _broadcast(values: dict[str, Tensor]) -> list[Tensor]:
    if not any(value.ndim for value in values.values()):
        return list(values.values())
    batch = _batch_shape({name: value.shape for name, value in values.items()})
    return [value.expand(batch) for value in values.values()]


def _batch_shape(shapes: dict[str, torch.Size]) -> tuple[int, ...]:
    try:
        batch = np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"the batch shapes of {listed} do not broadcast; make them equal, or add axes of "
            "length 1 to get every combination"
        ) from None
    for name in (name for name, shape in shapes.items() if 0 in shape):
        raise ValueError(f"{name} is an empty batch; give it a member")
    return batch
