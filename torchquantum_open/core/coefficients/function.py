"""Coefficients given by Python functions and by networks."""

import copy
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquantum_open.core.arguments import CPU, tensor_on
from torchquantum_open.core.coefficients.base import Arguments, Coefficient, Survey, checked_args
from torchquantum_open.core.coefficients.calling import (
    Caller,
    Evaluate,
    call_each,
    function_caller,
    gather,
)
from torchquantum_open.core.coefficients.children import Children
from torchquantum_open.core.coefficients.pieces import Window
from torchquantum_open.core.coefficients.probe import Probe, sample_checked
from torchquantum_open.core.tracking import host_array

_Parameter = inspect.Parameter


class Sampled(Coefficient):
    """A coefficient that is known only through its values."""

    def __init__(self) -> None:
        super().__init__()
        self._modules = Children()

    def _sample(self, times: Tensor) -> Tensor:
        return sample_checked(self._evaluator(), times, self._name)

    def _survey(self, window: Window) -> Survey:
        return Probe(self._evaluator(), self._name, window).survey()

    def _evaluator(self) -> Evaluate:
        """Made anew for each use, so that nothing is remembered between solves."""
        raise NotImplementedError

    def _register(self, **values: Any) -> None:
        """Show the parameters and modules within `values` in `.parameters()`."""
        self._found = {
            label.replace(".", "_"): item
            for name, value in values.items()
            for label, item in _tensors_and_modules(name, value, set())
        }
        for label, item in self._found.items():
            if isinstance(item, nn.Parameter | nn.Module):
                setattr(self, label, item)

    def _current(self, value: Any) -> Any:
        """`value` with any parameter that has been replaced since, as `functional_call` does."""
        now = {id(item): item for item in self._found.values()}
        # A parameter that a Qobj holds is not among those found: the Qobj follows it by itself.
        pairs = ((self._found.get(label, item), item) for label, item in self._parameters.items())
        replaced = {id(old): new for old, new in pairs if old is not new}
        return copy.deepcopy(value, now | replaced) if replaced else value


class Function(Sampled):
    """`f(t)`, `f(t, args)`, `f(t, name=...)` or `f(p, t)`."""

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        args: Arguments | None = None,
        params: Any = None,
    ) -> None:
        super().__init__()
        self._name = name
        self._style, self._names, self._required = _read_signature(function, name)
        args = {k: v for k, v in (args or {}).items() if self._names is None or k in self._names}
        params = params if self._style == "params" else None
        # A quantum object among these is saved under the attribute's name. The function and params
        # are in tuples, which nn.Module leaves alone whatever they hold.
        self._function, self.args, self.params = (function,), args, (params,)
        self._register(function=function, arg=args, param=params)

    @property
    def _call(self) -> tuple[Callable[..., Any], Arguments, Any]:
        return self._function[0], self.args, self.params[0]

    def _bind(
        self, args: Arguments | None = None, params: Any = None, tlist: Any = None
    ) -> Coefficient:
        if not checked_args(args) and params is None:
            return self
        function, old_args, old_params = self._current(self._call)
        params = old_params if params is None else params
        return Function(function, self._name, {**old_args, **(args or {})}, params)

    def _identity(self) -> Hashable:
        function, args, params = self._call
        return id(function), identify(args), id(params), identify(self._parameters)

    def _evaluator(self) -> Evaluate:
        return function_caller(self._of_time(), self._name)

    def _of_time(self) -> Callable[[Any], Any]:
        """The function with its present arguments filled in."""
        function, args, params = self._current(self._call)
        if missing := [name for name in self._required if name not in args]:
            raise ValueError(
                f"{self._name} needs a value for {missing[0]!r}; "
                f"pass args={{{missing[0]!r}: ...}}, "
                "or write it as f(t, args) to get the whole dict, or as f(p, t) to get params"
            )
        if self._style == "args":
            return lambda t: function(t, args)
        if self._style == "params":
            function = partial(function, params)
        return partial(function, **args) if args else function


