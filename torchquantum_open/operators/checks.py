"""Checks on the arguments that the constructors of states and operators share."""

import operator
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchquantum_open.core.arguments import CPU, as_number
from torchquantum_open.core.dims import Space
from torchquantum_open.core.tracking import host_array

Device: TypeAlias = torch.device | str | int | None
DType: TypeAlias = torch.dtype | str | None
Integers: TypeAlias = int | Sequence[int]
Dimensions: TypeAlias = Integers | Sequence[Sequence[int]]
Parameter: TypeAlias = ArrayLike | Tensor


def integer(value: Any, name: str, minimum: int | None = None) -> int:
    """`value` as a Python integer. A float is refused even if whole, as `range` refuses it."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if minimum is not None and number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}")
    return number


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, int | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r:.60}")
    return bool(value)


def integers(values: Any, name: str, minimum: int | None = None) -> list[int]:
    """One integer for each subsystem; a lone integer stands for a single subsystem."""
    if isinstance(values, np.ndarray | Tensor):
        values = values.tolist()
    if not isinstance(values, list | tuple | range):
        return [integer(values, name, minimum)]
    if not values:
        raise ValueError(f"{name} must have an entry for each subsystem, got {values!r}")
    return [integer(value, f"{name}[{k}]", minimum) for k, value in enumerate(values)]


def subsystem_sizes(dimensions: Any, name: str = "dimensions") -> list[int]:
    """Unlike other integers, a size may be a whole float, as 2j + 1 is for a spin j."""
    if isinstance(dimensions, list | tuple):
        return integers(list(map(_whole, dimensions)), name, minimum=1)
    return integers(_whole(dimensions), name, minimum=1)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def space(dimensions: Dimensions, name: str = "dimensions") -> Space:
    """The sizes of subsystems or, for a superoperator to act on, the dims of an operator."""
    is_pair = isinstance(dimensions, list | tuple) and len(dimensions) == 2
    halves: Any = dimensions
    if is_pair and all(isinstance(half, list | tuple) for half in halves):
        return tuple(tuple(subsystem_sizes(half, f"{name}[{k}]")) for k, half in enumerate(halves))
    return tuple(subsystem_sizes(dimensions, name))


def flat_index(sizes: list[int], levels: Integers, offset: Integers | None, name: str) -> int:
    """Where the product state with the given `levels` lies in the basis of the whole space."""
    chosen = integers(levels, name)
    lowest = lowest_levels(sizes, offset)
    _require_one_each(chosen, sizes, name)
    index = 0
    for size, level, low in zip(sizes, chosen, lowest, strict=True):
        if not low <= level < low + size:
            raise ValueError(
                f"{name} must lie in {low}, ..., {low + size - 1} for a subsystem of dimension "
                f"{size}, got {level}; levels count from the offset, 0 by default"
            )
        index = index * size + level - low
    return index


def lowest_levels(sizes: list[int], offset: Integers | None) -> list[int]:
    lowest = [0] if offset is None else integers(offset, "offset")
    if lowest == [0]:
        return lowest * len(sizes)
    _require_one_each(lowest, sizes, "offset")
    return lowest


def _require_one_each(values: list[int], sizes: list[int], name: str) -> None:
    if len(values) != len(sizes):
        raise ValueError(
            f"{name} must have an entry for each of the subsystems {sizes}, got {values}"
        )


def choice(value: Any, name: str, allowed: Collection[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")


def parameter(value: Parameter, name: str, device: Device) -> Tensor:
    """A finite number or batch in double precision, on `device` or else where it already is."""
    number = as_number(value, name)
    if not number.is_meta and not np.isfinite(host_array(number)).all():
        raise ValueError(f"{name} must be finite, got {value!r}")
    return number if device is None else number.to(device)


def real_parameter(value: Parameter, name: str, device: Device) -> Tensor:
    number = parameter(value, name, device)
    if number.is_complex():
        raise TypeError(f"{name} must be real, got {value!r}; pass its real part if that is meant")
    return number


def non_negative_parameter(value: Parameter, name: str, device: Device) -> Tensor:
    number = real_parameter(value, name, device)
    if not number.is_meta and (host_array(number) < 0).any():
        raise ValueError(f"{name} must not be negative, got {value!r}")
    return number


def real_parameters(device: Device, **given: Parameter) -> list[Tensor]:
    """Real parameters on one device, checked to broadcast against each other."""
    numbers = {name: real_parameter(value, name, None) for name, value in given.items()}
    shapes = {name: tuple(number.shape) for name, number in numbers.items() if number.ndim}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(
            f"the batch shapes of {' and '.join(shapes)} must broadcast, got {shapes}; "
            "make them equal, or add axes of length 1 to get every combination"
        ) from None
    device = common_device(given) if device is None else device
    return [number.to(device) for number in numbers.values()]


def common_device(given: dict[str, Any]) -> torch.device:
    """The device of the tensors among these values and in their lists, or else the CPU."""
    devices = {name: found for name, value in given.items() if (found := _device_of(value))}
    if len(set(devices.values())) > 1:
        raise ValueError(
            f"{' and '.join(devices)} must be on one device, got {list(map(str, devices.values()))}"
            "; move them or pass device="
        )
    return next(iter(devices.values()), CPU)


def _device_of(value: Any) -> torch.device | None:
    if isinstance(value, list | tuple):
        return next(filter(None, map(_device_of, value)), None)
    return value.device if isinstance(value, Tensor) else None
