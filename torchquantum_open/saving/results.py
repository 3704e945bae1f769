"""The kinds for the results of deterministic solvers, and the fields that all results have."""

from collections.abc import Iterable
from functools import cached_property
from types import NoneType
from typing import Any

import numpy as np
from torch import Tensor

from torchquantum_open.core.dims import Dims
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.saving.tree import (
    Fields,
    Kind,
    Node,
    Writer,
    in_range,
    of_type,
    require_ordered,
    shaped,
)
from torchquantum_open.saving.values import read_keys
from torchquantum_open.solvers.dynamic_dims.dfd_mesolve import DynamicDimsResult
from torchquantum_open.solvers.events.event import Firing
from torchquantum_open.solvers.low_rank.state import LowRankResult, LowRankState
from torchquantum_open.solvers.result import Expectations, Result
from torchquantum_open.solvers.shifted.result import ShiftedResult

INEXACT = "float32 float64 complex"
_STATS = {"solver": (str,), "engine": (str,), "method": (), "steps": (int,), "run time": (float,)}


def write_common(writer: Writer, result: Result, own: Iterable[str] = ()) -> Node:
    """The fields that all results have. The caller writes the attributes named in `own`."""
    common = {
        "times": result.times,
        "expect": result.expect,
        "states": result.states,
        "state_times": result.state_times,
        "final_state": result.final_state,
        "stats": result.stats,
        "events": result.events,
    }
    for name in sorted(vars(result).keys() - {*common, *own}):
        if not isinstance(getattr(type(result), name, None), cached_property):
            raise TypeError(
                f"its attribute {name!r} has no place in the format; put that into .stats, or "
                "beside the result in a dict"
            )
    return writer.fields(**common)


def read_common(fields: Fields, state: type = Qobj, event: type = Firing) -> dict[str, Any]:
    """The arguments of `Result`. `state` and `event` are the types of the items of those lists."""
    times = fields.numbers("times", (None,), "float64")
    state_times = fields.numbers("state_times", (None,), "float64")
    require_ordered(times, "times")
    require_ordered(state_times, "state_times")
    expect, states = fields.value("expect", Expectations), fields.listed("states", state)
    for values in expect:
        if not isinstance(values, list):
            shaped(values, "each of expect", (..., len(times)), INEXACT)
        elif len(values) != len(times):
            raise ValueError(f"a list in expect has {len(values)} items for {len(times)} times")
    if states and len(states) != len(state_times):
        raise ValueError(f"there are {len(states)} states for {len(state_times)} state_times")
    stats = fields.value("stats", dict)
    for key, types in _STATS.items():
        if key not in stats:
            raise ValueError(f"stats must have the key {key!r}")
        of_type(stats[key], f"stats[{key!r}]", *types)
    return {
        "times": times,
        "expect": expect,
        "states": states,
        "state_times": state_times,
        "final_state": fields.value("final_state", state, NoneType),
        "stats": stats,
        "events": fields.listed("events", event),
    }


def all_states(common: dict[str, Any]) -> list:
    final = common["final_state"]
    return [*common["states"], *([] if final is None else [final])]


def _write_expectations(writer: Writer, expect: Expectations) -> Node:
    return {**writer.fields(keys=expect._keys), "values": writer.node(list(expect), "")}


def _read_expectations(fields: Fields) -> Expectations:
    keys = read_keys(fields)
    return Expectations(fields.listed("values", count=len(keys)), keys)


def _write_firing(writer: Writer, firing: Firing) -> Node:
    return writer.fields(name=firing.name, time=firing.time, members=firing.members)


def _read_firing(fields: Fields) -> Firing:
    time, members = (
        fields.numbers("time", (...,), "float"),
        fields.numbers("members", (...,), "bool"),
    )
    return Firing(fields.value("name"), time, members)


def _write_low_rank_state(writer: Writer, state: LowRankState) -> Node:
    return writer.fields(**{"matrix" if state._is_matrix else "factor": state._held})


