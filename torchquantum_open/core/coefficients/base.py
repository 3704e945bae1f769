"""What every coefficient can do, and the two simplest ones: constants and products."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquantum_open.core.arguments import tensor_on, to_tensor, widen
from torchquantum_open.core.coefficients.lanes import Lanes
from torchquantum_open.core.coefficients.pieces import Pieces, Window
from torchquantum_open.core.module import Module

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
    """A number, or a batch of them, that depends on time."""

    _name = "the coefficient"

    def forward(self, t: Any) -> Any:
        """The value at `t`, a number or an array of any shape; batch axes come first."""
        if isinstance(t, Lanes):
            return Lanes(self.sample(t.times()))
        times = widen(to_tensor(t, "t", self._device()))
        if times.is_complex():
            raise TypeError("t must be real, got a complex value")
        values = self.sample(times.reshape(-1))
        return values.reshape(values.shape[:-1] + times.shape)

    def sample(self, times: Tensor) -> Tensor:
        """Values in double precision, of shape (*batch, n), at float64 `times` of shape (n,)."""
        raise NotImplementedError

    def constant(self) -> Tensor | None:
        """The present value, of batch shape, if it does not depend on time."""
        return None

    def bind(
        self, args: Arguments | None = None, params: Any = None, tlist: Any = None
    ) -> "Coefficient":
        """This coefficient, with the same parameters; `args` and `params` override earlier ones.

        `tlist` gives the times of an array of samples that has none yet.
        """
        return self

    def conj(self) -> "Coefficient":
        """The complex conjugate, sharing this one's parameters."""
        return Product([(base, not conjugated) for base, conjugated in self._factors()])

    def __mul__(self, other: "Coefficient") -> "Coefficient":
        if not isinstance(other, Coefficient):
            return NotImplemented
        return Product(self._factors() + other._factors())

    def _factors(self) -> list[Factor]:
        return [(self, False)]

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

    def constant(self) -> Tensor:
        return widen(self.value)

    def sample(self, times: Tensor) -> Tensor:
        value = self._placed(self.constant(), times.device)
        return value[..., None].expand(*value.shape, len(times))

    def _identity(self) -> Hashable:
        return id(self.value)

    def _survey(self, window: Window) -> Survey:
        edges = np.array([window.start, window.stop])
        values = self.sample(tensor_on(edges[:1], window.device))
        return Survey.of(Pieces(edges, values[..., None], np.ones(2, bool)))


class Product(Coefficient):
    """A product of coefficients, each conjugated or not."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        super().__init__()
        self.bases = nn.ModuleList(base for base, _ in factors)
        self._conjugated = [conjugated for _, conjugated in factors]
        self._name = factors[0][0]._name

    def sample(self, times: Tensor) -> Tensor:
        return self._multiply([base.sample(times) for base, _ in self._factors()])

    def constant(self) -> Tensor | None:
        values = []
        for base, _ in self._factors():
            if (value := base.constant()) is None:
                return None
            values.append(value)
        return self._multiply(values)

    def bind(
        self, args: Arguments | None = None, params: Any = None, tlist: Any = None
    ) -> Coefficient:
        return Product([(base.bind(args, params, tlist), flag) for base, flag in self._factors()])

    def _factors(self) -> list[Any]:
        return list(zip(self.bases, self._conjugated, strict=True))

    def _multiply(self, values: Sequence[Tensor]) -> Tensor:
        check_batches([value.shape for value in values])
        pairs = zip(values, self._conjugated, strict=True)
        return reduce(torch.mul, (v.conj().resolve_conj() if flag else v for v, flag in pairs))


def check_batches(shapes: Sequence[Sequence[int]]) -> None:
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(str(shape) for shape in dict.fromkeys(map(tuple, shapes)))
        raise ValueError(
            f"coefficients must have batch shapes that broadcast, got {listed}; "
            "give each independent batch an axis of its own"
        ) from None
