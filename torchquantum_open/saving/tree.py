"""Walking between values and JSON, and saying where in the data something is wrong."""

import math
import reprlib
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.kets import Kets
from torchquantum_open.core.tracking import host_array
from torchquantum_open.saving.archive import DTYPES, Archive, Pools

MAX_DEPTH = 64
# Larger integers are not exact in every reader of JSON.
MAX_INTEGER = 2**53
_MAX_AXES = 64

Node = dict[str, Any]
# None stands for any length, and a leading ... for any axes.
Shape = tuple[Any, ...]


class Kind(NamedTuple):
    """How the values of exactly these `types` become the fields of a JSON object, and back."""

    name: str
    types: tuple[type, ...]
    write: Callable[["Writer", Any], Node]
    read: Callable[["Fields"], Any]


class _Walker:
    """After an error, `place` is where it arose."""

    def __init__(self) -> None:
        self._steps: list[str] = []

    @property
    def place(self) -> str:
        place = "".join(self._steps)
        return place if len(place) <= 200 else f"{place[:100]} … {place[-100:]}"

    def _enter(self, step: str) -> None:
        self._steps.append(step)
        if len(self._steps) > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep, or contains itself")


class Writer(_Walker):
    """`kind_of` gives a value's kind, or refuses it."""

    def __init__(self, kind_of: Callable[[Any], Kind]) -> None:
        super().__init__()
        self._kind_of = kind_of
        self.pools = Pools()
        self.shared: list[Any] = []
        self._places: dict[Hashable, int] = {}

    def node(self, value: Any, step: str) -> Any:
        """The JSON for `value`, which its owner reaches by `step`."""
        kind = type(value)
        if (
            value is None
            or kind in (bool, str)
            or (kind is int and abs(value) <= MAX_INTEGER)
            or (kind is float and math.isfinite(value))
        ):
            return value
        self._enter(step)
        if kind in (list, Kets):
            node: Any = [self.node(item, f"[{k}]") for k, item in enumerate(value)]
        else:
            found = self._kind_of(value)
            node = {"kind": found.name, **found.write(self, value)}
        self._steps.pop()
        return node

    def fields(self, **values: Any) -> Node:
        return {name: self.node(value, f".{name}") for name, value in values.items()}

    def share(self, key: Hashable, value: Any) -> int:
        """The place of `value` among the shared ones, where each `key` is written once."""
        if key not in self._places:
            self.shared.append(self.node(value, ""))
            self._places[key] = len(self.shared) - 1
        return self._places[key]


class Reader(_Walker):
    """Trusts nothing in the JSON."""

    def __init__(
        self, kinds: Mapping[str, Kind], arrays: Archive | Pools, device: torch.device
    ) -> None:
        super().__init__()
        self._kinds, self.arrays, self.device = kinds, arrays, device
        self.shared: list[Any] = []
        # The restricted spaces so far, whose states are slow to count, and the steps that took.
        self.spaces: dict[Hashable, int] = {}
        self.counting_steps = 0

    def value(self, node: Any, step: str) -> Any:
        if not isinstance(node, list | dict):
            return node
        self._enter(step)
        if isinstance(node, list):
            value = [self.value(item, f"[{k}]") for k, item in enumerate(node)]
        else:
            fields = Fields(self, node)
            name = fields.raw("kind", str)
            if name not in self._kinds:
                raise ValueError(f"the kind {brief(name)} is unknown")
            value = self._kinds[name].read(fields)
            fields.require_all_read()
        self._steps.pop()
        return value


