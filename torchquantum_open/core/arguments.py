"""Turning what users pass as numbers and dtypes into one form."""

from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

CPU = torch.device("cpu")

_COMPLEX_OF = {
    None: torch.complex128,
    float: torch.complex128,
    complex: torch.complex128,
    torch.float64: torch.complex128,
    torch.complex128: torch.complex128,
    np.float64: torch.complex128,
    np.complex128: torch.complex128,
    torch.float32: torch.complex64,
    torch.complex64: torch.complex64,
    np.float32: torch.complex64,
    np.complex64: torch.complex64,
}


def complex_dtype(dtype: Any) -> torch.dtype:
    """The complex dtype of the same precision as `dtype`; complex128 for None."""
    try:
        return _COMPLEX_OF[dtype.type if isinstance(dtype, np.dtype) else dtype]
    except (KeyError, TypeError):
        raise TypeError(
            f"dtype must be torch.complex128 or torch.complex64, got {dtype!r}; "
            "to choose the storage, use to_dense() or to_sparse()"
        ) from None


def is_object_array(value: Any) -> bool:
    """Whether `value` is a NumPy array of objects, which QuTiP's users pass for a list."""
    return isinstance(value, np.ndarray) and value.dtype == object


def widen(tensor: Tensor) -> Tensor:
    """`tensor` in double precision."""
    dtype = torch.complex128 if tensor.is_complex() else torch.float64
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def tensor_on(array: np.ndarray, device: torch.device) -> Tensor:
    """`array` on `device`, in its own dtype. On the CPU the two may share memory."""
    tensor = torch.from_numpy(np.asarray(array, order="C"))
    return tensor if device == CPU else tensor.to(device)


def to_tensor(value: Any, name: str, device: torch.device = CPU) -> Tensor:
    """Like `as_number`, but a tensor stays itself, and `device` serves only plain numbers."""
    if isinstance(value, Tensor):
        return value
    has_device = isinstance(value, list | tuple) and _first_with_history(value) is not None
    return as_number(value, name, device=None if has_device else device)


def as_number(value: Any, name: str, *, device: torch.device | str | None = None) -> Tensor:
    """A number or an array of numbers as a float64 or complex128 tensor, with its history.

    Python and NumPy input is copied to `device` (by default the CPU). A tensor stays where it is,
    and must already be on `device` unless it is a single number on the CPU.
    """
    if isinstance(value, Tensor):
        value = widen(value)
        return value if device is None else _placed(value, name, torch.device(device))
    if hasattr(type(value), "isherm"):  # NumPy would take its entries, without their history
        raise TypeError(f"{name} must be a number or an array of numbers, got a quantum object")
    if isinstance(value, list | tuple) and (first := _first_with_history(value)) is not None:
        return _stacked(value, name, getattr(first, "device", CPU) if device is None else device)
    tensor = torch.from_numpy(_numeric_array(value, name))
    return tensor if device is None else tensor.to(device)


def _placed(value: Tensor, name: str, device: torch.device) -> Tensor:
    here = value.device
    if here.type == device.type and (device.index is None or here.index in (None, device.index)):
        return value
    if value.ndim == 0 and here == CPU:
        return value.to(device)
    raise ValueError(
        f"{name} is on {here}, but is needed on {device}; move it with .to('{device}')"
    )


def _first_with_history(items: list | tuple) -> Any:
    """The first tensor or quantum object at any depth, or None."""
    for item in items:
        found = _first_with_history(item) if isinstance(item, list | tuple) else item
        if isinstance(found, Tensor) or hasattr(type(found), "isherm"):
            return found
    return None


def _stacked(items: list | tuple, name: str, device: torch.device | str) -> Tensor:
    parts = [as_number(item, name, device=device) for item in items]
    shapes = {tuple(part.shape) for part in parts}
    if len(shapes) > 1:
        raise ValueError(f"the items of {name} must have one shape, got {sorted(shapes)}")
    if any(part.is_complex() for part in parts):
        parts = [part.to(torch.complex128) for part in parts]
    return torch.stack(parts)


def _numeric_array(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a number or a rectangular array: {error}") from None
    if array.dtype.kind == "O" and all(isinstance(item, Number) for item in array.flat):
        array = array.astype(np.complex128)  # fractions and integers beyond 64 bits
        array = array if array.imag.any() else array.real
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r:.80}")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, order="C")
