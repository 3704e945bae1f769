"""How long a step of Euler's, Milstein's or the SRK scheme may be.

They expand the whole drift K in powers of the step h, where the splitting scheme is exact in it.
A scheme of weak order q biases the mean by about c hᵠ ‖Y⁽ᵠ⁺¹⁾‖ per unit of time, and that adds up
for as long as the system remembers. Its steps must also be stable for levels that no state visits.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.process import Diffusion, Sum
from torchquantum_open.solvers.monitoring.time_scales import rates

_BIAS = 1e-3
# The drift is judged at these fractions of each piece, on this many entries at once.
_FRACTIONS, _ENTRIES = np.array([0.03, 0.26, 0.5, 0.71, 0.97]), 1 << 19
_POWER_ITERATIONS, _TINY = 12, 1e-150
# The logarithm of the factor by which a first-order scheme may amplify the fastest mode.
_AMPLIFICATION = 2.0


class _Scheme(NamedTuple):
    """`reach` limits the step times the rate of the measurement, for single trajectories' sake."""

    order: int
    constant: float
    reach: float


SCHEMES = {
    "euler": _Scheme(1, 1 / 2, 0.005),
    "milstein": _Scheme(1, 1 / 2, 0.02),
    "srk": _Scheme(2, 1 / 48, 0.05),
}


