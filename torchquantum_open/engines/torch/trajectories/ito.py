"""Diffusive trajectories by torchsde's explicit schemes, on the normalised Itô equations.

With 𝓛 = G + Σₖ (Aₖ + Bₖ²/2) and eₖ = ⟨Bₖ⟩,

    dρ = 𝓛ρ dt + Σₖ (Bₖ − eₖ) ρ dWₖ,
    dψ = [𝓛 + Σₖ (eₖBₖ/2 − eₖ²/8)] ψ dt + Σₖ (Bₖ − eₖ/2) ψ dWₖ.

"euler" takes all channels at once. "milstein" and "srk" take one, so the channels have a step each
in turn, with an equal share of G. The strong orders are then

                euler   milstein   srk
    one          1/2       1       3/2
    commuting    1/2       1        1      (such as the two of a heterodyne detector)
    any other    1/2      1/2      1/2
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import plain
from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.process import Diffusion, Runs
from torchquantum_open.engines.torch.planner import Step
from torchquantum_open.engines.torch.trajectories.lockstep import Carry, DiffusionLockstep
from torchquantum_open.engines.torch.trajectories.maps import Maps, mixed
from torchquantum_open.engines.torch.trajectories.nodes import (
    node_times,
    refuse_unseen_pulses,
    slivers,
)
from torchquantum_open.engines.torch.trajectories.schemes import NODES, Scheme
from torchquantum_open.engines.torch.trajectories.series import Series

# A density matrix has diverged once tr ρ² is this large.
_MOST_PURITY = 4.0
# A ket has, once normalising has undone this much of log weight within about so many steps.
_MOST_GROWTH, _REMEMBERED_STEPS = math.log(10), 50


class ItoSimulator(DiffusionLockstep):
    """A step of the grid is taken when the walk passes its middle."""

    def __init__(self, process: Diffusion, settings: Settings) -> None:
        assert settings.method is not None
        self._method = settings.method
        refuse_unseen_pulses(process, self._method)
        super().__init__(process, settings)
        self._nodes = node_times(process, NODES[self._method])
        self._slivers = slivers(process.edges)
        channels = list(range(process.monitored))
        self._turns = (
            [[k] for k in channels] if channels and self._method != "euler" else [channels]
        )

    def run(self, draws: Draws, report: Callable[[float], None] | None = None) -> Runs:
        process, y = self.process, self.departure(draws)
        y, leading = process.scaled(y, process.weight(y)), y.shape[:-2]
        # Axes: integral, step, trajectory, a 1 for each batch axis, channel.
        noise = tensor_on(self._noise(draws).swapaxes(1, 2), y.device).to(y.real.dtype)
        noise = noise[(slice(None),) * 3 + (None,) * (len(leading) - 1)]
        advance = partial(self._advance, Scheme(self._method), noise)
        trace = self.walk(advance, (y, y.real.new_zeros(leading)), report)
        sums = self.binned(trace.notes, y, process.monitored)
        steps = math.prod(leading) * len(self.lengths)
        return Runs(trace.readings, trace.states, signals=sums, steps=steps)

    def _noise(self, draws: Draws) -> np.ndarray:
        """W(1), and for "srk" ∫W dt, with each step scaled to length 1."""
        grid, count, roots = self.process.grid, self.process.monitored, np.sqrt(self.lengths)
        wiener = draws.increments(grid, count) / roots[:, None]
        if self._method != "srk":
            return wiener[None]
        bridge = draws.aside().increments(grid, count) / roots[:, None]
        return np.stack([wiener, wiener / 2 + bridge / math.sqrt(12)])

    def _advance(
        self,
        scheme: Scheme,
        noise: Tensor,
        maps: Maps,
        series: Series,
        step: Step,
        carry: Carry,
        notes: list[Tensor],
    ) -> Carry:
        y, growth = carry
        if self._slivers[step.piece]:
            y = series.across(y, step)
        if (k := self.due.get(step.stop)) is None:
            return y, growth
        table, length = maps.process.system.table, float(self.lengths[k])
        nodes = (
            [None] * len(self._nodes[k]) if table is None else table.at(self._nodes[k]).unbind(-2)
        )
        noise, means = noise[:, k].expand(-1, *y.shape[:-2], -1), {}
        # Taking turns in both directions cancels the bias from their order.
        for channels in self._turns[:: -1 if k % 2 else 1]:
            fields, before = _Fields(maps, nodes, channels, length, 1 / len(self._turns)), y
            y = scheme.step(fields.drift, fields.diffusion, y, _noise_of(channels, noise))
            growth = growth + plain(weight := self.process.weight(y)).log()
            y = self.process.scaled(y, weight)
            for channel in channels if len(self.process.bins) else ():
                means[channel] = fields.image(0, channel, before)[1]
                if self._method == "srk":
                    means[channel] = (means[channel] + fields.image(-1, channel, y)[1]) / 2
        if means:
            mean = torch.stack([means[channel][..., 0, 0] for channel in sorted(means)], -1)
            notes.append(length * mean.double() + math.sqrt(length) * noise[0].double())
        size = torch.view_as_real(plain(y)).square().sum((-3, -2, -1))
        sound = (size < _MOST_PURITY) & (growth.abs() < _MOST_GROWTH)
        return y.masked_fill(~sound[..., None, None], math.nan), growth * (
            1 - 1 / _REMEMBERED_STEPS
        )


def _noise_of(channels: Sequence[int], noise: Tensor) -> Tensor:
    """Shape (integrals, states, channels), with one silent channel in place of none."""
    if not channels:
        return noise.new_zeros((*noise.shape[:-1], 1)).flatten(1, -2)
    return noise.narrow(-1, channels[0], len(channels)).flatten(1, -2)


class _Fields:
    """The equation of some channels and a `share` of G, with a step of `length` as unit of time."""

    def __init__(
        self,
        maps: Maps,
        coefficients: Sequence[Tensor | None],
        channels: Sequence[int],
        length: float,
        share: float,
    ) -> None:
        self._maps, self._coefficients, self._channels = maps, coefficients, channels
        self._length, self._share, self._is_ket = length, share, maps.process.is_ket
        # The drift, the diffusion and the signal all ask for the image of the same state.
        self.image = cache(partial(_image, maps, coefficients))

    def drift(self, node: int, y: Tensor) -> Tensor:
        rate = self._share * mixed(self._maps.drift, self._coefficients[node])(y)
        for channel in self._channels:
            image, mean = self.image(node, channel, y)
            if self._is_ket:
                rate = rate + mean / 2 * (image - mean / 4 * y)
            rate = rate.add(self._channel(node, 2 * channel, image), alpha=0.5)
            rate = rate + self._channel(node, 2 * channel + 1, y)
        return self._length * rate

    def diffusion(self, node: int, y: Tensor) -> Tensor:
        pairs = (self.image(node, channel, y) for channel in self._channels)
        kicks = [image - (mean / 2 if self._is_ket else mean) * y for image, mean in pairs]
        return math.sqrt(self._length) * torch.stack(kicks or [torch.zeros_like(y)], -1)

    def _channel(self, node: int, index: int, y: Tensor) -> Tensor:
        return self._maps.channel(index, self._coefficients[node])(y)


def _image(
    maps: Maps, coefficients: Sequence[Tensor | None], node: int, channel: int, y: Tensor
) -> tuple[Tensor, Tensor]:
    """BY and ⟨B⟩, also where the weight is not 1, as it is not in the stages of a step."""
    image = maps.channel(2 * channel, coefficients[node])(y)
    mean = maps.overlap(y, image) / maps.process.weight(y)
    return image, (2 * mean if maps.process.is_ket else mean)[..., None, None]
