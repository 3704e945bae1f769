"""Whether H is Hermitian and periodic, judged by z†H(t)z for one random z at many times."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from numpy.linalg import norm
from torch import Tensor
from torch.autograd import forward_ad

from torchquantum_open.core.arguments import tensor_on, widen
from torchquantum_open.core.coefficients import Coefficient, CubicSpline, PiecewiseConstant
from torchquantum_open.core.coefficients.base import Sum
from torchquantum_open.core.coefficients.slopes import graph_leaves
from torchquantum_open.core.errors import warn
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.terms import Term, value_at, varies
from torchquantum_open.core.tracking import host_array, is_varied

# H may change by this share of its drive from one period to another, as a float32 T makes it do.
_DRIFT = 1e-5
# Further out than this many periods, the rounding of t itself would look like a drift.
_FURTHEST = 1e8


def leaves_of(tensors: Iterable[Tensor]) -> list[Tensor]:
    """The tensors at which reverse mode would leave the gradients of `tensors`."""
    root = torch.stack([tensor.sum().real.double().cpu() for tensor in tensors])
    return graph_leaves(root)


class SpotChecks:
    """Looks at H once between each two of `edges`, which hold every pulse of the first period.

    `reach` is the first and last time at which H matters, if known.
    """

    def __init__(
        self, terms: Sequence[Term], edges: np.ndarray, like: Qobj, reach: list[float] | None
    ) -> None:
        self._reach = reach
        random = np.random.default_rng(0)
        edges = np.union1d(edges, np.linspace(0, edges[-1], 17))
        times = edges[:-1] + np.diff(edges) * random.uniform(0.1, 0.9, len(edges) - 1)
        self._terms, self._times = terms, tensor_on(times, like.device)
        self._period, self._shares = float(edges[-1]), np.diff(edges) / edges[-1]
        self._z = tensor_on(random.standard_normal((like.shape[0], 2)).view(complex), like.device)
        values, self._slack = self._projected(self._times)
        self._values = host_array(values)

    def require_hermitian(self) -> None:
        if (np.abs(self._values.imag) @ self._shares > self._slack).any():
            raise ValueError(
                "H must be Hermitian at all times; add any missing conjugate term. For loss, use "
                "sesolve, or eigsolve_al and steadystate_fourier with c_ops"
            )

    def warn_unless_periodic(self, counts: Iterable[float]) -> bool:
        """Compare the first period with those that lie `counts` periods later; True if equal."""
        values, shares = self._values, self._shares
        drive = np.abs(values - (values @ shares)[..., None]) @ shares
        for count in sorted({float(np.clip(n, -_FURTHEST, _FURTHEST)) for n in counts} - {0}):
            try:
                later = host_array(self._projected(self._times + count * self._period)[0])
            except Exception:  # A function that exists on one period alone describes just that.
                continue
            if (np.abs(later - values) @ shares > _DRIFT * drive + self._slack).any():
                warn(
                    f"H is not periodic with T={self._period:.9g}: it differs at t and t + "
                    f"{count:.0f} T. The result is for H on [0, T], repeated. Correct T, in double "
                    "precision; if that is what you mean, write H in terms of t % T"
                )
                return False
        return True

    def warn_unless_period_follows(self, T: Tensor) -> None:
        """A parameter that changes the period must change T too, or its derivative is spoilt."""
        weights = tensor_on(self._shares, self._times.device) * self._times.square()
        try:
            now, later = (
                (self._projected(self._times + shift)[0].real * weights).sum()
                for shift in (0.0, T.to(weights.device))
            )
        except Exception:  # As above; or it is written with math, and has no slope in time.
            return
        leaves, slack = leaves_of([now, later]), self._slack.sum() * host_array(weights).sum()
        pairs = zip(_slopes(now, leaves), _slopes(later, leaves), strict=True)
        if any(norm(a - b) > 1e-3 * (norm(a) + norm(b)) + slack for a, b in pairs):
            warn(
                "a trainable tensor changes T or the period of H, but not both alike, so its "
                "derivative is for H on [0, T], repeated. Compute one from the other, as in "
                "T = 2 * pi / w"
            )

    def _projected(self, times: Tensor) -> tuple[Tensor, np.ndarray]:
        """z†H(t)z, of shape (*batch, time), and how much of it may be round-off."""
        times = times if self._reach is None else self._inside(times, *self._reach)
        total: Any = 0
        rounding = np.zeros(())
        for operator, coefficient in self._terms:
            instants = (times if is_varied(times) else times.tolist()) if varies(operator) else [0]
            forms, errors = zip(*(self._form(value_at(operator, t)) for t in instants), strict=True)
            factor = self._product(coefficient, times)
            total = total + torch.stack(torch.broadcast_tensors(*forms), -1) * factor
            rounding = rounding + max(errors) * np.abs(host_array(factor)).max(-1)
        return total, rounding

    def _product(self, coefficient: Coefficient | None, times: Tensor) -> Tensor:
        product = torch.ones_like(times)
        for base, conjugated in () if coefficient is None else coefficient._factors():
            values = self._sampled(base, times)
            product = product * (values.conj() if conjugated else values)
        return product

    def _form(self, operator: Qobj) -> tuple[Tensor, float]:
        matrix = operator._matrix
        image = matrix.with_values(widen(matrix.values)).apply(self._z)
        error = tolerance(matrix.dtype) * float(norm(host_array(matrix.values)))
        return (self._z.conj() * image).sum((-2, -1)), error

    def _sampled(self, base: Coefficient, times: Tensor) -> Tensor:
        """Splines and steps on one period describe just that, so it stands in beyond them.

        Longer ones must repeat too, but only as far as their knots unless more is asked for.
        """
        if isinstance(base, Sum):
            return reduce(torch.add, (self._product(part, times) for part in base._summands()))
        if isinstance(base, CubicSpline | PiecewiseConstant):
            first, last = host_array(getattr(base, base._KNOTS))[[0, -1]].tolist()
            if self._reach is None or last <= (1 + _DRIFT) * self._period:
                times = self._inside(times, first, last)
        return base._sample(times)

    def _inside(self, times: Tensor, first: float, last: float) -> Tensor:
        """`times`, but those of the first period where they are not from `first` to `last`."""
        return torch.where((first <= times) & (times <= last), times, self._times)


def _slopes(value: Tensor, leaves: Sequence[Tensor]) -> list[Any]:
    """The tangent of `value`, and its gradient to each of `leaves`; 0 where there is none."""
    slopes = [forward_ad.unpack_dual(value).tangent, *[None] * len(leaves)]
    if value.requires_grad:
        slopes[1:] = torch.autograd.grad(value, leaves, retain_graph=True, allow_unused=True)
    return [np.zeros(()) if slope is None else host_array(slope) for slope in slopes]
