"""Fewer columns for nearly the same WW†. A weight is a trace; each batch member has its own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.matrix.storage import take
from torchquantum_open.core.tracking import first_order_only, host_array, is_varied, plain

# Eigenvalues of a Gram matrix below this share of the largest one are rounding errors.
_ROUNDING = 2e-15


class Cut(NamedTuple):
    """What is kept, and the weight that is lost."""

    columns: Tensor
    lost: Tensor


def weight(columns: Tensor) -> Tensor:
    """tr WW†"""
    return _column_weights(columns).sum(-1)


def needed(weights: Tensor, allowance: Tensor, limit: int) -> int:
    """How many of the ascending `weights` to keep, so that no member loses over its `allowance`."""
    matters = (weights.cumsum(-1) > allowance[..., None]) & _is_resolved(weights)
    return min(max(int(matters.sum(-1).max()), 1), limit)


def compressed(columns: Tensor, allowance: Tensor, limit: int) -> Cut:
    """The leading eigenvectors of WW†, each times the root of its eigenvalue."""
    values = plain(columns).to(torch.complex128)
    weights, vectors = torch.linalg.eigh(values.mH @ values)
    weights = weights.clamp(min=0)
    first = weights.shape[-1] - needed(weights, allowance, limit)
    mixing, lost = vectors[..., first:], weights[..., :first].sum(-1)
    if not is_varied(columns):
        return Cut(columns @ mixing.to(columns.dtype), lost)
    # With a constant mixing, the derivative would be wrong by the root of the lost weight. This
    # term, whose value is 0, leaves out only the part of dρ within the dropped subspace.
    inverses = torch.where(_is_resolved(weights), 1 / weights, 0)[..., None, first:]
    turn = (columns - plain(columns)).to(values.dtype).mH @ (values @ mixing * inverses)
    mixing = mixing + turn - mixing @ (mixing.mH @ turn)
    kept = columns @ mixing.to(columns.dtype)
    return Cut(first_order_only(kept, "lr_mesolve truncates the state; use mesolve"), lost)


def pruned(blocks: list[Tensor], allowance: Tensor) -> tuple[list[Tensor], Tensor]:
    """Blocks without their lightest columns, and the weight lost. It needs no Gram matrix."""
    if any(map(is_varied, blocks)):
        # A light column may have a large derivative, which only `compressed` keeps.
        return blocks, torch.zeros_like(allowance)
    weights = torch.cat([_column_weights(block) for block in blocks], -1)
    shares = host_array(weights / allowance[..., None].clamp(min=1e-300))
    shares = shares.max(tuple(range(shares.ndim - 1)))
    order = shares.argsort()
    stays = (shares[order].cumsum() > 1)[order.argsort()]
    masks = np.split(stays, np.cumsum([block.shape[-1] for block in blocks[:-1]], dtype=int))
    kept = [take(block, np.flatnonzero(mask)) for block, mask in zip(blocks, masks, strict=True)]
    return kept, take(weights, np.flatnonzero(~stays)).sum(-1)


def _column_weights(columns: Tensor) -> Tensor:
    values = plain(columns)
    return (values.conj() * values).sum(-2).real.double()


def _is_resolved(weights: Tensor) -> Tensor:
    return weights > _ROUNDING * weights[..., -1:]
