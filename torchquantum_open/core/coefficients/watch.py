"""Watching a user's function for the trainable tensors that it uses, wherever it keeps them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch._C._autograd import _get_sequence_nr as _next_node
from torch._functorch.pyfunctorch import (
    temporarily_clear_interpreter_stack,
    temporarily_restore_interpreter_stack,
)
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from torchquantum_open.core.coefficients.slopes import graph_leaves, random_direction
from torchquantum_open.core.tracking import is_tracked, is_varied, plain

NUDGE = 1e-4

_TO_NUMBERS = {
    Tensor.__float__: "float() or a function of math",
    Tensor.__complex__: "complex() or a function of cmath",
    Tensor.__array__: "NumPy",
    Tensor.numpy: ".numpy()",
    Tensor.item: ".item()",
    Tensor.tolist: ".tolist()",
}
_DETACHERS = {Tensor.detach, torch.detach, vars(torch._C.TensorBase)["data"].__get__}
_CONSTRUCTORS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}


class Watch(TorchFunctionMode):
    """Runs a function on stand-ins for the tracked tensors that reach it from outside.

    The stand-ins are plain autograd leaves, so the function can be differentiated and varied here
    whichever kind of differentiation is going on around us, and without disturbing it. A call that
    would drop their derivative raises.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        self.leaves: list[Tensor] = []
        # Whether a custom Function used a stand-in, which autograd then cannot follow.
        self.blind = False
        self._name = name
        self._recording = torch.is_grad_enabled()
        # Keyed by id, with the tensor kept alive so that the id is not reused.
        self._stand_ins: dict[int, tuple[Tensor, Tensor]] = {}
        self._made: dict[int, Tensor] = {}
        # What the function has kept from its earlier calls.
        self._kept: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
        self._transforms: list[Any] = []
        # The numbers of the autograd nodes that were made out of our sight. Each thread counts its
        # own, so a tensor from another may well have a number that we have seen taken.
        self._unseen_nodes: set[int] = set()
        self._last_seen = 0

    def __enter__(self) -> "Watch":
        self._last_seen = _next_node()
        super().__enter__()
        return self

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """Step outside any `torch.func` transform, with autograd on."""
        try:
            with temporarily_clear_interpreter_stack() as self._transforms, torch.enable_grad():
                yield
        finally:
            self._kept.update(self._made)
            self._made.clear()

    @contextmanager
    def nudged(self, sign: int, steps: Sequence[Tensor] | None = None) -> Iterator[None]:
        """Move every stand-in a little along `sign` times its step, by default of its own size."""
        with temporarily_clear_interpreter_stack():
            saved = [leaf.data for leaf in self.leaves]
            if steps is None:
                random = np.random.default_rng(0)
                steps = [random_direction(v, random) * (v.abs() + (v == 0)) for v in saved]
            for leaf, value, step in zip(self.leaves, saved, steps, strict=False):
                leaf.data = value + sign * NUDGE * step
        try:
            yield
        finally:
            with temporarily_clear_interpreter_stack():
                for leaf, value in zip(self.leaves, saved, strict=False):
                    leaf.data = value

    def _adopt(self, value: Any) -> Any:
        """Note that `value` was made within the function, so needs no stand-in."""
        if isinstance(value, Tensor):
            self._made[id(value)] = value
        elif isinstance(value, tuple | list):
            for item in value:
                self._adopt(item)
        return value

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        first = _next_node()
        self._unseen_nodes.update(range(self._last_seen, first))
        try:
            result = self._call(func, args, kwargs or {})
        finally:
            self._last_seen = _next_node()
        if _functorch.peek_interpreter_stack() is not None:
            self._adopt_contents([result, args[:1]], range(first, self._last_seen))
        return result

    def _adopt_contents(self, value: Any, nodes: range) -> None:
        """Adopt what a transform will unwrap from `value`, if one of `nodes` made or changed it."""
        for item in value if isinstance(value, tuple | list) else ():
            self._adopt_contents(item, nodes)
        while isinstance(value, Tensor) and _functorch.is_functorch_wrapped_tensor(value):
            value = _functorch.get_unwrapped(value)
            if value.grad_fn is not None and value.grad_fn._sequence_nr() in nodes:
                self._adopt(value)

    def _call(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if _in_custom_function():
            return self._within_custom_function(func, args, kwargs)
        # What the user detaches must stay put when the stand-ins are nudged.
        if func in _DETACHERS and args and self._is_foreign(args[0]):
            return self._adopt(_bare(args[0]))
        args = self._replace(args)
        kwargs = {key: self._replace(value) for key, value in kwargs.items()} if kwargs else {}
        if self.leaves:
            _refuse_drop(self._name, func, args, _needs_gradient)
        return self._adopt(func(*args, **kwargs))

    def _within_custom_function(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """There autograd is off and tangents are hidden, and it is no fault to detach."""
        given = (*args, *kwargs.values())
        with forward_ad._set_fwd_grad_enabled(True):
            replaced = self._replace(given)
        self.blind = self.blind or any(id(value) in self._stand_ins for value in given)
        kwargs = dict(zip(kwargs, replaced[len(args) :], strict=True))
        return self._adopt(func(*replaced[: len(args)], **kwargs))

    def _replace(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)([self._replace(item) for item in value])
        if not self._is_foreign(value):
            return value
        if id(value) not in self._stand_ins:
            self._stand_ins[id(value)] = value, self._stand_in(value)
        return self._adopt(self._stand_ins[id(value)][1])

    def _is_foreign(self, value: Any) -> bool:
        if not isinstance(value, Tensor) or id(value) in self._made:
            return False
        if id(value) in self._stand_ins:
            return True
        if not is_tracked(value) or (id(value) in self._kept and value.grad_fn is not None):
            return False
        return not self._made_unseen(value)

    def _made_unseen(self, tensor: Tensor) -> bool:
        """Whether `tensor` was made by a transform or a custom Function, which pass us by."""
        if _functorch.is_batchedtensor(tensor):
            return _functorch.peek_interpreter_stack() is not None
        if _functorch.is_functorch_wrapped_tensor(tensor):
            # A wrapper that has outlived its transform has a negative level.
            return not self._transforms and _functorch.maybe_get_level(tensor) > 0
        node = tensor.grad_fn
        if node is None or node._sequence_nr() not in self._unseen_nodes:
            return False
        self._adopt(tensor)  # A change in place would give it another node.
        return True

    def retire(self) -> None:
        """Make it an error for a later backward pass to reach a stand-in."""
        message = (
            f"{self._name} keeps results from one call to the next, so they have lost their "
            "gradient; remove the cache, or fill it before the solve"
        )

        def refuse(gradient: Tensor) -> None:
            raise RuntimeError(message)

        for leaf in self.leaves:
            leaf.register_hook(refuse)

    def _stand_in(self, tensor: Tensor) -> Tensor:
        with temporarily_clear_interpreter_stack():
            with (
                temporarily_restore_interpreter_stack(self._transforms),
                torch.set_grad_enabled(self._recording),
            ):
                live = is_varied(tensor)
            leaf = _bare(tensor)
            if live:
                self.leaves.append(leaf.requires_grad_())
        return leaf

    def unseen(self, values: Tensor) -> list[Tensor]:
        """The parameters that scripted code or a custom Function took in behind our back."""
        if not self._recording:
            return []
        return [leaf for leaf in graph_leaves(values) if id(leaf) not in self._made]


class Guard(TorchFunctionMode):
    """Lets a function run on its own tensors, but raises at a call that would drop a derivative.

    `.numpy(force=True)`, which `Qobj.full()` uses, is as explicit as `.detach()` and is allowed.

    Attributes:
        needed: whether a derivative is known to pass through the function.
    """

    def __init__(self, name: str, needed: bool) -> None:
        super().__init__()
        self._name, self.needed = name, needed

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        self.needed = self.needed or _holds([args, *kwargs.values()], is_varied)
        if self.needed and not (kwargs.get("force") or _in_custom_function()):
            _refuse_drop(self._name, func, args, is_varied)
        return func(*args, **kwargs)


def _refuse_drop(name: str, func: Any, args: Any, varied: Callable[[Tensor], bool]) -> None:
    """Raise if `func` would take only the value of a tensor that is `varied`."""
    if func in _TO_NUMBERS:
        data, culprit = args[0], _TO_NUMBERS[func]
    elif func in _CONSTRUCTORS and args:
        data = args[-1] if func is Tensor.new_tensor else args[0]
        culprit = f"{func.__name__}() (torch.stack joins tensors)"
        if isinstance(data, Tensor) and func not in (torch.tensor, Tensor.new_tensor):
            return
    else:
        return
    if _holds(data, varied):
        raise ValueError(
            f"{name} passes a tensor that needs a gradient to {culprit}, which would "
            "drop it; use torch operations (torch.cos for math.cos or np.cos), or .detach() "
            "the tensor or run under torch.no_grad() if no gradient is wanted"
        )


def _holds(value: Any, varied: Callable[[Tensor], bool]) -> bool:
    if isinstance(value, tuple | list):
        return any(_holds(item, varied) for item in value)
    return isinstance(value, Tensor) and varied(value)


def _in_custom_function() -> bool:
    return not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())


def _bare(tensor: Tensor) -> Tensor:
    with temporarily_clear_interpreter_stack():
        return plain(tensor)


def _needs_gradient(tensor: Tensor) -> bool:
    while _functorch.is_batchedtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.requires_grad and torch.is_grad_enabled()
