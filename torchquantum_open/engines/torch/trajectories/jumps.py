"""Trajectories with jumps, in lockstep. Those that jump within a step finish it by themselves.

Jump times and normalising factors are plain values. So what a derivative sees is a linear
evolution, whose weight is the probability of the jumps that were drawn.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array, plain
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.process import JumpLog, Process, Runs
from torchquantum_open.engines.torch.planner import Step
from torchquantum_open.engines.torch.trajectories.lockstep import Carry, Lockstep
from torchquantum_open.engines.torch.trajectories.maps import Maps
from torchquantum_open.engines.torch.trajectories.series import Series, summed

# A crossing is bracketed on a grid of this many intervals, this many times over.
_SECTIONS, _ROUNDS = 32, 5


class JumpSimulator(Lockstep):
    def stops(self) -> np.ndarray:
        return self.process.times

    def run(self, draws: Draws, report: Callable[[float], None] | None = None) -> Runs:
        y = self.departure(draws)
        fleet = _Fleet(self.process, draws, logged=not self.tracked)
        used = torch.ones(y.shape[:-2], dtype=torch.int64, device=y.device)
        everyone = torch.arange(len(draws), device=y.device)
        thresholds = fleet.uniform(everyone, used - 1) * bool(self.process.channels)
        trace = self.walk(fleet.advance, (y, thresholds, used), report)
        return Runs(
            trace.readings,
            trace.states,
            odds=trace.weights / plain(trace.weights),
            jumps=None if self.tracked else fleet.log(tuple(used.shape)),
            steps=len(self.steps) * used.numel(),
        )


class _Fleet:
    """The trajectories of one call. They read their numbers in the native kernel's order."""

    def __init__(self, process: Process, draws: Draws, logged: bool) -> None:
        self._process, self._draws, self._logged = process, draws, logged
        self._numbers = tensor_on(draws.uniform(64), process.starts.device)
        self._jumps: list[tuple[np.ndarray, ...]] = [(np.zeros(0, np.int64),) * 3]

    def uniform(self, rows: Tensor, places: Tensor) -> Tensor:
        """For the trajectories `rows`, the numbers at `places` of shape (len(rows), *batch)."""
        places = plain(places)
        if (last := int(places.max())) >= self._numbers.shape[1]:
            self._numbers = tensor_on(self._draws.uniform(4 * last), places.device)
        numbers = self._numbers.index_select(0, rows)
        return numbers.gather(1, places.reshape(len(rows), -1)).reshape(places.shape)

    def advance(self, maps: Maps, series: Series, step: Step, carry: Carry, _: list) -> Carry:
        y, thresholds, used = carry
        thresholds, length = plain(thresholds), step.stop - step.start
        elapsed = torch.zeros_like(thresholds)
        rows = torch.arange(len(y), device=y.device)
        whole: Carry = (y, thresholds, used)
        while True:
            span = length - elapsed
            terms = series.terms(y, step, elapsed, span)
            y = summed(terms)
            weights = plain(self._process.weight(y)).double()
            crossed = (weights < thresholds) & (span > 0)
            y, ahead = self._process.scaled(y, weights.to(y.real.dtype)), thresholds / weights
            whole = _placed(whole, rows, (y, ahead, used))
            among = crossed.reshape(len(rows), -1).any(1).nonzero()[:, 0]
            if not len(among):
                return whole
            parts = (
                rows,
                y,
                ahead,
                thresholds,
                used,
                elapsed,
                span,
                crossed,
                torch.stack(terms, -3),
            )
            rows, y, ahead, thresholds, used, elapsed, span, crossed, stacked = (
                part.index_select(0, among) for part in parts
            )
            s = self._crossing(plain(stacked), thresholds)
            powers = _powers(s, len(terms)).to(y.dtype)[..., None, None]
            elapsed = torch.where(crossed, elapsed + s * span, length)
            local = series.polynomials(step, elapsed, torch.zeros_like(elapsed))
            jumped, channels = self._jump(
                maps,
                (powers * stacked).sum(-3),
                None if local is None else local[..., 0],
                self.uniform(rows, used),
            )
            self._note(rows, crossed & (channels >= 0), step.start + elapsed, channels)
            used = used + crossed * (1 + (len(self._process.channels) > 1))
            y = torch.where(crossed[..., None, None], jumped, y)
            thresholds = torch.where(crossed, self.uniform(rows, used - 1), ahead)

    def _crossing(self, terms: Tensor, thresholds: Tensor) -> Tensor:
        """The s at which the weight of a series falls to the threshold."""
        count, is_ket = terms.shape[-3], self._process.is_ket
        if is_ket:
            flat = terms.flatten(-2)
            form = (flat.conj() @ flat.mT).real.double()
        else:
            form = self._process.weight(terms).double().unsqueeze(-1)
        marks = torch.linspace(0, 1, _SECTIONS + 1, dtype=torch.float64, device=terms.device)
        low, width = torch.zeros_like(thresholds).unsqueeze(-1), 1.0
        for _ in range(_ROUNDS):
            powers = _powers(low + width * marks, count)
            excess = ((powers @ form) * (powers if is_ket else 1)).sum(-1) - thresholds[..., None]
            section = (excess[..., 1:-1] > 0).sum(-1, keepdim=True)
            width /= _SECTIONS
            low = low + width * section.double()
        before, after = excess.gather(-1, section), excess.gather(-1, section + 1)
        return (low + width * (before / (before - after)).nan_to_num().clamp(0, 1)).squeeze(-1)

    def _jump(
        self, maps: Maps, y: Tensor, coefficients: Tensor | None, drawn: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The states after the channels that `drawn` picks, and those; −1 where none can act."""
        process = self._process
        options = [maps.channel(k, coefficients)(y) for k in range(len(process.channels))]
        images = torch.stack([*options, y], dim=-3)
        cumulative = plain(process.weight(images))[..., :-1].double().clamp(min=0).cumsum(-1)
        chosen = (cumulative <= drawn[..., None] * cumulative[..., -1:]).sum(-1)
        index = chosen[..., None, None, None].expand(*chosen.shape, 1, *y.shape[-2:])
        y = images.gather(-3, index).squeeze(-3)
        channels = torch.where(chosen < len(options), chosen, -1)
        return process.scaled(y, plain(process.weight(y))), channels

    def _note(self, rows: Tensor, jumped: Tensor, times: Tensor, channels: Tensor) -> None:
        if self._logged:
            mask = host_array(jumped).reshape(len(rows), -1)
            trajectory, member = mask.nonzero()
            owners = host_array(rows)[trajectory] * mask.shape[1] + member
            found = (host_array(values).reshape(mask.shape)[mask] for values in (times, channels))
            self._jumps.append((owners, *found))

    def log(self, shape: tuple[int, ...]) -> JumpLog:
        owners, times, channels = map(np.concatenate, zip(*self._jumps, strict=True))
        order = owners.argsort(kind="stable")
        counts = np.bincount(owners, minlength=math.prod(shape)).reshape(shape)
        return JumpLog(counts, times[order].astype(float), channels[order].astype(np.int32))


def _placed(whole: Carry, rows: Tensor, parts: Carry) -> Carry:
    if len(rows) == len(whole[0]):
        return parts
    return tuple(old.index_copy(0, rows, new) for old, new in zip(whole, parts, strict=True))


def _powers(s: Tensor, count: int) -> Tensor:
    return s[..., None] ** torch.arange(count, dtype=s.dtype, device=s.device)
