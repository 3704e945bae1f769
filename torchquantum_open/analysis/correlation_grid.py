"""⟨A(t) B(t+τ) C(t)⟩ on a grid of t and τ, by the quantum regression theorem.

Each row of the grid starts from a source C ρ(t) A, and reads B as that evolves. A constant
generator can act on B instead, so that one solve serves every row. Otherwise each row is
integrated from its own t, on coefficients that are tabulated once for all.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchquantum_open.analysis.linear.inverses import NoSolution
from torchquantum_open.analysis.room import require_memory
from torchquantum_open.analysis.steady.generator import read_system
from torchquantum_open.analysis.steady.steadystate import steadystate
from torchquantum_open.core.arguments import as_number, tensor_on
from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.matrix import Dense, Matrix, add
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array, is_tracked
from torchquantum_open.engines.contract import Settings
from torchquantum_open.engines.dispatch import resolve
from torchquantum_open.engines.system import LinearSystem, Term
from torchquantum_open.solvers.equation import Equation, Weighted, sum_by_coefficient
from torchquantum_open.solvers.evolve import evolve
from torchquantum_open.solvers.intake import Call, Operator, require_dims
from torchquantum_open.solvers.mesolve import lindblad_equation
from torchquantum_open.solvers.progress import Progress
from torchquantum_open.solvers.result import Result
from torchquantum_open.solvers.schedule import Times, read_times

# A signal below this share of its operators' largest entries is too near the default atol.
_FAINT = 1e-4
# About how many arrays of one size are alive at once.
_WORK_COPIES = 4


class Factor(NamedTuple):
    """An operator as the user gave it, and the name of its argument."""

    spec: Any
    name: str


# A, B and C, where None is the identity.
Factors = tuple[Factor | None, Factor, Factor | None]


def correlate(
    solver: str,
    H: Any,
    state0: Any,
    tlist: Any,
    taulist: Any,
    c_ops: Any,
    factors: Factors,
    keywords: Mapping[str, Any],
    max_t_plus_tau: Any = None,
) -> Tensor:
    """The grid, of shape (*batch, len(tlist), len(taulist))."""
    times, delays = (
        read_axis([0] if tlist is None else tlist, "tlist"),
        read_axis(taulist, "taulist"),
    )
    whole = len(times.values), len(delays.values)
    lengths = _row_lengths(times, delays, max_t_plus_tau)
    padding = 0, len(delays.values) - int(lengths[0]), 0, int((lengths == 0).sum())
    lengths = lengths[lengths > 0]
    times, delays = times.part(slice(len(lengths))), delays.part(slice(int(lengths[0])))
    end = (times.values + delays.values[lengths - 1]).max()
    call = Call(solver, [times.values[0], end], keywords)
    equation, (A, B, C) = _read(call, H, state0, c_ops, factors)

    flow = _Flow(equation, equation.system(call), call, keywords)
    _require_room(flow, whole, 1 if state0 is None else len(times.values), len(delays.values))
    t, tau = (axis.tensor.to(equation.start.device) for axis in (times, delays))
    # Entries past the limit are dropped, but a coefficient need not even exist there.
    inside = tensor_on(np.arange(len(tau)) < lengths[:, None], t.device)
    later = torch.where(inside, t[:, None] + tau, t[:, None])
    weights = [flow.weight(f, later) for _, f in B]

    rho = flow.states(t[:1] if state0 is None else t)
    sources = flow.applied(A, flow.applied(C, rho, t, on_left=True), t, on_left=False)
    probes = [Qobj._wrap(matrix, equation.start._dims) for matrix, _ in B]
    if flow.system.table is None and len(t) > 1:
        readings = [flow.all_rows(probe, sources, tau) for probe in probes]
    else:
        readings = flow.row_by_row(probes, sources, t, tau, lengths)
    grid = inside * sum(weight * reading for weight, reading in zip(weights, readings, strict=True))
    if (atol := _finer_atol(grid, (A, B, C), call)) is not None:
        finer = {**keywords, "atol": atol}
        return correlate(solver, H, state0, tlist, taulist, c_ops, factors, finer, max_t_plus_tau)
    return pad(grid, padding)


def _require_room(flow: "_Flow", grid: tuple[int, int], times: int, delays: int) -> None:
    """For the grid, and for the matrices that are kept at `times` times and `delays` delays."""
    start, batch = flow.equation.start, flow.call.batch_shape
    remedy = "use fewer times, or pass taulist in parts; for a steady state, use a _1t function"
    require_memory("the grid", (*batch, *grid), _WORK_COPIES, start.device, remedy)
    kept = max(times, delays if flow.system.table is None and grid[0] > 1 else 1)
    shape = *batch, kept, *start.shape
    require_memory("the states on the grid", shape, _WORK_COPIES, start.device, remedy)


def finest_atol(settings: Settings, signal: Tensor) -> float:
    """The lowest `atol` that the engine which computed `signal` can meet."""
    is_native = resolve(settings, signal.device, tracked=is_tracked(signal)).engine == "native"
    return 1e-30 if is_native else 10 * torch.finfo(signal.dtype).eps


def _finer_atol(grid: Tensor, factors: Sequence[Weighted], call: Call) -> float | None:
    """The `atol` that a signal needs if it is too faint for the default; else None."""
    settings = call.options.settings
    sizes = [max(np.abs(host_array(m.values)).max(initial=0) for m, _ in f) for f in factors if f]
    peaks = np.abs(host_array(grid)).max(axis=(-2, -1))
    faintest = float(np.min(peaks, initial=np.inf, where=peaks > 0))
    if "atol" in call.options.given or faintest > _FAINT * np.prod(sizes):
        return None
    atol = max(settings.atol * faintest / float(np.prod(sizes)), finest_atol(settings, grid))
    return atol if atol < settings.atol else None


def _read(
    call: Call, H: Any, state0: Any, c_ops: Any, factors: Factors
) -> tuple[Equation, list[Weighted]]:
    """The master equation, and the parts of each factor."""
    for spec, name in [(H, "H"), (c_ops, "c_ops"), *filter(None, factors)]:
        _refuse_samples(spec, name)
    hamiltonian, collapses = read_system(call, H, "H", c_ops, _WORK_COPIES)
    operators = [call.operator(*factor) if factor else None for factor in factors]
    if state0 is None:
        state0 = stationary_state([hamiltonian, *collapses], "give state0 in place of None")
    start = call.qobj(state0, "state0")
    if start.type not in ("ket", "oper"):
        raise TypeError(f"state0 must be a ket or a density matrix, got type {start.type!r}")
    if any(m.dtype == torch.complex128 for op in filter(None, operators) for m, _ in op.parts):
        start = start.to(torch.complex128)
    equation = lindblad_equation(hamiltonian, collapses, start, "state0")
    for operator in filter(None, operators):
        require_dims(operator.name, operator.dims, equation.start._dims, "H")
    return equation, [sum_by_coefficient(op.parts) if op else [] for op in operators]


def read_axis(given: Any, name: str) -> Times:
    times = read_times(given, name)
    if not len(times.values):
        raise ValueError(f"{name} is empty; give at least one time, as in [0]")
    return times


def _row_lengths(times: Times, delays: Times, max_t_plus_tau: Any) -> np.ndarray:
    """For each t, how many of the delays are wanted."""
    if delays.values[0] < 0:
        raise ValueError(
            f"taulist must not be negative, but starts at {delays.values[0]}; for the other "
            "order in time, use reverse=True"
        )
    limit = as_number(np.inf if max_t_plus_tau is None else max_t_plus_tau, "max_t_plus_tau")
    first = times.values[0] + delays.values[0]
    if limit.ndim or limit.is_complex() or not host_array(limit) >= first:
        raise ValueError(
            f"max_t_plus_tau must be one real number, at least the first t + τ, which is {first}; "
            f"got {max_t_plus_tau!r}"
        )
    lengths = delays.values.searchsorted(host_array(limit) - times.values, "right")
    lengths[0] = max(lengths[0], 1)  # whichever way the subtraction rounds
    return lengths


def _refuse_samples(spec: Any, name: str) -> None:
    if isinstance(spec, np.ndarray) and spec.ndim == 1 and spec.dtype != object:
        raise ValueError(
            f"{name} has an array of samples, whose times are not known here; give them, as in "
            "tq.CubicSpline(times, values) or tq.QobjEvo(..., tlist=times)"
        )
    for item in spec if isinstance(spec, list | tuple) else ():
        _refuse_samples(item, name)


def constant(operator: Operator, remedy: str) -> Qobj:
    """`operator` as one object, for a question about the steady state."""
    if any(coefficient is not None for _, coefficient in operator.parts):
        raise ValueError(f"{operator.name} depends on time, so nothing is stationary; {remedy}")
    return Qobj._wrap(add(*(matrix for matrix, _ in operator.parts)), operator.dims)


def stationary_state(system: Sequence[Operator], remedy: str) -> Qobj:
    """The steady state of H and the c_ops. `remedy` says what to do if there is no single one."""
    H, *c_ops = (constant(operator, remedy) for operator in system)
    try:
        return steadystate(H, c_ops)
    except NoSolution as error:
        raise NoSolution(error.cause, f"Add any missing c_ops, or {remedy}") from None


@dataclass(frozen=True, kw_only=True)
class _Leg(Equation):
    """An equation whose system is already made, for an interval that holds this solve's."""

    whole: LinearSystem

    def system(self, call: Call) -> LinearSystem:
        return self.whole.between(*call.tlist.values[[0, -1]].tolist())


