"""The steady state of a constant master equation."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchquantum_open.analysis.linear.inverses import Inverse
from torchquantum_open.analysis.linear.kronecker import KroneckerSum
from torchquantum_open.analysis.steady.balance import Balance, Verdict, not_unique
from torchquantum_open.analysis.steady.choices import choose_inverse, read_method, refuse_options
from torchquantum_open.analysis.steady.generator import Generator, read_generator, start_call
from torchquantum_open.analysis.steady.relaxation import (
    SHIFT,
    evolve_to_rest,
    inverse_iteration,
    null_vector,
    stacked,
)
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import not_differentiable, outside_transforms
from torchquantum_open.solvers.intake import require_dims

__all__ = ["steadystate"]

_LINEAR = ("auto", "direct", "iterative")
_METHODS = (*_LINEAR, "eigen", "power", "svd", "evolve", "propagator")


def steadystate(
    A: Any,
    c_ops: Any = None,
    *,
    method: str = "auto",
    solver: str | None = None,
    sparse: bool | None = None,
    rho0: Any = None,
    rho: Any = None,
    **unsupported: Any,
) -> Qobj:
    """The density matrix with 𝓛ρ = 0 and tr ρ = 1, where 𝓛 is the right-hand side of `mesolve`.

    Args:
        A: the Hamiltonian or a Liouvillian, constant in time.
        c_ops: the collapse operators. A superoperator among them is added as it is.
        method: "direct" (LU), "iterative" (GMRES), "auto" (one of those two), "eigen" or "power"
            (inverse iteration), "svd", or "evolve" or "propagator" (time evolution).
        solver: for the linear systems: "solve" (dense LU), "spsolve" (sparse LU) or "gmres".
            QuTiP's other names stand for the one of these that is of their kind.
        sparse: True stands for `solver="spsolve"`, and False for `solver="solve"`.
        rho0: a ket or density matrix. The result is then its mean over an infinitely long
            evolution, which exists also where the steady state is not unique.
        rho: QuTiP's name for `rho0`.

    Raises:
        SolverError: if the steady state is not unique and there is no `rho0`, or was not found.
    """
    refuse_options("steadystate", unsupported)
    method, solver = read_method(method, _METHODS, solver, sparse)
    if rho is not None and rho0 is not None:
        raise ValueError("rho is another name for rho0; give only one of them")
    call, rho0 = start_call("steadystate"), rho if rho0 is None else rho0
    generator = read_generator(call, A, "A", c_ops)
    if solver == "solve" or method == "svd":
        generator.L.require_dense(3)  # now, as the preparations alone can take seconds
    start = None
    if rho0 is not None:
        rho0 = _density_matrix(call.qobj(rho0, "rho0"), generator)
        start = stacked(rho0)

    with outside_transforms():
        balance = Balance(generator, generator.L, "A and c_ops")
        inverse, iterated = _invert(balance.M, solver, generator, balance)
        verdict = balance.solve(inverse)
        unique = bool(verdict.unique.all())
        if unique and method in _LINEAR:
            state = balance.refined(verdict.state, verdict.gain, inverse)
        elif unique:
            state = _relaxed(method, solver, generator, balance, verdict)
            balance.require_steady(state, verdict.gain, inverse)
        elif start is None:
            remedy = "Give rho0= for the state that it ends in, or add the missing c_ops"
            raise not_unique(verdict, iterated, remedy)

    if start is None:
        return generator.state(balance.attached(generator.L, state, inverse))
    generator = replace(generator, dtype=torch.promote_types(generator.dtype, rho0.dtype))
    if unique:
        state = balance.attached(generator.L, state, inverse)
        return generator.state(state * _trace(start, generator.levels))
    return generator.state(_projected(_frozen(generator.L), start, solver, generator, balance))


def _density_matrix(rho0: Qobj, generator: Generator) -> Qobj:
    if rho0.type not in ("ket", "oper"):
        raise TypeError(f"rho0 must be a ket or a density matrix, got type {rho0.type!r}")
    rho0 = rho0.proj() if rho0.type == "ket" else rho0
    require_dims("rho0", rho0._dims, generator.space, "A")
    return rho0


def _invert(
    M: KroneckerSum, solver: str, generator: Generator, balance: Balance, shift: float = 0.0
) -> tuple[Inverse, bool]:
    def preconditioner(index: tuple[int, ...]) -> Inverse:
        return balance.preconditioner(index, shift * float(balance.scale[index]))

    return choose_inverse(solver, M, generator, preconditioner)


def _relaxed(
    method: str, solver: str, generator: Generator, balance: Balance, verdict: Verdict
) -> Tensor:
    """The unique steady state, found from the fully mixed one without the linear solve."""
    n, L = generator.levels, balance.L
    mixed = torch.eye(n, dtype=torch.complex128, device=L.device).flatten() / n
    if method == "svd":
        state = null_vector(L)
    elif method in ("eigen", "power"):
        # The trace is restored below, so the shift can lie beneath the slowest rate.
        shift = 1e-2 / torch.maximum(verdict.gain, 1 / balance.scale)
        state = inverse_iteration(
            L, mixed, shift, lambda M: _invert(M, solver, generator, balance)[0]
        )
    else:
        state = evolve_to_rest(generator, mixed, verdict.gain)
    return balance.hermitian_part(state / _trace(state, n))


def _projected(
    L: KroneckerSum, start: Tensor, solver: str, generator: Generator, balance: Balance
) -> Tensor:
    def invert(M: KroneckerSum) -> Inverse:
        return _invert(M, solver, generator, balance, SHIFT)[0]

    return inverse_iteration(L, start, SHIFT * balance.scale, invert)


def _frozen(L: KroneckerSum) -> KroneckerSum:
    message = (
        "a steady state that is not unique has no derivative to A or c_ops, since a small change "
        "in them can make it jump; detach them, or differentiate mesolve over a finite time"
    )
    return L.with_values(not_differentiable(values, values, message) for values in L.values)


def _trace(state: Tensor, levels: int) -> Tensor:
    return state[..., :: levels + 1].sum(-1, keepdim=True)
