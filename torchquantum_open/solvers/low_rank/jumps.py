"""The part of the master equation that mixes the state: 𝒥ρ = ΣCρC†."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.matrix import Pattern, Sparse, kron
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.table import sliver_width
from torchquantum_open.core.tracking import is_varied
from torchquantum_open.engines.system import LinearSystem
from torchquantum_open.solvers.equation import Equation, Weighted
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.low_rank.truncation import Cut, compressed, pruned, weight
from torchquantum_open.solvers.parts import on_the_left

# The share of a step's allowance that each of the three cheap cuts may use. The last has the rest.
_SHARE = 0.15
_BLOCK_ENTRIES = 1 << 15


def stacked_channels(c_ops: Sequence[Operator], start: Qobj, call: Call) -> LinearSystem:
    """All collapse operators, one below the other."""
    one, parts = torch.ones(1, dtype=start.dtype, device=start.device), Weighted()
    for row, C in enumerate(c_ops):
        place = Sparse(Pattern.from_keys((len(c_ops), 1), np.array([row])), one)
        parts += [(kron(place, matrix.to_sparse()), f) for matrix, f in C.parts]
    system = Equation(on_the_left(parts), start).system(call)
    table = system.table
    if table is not None and is_varied(table.polynomials):
        if (np.diff(table.edges) < 2 * sliver_width(table.edges, table.edges[1:])).any():
            raise ValueError(
                "lr_mesolve has no derivative to the time at which a coefficient in c_ops jumps; "
                "use a PiecewiseConstant with fixed edges, a smooth coefficient, or mesolve"
            )
    return system


def applied(system: LinearSystem, columns: Tensor, time: float) -> Tensor:
    """The system's operator at `time`, times `columns`. Unlike a generator, it may be tall."""
    values = system.table and system.table.at(np.array([time])).to(columns.dtype)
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
    rate: Tensor,
    allowance: Tensor,
    limit: int,
) -> Cut:
    """exp(h𝒥)ρ to second order, as ρ + h𝒥(ρ + h𝒥ρ/2), where states jump at about `rate`."""

    def added(source: Tensor, length: float, spare: Tensor) -> Cut:
        blocks, lost = pruned(_images(channels, length**0.5 * source, time), spare)
        return Cut(torch.cat([factor, *blocks], -1), lost)

    # What the bracket loses counts only as far as it would have jumped.
    chance = (step * rate).clamp(1e-300, 1)
    spare = torch.minimum(_SHARE * allowance / chance, _SHARE * weight(factor))
    wide, pruned_inside = added(factor, step / 2, spare)
    bracket, cut_inside = compressed(wide, spare, limit)
    wide, lost = added(bracket, step, _SHARE * allowance)
    lost = lost + chance * (pruned_inside + cut_inside)
    kept, cut = compressed(wide, (allowance - lost).clamp(min=0), limit)
    return Cut(kept, lost + cut)


def _images(channels: LinearSystem, source: Tensor, time: float) -> list[Tensor]:
    """Each collapse operator times each column, in blocks that keep the temporaries small."""
    size, width = source.shape[-2], max(1, _BLOCK_ENTRIES // source[..., 0].numel())
    images = (by_channel(applied(channels, part, time), size) for part in source.split(width, -1))
    return [image.movedim(0, -2).flatten(-2) for image in images]