@dataclass(frozen=True)
class _Flow:
    """The solves of one master equation."""

    equation: Equation
    system: LinearSystem
    call: Call
    keywords: Mapping[str, Any]

    def weight(self, coefficient: Coefficient | None, times: Tensor) -> Tensor:
        """An operator's coefficient at `times`, of shape (*batch, *times.shape)."""
        if coefficient is None:
            return torch.ones(times.shape, dtype=self.equation.dtype, device=times.device)
        values = coefficient._sample(times.flatten())
        if not np.isfinite(host_array(values)).all():
            raise ValueError(f"{coefficient._name} is NaN or infinite at a time of the grid")
        self.call.add_batch(tuple(values.shape[:-1]), coefficient._name)
        return values.unflatten(-1, times.shape).to(self.equation.dtype)

    def applied(self, operator: Weighted, run: Tensor, t: Tensor, on_left: bool) -> Tensor:
        """`run`, of shape (*batch, time, n, n), times `operator` at each `t`; no parts is 1."""
        products = []
        for matrix, coefficient in operator:
            timeless = _with_timeread_axis(matrix)
            term = Term(timeless, None) if on_left else Term(None, timeless)
            products.append(self.weight(coefficient, t)[..., None, None] * term.apply(run))
        return sum(products[1:], products[0]) if products else run

    def states(self, t: Tensor) -> Tensor:
        """ρ(t), of shape (*batch, time, n, n)."""
        start = self.equation.start
        if len(t) == 1:
            return start.to_dense().data.to(self.equation.dtype).unsqueeze(-3)
        return _stacked(self._solve(self.system, start, t).states)

    def all_rows(self, probe: Qobj, sources: Tensor, tau: Tensor) -> Tensor:
        """tr(B exp(𝓛τ)[X]) for every source X, as the entries of X times those of exp(𝓛ᵀτ)[Bᵀ]."""
        terms = tuple(
            Term(term.left and term.left.transpose(), term.right and term.right.transpose())
            for term in self.system.terms
        )
        evolved = self._solve(LinearSystem(terms), probe.trans(), pad(tau, (1, 0))).states
        return sources.flatten(-2) @ _stacked(evolved[1:]).flatten(-2).mT

    def row_by_row(
        self, probes: list[Qobj], sources: Tensor, t: Tensor, tau: Tensor, lengths: np.ndarray
    ) -> list[Tensor]:
        """For each probe, its readings as each source evolves from its own time."""
        # A source that is Hermitian by value can have a derivative that is not, so none is real.
        system, rows = replace(self.system, hermitian_block=None), []
        alone, delays = len(t) == 1, pad(tau, (1, 0))
        with Progress(self.call.solver, not alone and self.call.options.progress_bar) as progress:
            for source, time, length in zip(sources.unbind(-3), t, lengths.tolist(), strict=True):
                start = Qobj._wrap(Dense(source), self.equation.start._dims)
                result = self._solve(system, start, time + delays[: length + 1], probes, alone)
                rows.append(
                    [pad(values[..., 1:], (0, len(tau) - length)) for values in result.expect]
                )
                progress.report(len(rows) / len(t))
        return [torch.stack(readings, dim=-2) for readings in zip(*rows, strict=True)]

    def _solve(
        self, system: LinearSystem, start: Qobj, times: Tensor, e_ops: Any = None, bar: bool = True
    ) -> Result:
        call = Call(self.call.solver, times, self.keywords)
        call.add_batch(self.call.batch_shape, "the other arguments")
        if not bar:
            call.options = replace(call.options, progress_bar=False)
        start = start.to(self.equation.dtype)
        leg = _Leg(self.equation.parts, start, self.equation.stacked, whole=system)
        try:
            return evolve(leg, e_ops, call)
        except SolverError as error:
            # The results so far are of an inner solve, and would mislead.
            raise SolverError(error.time, error.cause, error.remedy) from None


def _with_timeread_axis(matrix: Matrix) -> Matrix:
    return matrix.with_values(matrix.values.unsqueeze(len(matrix.batch_shape)))


def _stacked(states: list[Qobj]) -> Tensor:
    return torch.stack([state.data for state in states], dim=-3)
