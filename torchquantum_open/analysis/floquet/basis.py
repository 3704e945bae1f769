"""Floquet modes and quasi-energies."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.floquet.period import Period
from torchquantum_open.analysis.keywords import refuse_result_keywords
from torchquantum_open.core.arguments import as_number, tensor_on, widen
from torchquantum_open.core.dims import SCALAR, Dims
from torchquantum_open.core.eigen.derivatives import differentiable, with_fixed_phase
from torchquantum_open.core.eigen.levels import Levels
from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.matrix.checks import aligned, broadcast_batches
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.tracking import host_array, is_varied, outside_transforms, plain
from torchquantum_open.operators.checks import flag
from torchquantum_open.solvers.intake import require_dims
from torchquantum_open.solvers.schedule import read_times

__all__ = ["FloquetBasis"]

# A phase εT this near to π is on the edge of the zone, whichever side rounding has put it.
_EDGE = 1e-11


class FloquetBasis:
    """The solutions ψₖ(t) = exp(−iεₖt) φₖ(t), with φₖ(t + T) = φₖ(t), under a Hermitian H(t).

    A basis holds the values that its parameters had when it was made.

    Args:
        H: in any form that `sesolve` takes. Its first period, [0, T], is what counts.
        T: the period, shared by a batch.
        sparse: only False, as all modes are found.
        sort: whether the quasi-energies must rise. If not, their order is unspecified.
        precompute: times whose propagators are kept; by default up to 101 across the period.
            Other times are integrated from the nearest before them.
        times: those of any arrays of samples in H.
        args, options, **keywords: as for `sesolve`, without `saveat` and `events`. The defaults
            are `rtol=1e-12` and `atol=1e-14`, since the error adds up over periods.

    Attributes:
        e_quasi: the εₖ in [−π/T, π/T), of shape (*batch, n).
        evecs: the φₖ(0) as orthonormal columns, of shape (*batch, n, n).
        T: the period, as a tensor.
    """

    def __init__(
        self,
        H: Any,
        T: Any,
        args: dict[str, Any] | None = None,
        options: Any = None,
        sparse: bool = False,
        sort: bool = True,
        precompute: Any = None,
        times: Any = None,
        **keywords: Any,
    ) -> None:
        if flag(sparse, "sparse"):
            raise ValueError("sparse=True is not supported, as all modes are found; leave it out")
        keywords, sort = {**keywords, "args": args, "options": options}, flag(sort, "sort")
        refuse_result_keywords("FloquetBasis", keywords)
        sampled_at = None if times is None else read_times(times, "times"), "times="
        stored = 101 if precompute is None else read_times(precompute, "precompute").values
        period = self._period = Period("FloquetBasis", H, T, keywords, sampled_at, stored)
        phases, self._modes = _diagonalised(period.whole, 10 * period.accuracy, sort)
        self.T, self._energies = period.T, phases / period.T.to(period.device)
        self.e_quasi = self._energies.to(period.dtype.to_real())
        self.evecs = self._modes.to(period.dtype)

    def mode(self, t: Any, data: bool = False) -> list[Qobj] | Tensor:
        """The φₖ(t) as a list of kets or, with `data`, as the columns of a tensor."""
        return self._output(self._columns(t, periodic=True), data)

    def state(self, t: Any, data: bool = False) -> list[Qobj] | Tensor:
        """The ψₖ(t) as a list of kets or, with `data`, as the columns of a tensor."""
        return self._output(self._columns(t, periodic=False), data)

    def to_floquet_basis(self, lab_basis: Any, t: Any = 0) -> Any:
        """The ⟨ψₖ(t)|ψ⟩ of a ket, or the ⟨ψⱼ(t)|ρ|ψₖ(t)⟩ of an operator; Qobj or tensor."""
        return self._transformed(self._columns(t, periodic=False).mH, lab_basis, "lab_basis")

    def from_floquet_basis(self, floquet_basis: Any, t: Any = 0) -> Any:
        """Σ cₖ ψₖ(t) from a ket of cₖ, and likewise for an operator; Qobj or tensor."""
        return self._transformed(self._columns(t, periodic=False), floquet_basis, "floquet_basis")

    def U(self, t: Any, t_start: Any = 0) -> Qobj:
        """The propagator from `t_start` to `t`, in either direction."""
        period, end, start = self._period, self._time(t, "t"), self._time(t_start, "t_start")
        one = torch.eye(period.dims.shape[0], dtype=torch.complex128, device=period.device)
        one = one.expand_as(period.whole)
        if host_array(end) >= host_array(start):
            U = period.evolved(one, start, end[None])[0]
        else:
            U = torch.linalg.inv(period.evolved(one, end, start[None])[0])
        return Qobj._wrap(Dense(U.to(period.dtype)), period.dims)

    def __repr__(self) -> str:
        period = self._period
        batch = f", batch shape {period.batch_shape}" if period.batch_shape else ""
        return f"FloquetBasis of dims {period.dims}, T={period.duration:.6g}{batch}"

    def _time(self, t: Any, name: str) -> Tensor:
        self._period.require_fresh()
        time = as_number(t, name)
        if time.ndim or time.is_complex() or not np.isfinite(host_array(time)):
            raise ValueError(f"{name} must be one finite real time, got {t!r:.60}")
        return time

    def _columns(self, t: Any, periodic: bool) -> Tensor:
        period = self._period
        counts, offset = period.split(self._time(t, "t")[None])
        if periodic:
            lag = offset.tensor
        else:
            period.warn_if_far(int(counts[0]))
            lag = -float(counts[0]) * period.T.to(period.device)
        columns = period.within(self._modes[None], offset)[0]
        return columns * torch.exp(1j * self._energies * lag)[..., None, :]

    def _output(self, columns: Tensor, data: bool) -> list[Qobj] | Tensor:
        columns, dims = columns.to(self._period.dtype), Dims(self._period.dims.rows, SCALAR)
        if flag(data, "data"):
            return columns
        return [Qobj._wrap(Dense(column), dims) for column in columns.split(1, -1)]

    def _transformed(self, S: Tensor, given: Any, name: str) -> Any:
        space = self._period.dims
        state = Qobj(given) if isinstance(given, Tensor) else as_qobj(given, name)
        expected = Dims(space.rows, SCALAR) if state.isket else space
        if not isinstance(given, Tensor) or state.shape != expected.shape:
            require_dims(name, state._dims, expected, "H")
        broadcast_batches(state.batch_shape, self._period.batch_shape)
        S, values = aligned(S, widen(state.to_dense().data))
        values = S @ values if state.isket else S @ values @ S.mH
        values = values.to(torch.promote_types(state.dtype, self._period.dtype))
        return values if isinstance(given, Tensor) else Qobj._wrap(Dense(values), expected)


def _diagonalised(U: Tensor, noise: float, sort: bool) -> tuple[Tensor, Tensor]:
    """The θ in [−π, π) and orthonormal v of U v = exp(−iθ) v. Phases within `noise` are equal.

    A general eigensolver gives skew vectors at a degeneracy. The Cayley transform of U is Hermitian
    and has the eigenvalues tan((θ − centre)/2), with their pole put in the widest gap.
    """
    with outside_transforms():
        rough = np.sort(-np.angle(host_array(torch.linalg.eigvals(plain(U)))), -1)
    gaps = np.diff(rough, append=rough[..., :1] + 2 * np.pi)
    centre = np.take_along_axis(rough + gaps / 2, gaps.argmax(-1)[..., None], -1) - np.pi
    W = U * tensor_on(np.exp(1j * centre)[..., None], U.device)
    one = torch.eye(U.shape[-1], dtype=U.dtype, device=U.device)
    K = 1j * torch.linalg.inv(one + W) @ (W - one)
    with outside_transforms():
        tangents, vectors = torch.linalg.eigh((plain(K) + plain(K).mH) / 2)
    values = host_array(tangents)
    phases = (centre + 2 * np.arctan(values) + np.pi + _EDGE) % (2 * np.pi) - np.pi - _EDGE
    angles = tensor_on(phases.clip(min=-np.pi), U.device)
    if is_varied(K):
        stretch = (1 + np.square(values).max(-1, keepdims=True)) / 2
        clearance, spectrum = np.full(values.shape, np.inf), (tangents, vectors)
        operator = host_array(K).__getitem__
        levels = Levels(
            values, vectors, clearance, stretch, noise * stretch, True, operator, spectrum=spectrum
        )
        moving, vectors = differentiable(levels, K @ vectors, vectors=True)
        angles = angles + 2 * (moving.real.atan() - tangents.atan())
    if sort:
        order = tensor_on(phases.argsort(-1, kind="stable"), U.device)
        angles = angles.gather(-1, order)
        vectors = vectors.gather(-1, order[..., None, :].expand_as(vectors))
    return angles, with_fixed_phase(vectors)
