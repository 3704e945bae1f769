"""Copying what is to be drawn to the host, without its history."""

from typing import Any

import numpy as np

from torchquantum_open.core.arguments import is_object_array, to_tensor
from torchquantum_open.core.forms import is_qobj
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.result import Result

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


def array(value: Any, name: str) -> np.ndarray:
    """A copy, so that a figure does not change when an optimiser updates the tensor."""
    return host_array(to_tensor(value, name)).copy()


def real_array(value: Any, name: str) -> np.ndarray:
    values = array(value, name)
    if has_imaginary_part(values):
        raise ValueError(f"{name} must be real, got complex values; pass their .real or .imag")
    return values.real


def finite(values: np.ndarray, name: str) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return values


def has_imaginary_part(values: np.ndarray) -> bool:
    """Whether the imaginary part is more than rounding, and so large enough to be seen."""
    return bool((abs(values.imag) > 1e-6 * abs(values.real).max(initial=0)).any())


def grid(value: Any, name: str) -> np.ndarray:
    """The distinct values along an axis, in increasing order."""
    values = real_array(value, name)
    points = np.unique(values)
    if values.ndim != 1 or len(points) < 2 or not np.isfinite(points).all():
        raise ValueError(
            f"{name} must be a list of at least two distinct finite numbers, got {value!r:.80}"
        )
    return points


def unbatched(value: Any, name: str) -> Qobj:
    obj = as_qobj(value, name)
    if obj.batch_shape:
        raise ValueError(
            f"{name} must be a single object, got a batch of shape {obj.batch_shape}; "
            f"choose one with {name}.batch[i]"
        )
    return obj.detach()


def matrix(value: Any, name: str) -> Qobj | np.ndarray:
    """One quantum object, or else an array with two axes."""
    if is_qobj(value):
        return unbatched(value, name)
    entries = array(value, name)
    if entries.ndim != 2 or not entries.size:
        raise ValueError(f"{name} must be one matrix, got shape {entries.shape}")
    return entries


def state(value: Any, name: str) -> Qobj:
    """One ket or density matrix. A bra becomes its ket."""
    obj = unbatched(value, name)
    obj = obj.dag() if obj.isbra else obj
    if not (obj.isket or (obj.isoper and obj.shape[0] == obj.shape[1])):
        raise ValueError(
            f"{name} must be a ket or a density matrix, got {obj.type!r} of shape {obj.shape}"
        )
    return obj


def states(value: Any, name: str) -> list[Qobj]:
    """The states in a result, a list or a batch with one axis; or a single state."""
    if isinstance(value, Result):
        value = value.states
    elif isinstance(value, Qobj) and len(value.batch_shape) == 1:
        value = [value.batch[index] for index in range(value.batch_shape[0])]
    elif is_object_array(value):
        value = list(value)
    elif not isinstance(value, list | tuple):
        return [state(value, name)]
    if not len(value):
        raise ValueError(f"{name} holds no states; a solver with e_ops keeps those in saveat")
    return [state(item, f"{name}[{index}]") for index, item in enumerate(value)]
