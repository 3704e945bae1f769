"""From a function to polynomial pieces that carry its gradients."""

import math
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on, widen
from torchquantum_open.core.coefficients import legendre
from torchquantum_open.core.coefficients.base import Survey
from torchquantum_open.core.coefficients.calling import Evaluate, without_autocast
from torchquantum_open.core.coefficients.pieces import Pieces, Window
from torchquantum_open.core.coefficients.sampler import Partition, Sampler
from torchquantum_open.core.coefficients.slopes import Slopes
from torchquantum_open.core.coefficients.watch import Watch
from torchquantum_open.core.tracking import first_order_only, host_array, is_varied


class Probe:
    """Shows a function to the sampler as channels: each batch member, then its derivatives."""

    _SECOND_ORDER = True

    def __init__(self, evaluate: Evaluate, name: str, window: Window) -> None:
        self._evaluate, self._name, self._window = evaluate, name, window
        middle = np.array([window.start + 0.37 * (window.stop - window.start)])
        self._watch = _warm_watch(evaluate, tensor_on(middle, window.device), name)
        # These are settled by the first call, which covers the whole window.
        self._batch: tuple[int, ...] = ()
        self._slopes: Slopes | None = None
        self._first = True
        self._varied = self._by_difference = False
        self._sampler = Sampler(self._channels, name, window)
        self._members = int(np.prod(self._batch))
        if self._slopes is not None and self._slopes.rounding and self._members:
            peaks = self._sampler.peaks.reshape(-1, self._members)
            levels = np.tile(self._slopes.rounding * peaks[:2].max(0), len(peaks))
            levels[: self._members] = 0
            self._sampler.expect_scatter(levels)

    def survey(self) -> Survey:
        return Survey(self._size, self._pieces, exact=False)

    def _size(self) -> float:
        return float(self._sampler.peaks[: self._members].max(initial=0))

    def _channels(self, times: np.ndarray) -> np.ndarray:
        """Shape (channels, n)."""
        with self._watch.isolated():
            values = self._watched(times)
            # Scripted code uses tensors out of the watch's sight, but they show in its result.
            self._varied = self._varied or bool(self._watch.leaves) or is_varied(values)
            first, self._first = self._first, False
            if first:
                self._batch = tuple(values.shape[:-1])
            values = self._full(values)
            rows = host_array(values).reshape(-1, len(times))
            check_finite(rows, times, self._name)
            if first:
                self._follow(values)
            if self._slopes is None:
                return rows
            slopes = self._derivatives(self._slopes, times, values, first)
        # A derivative that is not finite will show in the gradient; here it only guides the mesh.
        guides = np.nan_to_num(host_array(slopes), nan=0, posinf=0, neginf=0)
        return np.concatenate([rows, guides.reshape(-1, len(times))])

    def _follow(self, values: Tensor) -> None:
        unseen = self._watch.unseen(values)
        if leaves := self._watch.leaves + unseen:
            self._slopes = Slopes(leaves, values, self._SECOND_ORDER)
            self._by_difference = self._watch.blind and not unseen

    def _derivatives(
        self, slopes: Slopes, times: np.ndarray, values: Tensor, first: bool
    ) -> Tensor:
        if not self._by_difference:
            try:
                return torch.stack(slopes(values))
            except RuntimeError:
                # A few operations have a backward pass that cannot itself be differentiated.
                if not first:
                    raise
                self._by_difference = True
        with self._watch.nudged(1, slopes.direction):
            return self._watched(times) - values

    def _watched(self, times: np.ndarray) -> Tensor:
        tensor = tensor_on(times, self._window.device)
        with self._watch:
            return widen(self._evaluate(tensor))

    def _full(self, values: Tensor) -> Tensor:
        if values.device != self._window.device:
            raise ValueError(
                f"{self._name} gives values on {values.device}, but they are needed on "
                f"{self._window.device}; move its tensors there with .to()"
            )
        if values.shape[:-1] not in ((), self._batch):
            raise ValueError(
                f"the value of {self._name} must keep one shape, "
                f"got {self._batch} and {tuple(values.shape[:-1])}"
            )
        return values.expand(*self._batch, values.shape[-1])

    def _pieces(self, strength: float) -> Pieces:
        window, members = self._window, self._members
        allowed = window.tolerance / strength if strength > 0 else math.inf
        # Relative accuracy serves a weak operator, whose gradient needs the coefficient in full.
        budgets = window.tolerance * self._sampler.areas
        budgets[:members] = budgets[:members].clip(max=allowed)
        # What cancels, such as the derivative of a·g(t)/a, is all rounding, but tiny.
        harmless = 1e-5 * np.resize(self._sampler.peaks[:members], len(budgets))
        harmless[:members] = allowed / (window.stop - window.start)
        partition = self._sampler.resolve(budgets, harmless)
        if (poles := partition.poles[:members].any(0)).any():
            raise ValueError(
                f"{self._name} must be finite, but grows without bound near "
                f"t = {partition.edges[:-1][poles][0]:.12g}; keep that time out of the interval"
            )
        polynomials = self._tracked(partition) if self._varied else self._plain(partition)
        return Pieces(partition.edges, polynomials, partition.sharp)

    def _plain(self, partition: Partition) -> Tensor:
        """The fit without the terms that are only noise, real if it can be."""
        terms = partition.series
        significant = np.abs(terms) > 4 * partition.rounding[..., None]
        significant[..., 0] = True
        terms = terms * np.logical_or.accumulate(significant[..., ::-1], -1)[..., ::-1]
        order = np.flatnonzero(significant.any((0, 1))).max(initial=0) + 1
        powers = terms[..., :order] @ legendre.TO_POWERS[:order, :order]
        powers = powers if powers.imag.any() else powers.real
        return tensor_on(powers.reshape(*self._batch, *powers.shape[1:]), self._window.device)

    def _tracked(self, partition: Partition) -> Tensor:
        """The fit from the function's own tensors. No term is dropped: it may have a derivative."""
        moving, places = self._moving_jumps(partition)
        self._watch.retire()
        if (jumps := moving[: self._members].any(0)).any():
            raise ValueError(
                f"{self._name} jumps at t = {places[jumps][0]:.12g}, a time that depends on a "
                "tensor that needs a gradient, and autograd cannot see a jump move; use "
                "PiecewiseConstant with trainable edges, smooth the step with torch.sigmoid, or "
                ".detach() the trainable tensor itself"
            )
        edges = partition.edges
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * legendre.NODES
        values = widen(self._evaluate(tensor_on(nodes.ravel(), self._window.device)))
        values = self._full(values).unflatten(-1, nodes.shape)
        self._check_unchanged(values, partition)
        polynomials = legendre.interpolate(values)
        if moving[: 2 * self._members].any():
            reason = f"a kink of {self._name} moves with its parameters; make the function smooth"
            return first_order_only(polynomials, reason)
        return polynomials

    def _check_unchanged(self, values: Tensor, partition: Partition) -> None:
        seen = partition.series[: self._members]
        change = legendre.series(host_array(values)).reshape(seen.shape) - seen
        if (np.abs(change).max((1, 2)) > 1e-2 * np.abs(seen).max((1, 2))).any():
            raise ValueError(
                f"{self._name} gave different values when called again at the same times; "
                "make it depend on nothing but the time and its parameters"
            )

    def _moving_jumps(self, partition: Partition) -> tuple[np.ndarray, np.ndarray]:
        """Which channels' jumps are gone when the parameters are nudged either way, and where."""
        somewhere = partition.jumps.any(0)
        moving, places = partition.jumps[:, somewhere], partition.edges[1:-1][somewhere]
        if not len(places):
            return moving, places
        sides = places[:, None] + self._sampler.gap * np.array([-2, 2])
        sides = sides.clip(self._window.start, self._window.stop).ravel()

        def heights() -> np.ndarray:
            values = self._channels(sides)
            return np.abs(values[:, 1::2] - values[:, ::2])

        present = heights()
        for sign in (1, -1):
            with self._watch.nudged(sign):
                moving = moving & (heights() < present / 2)
        return moving, places


def _warm_watch(evaluate: Evaluate, time: Tensor, name: str) -> Watch:
    """A watch, once the function has had one call to set itself up with its own tensors."""
    # Any failure recurs under the watch, which explains it better.
    with suppress(Exception):
        evaluate(time)
    return Watch(name)


@without_autocast()
def sample_checked(evaluate: Evaluate, times: Tensor, name: str) -> Tensor:
    """`evaluate(times)` in double precision, once sure that it is finite and drops no gradient."""
    watch = _warm_watch(evaluate, times[:1], name)
    with watch.isolated(), watch:
        values = widen(evaluate(times))
        varied = bool(watch.leaves) or is_varied(values)
    if varied:
        watch.retire()
        values = widen(evaluate(times))
    check_finite(host_array(values), host_array(times), name)
    return values


def check_finite(values: np.ndarray, times: np.ndarray, name: str) -> None:
    """`values` has times on its last axis."""
    finite = np.isfinite(values)
    if not finite.all():
        bad = ~finite.reshape(-1, len(times))
        first = times[bad.any(0)].min()
        value = values[..., times == first]
        raise ValueError(
            f"{name} must be finite, got {value[~np.isfinite(value)][0]} at t = {first:.12g}"
        )
