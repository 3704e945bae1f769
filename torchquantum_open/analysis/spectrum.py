"""Power spectra: of the steady state, and of a sampled correlation function."""

import math
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.correlation_grid import constant, stationary_state
from torchquantum_open.analysis.room import KRYLOV_COPIES
from torchquantum_open.analysis.spectrum_resolvent import Resolvent
from torchquantum_open.analysis.steady.generator import read_generator, read_system, start_call
from torchquantum_open.core.arguments import as_number, to_tensor, widen
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.intake import require_dims

__all__ = ["spectrum", "spectrum_correlation_fft"]


def spectrum(H: Any, wlist: Any, c_ops: Any, a_op: Any, b_op: Any, solver: str = "es") -> Tensor:
    """S(ω) = 2 Re ∫₀^∞ (⟨A(τ) B(0)⟩ − ⟨A⟩⟨B⟩) exp(−iωτ) dτ in the steady state.

    The coherent peak, 2π⟨A⟩⟨B⟩δ(ω), is left out. The result is real, of shape (*batch, len(wlist)).

    Args:
        H: a constant Hamiltonian or Liouvillian, which with `c_ops` has one steady state.
        wlist: angular frequencies, in any order.
        solver: "es" diagonalises the Liouvillian once, as a dense matrix. The others solve a linear
            system at each frequency: "pi" by LU, and "solve" by LU or GMRES, as suits its size.
    """
    if solver not in ("es", "pi", "solve"):
        raise ValueError(f"solver must be one of 'es', 'pi', 'solve'; got {solver!r}")
    call, remedy = start_call("spectrum"), "use correlation_2op_2t, from a given state"
    hamiltonian, collapses = read_system(call, H, "H", c_ops, KRYLOV_COPIES)
    system = hamiltonian, *collapses
    H, *c_ops = (constant(operator, remedy) for operator in system)
    A, B = (constant(call.operator(*given), remedy) for given in [(a_op, "a_op"), (b_op, "b_op")])
    generator = read_generator(call, H, "H", c_ops)
    require_dims("a_op", A._dims, generator.space, "H")
    require_dims("b_op", B._dims, generator.space, "H")
    w = _real_axis(wlist, "wlist").to(H.device)

    resolvent = Resolvent(generator, A._matrix.to_sparse(), solver)
    rho = widen(stationary_state(system, remedy).data)
    source = B._matrix.apply(rho)
    source = source - source.diagonal(0, -2, -1).sum(-1)[..., None, None] * rho
    dtype = reduce(torch.promote_types, (generator.dtype, A.dtype, B.dtype))
    return 2 * resolvent.traces(w, source).to(dtype).real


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