def explicit_rates(process: Diffusion, states: Tensor, method: str) -> np.ndarray:
    """The inverse of the longest step on each piece. `states` are as in `rates`."""
    scheme, widths = SCHEMES[method], np.diff(process.edges)
    if not widths.sum():
        return np.zeros(len(widths))
    states = states.reshape(-1, *process.batch_shape, *states.shape[-2:]).to(torch.complex128)
    process = process.with_tensors([t.to(torch.complex128) for t in process.tensors()])
    times = (process.edges[:-1, None] + widths[:, None] * _FRACTIONS).ravel()
    times = times[:: len(_FRACTIONS)] if process.system.table is None else times
    groups = np.array_split(times, min(len(times), 1 + len(times) * states.numel() // _ENTRIES))
    found = np.concatenate([_survey(process, states, group, scheme.order) for group in groups], -1)
    bend, damping, fastest, its_damping = found.reshape(4, len(widths), -1)

    bend = bend.max(-1) + _forcing(process, states, scheme.order)
    speed = bend ** (1 / (scheme.order + 1))
    angle = _remembered(process.edges, speed, damping.min(-1))
    accurate = speed * (scheme.constant * angle / _BIAS) ** (1 / scheme.order)
    stable = fastest.max(-1)
    if scheme.order == 1:
        # Each step multiplies a mode by |1 + hλ| ≈ exp(h Re λ + h²|λ|²/2).
        allowed = its_damping + _AMPLIFICATION * fastest / (stable @ widths + _TINY)
        stable = np.maximum(stable, (fastest**2 / (2 * allowed + _TINY)).max(-1))
    return np.max([accurate, stable, rates(process, states) / scheme.reach], axis=0)


def step_limits(process: Diffusion, settings: Settings) -> np.ndarray:
    """For each piece, a step that resolves any of its polynomials, as the derivative at 0 needs."""
    table, widths = process.system.table, np.diff(process.edges)
    if table is None:
        return np.full(len(widths), settings.max_step)
    degree, order = table.polynomials.shape[-1] - 1, SCHEMES[str(settings.method)].order
    return np.minimum(widths / max(1, degree ** (3 - order)), settings.max_step)


def _remembered(edges: np.ndarray, speed: np.ndarray, damping: np.ndarray) -> float:
    """The largest ∫ speed dt over a stretch of time whose errors are all still there at its end.

    One mode forgets in 1/damping. The stretch is longer, as slower modes hide behind faster ones.
    """
    widths = np.diff(edges)
    memory = widths.sum() / max(1.0, 2 * math.sqrt(damping @ widths))
    angles = np.append(0, np.cumsum(speed * widths))
    starts = np.append(edges, edges - memory)
    return float(
        (np.interp(starts + memory, edges, angles) - np.interp(starts, edges, angles)).max()
    )


class _Drift:
    """K at some times, with ⟨B⟩ held at that of `states`. It acts on (times, *states.shape)."""

    def __init__(self, process: Diffusion, states: Tensor, times: np.ndarray) -> None:
        self._process, table = process, process.system.table
        self.states = states.expand(len(times), *states.shape)
        if table is not None:
            values = table.at(times).expand(*process.batch_shape, -1, -1)
            self._values = values.movedim(-2, 0)[:, None, ..., None, None]
        self.shifts = [
            _overlap(states, self.apply(B, self.states)) if process.is_ket else 0
            for B in process.channels[::2]
        ]

    def apply(self, terms: Sum, y: Tensor) -> Tensor:
        total = torch.zeros_like(y)
        for term in terms:
            factor = 1 if term.coefficient is None else self._values.select(-3, term.coefficient)
            total = total + factor * term.apply(y)
        return total

    def __call__(self, y: Tensor) -> Tensor:
        channels, total = self._process.channels, self.apply(self._process.system.terms, y)
        for B, A, shift in zip(channels[::2], channels[1::2], self.shifts, strict=True):
            image = self.apply(B, y)
            total = total + self.apply(A, y) + self.apply(B, image) / 2
            total = total + shift * (image - shift / 2 * y)
        return total


def _survey(process: Diffusion, states: Tensor, times: np.ndarray, order: int) -> np.ndarray:
    """At each time ‖Kᵠ⁺¹Y‖, the damping of such errors, and the fastest mode's |λ| and −Re λ."""
    K = _Drift(process, states, times)
    powers = [K.states]
    for _ in range(order + 2):
        powers.append(K(powers[-1]))
    bend = _norm(powers[-2])
    if process.is_ket:
        # The equation of a ket is not linear, so its noise biases the mean as well.
        for B, shift in zip(process.channels[::2], K.shifts, strict=True):
            variance = _norm(K.apply(B, K.states) - shift * K.states) ** 2
            bend = bend + variance * (variance + _norm(powers[1])) ** order
        bend = 2 * bend
    # Over two powers, since an oscillation may be damped in only one of its quadratures.
    damping = (_damping(*powers[-3:-1]) + _damping(*powers[-2:])) / 2
    damping = damping.masked_fill(bend < 1e-3 * bend.amax(1, keepdim=True), math.inf)

    K = _Drift(process, states[:1], times)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(states.shape[-2:]))
    image = tensor_on(phases, states.device).expand(K.states.shape)
    for _ in range(_POWER_ITERATIONS):
        mode = image / (_norm(image) + _TINY)
        image = K(mode)
    largest = [bend, -damping, _norm(image), -_damping(mode, image)]
    return np.abs([host_array(values.flatten(1).amax(1)) for values in largest])


def _forcing(process: Diffusion, states: Tensor, order: int) -> np.ndarray:
    """The share of ‖Y⁽ᵠ⁺¹⁾‖ that comes from the change of the coefficients, on each piece."""
    table, widths = process.system.table, np.diff(process.edges)
    if table is None:
        return np.zeros(len(widths))
    sizes = np.zeros(table.polynomials.shape[-2])
    for terms in (process.system.terms, *process.channels[1::2]):
        for term in terms:
            if term.coefficient is not None:
                sizes[term.coefficient] += float(_norm(term.apply(states)).max())
    return table.peaks(order) @ sizes / widths**order


def _damping(y: Tensor, image: Tensor) -> Tensor:
    return (-_overlap(y, image) / (_overlap(y, y) + _TINY)).clamp(min=0)


def _overlap(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.sum((-2, -1), keepdim=True)


def _norm(y: Tensor) -> Tensor:
    return _overlap(y, y).sqrt()
