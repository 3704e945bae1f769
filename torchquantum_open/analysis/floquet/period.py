"""The evolution under a periodic H at any time, from one period: U(s + nT) = U(s) U(T)ⁿ.

The power is taken by squaring, not from eigenvectors, so that it has every derivative at
degenerate quasi-energies too.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.floquet.spot_checks import SpotChecks, leaves_of
from torchquantum_open.analysis.keywords import read_period, with_defaults
from torchquantum_open.analysis.room import require_memory
from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients.piecewise import UntimedSamples
from torchquantum_open.core.errors import SolverError, warn
from torchquantum_open.core.forms import parse
from torchquantum_open.core.matrix import Dense, Pattern, Sparse
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.terms import Term, TermSum
from torchquantum_open.core.tracking import host_array, is_tracked, is_varied, plain
from torchquantum_open.engines.contract import Block, IntegrationFailure, Monitor
from torchquantum_open.engines.dispatch import integrate, resolve
from torchquantum_open.engines.retiming import retime_outputs
from torchquantum_open.engines.system import Problem
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.progress import Progress
from torchquantum_open.solvers.result import Work
from torchquantum_open.solvers.schedule import Times
from torchquantum_open.solvers.sesolve import schrodinger_equation

# About this many entries of propagators are held at once.
HELD = 1 << 21
# The error, summed over periods, above which we warn.
_NOTABLE = 1e-4


class Period:
    """H on [0, T] at the present values of its parameters, and its propagators in complex128.

    Args:
        sampled_at: the times of any arrays of samples in H, and the name of their argument.
        stored: the times whose propagators are kept, or the most such times to choose.
        reach: the first and last time that will be asked for, if known.

    Attributes:
        whole: U(T), of shape (*batch, n, n), unitary to rounding.
        dtype: the precision of H.
    """

    def __init__(
        self,
        solver: str,
        H: Any,
        T: Any,
        keywords: Mapping[str, Any],
        sampled_at: tuple[Times | None, str],
        stored: np.ndarray | int = 0,
        reach: Tensor | None = None,
    ) -> None:
        ends = read_period(T)
        call = Call(solver, ends, with_defaults(keywords, rtol=1e-12, atol=1e-14))
        self.T, self.duration = ends[1], float(call.tlist.values[1])
        self._solver, self._bar = solver, call.options.progress_bar
        terms = _read_terms(H, call, *sampled_at)
        hamiltonian = call.operator(TermSum(terms), "H")
        if hamiltonian.issuper:
            raise TypeError(f"H is a superoperator, but {solver} needs a Hamiltonian")
        matrices, self.dims = [matrix for matrix, _ in hamiltonian.parts], hamiltonian.dims
        self.dtype = reduce(torch.promote_types, (matrix.dtype for matrix in matrices))
        self.device = matrices[0].device
        remedy = "evolve a state with sesolve, or use a smaller space"
        require_memory(
            "the propagator", (*call.batch_shape, *self.dims.shape), 8, self.device, remedy
        )
        one = torch.eye(self.dims.shape[0], dtype=torch.complex128, device=self.device)
        identity = Qobj._wrap(Dense(one), self.dims)

        system = schrodinger_equation(hamiltonian, identity, "H").system(call)
        # Copies, since an optimiser writes to tensors that the system may share.
        self._system = system.with_tensors(tensor.clone() for tensor in system.tensors())
        self.batch_shape = call.batch_shape
        edges = call.tlist.values if system.table is None else system.table.edges
        tensors = [self.T, *self._system.tensors()]
        self._leaves = [(leaf, plain(leaf).clone()) for leaf in leaves_of(tensors)]
        limits = None if reach is None else host_array(reach).tolist()
        self._check(SpotChecks(terms, edges, identity, limits), reach, any(map(is_varied, tensors)))
        self.settings = resolve(call.options.settings, self.device, any(map(is_tracked, tensors)))

        one = one.expand(*self.batch_shape, *one.shape)
        if isinstance(stored, int):
            stored = np.linspace(0, self.duration, min(stored, HELD // one.numel()))
        self._times = np.union1d(call.tlist.values, stored % self.duration)
        require_memory(
            "precompute", (len(self._times), *one.shape), 2, self.device, "give fewer times"
        )
        self.work = Work()
        self._stored = self._solve(one, self._times)
        self.whole = _unitary(self._retimed(self._stored[-1:], self.T[None])[0])

    @property
    def accuracy(self) -> float:
        """About the error of U(T)."""
        return max(self.settings.rtol + self.settings.atol, 1e-14)

    def require_fresh(self) -> None:
        if not all(torch.equal(plain(leaf), then) for leaf, then in self._leaves):
            raise RuntimeError(
                "a parameter has changed since this FloquetBasis was made; make a new one after "
                "each optimiser step, or make it under torch.no_grad() to keep the old values"
            )

    def split(self, times: Tensor) -> tuple[np.ndarray, Times]:
        """The n and the s in [0, T] of each t = s + nT."""
        values = host_array(times)
        counts = np.floor(values / self.duration) * ((values < 0) | (values > self.duration))
        if np.abs(counts).max() > 2.0**50:
            raise ValueError(
                f"the time {np.abs(values).max():.3g} is too far out for double precision to place "
                f"it within a period of {self.duration:.3g}; check the units of T"
            )
        offsets = times.to(self.device) - tensor_on(counts, self.device) * self.T.to(self.device)
        return counts.astype(np.int64), Times(offsets, host_array(offsets).clip(0, self.duration))

    def warn_if_far(self, count: int) -> None:
        error = abs(count) * self.accuracy
        if error > _NOTABLE and abs(count) > 100:
            warn(
                f"the error of one period adds up, and may reach {error:.0e} after {abs(count):,} "
                "periods; lower rtol and atol, which hold for one period"
            )

    def evolved(self, start: Tensor, origin: Tensor, times: Tensor) -> Tensor:
        """U(t, origin) start, of shape (time, *batch, n, m), for `times` from `origin` on.

        `start` has the whole batch shape.
        """
        (first, offset), (counts, offsets) = self.split(origin[None]), self.split(times)
        self.warn_if_far(int(counts.max() - first[0]))
        one = self._stored[0]
        start = torch.linalg.solve(self.within(one[None], offset)[0], start)
        distinct, places = np.unique(counts - first, return_inverse=True)
        return self.within(self._powers(start, distinct)[tensor_on(places, self.device)], offsets)

    def within(self, starts: Tensor, offsets: Times) -> Tensor:
        """U(s) times the start of each s; the first axis goes with `offsets`, in any order."""
        order, parts = offsets.values.argsort(kind="stable"), []
        time, U = 0.0, self._stored[0]
        size = max(1, HELD // U.numel())
        for chunk in np.split(order, range(size, len(order), size)):
            wanted = offsets.values[chunk]
            nearest = self._times.searchsorted(wanted[0], "right") - 1
            if self._times[nearest] >= time:
                time, U = self._times[nearest], self._stored[nearest]
            times = np.union1d(time, wanted)
            run = self._solve(U, times)
            time, U = times[-1], run[-1]
            picked = run[tensor_on(times.searchsorted(wanted), self.device)]
            parts.append(
                torch.einsum("t...ij,t...jk->t...ik", picked, starts[tensor_on(chunk, self.device)])
            )
        states = torch.cat(parts)[tensor_on(order.argsort(), self.device)]
        return self._retimed(states, offsets.tensor)

    def _check(self, checks: SpotChecks, reach: Tensor | None, varied: bool) -> None:
        checks.require_hermitian()
        first, last = (0, 1) if reach is None else self.split(reach)[0].tolist()
        counts = first, min(first + 1, last), (first + last) // 2, max(first, last - 1), last
        if any(counts) and checks.warn_unless_periodic(counts) and varied:
            checks.warn_unless_period_follows(self.T)

    def _powers(self, start: Tensor, counts: np.ndarray) -> Tensor:
        """U(T)ⁿ start for each n of `counts`, along a first axis."""
        states, power = start.expand(len(counts), *start.shape), self.whole
        for bit in range(int(counts.max()).bit_length()):
            power = _unitary(power @ power) if bit else power
            chosen = tensor_on(np.flatnonzero(counts >> bit & 1), self.device)
            # Unlike matmul, einsum does not copy the power for each state.
            moved = torch.einsum("...ij,t...jk->t...ik", power, states[chosen])
            states = states.index_copy(0, chosen, moved)
        return states

    def _solve(self, start: Tensor, times: np.ndarray) -> Tensor:
        """The evolution of `start` from the first of `times`, along a first axis."""
        if len(times) == 1:
            return start[None]
        nowhere = np.zeros(0, np.int64)
        size = start.shape[-1] ** 2
        nothing = Sparse(Pattern((0, size), nowhere, nowhere), plain(start).new_zeros(0))
        system = self._system.between(times[0], times[-1])
        problem = Problem(system, start, times, nothing, np.ones(len(times), bool))
        # Later solves are many and short, so only the first is sure of a bar.
        bar = None if self._bar and self.work.steps else self._bar
        with Progress(self._solver, bar) as progress:
            monitor = Monitor(progress.report)
            try:
                block = Block.joined(integrate(problem, self.settings, monitor))
            except IntegrationFailure as failure:
                raise SolverError(failure.time, failure.cause, failure.remedy) from None
        self.work = self.work.after(monitor)
        return block.states.movedim(-3, 0)

    def _retimed(self, states: Tensor, times: Tensor) -> Tensor:
        return retime_outputs(self._system, states, times) if is_tracked(times) else states


def _read_terms(H: Any, call: Call, times: Times | None, name: str) -> list[Term]:
    """The terms of H with their arguments, which can be evaluated beyond the period too."""
    args, params, T = call.options.args, call.options.params, call.tlist.values[1]
    terms = parse(H, "H", args, params)
    if any(isinstance(part, UntimedSamples) for part in TermSum(terms).modules()):
        slack = 1e-6 * T
        if times is None or times.values[0] > slack or times.values[-1] < T - slack:
            raise ValueError(
                f"H has an array of samples, so {name} must give their times and cover the period "
                f"[0, {T:.9g}]; or use tq.CubicSpline(times, values)"
            )
    return [term.bind(args, params, times and times.tensor) for term in terms]


def _unitary(U: Tensor) -> Tensor:
    """The nearest unitary matrix, or else the norm would drift. Derivatives stay as they are."""
    nearest = U.detach()
    for _ in range(3):  # Each Newton-Schulz step squares the defect.
        nearest = 1.5 * nearest - 0.5 * nearest @ (nearest.mH @ nearest)
    return U + (nearest - U.detach())
