"""Coefficients that are polynomial pieces already: splines, steps and arrays of samples."""

from collections.abc import Callable, Hashable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchquantum_open.core.arguments import tensor_on, to_tensor, widen
from torchquantum_open.core.coefficients.base import Arguments, Coefficient, Survey
from torchquantum_open.core.coefficients.pieces import Pieces, Window, substitute
from torchquantum_open.core.coefficients.spline import spline_polynomials
from torchquantum_open.core.tracking import first_order_only, host_array, is_varied


class _Knotted(Coefficient):
    """Values, and the times that they belong to. A change of precision leaves the times alone."""

    values: Tensor
    _KNOTS = "times"
    _SPARE_KNOTS = 0

    def __init__(self, knots: Any, values: Any) -> None:
        super().__init__()
        self._name = f"the {type(self).__name__}"
        device = values.device if isinstance(values, Tensor) else torch.device("cpu")
        knots = to_tensor(knots, self._KNOTS, device)
        self._hold(self._KNOTS, knots)
        self._hold("values", to_tensor(values, "values", knots.device))
        self._read(self.values.device)

    def _read(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The present knots and values, checked, in double precision."""
        knots = widen(getattr(self, self._KNOTS))
        _check_knots(host_array(knots), f"{self._KNOTS} of {self._name}")
        count = len(knots) - self._SPARE_KNOTS
        if self.values.shape[-1:] != (count,):
            raise ValueError(
                f"values of {self._name} must have shape (*batch, {count}) for {len(knots)} "
                f"{self._KNOTS}, got {tuple(self.values.shape)}"
            )
        return knots.to(device), self._placed(widen(self.values), device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        store: Any = self._parameters if self._KNOTS in self._parameters else self._buffers
        knots, store[self._KNOTS] = store[self._KNOTS], None
        try:
            super()._apply(fn, recurse)
        finally:
            store[self._KNOTS] = knots
        return nn.Module._apply(self, lambda tensor: tensor.to(self.values.device), recurse)


class CubicSpline(_Knotted):
    """The not-a-knot cubic spline through `values`, of shape (*batch, n), at n increasing `times`.

    Outside the times it holds its end values. Both arguments may be parameters or carry history,
    and are read anew at each use.
    """

    times: Tensor
    # Whether the slope jumps at the inner knots too.
    _KINKED = False

    def __init__(self, times: Any, values: Any) -> None:
        super().__init__(times, values)

    def _sample(self, times: Tensor) -> Tensor:
        knots, values = self._read(times.device)
        return _evaluate(knots, self._polynomials(knots, values), times)

    @staticmethod
    def _polynomials(knots: Tensor, values: Tensor) -> Tensor:
        return spline_polynomials(knots, values)

    def _survey(self, window: Window) -> Survey:
        knots, values = self._read(window.device)
        edges = host_array(knots).copy()
        inside = (window.start < edges) & (edges < window.stop)
        moving = is_varied(knots)
        sharp = np.full(len(edges), self._KINKED)
        sharp[[0, -1]] = True
        if moving and (inside & sharp).any():
            knots = first_order_only(knots, f"a trainable time of {self._name} moves a kink")
        polynomials = self._polynomials(knots, values)
        pieces = Pieces(edges, polynomials, sharp).between(window.start, window.stop, hold=True)
        if moving:
            pieces = _follow_knots(pieces, knots, polynomials)
        return Survey.of(pieces)


def _follow_knots(pieces: Pieces, knots: Tensor, polynomials: Tensor) -> Pieces:
    """The spline on the fixed edges of `pieces`, as a differentiable function of its knots."""
    device = knots.device
    owner = np.searchsorted(host_array(knots), pieces.edges[:-1], "right") - 1
    index = tensor_on(owner.clip(0, len(knots) - 2), device)
    edges, widths = tensor_on(pieces.edges, device), knots.diff()[index]
    moved = substitute(
        polynomials[..., index, :], (edges[:-1] - knots[index]) / widths, edges.diff() / widths
    )
    within = tensor_on((owner >= 0) & (owner < len(knots) - 1), device)[:, None]
    return Pieces(pieces.edges, torch.where(within, moved, pieces.polynomials), pieces.sharp)


class PiecewiseConstant(_Knotted):
    """`values[..., i]` from `edges[i]` up to `edges[i + 1]`, and zero outside the edges.

    The last piece includes its end. Both arguments may be parameters or carry history, and are
    read anew at each use.
    """

    edges: Tensor
    _KNOTS = "edges"
    _SPARE_KNOTS = 1

    def __init__(self, edges: Any, values: Any) -> None:
        super().__init__(edges, values)

    def _sample(self, times: Tensor) -> Tensor:
        edges, values = self._read(times.device)
        return values[..., _locate(edges, times)] * ((edges[0] <= times) & (times <= edges[-1]))

    def _survey(self, window: Window) -> Survey:
        knots, values = self._read(window.device)
        edges = host_array(knots).copy()
        shifts = None
        if is_varied(knots):
            reason = f"trainable edges of {self._name} move its jumps"
            shifts = first_order_only(knots, reason) - tensor_on(edges, knots.device)
        pieces = Pieces(edges, values[..., None], np.ones(len(edges), bool), shifts)
        return Survey.of(pieces.between(window.start, window.stop, hold=False))


class Samples(CubicSpline):
    """The spline through samples given as a coefficient. Plain data goes to any device."""

    _portable = True

    def _placed(self, tensor: Tensor, device: torch.device) -> Tensor:
        return tensor.to(device) if self._portable else super()._placed(tensor, device)

    def _identity(self) -> Hashable:
        # Equal times may have different derivatives.
        times = id(self.times) if is_varied(self.times) else host_array(self.times).tobytes()
        return type(self).__name__, id(self.values), times


class UntimedSamples(Coefficient):
    """An array of samples that waits for its times."""

    values: Tensor

    def __init__(self, values: Tensor, name: str) -> None:
        super().__init__()
        self._name = name
        self._hold("values", values)

    def _bind(
        self, args: Arguments | None = None, params: Any = None, tlist: Any = None
    ) -> Coefficient:
        return self if tlist is None else self.timed(tlist, Samples)

    def timed(self, tlist: Any, join: type[Samples], portable: bool = True) -> Samples:
        times = to_tensor(tlist, "tlist", self.values.device)
        _check_knots(host_array(times), f"tlist, which gives the times of {self._name},")
        if self.values.shape[-1] != len(times):
            raise ValueError(
                f"{self._name} must have one sample for each of the {len(times)} times in tlist, "
                f"got {self.values.shape[-1]}; use CubicSpline(times, values) for other times, "
                "or a tensor for a batch of constants"
            )
        samples = join(times, self.values)
        samples._name, samples._portable = self._name, portable
        return samples

    def _sample(self, times: Tensor) -> Tensor:
        raise self._untimed()

    def _survey(self, window: Window) -> Survey:
        raise self._untimed()

    def _untimed(self) -> ValueError:
        return ValueError(f"{self._name} is an array of samples with no times; pass tlist=")


class Piecewise(Coefficient):
    """One column of a `Table`, with `polynomials` of shape (*batch, P, degree + 1).

    Outside the edges it holds its end values.
    """

    polynomials: Tensor

    def __init__(self, edges: np.ndarray, polynomials: Tensor, sharp: np.ndarray) -> None:
        super().__init__()
        self.edges, self.sharp = edges, sharp
        self._hold("polynomials", polynomials)

    def _sample(self, times: Tensor) -> Tensor:
        polynomials = self._placed(widen(self.polynomials), times.device)
        return _evaluate(tensor_on(self.edges, times.device), polynomials, times)

    def _survey(self, window: Window) -> Survey:
        polynomials = self._placed(widen(self.polynomials), window.device)
        pieces = Pieces(self.edges, polynomials, self.sharp)
        return Survey.of(pieces.between(window.start, window.stop, hold=True))


def _check_knots(knots: np.ndarray, name: str) -> None:
    if knots.ndim != 1 or len(knots) < 2 or np.iscomplexobj(knots):
        raise ValueError(
            f"{name} must be a list of at least two real numbers, "
            f"got {knots.dtype} of shape {knots.shape}"
        )
    if not np.isfinite(knots).all():
        raise ValueError(f"{name} must be finite, got {knots[~np.isfinite(knots)][0]}")
    if (backwards := np.flatnonzero(knots[1:] <= knots[:-1])).size:
        at = backwards[0]
        raise ValueError(
            f"{name} must be strictly increasing, "
            f"got {knots[at]} then {knots[at + 1]} at index {at}"
        )


def _locate(edges: Tensor, times: Tensor) -> Tensor:
    return torch.searchsorted(edges[1:-1].contiguous(), times.contiguous(), right=True)


def _evaluate(edges: Tensor, polynomials: Tensor, times: Tensor) -> Tensor:
    index = _locate(edges, times)
    s = ((times - edges[index]) / edges.diff()[index]).clamp(0, 1)
    *lower, value = polynomials[..., index, :].unbind(-1)
    for term in reversed(lower):
        value = value * s + term
    return value
