"""Calling a function written for one time at many times, as fast as is safe."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.coefficients.lanes import Lanes
from torchquantum_open.core.coefficients.numbers import is_varied, tensor_on, to_tensor, widen
from torchquantum_open.core.tracking import host_array

# From float64 times of shape (n,) to values of shape (*batch, n), in the precision computed.
Evaluate = Callable[[Tensor], Tensor]

# For fewer times than this, checking a shortcut costs more than it saves.
FEW = 24


class Caller:
    """Evaluates by `reference`, one time after another, or by a shortcut seen to agree with it."""

    def __init__(self, reference: Evaluate, shortcuts: Sequence[Evaluate], name: str) -> None:
        self._reference, self._shortcuts, self._name = reference, shortcuts, name
        self._chosen: Evaluate | None = None

    def __call__(self, times: Tensor) -> Tensor:
        with _quiet():
            if self._chosen is not None:
                return self._chosen(times)
            if len(times) < FEW:
                return self._reference(times)
            self._chosen, values = self._choose(times)
            return values

    def _choose(self, times: Tensor) -> tuple[Evaluate, Tensor]:
        spread = (len(times) * np.array([0.07, 0.41, 0.73, 0.97])).astype(int)
        self._check_repeatable(times[tensor_on(spread, times.device)])
        for shortcut in self._shortcuts:
            # A function may fail on many times in any way. A real fault recurs in the reference.
            with suppress(Exception):
                values = shortcut(times)
                if self._agrees(times, values, spread):
                    return shortcut, values
        return self._reference, self._reference(times)

    def _check_repeatable(self, times: Tensor) -> None:
        first, second = (host_array(self._reference(times)) for _ in range(2))
        if not np.array_equal(first, second, equal_nan=True):
            raise ValueError(
                f"{self._name} gave different values when called twice at the same time; draw "
                "random numbers beforehand and pass them as a PiecewiseConstant or CubicSpline, "
                "and put a network with dropout in .eval() mode"
            )

    def _agrees(self, times: Tensor, values: Tensor, spread: np.ndarray) -> bool:
        if values.shape[-1] != len(times):
            return False
        found = host_array(widen(values))
        sizes = np.abs(found).reshape(-1, len(times)).sum(0)
        index = np.array([*spread, sizes.argmin(), sizes.argmax()])
        reference = self._reference(times[tensor_on(index, times.device)])
        single = {values.dtype, reference.dtype} & {torch.float32, torch.complex64}
        expected = host_array(widen(reference))
        slack = (1e-2 if single else 1e-5) * np.abs(found).max(-1, keepdims=True)
        same_shape = expected.shape[:-1] == found.shape[:-1]
        return same_shape and bool((np.abs(found[..., index] - expected) <= slack).all())


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence what comes of our choice of `t`. Values that are not finite are reported later."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "__array", DeprecationWarning)
        warnings.filterwarnings("ignore", "Converting a tensor|There is a performance drop")
        yield


def function_caller(function: Callable[[Any], Any], name: str) -> Caller:
    """For `function` of one time: a float if it takes one, else a tensor with no axes."""

    def one_by_one(times: Tensor) -> Tensor:
        if not is_varied(times):
            floats = host_array(times).tolist()
            # Torch refuses a float in many ways. A real fault recurs with a tensor.
            with suppress(Exception):
                return gather(call_each(function, floats, name), name, times.device)
        return gather(call_each(function, times.clone(), name), name, times.device)

    def in_lanes(times: Tensor) -> Tensor:
        result = function(Lanes(times if is_varied(times) else host_array(times)))
        if not isinstance(result, Lanes):
            raise TypeError("the function may not have looked at each time")
        values = result.values
        return values if isinstance(values, Tensor) else tensor_on(values, times.device)

    def mapped(times: Tensor) -> Tensor:
        return torch.vmap(function)(times.clone()).movedim(0, -1)

    return Caller(one_by_one, [in_lanes, mapped], name)


def call_each(function: Callable[[Any], Any], times: Any, name: str) -> list[Any]:
    results: list[Any] = []
    try:
        results.extend(map(function, times))
    except Exception as error:
        time = times[len(results)]
        place = f"at t = {host_array(time).item() if isinstance(time, Tensor) else time:.12g}"
        if isinstance(error, ArithmeticError) or str(error) == "math domain error":
            raise ValueError(f"{name} has no finite value {place}: {error}") from error
        error.add_note(f"Raised by {name} {place}")
        raise
    return results


def gather(results: list[Any], name: str, device: torch.device) -> Tensor:
    """One value for each time, each a number or a batch, as a tensor of shape (*batch, n)."""
    kinds = set(map(type, results))
    if all(issubclass(kind, int | float | complex | np.number | np.bool_) for kind in kinds):
        return tensor_on(np.array(results), device)
    described = f"the value of {name}"
    tensors = [to_tensor(result, described, device) for result in results]
    try:
        return torch.stack(tensors, -1)
    except RuntimeError:
        device = next((r.device for r in results if isinstance(r, Tensor)), device)
        shapes = sorted({tuple(tensor.shape) for tensor in tensors})
        if len({shape for shape in shapes if shape}) > 1:
            raise ValueError(f"{described} must keep one shape, got {shapes}") from None
        return torch.stack([tensor.to(device).expand(shapes[-1]) for tensor in tensors], -1)
