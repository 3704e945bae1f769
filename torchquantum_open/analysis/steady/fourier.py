"""The periodic steady state of a harmonically driven master equation."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.linear.inverses import Inverse, length
from torchquantum_open.analysis.linear.kronecker import KroneckerSum
from torchquantum_open.analysis.room import KRYLOV_COPIES, require_memory
from torchquantum_open.analysis.steady.balance import Balance, not_unique
from torchquantum_open.analysis.steady.choices import choose_inverse, read_method, refuse_options
from torchquantum_open.analysis.steady.continued_fraction import continued_fraction
from torchquantum_open.analysis.steady.generator import (
    Generator,
    constant_matrix,
    drift,
    read_generator,
    start_call,
)
from torchquantum_open.analysis.steady.preconditioners import between_jumps_driven
from torchquantum_open.core.arguments import as_number, tensor_on
from torchquantum_open.core.dims import Dims
from torchquantum_open.core.errors import warn
from torchquantum_open.core.matrix import Sparse
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array, outside_transforms, plain
from torchquantum_open.solvers.intake import Call, Operator, require_dims

__all__ = ["steadystate_fourier"]

_METHODS = ("auto", "direct", "iterative", "continued_fraction")
# The size of the last harmonic, relative to the mean state, above which we warn.
_LARGE_TAIL = 0.05


def steadystate_fourier(
    H_0: Any,
    c_ops: Any,
    Op_t: Any,
    w_d: Any = 1.0,
    n_it: int = 3,
    sparse: bool = False,
    solver: str | None = None,
    *,
    method: str = "auto",
    components: bool = False,
    **unsupported: Any,
) -> Qobj | dict[int, Qobj]:
    """The mean ρ₀ of the state ρ(t) = Σ ρₙ exp(inωt) that a periodic drive settles into.

    With 𝓛(t) = 𝓛₀ + 𝓛₊ exp(iωt) + 𝓛₋ exp(−iωt), it solves (𝓛₀ − inω) ρₙ + 𝓛₊ ρₙ₋₁ + 𝓛₋ ρₙ₊₁ = 0.

    Args:
        H_0: the constant Hamiltonian or Liouvillian.
        c_ops: the collapse operators, constant in time.
        Op_t: an operator V, for the drive V cos ωt, or a pair (H₊, H₋) that multiply exp(±iωt).
            A superoperator is added to 𝓛 as it is.
        w_d: the angular frequency ω, which is positive.
        n_it: the highest harmonic kept. Raise it until the result stops changing.
        sparse: True stands for `solver="spsolve"`.
        solver: as in `steadystate`.
        method: "direct", "iterative" or "auto" solve for all harmonics as one linear system.
            "continued_fraction" eliminates them one by one, with dense Liouvillians.
        components: return every ρₙ, in a dict by n.

    Raises:
        SolverError: if the periodic state is not unique, or was not found.
    """
    refuse_options("steadystate_fourier", unsupported)
    method, solver = read_method(method, _METHODS, solver, None if sparse is False else sparse)
    if method == "continued_fraction" and solver not in ("auto", "solve"):
        raise ValueError(f"method={method!r} is dense, so it cannot use the solver {solver!r}")
    if not isinstance(n_it, Integral) or isinstance(n_it, bool) or n_it < 1:
        raise ValueError(f"n_it must be an integer of at least 1, got {n_it!r}")
    call, cutoff = start_call("steadystate_fourier"), int(n_it)
    generator = read_generator(call, H_0, "H_0", c_ops)
    up, down, dtype = _read_drive(call, Op_t, generator)
    generator = replace(generator, dtype=dtype)
    frequency = _read_frequency(call, w_d, up.device)
    shape = *call.batch_shape, 2 * cutoff + 1, *generator.space.shape
    require_memory("the harmonics", shape, KRYLOV_COPIES, up.device, "lower n_it, or use mesolve")
    whole = _coupled_harmonics(generator.L, up, down, frequency, cutoff)
    if solver == "solve" or method == "continued_fraction":
        generator.L.require_dense(3)  # now, as the preparations alone can take seconds

    with outside_transforms():
        balance = Balance(generator, whole, "H_0, c_ops and Op_t")
        drive = up.plain(), down.plain(), plain(frequency)
        if method == "continued_fraction":
            static = generator.L.plain() + balance.trace_term
            inverse, iterated = continued_fraction(static, *drive, cutoff), False
        else:
            inverse, iterated = _invert(solver, generator, balance, *drive)
        verdict = balance.solve(inverse)
        if not verdict.unique.all():
            remedy = "Add the missing c_ops, or follow a given state with mesolve"
            raise not_unique(verdict, iterated, remedy)
        state = balance.refined(verdict.state, verdict.gain, inverse)
        _warn_of_tail(state.unflatten(-1, (balance.harmonics, -1)), cutoff)

    harmonics = balance.attached(whole, state, inverse).unflatten(-1, (balance.harmonics, -1))
    if not components:
        return generator.state(harmonics[..., cutoff, :])
    return {k - cutoff: generator.state(rho) for k, rho in enumerate(harmonics.unbind(-2))}


def _read_drive(
    call: Call, Op_t: Any, generator: Generator
) -> tuple[KroneckerSum, KroneckerSum, torch.dtype]:
    """𝓛₊, 𝓛₋, and the precision of the result."""
    paired = isinstance(Op_t, list | tuple)
    if paired and len(Op_t) != 2:
        raise ValueError(f"Op_t must be an operator or a pair (H₊, H₋), got {len(Op_t)} items")
    if paired:
        plus, minus = (call.operator(spec, f"Op_t[{k}]") for k, spec in enumerate(Op_t))
    else:
        plus = minus = call.operator(Op_t, "Op_t")
    up, down = (_commutator(V, 1.0 if paired else 0.5, generator.space) for V in (plus, minus))
    dtypes = {generator.dtype, *(matrix.dtype for matrix, _ in plus.parts + minus.parts)}
    return up, down, torch.complex128 if torch.complex128 in dtypes else torch.complex64


def _commutator(V: Operator, weight: float, space: Dims) -> KroneckerSum:
    """ρ ↦ −i weight [V, ρ], or the weighted V itself if it is a superoperator."""
    require_dims(V.name, V.dims, Dims(tuple(space), tuple(space)) if V.issuper else space, "H_0")
    matrix, n = constant_matrix(V).scale(weight), space.shape[0]
    if V.issuper:
        return KroneckerSum(((matrix,),))
    return KroneckerSum(((n, matrix.scale(-1j)), (matrix.transpose().scale(1j), n)))


def _read_frequency(call: Call, w_d: Any, device: torch.device) -> Tensor:
    frequency = as_number(w_d, "w_d", device=device)
    values = host_array(frequency)
    if frequency.is_complex() or not values.size or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"w_d must be a positive angular frequency, got {values}")
    call.add_batch(tuple(frequency.shape), "w_d")
    return frequency


def _coupled_harmonics(
    L: KroneckerSum, up: KroneckerSum, down: KroneckerSum, frequency: Tensor, cutoff: int
) -> KroneckerSum:
    """The block tridiagonal matrix that acts on all harmonics."""
    count = 2 * cutoff + 1
    index, shape = np.arange(count), (count, count)
    rates = frequency[..., None] * tensor_on(-1j * (index - cutoff), L.device)
    ones = torch.ones(count - 1, dtype=torch.complex128, device=L.device)
    raising = Sparse.from_entries(shape, index[1:], index[:-1], ones)
    turning = KroneckerSum(((Sparse.from_entries(shape, index, index, rates), L.size),))
    return L.within(count) + turning + up.within(raising) + down.within(raising.transpose())


def _invert(
    solver: str,
    generator: Generator,
    balance: Balance,
    up: KroneckerSum,
    down: KroneckerSum,
    frequency: Tensor,
) -> tuple[Inverse, bool]:
    def preconditioner(index: tuple[int, ...]) -> Inverse:
        K, cutoff = balance.K, balance.harmonics // 2
        K_plus, K_minus = (drift(L, generator.levels).expand_as(K)[index] for L in (up, down))
        omega, rate = float(frequency.expand_as(balance.rate)[index]), float(balance.rate[index])
        return between_jumps_driven(K[index], K_plus, K_minus, omega, cutoff, rate)

    return choose_inverse(solver, balance.M, generator, preconditioner)


def _warn_of_tail(harmonics: Tensor, cutoff: int) -> None:
    tail = float((length(harmonics[..., -1, :]) / length(harmonics[..., cutoff, :])).max())
    if tail > _LARGE_TAIL:
        warn(
            f"the last harmonic kept is {tail:.0%} of the mean state, so the result may not have "
            f"converged at n_it={cutoff}; raise n_it"
        )