class Fields:
    """Those of one JSON object. Each is checked as it is read, and none may be left over."""

    def __init__(self, reader: Reader, node: Node) -> None:
        self.reader, self._node, self._unread = reader, node, set(node)

    def has(self, name: str) -> bool:
        """Whether the field is there and not null."""
        self._unread.discard(name)
        return self._node.get(name) is not None

    def raw(self, name: str, *types: type) -> Any:
        """The JSON itself."""
        if name not in self._node:
            raise ValueError(f"the field {name!r} is missing")
        self._unread.discard(name)
        return of_type(self._node[name], name, *types)

    def value(self, name: str, *types: type) -> Any:
        return of_type(self.reader.value(self.raw(name), f".{name}"), name, *types)

    def listed(self, name: str, *types: type, count: int | None = None) -> list:
        """A list whose items have one of `types`."""
        items = self.value(name, list)
        if count not in (None, len(items)):
            raise ValueError(f"{name} must have {count} items, got {len(items)}")
        return [of_type(item, f"each of {name}", *types) for item in items]

    def integer(self, name: str, least: int = 0, most: int = MAX_INTEGER) -> int:
        return in_range(self.raw(name), name, least, most)

    def shape(self, name: str) -> tuple[int, ...]:
        lengths = self.raw(name, list)
        if len(lengths) > _MAX_AXES:
            raise ValueError(f"{name} has {len(lengths)} axes, and the limit is {_MAX_AXES}")
        shape = tuple(in_range(length, f"each of {name}") for length in lengths)
        if math.prod(filter(None, shape)) >= 2**63:
            raise ValueError(f"{name} is {brief(shape)}, which no array can have")
        return shape

    def entries(self) -> np.ndarray:
        """The array that this object points to."""
        if (dtype := self.raw("dtype", str)) not in DTYPES:
            raise ValueError(f"the dtype {brief(dtype)} is unknown")
        return self.reader.arrays.take(dtype, self.integer("offset"), self.shape("shape"))

    def numbers(self, name: str, shape: Shape, dtypes: str) -> Any:
        """A tensor or an array, whichever it was, of a dtype that starts as one of `dtypes`."""
        return shaped(self.value(name), name, shape, dtypes)

    def array(self, name: str, shape: Shape, dtypes: str) -> np.ndarray:
        return shaped(self.value(name, np.ndarray), name, shape, dtypes)

    def tensor(self, name: str, shape: Shape, dtypes: str) -> Tensor:
        return self.placed(self.array(name, shape, dtypes))

    def placed(self, values: np.ndarray | Tensor) -> Tensor:
        return values if isinstance(values, Tensor) else tensor_on(values, self.reader.device)

    def require_all_read(self) -> None:
        if self._unread:
            raise ValueError(f"the field {brief(min(self._unread))} is unknown")


def of_type(value: Any, name: str, *types: type) -> Any:
    if types and type(value) not in types:
        expected = " or ".join(kind.__name__ for kind in types)
        raise ValueError(f"{name} must be of type {expected}, got {type(value).__name__}")
    return value


def in_range(value: Any, name: str, least: int = 0, most: int = MAX_INTEGER) -> int:
    if not least <= of_type(value, name, int) <= most:
        raise ValueError(f"{name} must be from {least} to {most}, got {brief(value)}")
    return value


def shaped(values: Any, name: str, shape: Shape, dtypes: str) -> Any:
    """`values`, if they are dense and have that shape and one of those dtypes."""
    of_type(values, name, np.ndarray, Tensor)
    dtype = str(values.dtype).removeprefix("torch.") if type(values) is Tensor else _name(values)
    if not dtype.startswith(tuple(dtypes.split())) or getattr(values, "is_sparse", False):
        raise ValueError(f"{name} must be dense and {' or '.join(dtypes.split())}, got {dtype}")
    found, wanted = tuple(values.shape), shape
    if shape[:1] == (...,):
        found, wanted = found[max(0, len(found) - len(shape) + 1) :], shape[1:]
    if len(found) != len(wanted) or any(
        length not in (None, own) for length, own in zip(wanted, found, strict=True)
    ):
        expected = ", ".join({None: "any", ...: "..."}.get(n) or str(n) for n in shape)
        raise ValueError(f"{name} must have the shape ({expected}), got {tuple(values.shape)}")
    return values


def require_indices(indices: np.ndarray, name: str, length: int) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < length:
        raise ValueError(
            f"{name} must be from 0 to {length - 1}, got {indices.min()} to {indices.max()}"
        )


def require_ordered(times: np.ndarray | Tensor, name: str) -> np.ndarray:
    times = on_host(times)
    if not np.isfinite(times).all() or (times[1:] < times[:-1]).any():
        raise ValueError(f"{name} must be finite and in order")
    return times


def on_host(values: np.ndarray | Tensor) -> np.ndarray:
    """The entries of a tensor or array, which must not be written to."""
    if not isinstance(values, Tensor):
        return values
    if values.is_meta:
        raise ValueError("a tensor on the meta device has no entries")
    return host_array(values)


def brief(value: Any) -> str:
    try:
        return reprlib.repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "..."


def _name(array: np.ndarray) -> str:
    # `dtype.name` takes several microseconds.
    return array.dtype.type.__name__
