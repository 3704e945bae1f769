"""Functions t -> Qobj."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchquantum_open.core.arguments import CPU
from torchquantum_open.core.coefficients.calling import without_autocast
from torchquantum_open.core.coefficients.function import Function
from torchquantum_open.core.coefficients.watch import Watch
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.terms import Args, Deferred
from torchquantum_open.core.tracking import host_array, is_varied


class OperatorFunction(Deferred):
    """A function that returns a `Qobj`, and takes its arguments as a coefficient would."""

    varies = True

    def __init__(self, function: Any) -> None:
        super().__init__()
        self.function = function

    @classmethod
    def of(cls, function: Callable[..., Any], name: str) -> Self:
        return cls(
            Function(function.forward if isinstance(function, nn.Module) else function, name)
        )

    def at(self, t: Any) -> Qobj:
        return as_qobj(self._result(t), f"the value of {self.function._name}")

    def _result(self, t: Any) -> Any:
        """A float is passed on as one if the function takes it, and else as a tensor."""
        function = self.function._of_time()
        if not isinstance(t, float):
            return function(t)
        # Torch refuses a float in many ways. A real fault recurs with a tensor.
        with suppress(Exception):
            return function(t)
        device = next((parameter.device for parameter in self.parameters()), CPU)
        return function(torch.tensor(t, dtype=torch.float64, device=device))

    def bind(self, args: Args, params: Any) -> Self:
        return type(self)(self.function._bind(args, params))


@without_autocast()
def checked_value(operator: Deferred, t: Tensor, name: str) -> Qobj:
    """The value at `t`, once sure that the function drops no gradient."""
    time = t if is_varied(t) else host_array(t).item()
    value, watch = operator.at(time), Watch(name)
    with watch.isolated(), watch:
        operator.at(time)
    return value
