"""Calling a function written for one time at many times, as fast as is safe."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on, to_tensor, widen
from torchquantum_open.core.coefficients.lanes import Lanes
from torchquantum_open.core.coefficients.recording import NUMBERS, Formula, compute, record
from torchquantum_open.core.quiet import ignoring
from torchquantum_open.core.tracking import host_array, is_varied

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
            if self._chosen is self._reference:
                return self._reference(times)
            if self._chosen is not None:
                # New times may take a branch that the shortcut cannot follow.
                with suppress(Exception):
                    return self._chosen(times)
                return self._reference(times)
            if len(times) < FEW:
                return self._reference(times)
            self._chosen, values = self._choose(times)
            return values

    def _choose(self, times: Tensor) -> tuple[Evaluate, Tensor]:
        spread = (len(times) * np.array([0.07, 0.41, 0.73, 0.97])).astype(int)
        known = self._repeated(times[tensor_on(spread, times.device)])
        for shortcut in self._shortcuts:
            # A function may fail on many times in any way. A real fault recurs in the reference.
            with suppress(Exception):
                values = shortcut(times)
                if self._agrees(times, values, spread, known):
                    return shortcut, values
        return self._reference, self._reference(times)

    def _repeated(self, times: Tensor) -> Tensor:
        """The reference values, once seen to be the same in a second call."""
        first, second = (self._reference(times) for _ in range(2))
        if not np.array_equal(host_array(widen(first)), host_array(widen(second)), equal_nan=True):
            raise ValueError(
                f"{self._name} gave different values when called twice at the same time; draw "
                "random numbers beforehand and pass them as a PiecewiseConstant or CubicSpline, "
                "and put a network with dropout in .eval() mode"
            )
        return first

    def _agrees(self, times: Tensor, values: Tensor, spread: np.ndarray, known: Tensor) -> bool:
        """Whether `values` are right at `spread`, where they are `known`, and at their extremes."""
        if values.shape[-1] != len(times):
            return False
        found = host_array(widen(values))
        sizes = np.abs(found).reshape(-1, len(times)).sum(0)
        extremes = np.array([sizes.argmin(), sizes.argmax()])
        references = known, self._reference(times[tensor_on(extremes, times.device)])
        single = {v.dtype for v in (values, *references)} & {torch.float32, torch.complex64}
        slack = (1e-2 if single else 1e-5) * np.abs(found).max(-1, keepdims=True)
        if np.broadcast_shapes(*(v.shape[:-1] for v in references)) != found.shape[:-1]:
            return False
        pairs = zip((spread, extremes), references, strict=True)
        return all(
            (np.abs(found[..., at] - host_array(widen(v))) <= slack).all() for at, v in pairs
        )


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence what comes of our choice of `t`. Values that are not finite are reported later."""
    with (
        ignoring("__array", DeprecationWarning),
        ignoring("Converting a tensor|There is a performance drop"),
        np.errstate(all="ignore"),
    ):
        yield


@contextmanager
def without_autocast() -> Iterator[None]:
    """Let a function keep its own precision: half of it is too coarse to fit."""
    with torch._C._DisableAutocast():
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
        # The clone shows a watch a tensor that is returned as it is, before vmap spreads it.
        return torch.vmap(lambda t: function(t).clone())(times.clone()).movedim(0, -1)

    def recorded(times: Tensor) -> Tensor:
        if is_varied(times):
            raise TypeError("a float would drop the derivative to time")
        return gather(record(function, host_array(times).tolist()), name, times.device)

    return Caller(one_by_one, [in_lanes, mapped, recorded], name)


class NotFinite(ValueError):
    """A function that fails in its arithmetic. The arguments are its name, the time and why."""

    def __str__(self) -> str:
        name, time, cause = self.args
        return f"{name} has no finite value at t = {time:.12g}: {cause}"


def call_each(function: Callable[[Any], Any], times: Any, name: str) -> list[Any]:
    results: list[Any] = []
    try:
        results.extend(map(function, times))
    except Exception as error:
        time = times[len(results)]
        time = host_array(time).item() if isinstance(time, Tensor) else time
        if isinstance(error, ArithmeticError) or str(error) == "math domain error":
            raise NotFinite(name, time, str(error)) from error
        error.add_note(f"Raised by {name} at t = {time:.12g}")
        raise
    return results


def gather(results: list[Any], name: str, device: torch.device) -> Tensor:
    """One value for each time, each a number or a batch, as a tensor of shape (*batch, n)."""
    if all(issubclass(kind, NUMBERS) for kind in set(map(type, results))):
        return tensor_on(np.array(results), device)
    # Results that can be made in one operation: numbers, one tensor, or formulas that are alike.
    groups: dict[Any, list[int]] = defaultdict(list)
    for index, result in enumerate(results):
        if type(result) is Formula:
            groups[result.steps].append(index)
        else:
            groups[None if isinstance(result, NUMBERS) else id(result)].append(index)
    described = f"the value of {name}"
    if len(groups) == len(results) and not any(type(result) is Formula for result in results):
        with suppress(RuntimeError):  # Shapes or devices differ.
            return torch.stack([to_tensor(result, described, device) for result in results], -1)
    parts = [_alike([results[i] for i in group], described, device) for group in groups.values()]
    if len(parts) == 1:
        return parts[0]
    shapes = sorted({tuple(part.shape[:-1]) for part in parts})
    if len({shape for shape in shapes if shape}) > 1:
        raise ValueError(f"{described} must keep one shape, got {shapes}")
    device = next((part.device for part in parts if part.device != device), device)
    joined = torch.cat([part.to(device).expand(*shapes[-1], -1) for part in parts], -1)
    order = np.concatenate(list(groups.values())).argsort(kind="stable")
    return joined.index_select(-1, tensor_on(order, device))


def _alike(results: list[Any], name: str, device: torch.device) -> Tensor:
    if isinstance(results[0], Formula):
        return compute(results, device)
    if isinstance(results[0], NUMBERS):
        return to_tensor(np.array(results), name, device)
    value = to_tensor(results[0], name, device)
    return value[..., None].expand(*value.shape, len(results))
