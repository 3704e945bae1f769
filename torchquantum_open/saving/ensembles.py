"""The kinds for the results of trajectory solvers, and for their seeds."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from torchquantum_open.core.dims import Dims
from torchquantum_open.engines.process import JumpLog
from torchquantum_open.saving.objects import read_dims, write_dims
from torchquantum_open.saving.results import (
    INEXACT,
    all_states,
    read_common,
    read_subsystems,
    require_frames,
    write_common,
)
from torchquantum_open.saving.tree import (
    MAX_INTEGER,
    Fields,
    Kind,
    Node,
    Writer,
    in_range,
    of_type,
    on_host,
    require_indices,
    shaped,
)
from torchquantum_open.solvers.ensemble.result import Outline, TrajectoryResult
from torchquantum_open.solvers.ensemble.seeds import Children
from torchquantum_open.solvers.ensemble.staged import Log
from torchquantum_open.solvers.ensemble.tally import Kept, Tally
from torchquantum_open.solvers.events.event import Firing
from torchquantum_open.solvers.observables import StateForm
from torchquantum_open.solvers.shifted.frame import History
from torchquantum_open.solvers.shifted.result import ShiftedTrajectoryResult

_OWN = ("_outline", "_tally", "_kept", "_seeds", "_in_numpy")
# NumPy's work on a seed grows with the squares of these.
_MAX_POOL, _MAX_SEED_BITS = 256, 4096
_MAX_CHANNELS = 1 << 24


def _write_seed(writer: Writer, seed: SeedSequence) -> Node:
    entropy = np.array(seed.entropy, object)
    return writer.fields(
        entropy=[int(word) for word in entropy.flat] if entropy.ndim else int(entropy.item()),
        spawn_key=[int(word) for word in seed.spawn_key],
        pool_size=seed.pool_size,
        spawned=seed.n_children_spawned,
    )


def _read_seed(fields: Fields) -> SeedSequence:
    entropy, key = fields.value("entropy", int, list), fields.listed("spawn_key")
    for word in [*(entropy if isinstance(entropy, list) else [entropy]), *key]:
        if of_type(word, "a seed", int) < 0 or word.bit_length() > _MAX_SEED_BITS:
            raise ValueError(f"a seed must be at least 0, and have at most {_MAX_SEED_BITS} bits")
    return SeedSequence(
        entropy,
        spawn_key=tuple(key),
        pool_size=fields.integer("pool_size", 4, _MAX_POOL),
        n_children_spawned=fields.integer("spawned", 0, 2**32 - 1),
    )


def _write_children(writer: Writer, seeds: Children) -> Node:
    indices = seeds.indices
    return writer.fields(
        parent=seeds.parent, first=indices.start, step=indices.step, count=len(seeds)
    )


def _read_children(fields: Fields) -> Children:
    first, step = fields.integer("first", -1), fields.integer("step", -MAX_INTEGER)
    indices = range(first, first + fields.integer("count") * step, step)
    for index in (*indices[:1], *indices[-1:]):
        in_range(index, "the number of a seed")
    return Children(fields.value("parent", SeedSequence), indices)


def _write_result(writer: Writer, result: TrajectoryResult) -> Node:
    common = write_common(writer, result, _OWN)
    _require_unchanged(result)
    outline, tally, kept = result._outline, result._tally, result._kept
    states = kept.states
    if states is not None and outline.form.stacked:
        states = states.reshape(*states.shape[:-2], *outline.form.dims.shape).mT
    counts, times, channels = kept.jumps or (None, None, None)
    own = writer.fields(
        count=tally.count,
        seeds=list(result._seeds),
        batch_shape=list(outline.batch_shape),
        vectorised=outline.form.stacked,
        unravelling="jumps" if outline.has_jumps else "diffusion",
        channel_shape=list(outline.channels),
        current_scale=float(outline.current_scale),
        squared_deviations=_host(tally.squares),
        runs_expect=_host(kept.expect),
        runs_states=_host(states),
        jump_counts=counts,
        jump_times=times,
        jump_channels=channels,
        signals=_host(kept.signals),
        noise=_host(kept.wiener),
        log_likelihood=_host(kept.log_likelihood),
    )
    return common | write_dims(outline.form.dims) | own


def _host(values: Tensor | list[Tensor] | None) -> Any:
    if isinstance(values, list):
        return [on_host(tensor) for tensor in values]
    return None if values is None else on_host(values)


def _require_unchanged(result: TrajectoryResult) -> None:
    """The file has these once, and the spreads and the records are worked out from them."""
    outline = result._outline
    pairs: dict[str, tuple[Sequence, Sequence]] = {
        "times": ([result.times], [np.array(outline.times)]),
        "state_times": ([result.state_times], [np.array(outline.state_times)]),
        "expect": (result.expect, result._tally.means),
    }
    for name, (shown, own) in pairs.items():
        if len(shown) != len(own) or not all(
            np.array_equal(on_host(a), on_host(b), equal_nan=True)
            for a, b in zip(shown, own, strict=True)
        ):
            raise ValueError(
                f"its {name} was changed after the solve, and no longer fits the rest; save the "
                "changed values beside the result"
            )


def _read_result(fields: Fields) -> TrajectoryResult:
    return TrajectoryResult(**_read_arguments(fields))


def _read_arguments(fields: Fields) -> dict[str, Any]:
    common, count = read_common(fields, event=list), fields.integer("count", 1)
    outline = _read_outline(fields, common)
    seeds = fields.listed("seeds", Children, list)
    for seed in (seed for part in seeds if isinstance(part, list) for seed in part):
        of_type(seed, "each of seeds", SeedSequence)
    if sum(map(len, seeds)) != count or len(common["events"]) not in (0, count):
        raise ValueError(f"there must be seeds, and events if any, for {count} trajectories")
    logs = tuple(
        Log([of_type(firing, "each of events", Firing) for firing in firings])
        for firings in common["events"]
    )
    shape = (*outline.batch_shape, len(outline.times))
    tally = Tally(
        count,
        [
            fields.placed(shaped(mean, "each of expect", shape, INEXACT))
            for mean in common["expect"]
        ],
        _by_e_op(fields, "squared_deviations", outline, shape, "float"),
        _state_sum(common, outline, count),
        common["stats"]["steps"],
    )
    return common | {
        "_outline": outline,
        "_tally": tally,
        "_kept": _read_kept(fields, outline, count)._replace(logs=logs or None),
        "_seeds": tuple(seeds),
        "_in_numpy": isinstance(common["times"], np.ndarray),
    }


def _read_outline(fields: Fields, common: dict[str, Any]) -> Outline:
    dims, stacked = read_dims(fields), fields.raw("vectorised", bool)
    is_matrix = dims.rows == dims.cols
    if dims.type not in ("ket", "oper", "scalar") or not (
        is_matrix or (dims.type == "ket" and not stacked)
    ):
        raise ValueError(f"a trajectory cannot have the dims {dims}")
    if (unravelling := fields.raw("unravelling", str)) not in ("jumps", "diffusion"):
        raise ValueError("unravelling must be 'jumps' or 'diffusion'")
    channels, has_jumps = fields.shape("channel_shape"), unravelling == "jumps"
    if not 1 <= len(channels) <= 2 - has_jumps or max(channels) > _MAX_CHANNELS:
        raise ValueError(f"channel_shape cannot be {channels}")
    if not len(common["times"]):
        raise ValueError("times is empty")
    return Outline(
        solver=common["stats"]["solver"],
        times=tuple(common["times"].tolist()),
        state_times=tuple(common["state_times"].tolist()),
        e_ops=tuple(common["expect"]._keys),
        form=StateForm(dims, stacked),
        batch_shape=fields.shape("batch_shape"),
        channels=channels,
        current_scale=fields.raw("current_scale", float),
        has_jumps=has_jumps,
        device=fields.reader.device,
    )


def _state_count(outline: Outline) -> int:
    """States are kept at `state_times`, and then at the last time if that is not among them."""
    saved = outline.state_times
    return len(saved) + (not saved or saved[-1] < outline.times[-1])


def _state_sum(common: dict[str, Any], outline: Outline, count: int) -> Tensor | None:
    states, rows = all_states(common), outline.form.dims.rows
    for state in states:
        if state.issparse or (state._dims, state.batch_shape) != (
            Dims(rows, rows),
            outline.batch_shape,
        ):
            raise ValueError("the mean states must be dense, and fit dims and batch_shape")
    if common["final_state"] is None or len(common["states"]) != len(outline.state_times):
        return None
    means = torch.stack([state._matrix.values for state in states[: _state_count(outline)]], -3)
    return count * _as_held(means, outline.form)


def _as_held(states: Tensor, form: StateForm) -> Tensor:
    return states.mT.flatten(-2).unsqueeze(-1) if form.stacked else states


def _by_e_op(
    fields: Fields, name: str, outline: Outline, shape: tuple[int, ...], dtypes: str
) -> list[Tensor]:
    arrays = fields.listed(name, np.ndarray, count=len(outline.e_ops))
    return [fields.placed(shaped(array, f"each of {name}", shape, dtypes)) for array in arrays]


def _read_kept(fields: Fields, outline: Outline, count: int) -> Kept:
    runs, times = (count, *outline.batch_shape), len(outline.times)

    def optional(name: str, shape: tuple, dtypes: str) -> Tensor | None:
        return fields.tensor(name, shape, dtypes) if fields.has(name) else None

    def record(name: str, leading: tuple[int, ...]) -> Tensor | None:
        sums = optional(name, (*leading, times - 1, None), "float")
        if sums is not None and sums.shape[-1] < prod(outline.channels):
            raise ValueError(f"{name} has too few channels for channel_shape {outline.channels}")
        if sums is not None and len(set(outline.times)) < times:
            raise ValueError(f"{name} needs times that differ from each other")
        return sums

    expect = None
    if fields.has("runs_expect"):
        expect = _by_e_op(fields, "runs_expect", outline, (*runs, times), INEXACT)
    shape = (*runs, _state_count(outline), *outline.form.dims.shape)
    states = optional("runs_states", shape, "complex")
    return Kept(
        expect=expect,
        states=None if states is None else _as_held(states, outline.form),
        jumps=_read_jumps(fields, outline, runs),
        signals=record("signals", runs),
        wiener=record("noise", (count,)),
        log_likelihood=optional("log_likelihood", runs, "float"),
    )


def _read_jumps(fields: Fields, outline: Outline, runs: tuple[int, ...]) -> JumpLog | None:
    present = [fields.has(name) for name in ("jump_counts", "jump_times", "jump_channels")]
    if not any(present):
        return None
    if not outline.has_jumps:
        raise ValueError("a diffusion has no jumps")
    counts = fields.array("jump_counts", runs, "int")
    times = fields.array("jump_times", (None,), "float64")
    channels = fields.array("jump_channels", times.shape, "int")
    require_indices(counts, "jump_counts", len(times) + 1)
    require_indices(channels, "jump_channels", outline.channels[0])
    if counts.sum() != len(times):
        raise ValueError(f"jump_counts add up to {counts.sum()}, for {len(times)} jump_times")
    if not (np.isfinite(times).all() and (len(outline.times) > 1 or not len(times))):
        raise ValueError("jump_times must lie within times")
    return JumpLog(counts, times, channels)


def _write_shifted(writer: Writer, result: ShiftedTrajectoryResult) -> Node:
    return _write_result(writer, result) | writer.fields(
        runs_alpha=_host(result.runs_alpha),
        runs_alpha_times=_host(result.runs_alpha_times),
        subsystems=result._histories[0].axes,
    )


def _read_shifted(fields: Fields) -> ShiftedTrajectoryResult:
    result = ShiftedTrajectoryResult(**_read_arguments(fields))
    outline, count, logs = result._outline, result.num_trajectories, result._kept.logs
    axes = read_subsystems(fields, [outline.form.dims])
    alphas = fields.listed("runs_alpha", np.ndarray, count=count)
    starts = fields.listed("runs_alpha_times", np.ndarray, count=count)
    if logs is None:
        raise ValueError("events must have a list for each trajectory")
    for log, alpha, times in zip(logs, alphas, starts, strict=True):
        require_frames(alpha, times, (*outline.batch_shape, len(axes)))
        origin, moves = np.zeros(len(axes), complex), list(np.moveaxis(alpha, -1, 0))
        log.notes.append(History(axes, origin, np.zeros(len(axes)), times.tolist(), moves))
    return result


KINDS = (
    Kind("seed", (SeedSequence,), _write_seed, _read_seed),
    Kind("seed_range", (Children,), _write_children, _read_children),
    Kind("trajectory_result", (TrajectoryResult,), _write_result, _read_result),
    Kind("shifted_trajectory_result", (ShiftedTrajectoryResult,), _write_shifted, _read_shifted),
)
