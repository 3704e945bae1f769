"""The times of a solve: where expectation values are wanted, and where states are."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number, tensor_on
from torchquantum_open.core.tracking import host_array


class Times(NamedTuple):
    """Times in order, perhaps repeated: as a tensor with its history, and as plain values."""

    tensor: Tensor
    values: np.ndarray

    def part(self, which: slice) -> "Times":
        if which.indices(len(self.values))[:2] == (0, len(self.values)):
            return self
        return Times(self.tensor[which], self.values[which])

    def between(self, first: float, last: float) -> slice:
        return slice(self.values.searchsorted(first), self.values.searchsorted(last, "right"))

    @property
    def slack(self) -> float:
        """The same time can differ by a float32 rounding between two lists."""
        start, stop = self.values[0], self.values[-1]
        return min(2e-7 * max(abs(start), abs(stop)), 1e-6 * (stop - start))

    def snapped(self, other: "Times") -> "Times":
        """`other`, on these times wherever it misses one by no more than the slack."""
        places = self.values.searchsorted(other.values - self.slack).clip(max=len(self.values) - 1)
        is_near = np.abs(self.values[places] - other.values) <= self.slack
        exact = np.isin(other.values, self.values)
        return Times(other.tensor, np.where(is_near & ~exact, self.values[places], other.values))

    def during(self, start: float, end: float, inclusive: bool) -> "Times":
        last = self.values.searchsorted(end, "right" if inclusive else "left")
        return self.part(slice(self.values.searchsorted(start), last))


def read_tlist(tlist: Any) -> Times:
    times = read_times(tlist, "tlist")
    if not len(times.values):
        raise ValueError("tlist is empty; give at least the starting time, as in [0, 10]")
    return times


def saved_times(tlist: Times, saveat: Any, store_states: bool | None, has_e_ops: bool) -> Times:
    """When the result's `states` are from."""
    if saveat is None:
        if store_states is None:
            return tlist.part(slice(-1, None)) if has_e_ops else tlist
        return tlist if store_states else tlist.part(slice(0))
    return read_inner_times(saveat, "saveat", tlist)


def read_inner_times(given: Any, name: str, tlist: Times) -> Times:
    """One time or several, within the range of `tlist`."""
    times = read_times(as_number(given, name).reshape(-1) if _is_single(given) else given, name)
    start, stop = tlist.values[0], tlist.values[-1]
    inside = times.values.clip(start, stop)
    for time in times.values[np.abs(times.values - inside) > tlist.slack]:
        raise ValueError(
            f"{name} has the time {time}, outside tlist's range [{start}, {stop}]; extend tlist"
        )
    return Times(times.tensor, inside)


def _is_single(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "ndim", None) == 0


def read_times(given: Any, name: str) -> Times:
    tensor = as_number(given, name)
    if tensor.ndim != 1 or tensor.is_complex():
        raise ValueError(
            f"{name} must be a flat sequence of real times, such as [0, 10]; got "
            f"{'complex numbers' if tensor.is_complex() else f'shape {tuple(tensor.shape)}'}"
        )
    values = host_array(tensor).copy()
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has a NaN or infinite time; all times must be finite")
    for index in np.flatnonzero(values[1:] < values[:-1]):
        raise ValueError(
            f"{name} goes backwards, from {values[index]} to {values[index + 1]} at index "
            f"{index + 1}; sort it. To undo a closed evolution, solve forwards with -H"
        )
    return Times(tensor.clone() if isinstance(given, torch.Tensor) else tensor, values)


def select_times(tensor: Tensor, axis: int, times: np.ndarray, wanted: np.ndarray) -> Tensor:
    """The part for the `wanted` ones of a tensor that has all `times` along `axis`."""
    if len(times) == len(wanted) and not np.count_nonzero(times != wanted):
        return tensor
    return tensor.index_select(axis, tensor_on(times.searchsorted(wanted), tensor.device))
