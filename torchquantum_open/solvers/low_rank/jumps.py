"""The part of the master equation that mixes the state: 𝒥ρ = ΣCρC†."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.matrix import Pattern, Sparse, kron
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.table import Table, sliver_width
from torchquantum_open.core.tracking import is_varied, outside_transforms
from torchquantum_open.engines import bounds
from torchquantum_open.engines.system import LinearSystem
from torchquantum_open.solvers.equation import Equation, Weighted
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.low_rank.truncation import Cut, compressed, pruned
from torchquantum_open.solvers.parts import on_the_left
from torchquantum_open.solvers.room import failing_at

# The share of a step's allowance that each of the four early cuts may use. The last has the rest.
_SHARE = 0.12
_BLOCK_ENTRIES = 1 << 15


def stacked_channels(c_ops: Sequence[Operator], start: Qobj, call: Call) -> LinearSystem:
    """All collapse operators, one below the other."""
    one, parts = torch.ones(1, dtype=start.dtype, device=start.device), Weighted()
    for row, C in enumerate(c_ops):
        place = Sparse(Pattern.from_keys((len(c_ops), 1), np.array([row])), one)
        parts += [(kron(place, matrix.to_sparse()), f) for matrix, f in C.parts]
    system = Equation(on_the_left(parts), start).system(call)
    if system.table is not None and _has_moving_edge(system.table):
        raise ValueError(
            "lr_mesolve has no derivative to the time at which a coefficient in c_ops jumps; "
            "use a PiecewiseConstant with fixed edges, a smooth coefficient, or mesolve"
        )
    return system


def weakest_trained_rate(c_ops: Sequence[Operator], start: Qobj, call: Call) -> float:
    """The least ‖C‖² above 0 among the collapse operators with a derivative, or infinity."""
    systems = [Equation(on_the_left(C.parts), start).system(call) for C in c_ops]
    trained = [system for system in systems if any(map(is_varied, system.tensors()))]
    with outside_transforms():
        rates = [float(bounds.rates(system.plain()).max()) ** 2 for system in trained]
    return min(filter(None, rates), default=math.inf)


def applied(system: LinearSystem, columns: Tensor, time: float) -> Tensor:
    """The system's operator at `time`, times `columns`. Unlike a generator, it may be tall."""
    values = None if system.table is None else system.table.at(np.array([time])).to(columns.dtype)
    images = []
    for term in system.terms:
        image = term.apply(columns)
        if values is not None and term.coefficient is not None:
            image = values[..., term.coefficient, None] * image
        images.append(image)
    return sum(images[1:], images[0])


def by_channel(stacked: Tensor, size: int) -> Tensor:
    """From (*batch, channels · N, M) to (channels, *batch, N, M)."""
    return stacked.unflatten(-2, (-1, size)).movedim(-3, 0)


def after_jumps(
    channels: LinearSystem,
    factor: Tensor,
    time: float,
    step: float,
    highest_rate: float,
    allowance: Tensor,
    limit: int,
) -> Cut:
    """exp(h𝒥)ρ to second order: the columns that have jumped not at all, once and twice."""
    spare = _SHARE * allowance
    once, lost_once = pruned(_images(channels, step**0.5 * factor, time), spare)
    # What is left out of the source of second jumps counts only as far as it can jump again.
    chance = min(max(step * highest_rate / 2, 1e-100), 1)
    heavy, light = pruned(once, spare / chance)
    source, lost = torch.cat(heavy, -1), lost_once + chance * light
    twice: list[Tensor] = []
    if source.shape[-1]:
        _require_columns(source, source.shape[-1], time, gram=True)
        source, cut = compressed(source, spare / chance, limit)
        twice, lost_twice = pruned(_images(channels, (step / 2) ** 0.5 * source, time), spare)
        lost = lost + chance * cut + lost_twice
    blocks = [factor, *once, *twice]
    width = sum(block.shape[-1] for block in blocks)
    _require_columns(factor, width, time, gram=True)
    kept, cut = compressed(torch.cat(blocks, -1), allowance - lost, limit)
    return Cut(kept, lost + cut)


def _require_columns(like: Tensor, width: int, time: float, gram: bool = False) -> None:
    """Stop a run that has no room for `width` columns and a copy, or for their Gram matrix."""
    *batch, size, _ = like.shape
    remedy = "set max_rank, raise tol, or use mcsolve"
    with failing_at(time):
        require_room((*batch, size, width), like, 2, what="a step's columns", remedy=remedy)
        if gram:
            require_room((*batch, width, width), like, 3, what="a Gram matrix", remedy=remedy)


def _has_moving_edge(table: Table) -> bool:
    """Such an edge has its derivative in a sliver, which no step would see."""
    slivers = np.diff(table.edges) < 2 * sliver_width(table.edges, table.edges[1:])
    return is_varied(table.polynomials) and bool(slivers.any())


def _images(channels: LinearSystem, source: Tensor, time: float) -> list[Tensor]:
    """Each collapse operator times each column, in blocks that keep the temporaries small."""
    stacked = channels.terms[0].left
    assert stacked is not None
    _require_columns(source, stacked.shape[0] // source.shape[-2] * source.shape[-1], time)
    size, width = source.shape[-2], max(1, _BLOCK_ENTRIES // source[..., 0].numel())
    images = (by_channel(applied(channels, part, time), size) for part in source.split(width, -1))
    return [image.movedim(0, -2).flatten(-2) for image in images]
