"""Power spectra: of the steady state, and of a sampled correlation function."""

import math
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.correlation_grid import constant
from torchquantum_open.analysis.spectrum_resolvent import resolvent
from torchquantum_open.analysis.steady.steadystate import steadystate
from torchquantum_open.core.arguments import as_number, to_tensor, widen
from torchquantum_open.core.matrix import Matrix, Pattern, Sparse, add
from torchquantum_open.core.matrix.storage import take
from torchquantum_open.core.tracking import host_array
from torchquantum_open.operators.superoperators import liouvillian
from torchquantum_open.solvers.intake import Call, require_dims
from torchquantum_open.solvers.parts import common_space

__all__ = ["spectrum", "spectrum_correlation_fft"]


def spectrum(H: Any, wlist: Any, c_ops: Any, a_op: Any, b_op: Any, solver: str = "es") -> Tensor:
    """S(ω) = 2 Re ∫₀^∞ (⟨A(τ) B(0)⟩ − ⟨A⟩⟨B⟩) exp(−iωτ) dτ in the steady state.

    The coherent peak, 2π⟨A⟩⟨B⟩δ(ω), is left out. The result is real, of shape (*batch, len(wlist)).

    Args:
        H: a constant Hamiltonian or Liouvillian, which with `c_ops` has one steady state.
        wlist: angular frequencies, in any order.
        solver: "es" diagonalises the Liouvillian once, as a dense matrix. "solve", or "pi", keeps
            it sparse and factorises it at each frequency, on the host.
    """
    if solver not in ("es", "pi", "solve"):
        raise ValueError(f"solver must be one of 'es', 'pi', 'solve'; got {solver!r}")
    call = Call("spectrum", [0, 1], {})
    hamiltonian, collapses = call.operator(H, "H"), call.operators(c_ops, "c_ops")
    space, remedy = common_space(hamiltonian, collapses), "use correlation_2op_2t"
    H, *c_ops = (constant(operator, remedy) for operator in (hamiltonian, *collapses))
    A, B = (constant(call.operator(*given), remedy) for given in [(a_op, "a_op"), (b_op, "b_op")])
    require_dims("a_op", A._dims, space, "H")
    require_dims("b_op", B._dims, space, "H")
    w = _real_axis(wlist, "wlist").to(H.device)

    rho = widen(steadystate(H, c_ops).data)
    source = B._matrix.apply(rho)
    source = source - source.diagonal(0, -2, -1).sum(-1)[..., None, None] * rho
    L = liouvillian(H.to(torch.complex128), [C.to(torch.complex128) for C in c_ops])
    # With ρ stacked by columns, tr(Aρ) pairs it with A stacked by rows.
    probe = A._matrix.to_sparse()
    block, kept = _block_seen_by(probe.pattern.keys(), _without_zero_mode(L._matrix))
    places = kept.searchsorted(probe.pattern.keys())
    responses = resolvent(block, w, take(source.mT.flatten(-2), kept), diagonalise=solver == "es")
    traces = [(take(x, places) * probe.values.unsqueeze(-2)).sum(-1) for x in responses]
    dtype = reduce(torch.promote_types, (operator.dtype for operator in (H, *c_ops, A, B)))
    return 2 * torch.cat(traces, -1).to(dtype).real


def spectrum_correlation_fft(tlist: Any, y: Any, inverse: bool = False) -> tuple[Tensor, Tensor]:
    """The frequencies ω in rising order, and S(ω) = 2 Δτ Re Σₖ yₖ exp(−iωτₖ), for evenly spaced τ.

    `y` has the shape (*batch, len(tlist)), and `inverse` flips the sign in the exponent. As in
    QuTiP, τ counts from `tlist[0]` and y₀ has full weight, which puts S above the integral by
    Δτ Re y₀.
    """
    y, times = to_tensor(y, "y"), _real_axis(tlist, "tlist")
    count = len(times)
    if count < 2 or y.shape[-1:] != (count,):
        raise ValueError(
            "tlist needs at least two times, and y one value for each along its last axis; got "
            f"{count} times and y of shape {tuple(y.shape)}"
        )
    _require_even(host_array(times))
    y = y if y.is_floating_point() or y.is_complex() else widen(y)
    step = ((times[-1] - times[0]) / (count - 1)).to(y.device)
    sums = torch.fft.ifft(y, norm="forward") if inverse else torch.fft.fft(y)
    orders = torch.arange(count, dtype=torch.float64, device=y.device) - count // 2
    return 2 * math.pi * orders / (count * step), 2 * step * torch.fft.fftshift(sums.real, dim=-1)


def _real_axis(given: Any, name: str) -> Tensor:
    axis = as_number(given, name)
    if axis.ndim != 1 or not len(axis) or axis.is_complex():
        raise ValueError(
            f"{name} must be a flat sequence of real numbers, such as [0, 1]; got "
            f"{'complex numbers' if axis.is_complex() else f'shape {tuple(axis.shape)}'}"
        )
    if not np.isfinite(host_array(axis)).all():
        raise ValueError(f"{name} has a NaN or infinite entry; all must be finite")
    return axis


def _require_even(times: np.ndarray) -> None:
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    # Times that were made in single precision are even only to its rounding.
    slack = min(1e-5 * step + 3e-7 * np.abs(times).max(), 0.05 * step)
    if step <= 0 or np.abs(times - even).max() > slack:
        raise ValueError(
            f"tlist must rise in equal steps, but they range from {np.diff(times).min()} to "
            f"{np.diff(times).max()}; make it with linspace"
        )


def _without_zero_mode(L: Matrix) -> Sparse:
    """𝓛 − s |0⟩⟨0| tr, which is 𝓛 on what has no trace, and has −s for the eigenvalue 0."""
    L = L.to_sparse()
    n = math.isqrt(L.shape[0])
    ones = torch.ones(n, dtype=torch.complex128, device=L.device)
    trace = Sparse(Pattern(L.shape, np.zeros(n, np.int64), np.arange(n) * (n + 1)), ones)
    # Not a round factor, so that −s does not fall on a decay rate.
    shift = 0.7319 * float(np.abs(host_array(L.values)).max(initial=0))
    return add(L, trace.scale(-shift)).to_sparse()


def _block_seen_by(entries: np.ndarray, matrix: Sparse) -> tuple[Sparse, np.ndarray]:
    """The part of `matrix` that its pattern links to `entries`, and the indices of that part."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    rows, cols = matrix.pattern.rows, matrix.pattern.cols
    links = coo_array((np.ones(len(rows)), (rows, cols)), matrix.shape)
    _, labels = connected_components(links, directed=False)
    seen = np.isin(labels, labels[entries if len(entries) else 0])
    kept, inside = np.flatnonzero(seen), np.flatnonzero(seen[rows])
    pattern = Pattern(
        (len(kept), len(kept)), kept.searchsorted(rows[inside]), kept.searchsorted(cols[inside])
    )
    return Sparse(pattern, take(matrix.values, inside)), kept