def _read_low_rank_state(fields: Fields) -> LowRankState:
    is_matrix = fields.has("matrix")
    held = fields.value("matrix" if is_matrix else "factor", Qobj)
    is_square = held._dims.rows == held._dims.cols
    if not (held.isket or held.isoper) or (is_matrix and not is_square):
        raise ValueError(f"a state of low rank cannot have the dims {held.dims}")
    return LowRankState._of(held, is_matrix)


def _write_low_rank(writer: Writer, result: LowRankResult) -> Node:
    own = writer.fields(rank=result.rank, error=result.error)
    return write_common(writer, result, own) | own


def _read_low_rank(fields: Fields) -> LowRankResult:
    common = read_common(fields, LowRankState)
    count = len(common["times"])
    return LowRankResult(
        **common,
        rank=fields.numbers("rank", (count,), "int"),
        error=fields.numbers("error", (..., count), "float"),
    )


def _write_dynamic_dims(writer: Writer, result: DynamicDimsResult) -> Node:
    return write_common(writer, result, ("dims", "dims_history")) | writer.fields(
        dims=result.dims,
        change_times=np.array([time for time, _ in result.dims_history], np.float64),
        change_dims=np.array([sizes for _, sizes in result.dims_history], np.int64),
    )


def _read_dynamic_dims(fields: Fields) -> DynamicDimsResult:
    common = read_common(fields)
    dims = fields.numbers("dims", (len(common["times"]), None), "int")
    times = require_ordered(fields.array("change_times", (None,), "float64"), "change_times")
    sizes = fields.array("change_dims", (len(times), dims.shape[1]), "int64")
    history = list(zip(times.tolist(), sizes.tolist(), strict=True))
    return DynamicDimsResult(**common, dims=dims, dims_history=history)


def _write_shifted(writer: Writer, result: ShiftedResult) -> Node:
    return write_common(writer, result, ("alpha", "alpha_times", "_axes")) | writer.fields(
        alpha=result.alpha, alpha_times=result.alpha_times, subsystems=result._axes
    )


def _read_shifted(fields: Fields) -> ShiftedResult:
    common = read_common(fields)
    states = all_states(common)
    axes = read_subsystems(fields, {state._dims for state in states})
    alpha, times = fields.value("alpha"), fields.value("alpha_times")
    for batch in {state.batch_shape for state in states} or [(...,)]:
        require_frames(alpha, times, (*batch, len(axes)))
    return ShiftedResult(**common, alpha=alpha, alpha_times=times, _axes=axes)


def read_subsystems(fields: Fields, spaces: Iterable[Dims]) -> list[int]:
    """The place of each shifted mode, which must exist in all `spaces`."""
    axes = fields.listed("subsystems", int)
    count = min((len(dims.rows) for dims in spaces), default=2**31)
    if len({in_range(axis, "each of subsystems", 0, count - 1) for axis in axes}) < len(axes):
        raise ValueError("subsystems must differ from each other")
    return axes


def require_frames(alpha: np.ndarray | Tensor, times: Any, shape: tuple) -> None:
    """`shape` is that of one α."""
    if not len(require_ordered(shaped(times, "alpha_times", (None,), "float64"), "alpha_times")):
        raise ValueError("alpha_times is empty")
    shaped(alpha, "alpha", (*shape, len(times)), "complex")


KINDS = (
    Kind("expectations", (Expectations,), _write_expectations, _read_expectations),
    Kind("firing", (Firing,), _write_firing, _read_firing),
    Kind("result", (Result,), write_common, lambda fields: Result(**read_common(fields))),
    Kind("low_rank_state", (LowRankState,), _write_low_rank_state, _read_low_rank_state),
    Kind("low_rank_result", (LowRankResult,), _write_low_rank, _read_low_rank),
    Kind("dynamic_dims_result", (DynamicDimsResult,), _write_dynamic_dims, _read_dynamic_dims),
    Kind("shifted_result", (ShiftedResult,), _write_shifted, _read_shifted),
)
