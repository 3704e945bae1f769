"""The backward pass of one batch member: from the gradients of outputs to those of inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from torchquantum_open.engines.native.backward import Integrand, make_quadrature, retreat
from torchquantum_open.engines.native.forward import Tape, advance, make_tape
from torchquantum_open.engines.native.generator import Generator, build_generator
from torchquantum_open.engines.native.lanes import WIDTH, aligned_zeros
from torchquantum_open.engines.native.layout import Functionals, Layout
from torchquantum_open.engines.native.pairs import mixing_of, of_member
from torchquantum_open.engines.native.quadrature import (
    GROUP,
    NODE_ROWS,
    DenseSums,
    Sums,
    spread_to_factors,
)
from torchquantum_open.engines.native.reports import (
    CLOCK_SIZE,
    EVALUATIONS,
    OUTPUTS,
    STATUS,
    STEPS,
    TIME,
    Outputs,
    slots_of,
)
from torchquantum_open.engines.native.run import Run
from torchquantum_open.engines.native.solve import Solve
from torchquantum_open.engines.native.stencil import assemble
from torchquantum_open.engines.native.workspace import Workspace, make_workspace, shared_with

# Keeps atol positive before anything has entered λ.
_LEAST_SHARE = 1e-60
_NO_OUTPUTS = Outputs(
    np.zeros(0),
    Functionals(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.complex128)),
    np.zeros((0, 0), np.complex128),
    np.zeros(0, np.int64),
    np.zeros(0),
)


class Plan:
    """What the sweeps of all members share.

    Attributes:
        columns: mixes the pairs into one channel for each column of the table.
        pattern: the entries of the generator that a wanted factor contributes to, by column.
    """

    def __init__(self, run: Run, wanted: Sequence[bool]) -> None:
        self.run, self.state_wanted = run, wanted[0]
        self.table_wanted = run.problem.system.table is not None and wanted[-1]
        pairs = run.pairs
        self.columns = np.eye(1 + run.table.shape[-2], dtype=np.complex128)
        self.pattern_mixing = mixing_of(self.columns, pairs.sparse)
        self.pattern_mixing *= [pair.wanted for pair in pairs.sparse]
        ones = np.ones(len(pairs.rows.entries), np.complex128)
        self.pattern, _ = assemble(pairs.rows, ones, self.pattern_mixing, run.subspace)
        self._shared: dict[tuple[bool, bool], Generator] = {}

    def generator(self, member: tuple[int, ...], layout: Layout, adjoint: bool) -> Generator:
        """G†; or else the time-dependent operators, one for each column of the table."""
        known, key = {} if self.run.pairs.batched else self._shared, (layout.hermitian, adjoint)
        if key not in known:
            varying = self.columns * (np.arange(len(self.columns)) > 0)
            channels = self.run.channels if adjoint else varying
            known[key] = build_generator(self.run.pairs, member, channels, layout, adjoint)
        return known[key]


class Sweep:
    """One member's way back, given the gradients of its readings and of its flattened states."""

    def __init__(self, plan: Plan, index: int, readings: np.ndarray, states: np.ndarray) -> None:
        self.plan, self.index = plan, index
        self.run = run = plan.run
        self.member, self.pieces = run.members[index], run.pieces(index)
        readings = readings.astype(np.complex128)
        states = states.take(run.subspace.members, axis=-1)
        self.layout = Layout(
            run.subspace, run.subspace.is_hermitian(states) and self._reads_hermitian(readings)
        )

        keep = run.problem.keep
        active = np.asarray(readings.any(axis=0))
        active[keep] |= states.any(axis=1)
        # What enters at the start reaches only the state.
        active[0] &= plan.state_wanted
        functionals = run.functionals(index, self.layout)
        self.outputs = Outputs(
            run.problem.times[active],
            functionals,
            np.ascontiguousarray(readings[:, active]),
            slots_of(keep)[active],
            self.layout.encode(states).ravel(),
        )
        weights = np.zeros((len(readings), 1))
        np.maximum.at(weights[:, 0], functionals.rows, np.abs(functionals.weights))
        sizes = np.multiply(
            np.abs(readings), weights, out=np.zeros(readings.shape), where=weights > 0
        ).max(axis=0, initial=0)
        sizes[keep] = np.maximum(sizes[keep], np.abs(states).max(axis=1, initial=0))
        # λ's atol is relative to what has entered it so far. The largest of all would not do:
        # a logarithm's gradient at an early time can outweigh the later ones by many orders.
        self.scales = np.maximum.accumulate(np.append(sizes[active], 0)[::-1])[::-1]
        self.scale = float(self.scales[0])
        self.sums = self._empty_sums()

    def _reads_hermitian(self, readings: np.ndarray) -> bool:
        """Whether the readings' gradients add only Hermitian matrices to λ."""
        space = self.run.subspace
        rows, offsets, weights = self.run.functionals(self.index, Layout(space, hermitian=True))
        used = np.asarray(readings.any(axis=1))[rows]
        # A Hermitian functional gives a real reading of any real vector.
        _, places = np.unique(rows * space.plane + offsets, return_inverse=True)
        imaginary = np.bincount(places, weights.imag * used)
        rounding = 1e-15 * np.bincount(places, np.abs(weights))
        return not readings.imag.any() and bool((np.abs(imaginary) <= rounding).all())

    def _empty_sums(self) -> Sums:
        run, plan = self.run, self.plan
        operators = plan.generator(self.member, Layout(run.subspace, False), adjoint=False)
        dense = run.pairs.dense if any(pair.wanted for pair in run.pairs.dense) else []
        columns = np.array([pair.column for pair in dense], np.int64)
        sides = np.array([(pair.left.wanted, pair.right.wanted) for pair in dense], bool)
        lefts, rights = np.zeros_like(operators.dense.lefts), np.zeros_like(operators.dense.rights)
        table = np.array(of_member(run.table, self.member, 3), np.complex128, order="C")
        return Sums(
            plan.pattern,
            aligned_zeros(2 * WIDTH * len(plan.pattern.runs) if plan.pattern_mixing.any() else 0),
            DenseSums(columns, sides.reshape(-1, 2), lefts, rights),
            operators,
            table,
            np.zeros_like(table if plan.table_wanted else table[:0]),
            aligned_zeros(WIDTH + NODE_ROWS * (operators.size + WIDTH)),
            aligned_zeros(2 * GROUP * WIDTH),
            np.empty((1 + table.shape[1], GROUP), np.complex128),
        )

    def gradients(self, tape: Tape, clock: np.ndarray) -> list[np.ndarray]:
        """The wanted gradients, in the order of the problem's tensors."""
        vector = np.zeros(self.layout.size)
        if 0 < self.scale < np.inf:
            self._integrate(vector, tape, clock)
        found = [self.layout.decode(vector)] if self.plan.state_wanted else []
        found += self._factor_gradients()
        found += [self.sums.table_gradient] if self.plan.table_wanted else []
        # A NaN or infinite gradient of an output spreads to all inputs, as it does in autograd.
        return found if self.scale < np.inf else [gradient * np.nan for gradient in found]

    def _integrate(self, vector: np.ndarray, tape: Tape, clock: np.ndarray) -> None:
        """Carry λ, in `vector`, from the last time to the first, and fill the sums."""
        run, pieces, outputs = self.run, self.pieces, self.outputs
        forwards = run.generator(self.index)
        backwards = self.plan.generator(self.member, self.layout, adjoint=True)
        work = make_workspace(forwards, pieces, run.cancelled)
        adjoint_work = make_workspace(backwards, pieces, run.cancelled)
        control, adjoint_control = run.controls[self.index], run.control(self.scale)
        steps, evaluations = run.clocks[self.index, [STEPS, EVALUATIONS]].tolist()
        seconds = 3 * evaluations * run.workload(self.index).term
        threads = run.threads(self.index, seconds)
        solve = Solve(forwards, pieces, control, work, vector, clock, threads, seconds)
        clock[TIME], clock[OUTPUTS] = run.problem.times[-1], len(outputs.times)
        sums = [self.sums, *(self.sums.for_another_thread() for _ in range(1, threads))]

        shares = np.maximum(self.scales / self.scale, _LEAST_SHARE)

        def job(full: Tape, work: Workspace, clock: np.ndarray) -> None:
            state = Integrand(forwards, control, work)
            adjoint = Integrand(backwards, adjoint_control, shared_with(adjoint_work, work.team))
            quadrature, own = make_quadrature(run.settings), sums[work.team.rank]
            retreat(state, adjoint, pieces, full, outputs, quadrature, own, vector, clock, shares)

        for full in self._full_tapes(solve, tape, int(steps)):
            solve.together(partial(job, full))
            if clock[STATUS] or run.cancelled[0]:
                return
        for other in sums[1:]:
            self.sums.table_gradient[...] += other.table_gradient

    def _full_tapes(self, solve: Solve, tape: Tape, steps: int) -> Iterator[Tape]:
        """Tapes that hold each of the `steps` that `tape` spans, the latest first."""
        count, stride = tape.fill.tolist()
        if stride == 1:
            yield tape
            return
        size, stop = solve.generator.size, self.run.problem.times[-1]
        finer = make_tape(min(stride, len(tape.times)), size)
        for k in reversed(range(count)):
            gap = min(stride, steps - k * stride)
            clock = np.zeros(CLOCK_SIZE)
            clock[TIME], finer.fill[:] = tape.times[k], (0, 1)
            again = replace(solve, state=tape.states[k * size : (k + 1) * size].copy(), clock=clock)
            # A checkpoint is taken before its step, so the gap's last step need not be repeated.
            advance(again, stop, gap - 1.0, _NO_OUTPUTS, finer)
            yield from self._full_tapes(solve, finer, gap)

    def _factor_gradients(self) -> list[np.ndarray]:
        pairs, space, sums = self.run.pairs, self.run.subspace, self.sums
        sparse = np.zeros(len(pairs.rows.entries), np.complex128)
        if len(sums.runs):
            spread_to_factors(
                pairs.rows,
                pairs.values(self.member),
                self.plan.pattern_mixing,
                space.members,
                space.positions,
                sums.pattern,
                sums.runs,
                np.empty(space.plane + WIDTH, np.int64),
                sparse,
            )
        found, first = {}, 0
        for factor in pairs.factors:
            found[factor] = sparse[first : first + len(factor.rows)]
            first += len(factor.rows)
        for pair, places in zip(pairs.dense, sums.operators.dense.sides, strict=True):
            for factor, stack, at in zip(
                (pair.left, pair.right), (sums.dense.lefts, sums.dense.rights), places, strict=True
            ):
                if factor.wanted:
                    found[factor] = stack[at, factor.rows, factor.columns]
        factors = (factor for pair in pairs.all for factor in (pair.left, pair.right))
        return [found[factor] for factor in factors if factor.wanted]
