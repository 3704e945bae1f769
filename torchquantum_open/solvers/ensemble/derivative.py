"""Gives an ensemble its derivatives, by running its trajectories again in tensor operations.

Each chunk yields changes: tensors that are zero, but carry that chunk's share of a derivative. In
reverse mode they cost nothing until the backward pass, which then holds one chunk at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from numpy.random import SeedSequence
from torch import Tensor

from torchquantum_open.core.tracking import first_order_only, is_varied, plain
from torchquantum_open.engines.dispatch import simulator
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.process import Diffusion, Jumps, Process, Simulator
from torchquantum_open.engines.rerun import rerun
from torchquantum_open.engines.unfolding import AdjointFilter
from torchquantum_open.solvers.ensemble.job import Job
from torchquantum_open.solvers.ensemble.staged import StagedSimulator
from torchquantum_open.solvers.ensemble.tally import Kept, Tally, squared

_UNSEEN_JUMPS = "they need jumps that have no probability, and are never drawn; use mesolve"

# Σ weight · sample over the trajectories, where no weights means 1.
Total = Callable[[Tensor, Tensor | None], Tensor]


def with_derivatives(
    job: Job, tally: Tally, kept: Kept, seeds: Sequence[SeedSequence]
) -> tuple[Tally, Kept]:
    """The same values, with the history of the job's tensors and functions."""
    tensors = job.process.tensors()
    tracked = any(map(is_varied, tensors))
    if not (tracked or tally.varied):
        return tally, kept
    sums, singles = _sums(tally), _singles(job, kept)
    changes = _zeros_like(sums)
    pieces: list[Sequence[Tensor]] = []
    size = job.plain().chunk_size(tally.count, tracked)
    for first in range(0, tally.count, size):
        draws = job.draws(seeds[first : min(first + size, tally.count)], first)
        function = partial(_changes, job.plain(), tally, draws)
        likes = [*sums, *(single[first : first + size] for single in singles)]
        if job.has_functions or job.staging is not None:
            # A function may hold trainable tensors, and need not be the same by the backward pass.
            found: Sequence[Tensor] = function(*tensors)
        else:
            found = rerun(function, tensors, partial(_zeros_like, likes))
        changes = [change + part for change, part in zip(changes, found, strict=False)]
        pieces.append(found[len(sums) :])
    if isinstance(job.process, Jumps):
        changes = [first_order_only(change, _UNSEEN_JUMPS) for change in changes]
    moved = [single + torch.cat(parts) for single, *parts in zip(singles, *pieces, strict=True)]
    return _changed(tally, changes), _with_singles(kept, moved)


def _zeros_like(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(tensor) for tensor in tensors]


def _simulator(process: Process, job: Job) -> Simulator:
    settings = job.settings
    if job.staging is not None:
        return StagedSimulator(process, settings, job.staging, True, differentiable=True)
    if not any(map(is_varied, process.tensors())):
        return simulator(process.plain(), settings)
    is_native = settings.engine == "native"
    if is_native and isinstance(process, Diffusion) and AdjointFilter.serves(process):
        return AdjointFilter(process, settings)
    return simulator(process, replace(settings, engine="torch"))


def _changes(job: Job, tally: Tally, draws: Draws, *tensors: Tensor) -> list[Tensor]:
    """Those of `_sums(tally)`, and then of the chunk's `_singles`."""
    runs = _simulator(job.process.with_tensors(tensors), job).run(draws)
    samples, count = job.samples(runs), tally.count
    estimate = partial(_estimate, _weighted_sum, odds=samples.expect_odds, count=count)
    pairs = list(zip(samples.expect, tally.means, strict=True))
    found = [estimate(values, mean) for values, mean in pairs]
    found += [
        estimate(squared(values - mean), squares / count)
        for (values, mean), squares in zip(pairs, tally.squares, strict=True)
    ]
    if tally.states is not None:
        mean = tally.states / count
        found.append(_estimate(job.summed_states, samples.states, mean, samples.state_odds, count))
    found += _singles(job, job.kept(runs, samples.expect, samples.states))
    return [tensor - plain(tensor) for tensor in found]


def _estimate(
    total: Total, samples: Tensor, mean: Tensor, odds: Tensor | None, count: int
) -> Tensor:
    """A chunk's share of a sum over `count` trajectories, with an unbiased derivative.

    The odds have a derivative of mean zero. So each sample may be measured from the mean of all
    the others, which cuts the noise and adds no bias.
    """
    if odds is None or count == 1:
        return total(samples, odds)
    excess = odds - 1
    spread = excess.sum(0)[(..., *[None] * (samples.ndim - odds.ndim))]
    return total(samples, odds) + (total(plain(samples), excess) - count * mean * spread) / (
        count - 1
    )


def _weighted_sum(samples: Tensor, weights: Tensor | None) -> Tensor:
    return (samples if weights is None else weights * samples).sum(0)


def _sums(tally: Tally) -> list[Tensor]:
    return [*tally.means, *tally.squares, *([] if tally.states is None else [tally.states])]


def _changed(tally: Tally, changes: Sequence[Tensor]) -> Tally:
    count, observables = tally.count, len(tally.means)
    means, squares = changes[:observables], changes[observables : 2 * observables]
    return replace(
        tally,
        means=[mean + change / count for mean, change in zip(tally.means, means, strict=True)],
        squares=[
            old + change - squared(shift) / count
            for old, change, shift in zip(tally.squares, squares, means, strict=True)
        ],
        states=None if tally.states is None else tally.states + changes[-1],
    )


def _singles(job: Job, kept: Kept) -> list[Tensor]:
    """What has a derivative trajectory by trajectory. One that jumps has none."""
    if not isinstance(job.process, Diffusion):
        return []
    tensors = (*(kept.expect or ()), kept.states, kept.signals, kept.log_likelihood)
    return [tensor for tensor in tensors if tensor is not None]


def _with_singles(kept: Kept, singles: Sequence[Tensor]) -> Kept:
    if not singles:
        return kept
    rest = iter(singles)
    expect = kept.expect and [next(rest) for _ in kept.expect]
    states, signals, log_likelihood = (
        None if old is None else next(rest)
        for old in (kept.states, kept.signals, kept.log_likelihood)
    )
    return kept._replace(
        expect=expect, states=states, signals=signals, log_likelihood=log_likelihood
    )