class Network(Sampled):
    """A module that maps times of shape (n, 1) to values of shape (n,), (n, 1) or (n, *batch)."""

    def __init__(self, module: nn.Module, name: str) -> None:
        super().__init__()
        self._name, self.module = name, module

    def _identity(self) -> Hashable:
        return id(self.module)

    def _dtype(self) -> torch.dtype:
        tensors = [*self.module.parameters(), *self.module.buffers()]
        dtypes = (t.dtype.to_real() for t in tensors if t.is_floating_point() or t.is_complex())
        return next(dtypes, torch.float64)

    def _survey(self, window: Window) -> Survey:
        # Rounding to the module's precision must not carry a time out of the window.
        start, stop = window.start, window.stop
        ends = host_array(tensor_on(np.array([start, stop]), CPU).to(self._dtype()).double())
        eps, evaluate = torch.finfo(self._dtype()).eps, self._evaluator()
        low = start + eps * abs(start) * (ends[0] < start)
        high = stop - eps * abs(stop) * (ends[1] > stop)
        return Probe(lambda times: evaluate(times.clamp(low, high)), self._name, window).survey()

    def _evaluator(self) -> Evaluate:
        dtype = self._dtype()

        def call(column: Tensor) -> Tensor:
            values = self.module(column.to(dtype, copy=True))
            if not isinstance(values, Tensor):
                raise TypeError(f"{self._name} must return a tensor, got {type(values).__name__}")
            return values.squeeze(1) if values.ndim == 2 else values

        def one_by_one(times: Tensor) -> Tensor:
            values = call_each(lambda t: call(t.reshape(1, 1)).squeeze(0), times, self._name)
            return gather(values, self._name, times.device)

        return Caller(one_by_one, [lambda times: call(times[:, None]).movedim(0, -1)], self._name)


def with_dict(function: Callable[..., Any], t: Any, args: Arguments) -> Any:
    """Has the signature f(t, args), whatever `function` calls its parameters."""
    return function(t, args)


def identify(args: Arguments) -> Hashable:
    return frozenset((key, id(value)) for key, value in args.items())


def _read_signature(
    function: Callable[..., Any], name: str
) -> tuple[str, set[str] | None, list[str]]:
    """How `function` is called, the names it takes from args (None for all), and those it needs."""
    if isinstance(function, np.ufunc):
        return "keywords", set(), []
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return "keywords", set(), []
    if not parameters or parameters[0].kind in (_Parameter.KEYWORD_ONLY, _Parameter.VAR_KEYWORD):
        raise TypeError(f"{name} must take the time as its first argument, as in lambda t: ...")
    positional = (_Parameter.POSITIONAL_ONLY, _Parameter.POSITIONAL_OR_KEYWORD)
    second = [p.name for p in parameters[1:2] if p.kind in positional]
    if second == ["args"]:
        return "args", None, []
    style, rest = ("params", parameters[2:]) if second == ["t"] else ("keywords", parameters[1:])
    named = [p for p in rest if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    takes_all = any(p.kind is p.VAR_KEYWORD for p in rest)
    required = [p.name for p in named if p.default is p.empty]
    return style, None if takes_all else {p.name for p in named}, required


def _tensors_and_modules(label: str, value: Any, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """Tensors and modules in containers, partial functions and bound methods.

    Not in closures: `deepcopy` does not copy those, so a copy would list parameters it never uses.
    """
    if id(value) in seen:
        return
    seen.add(id(value))
    children: Any = ()
    if isinstance(value, Tensor | nn.Module):
        yield label, value
    elif isinstance(value, Mapping):
        children = value.items()
    elif isinstance(value, list | tuple):
        children = enumerate(value)
    elif isinstance(value, partial):
        children = [("function", value.func), *enumerate(value.args), *value.keywords.items()]
    elif inspect.ismethod(value):
        children = [("owner", value.__self__)]
    elif hasattr(value, "__dataclass_fields__") or isinstance(value, SimpleNamespace):
        children = getattr(value, "__dict__", {}).items()
    for key, child in children:
        yield from _tensors_and_modules(f"{label}_{key}", child, seen)
