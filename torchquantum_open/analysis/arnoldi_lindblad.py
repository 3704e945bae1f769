"""The slowest modes of a master equation, from Arnoldi iteration on its evolution over a time T."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.keywords import read_period, refuse_result_keywords, with_defaults
from torchquantum_open.analysis.room import KRYLOV_COPIES
from torchquantum_open.analysis.steady.generator import read_system
from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.eigen.derivatives import differentiable, with_fixed_phase
from torchquantum_open.core.eigen.finding import batched
from torchquantum_open.core.eigen.krylov import NotConverged, Search, dominant_subspace, is_small
from torchquantum_open.core.eigen.levels import Levels, Member, ranking, split
from torchquantum_open.core.eigen.solve import Eigenpairs, read_integer
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.matrix import Dense, Pattern, Sparse
from torchquantum_open.core.qobj import Qobj, eigenkets
from torchquantum_open.core.tracking import host_array, is_varied, outside_transforms
from torchquantum_open.engines.contract import Block, IntegrationFailure, Monitor, Settings
from torchquantum_open.engines.dispatch import integrate, resolve
from torchquantum_open.engines.retiming import retime_outputs
from torchquantum_open.engines.system import LinearSystem, Problem
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.mesolve import lindblad_equation
from torchquantum_open.solvers.options import Own
from torchquantum_open.solvers.parts import common_space

__all__ = ["eigsolve_al"]

_OWN = Own(keywords=("eigvals", "maxiter"))


def eigsolve_al(
    H: Any, T: Any, c_ops: Any = None, *, eigvals: int = 1, maxiter: int = 200, **keywords: Any
) -> tuple[Tensor, list[Qobj]]:
    """The slowest eigenvalues λ of a Liouvillian, and their unit operator-kets.

    The evolution from time 0 to T has the eigenvalues exp(λT), and the largest of these are found
    by Arnoldi iteration (Minganti and Huybrechts, 2022). They come by falling real part.

    Args:
        H, c_ops: as for `mesolve`.
        T: the period, in which case Im λ lies between −π/T and π/T. For a constant system, any
            time in which the unwanted modes decay markedly and the wanted ones do not vanish.
        eigvals: how many.
        maxiter: the most restarts of an Arnoldi iteration.
        **keywords: as for `mesolve`, without `saveat`, `events` and a progress bar. The defaults
            are `rtol=1e-10` and `atol=1e-12`.

    Raises:
        SolverError: if the integration fails, or the modes do not pass the check of their residual.
    """
    call = _read_call(T, keywords)
    hamiltonian, collapses = read_system(call, H, "H", c_ops, KRYLOV_COPIES)
    space = common_space(hamiltonian, collapses)
    count = read_integer(eigvals, "eigvals", 1, space.shape[0] * space.shape[1])
    maxiter = read_integer(maxiter, "maxiter", 1)
    matrices = [matrix for operator in (hamiltonian, *collapses) for matrix, _ in operator.parts]
    single = all(matrix.dtype == torch.complex64 for matrix in matrices)

    # The start only sets the shape, and double precision.
    start = torch.zeros(space.shape, dtype=torch.complex128, device=matrices[0].device)
    equation = lindblad_equation(hamiltonian, collapses, Qobj._wrap(Dense(start), space), "H")
    system, period = equation.system(call), call.tlist.tensor[1]
    evolution = _Evolution(system, equation.state(), call.tlist.values, call.options.settings)
    with outside_transforms():
        rates, levels = _find(evolution, call.batch_shape, count, maxiter, single)

    values, vectors = tensor_on(rates, start.device), levels.vectors
    moves = system.table is not None and is_varied(period)
    if moves or any(map(is_varied, evolution.problem.tensors())):
        images = evolution.apply(vectors, period if moves else None)
        factors, vectors = differentiable(levels, images, vectors=True)
        fixed = tensor_on(levels.values, start.device)
        # log(μ)/T, continued from the branch that was found.
        duration = float(call.tlist.values[1])
        values = (values * duration + (factors / fixed).log()) / (period if moves else duration)
    dtype = torch.complex64 if single else torch.complex128
    pairs = Eigenpairs(values.to(dtype), with_fixed_phase(vectors).to(dtype), levels.degenerate)
    return pairs.values, eigenkets(pairs, tuple(space))


def _read_call(T: Any, keywords: Mapping[str, Any]) -> Call:
    refuse_result_keywords("eigsolve_al", keywords)
    call = Call(
        "eigsolve_al", read_period(T), with_defaults(keywords, rtol=1e-10, atol=1e-12), _OWN
    )
    if call.options.progress_bar:
        raise ValueError("eigsolve_al has no progress_bar, as its length is unknown; leave it out")
    return call


class _Evolution:
    """The map over `times`, on columns that are stacked density matrices: shape (*batch, n, k)."""

    def __init__(
        self, system: LinearSystem, state: Tensor, times: np.ndarray, settings: Settings
    ) -> None:
        self.size, self.device, self.settings = state.numel(), state.device, settings
        nowhere = np.zeros(0, np.int64)
        nothing = Sparse(Pattern((0, self.size), nowhere, nowhere), state.new_zeros(0))
        self.problem = Problem(system, state, times, nothing, np.array([False, True]))

    def member(self, batch: Member, member: Member) -> "_Evolution":
        """The map of one member, without derivatives."""
        problem = self.problem.plain()
        state, *tensors = problem.tensors()
        axes = [f.values.ndim - len(f.batch_shape) for f in problem.factors()] + [3]  # the table
        picked = [
            t.expand(*batch, *t.shape[-n:])[member] for t, n in zip(tensors, axes, strict=False)
        ]
        system = problem.with_tensors([state, *picked]).system
        return _Evolution(system, state, problem.times, self.settings)

    def apply(self, columns: Tensor, end: Tensor | None = None) -> Tensor:
        """`end` is the last time, if it has a derivative."""
        problem = replace(self.problem, state=self._states(columns))
        tracked = any(map(is_varied, problem.tensors()))
        settings = resolve(self.settings, self.device, tracked)
        try:
            states = Block.joined(integrate(problem, settings, Monitor())).states.movedim(-3, 0)
        except IntegrationFailure as failure:
            raise SolverError(failure.time, failure.cause, failure.remedy) from None
        if end is not None:
            states = retime_outputs(problem.system, states, end[None])
        return self._columns(states[0])

    def generate(self, columns: np.ndarray) -> np.ndarray:
        """The Liouvillian of a constant system times `columns`."""
        states = self._states(tensor_on(columns, self.device))
        terms = [term.apply(states) for term in self.problem.system.terms]
        return host_array(self._columns(sum(terms[1:], terms[0])))

    def on_host(self, columns: np.ndarray) -> np.ndarray:
        given = tensor_on(columns.reshape(self.size, -1).astype(complex), self.device)
        return host_array(self.apply(given)).reshape(columns.shape)

    @cached_property
    def operator(self) -> Any:
        """The map on the host, with its adjoint."""
        from scipy.sparse.linalg import LinearOperator

        if is_small(self.size, 1):
            return self.on_host(np.eye(self.size))
        return LinearOperator((self.size,) * 2, self.on_host, self._adjoint, self.on_host, complex)

    def _adjoint(self, vector: np.ndarray) -> np.ndarray:
        given = tensor_on(vector.reshape(-1, 1), self.device)
        return host_array(torch.autograd.grad(*self._recording, given, retain_graph=True)[0])

    @cached_property
    def _recording(self) -> tuple[Tensor, Tensor]:
        noise = np.random.default_rng(0).standard_normal((self.size, 2)).view(complex)
        with torch.enable_grad():
            start = tensor_on(noise, self.device).requires_grad_()
            return self.apply(start), start

    def _states(self, columns: Tensor) -> Tensor:
        return columns.movedim(-1, 0).unflatten(-1, self.problem.state.shape[::-1]).mT

    def _columns(self, states: Tensor) -> Tensor:
        return states.mT.flatten(-2).movedim(0, -1)


def _find(
    evolution: _Evolution, batch: Member, count: int, maxiter: int, single: bool
) -> tuple[np.ndarray, Levels]:
    """The eigenvalues λ, and the levels exp(λT) of the evolution."""
    maps = {member: evolution.member(batch, member) for member in np.ndindex(batch)}
    accuracy = max(evolution.settings.rtol + evolution.settings.atol, 1e-13)
    try:
        members = [_slowest(one, count, accuracy, maxiter) for one in maps.values()]
    except NotConverged as failure:
        remedy = "Raise maxiter or lengthen T; or, if the modes decay within T, shorten it"
        raise SolverError(evolution.problem.times[1], str(failure), remedy) from None
    rates, factors, vectors, clearance = batched(members, batch)
    scale, columns = np.ones((*batch, 1)), tensor_on(vectors, evolution.device)
    noise = max(10 * accuracy, 1e-6 * single) * scale
    return rates, Levels(
        factors, columns, clearance, scale, noise, False, lambda m: maps[m].operator
    )


def _slowest(evolution: _Evolution, count: int, accuracy: float, maxiter: int) -> tuple:
    size, T, tie = evolution.size, evolution.problem.times[1], 10 * accuracy
    if is_small(size, count):
        basis, frontier = np.eye(size, dtype=complex), np.inf
    else:
        search = Search(
            evolution.on_host, size, complex, "LM", lambda mu: -np.abs(mu), tie, accuracy, maxiter
        )
        basis, frontier = dominant_subspace(search, count)
    constant = evolution.problem.system.table is None
    # The Liouvillian itself, where there is one, tells apart frequencies that differ by 2π/T.
    images = evolution.generate(basis) if constant else evolution.operator @ basis
    found, mixing = np.linalg.eig(basis.conj().T @ images)
    factors = np.exp(found * T) if constant else found
    rates = found if constant else _logarithm(found, tie) / T
    places = ranking(-rates.real, -rates, tie / T)[:count]
    (factors, clearance), mixing = split(factors, places), mixing[:, places]
    vectors, smallest = basis @ mixing, np.abs(factors).min()
    if smallest < 100 * accuracy**0.75:
        cause = f"a wanted mode decays to {smallest:.1e} within T, too near the integration's error"
        raise SolverError(T, cause, "Shorten T, ask for fewer eigvals, or lower rtol and atol")
    residual = np.linalg.norm(images @ mixing - vectors * found[places], axis=0)
    residual *= np.abs(factors) / np.abs(found).max(initial=1 / T) if constant else 1
    if not residual.max() <= 1e4 * accuracy:
        cause = f"the modes have a relative residual of {residual.max():.1e}"
        raise SolverError(T, cause, "Change T, as modes 2π/T apart mix, or lower rtol and atol")
    return rates[places], factors, vectors, np.minimum(clearance, frontier + np.abs(factors) - tie)


def _logarithm(factors: np.ndarray, tie: float) -> np.ndarray:
    """A negative factor gets +iπ, on whichever side of the cut rounding has put it."""
    on_the_cut = (factors.real < 0) & (np.abs(factors.imag) < tie)
    return np.log(np.where(on_the_cut, factors.real, factors) + 1e-300)
