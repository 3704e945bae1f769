"""The adjoint method: checkpoints on the way forward, then one sweep back for all gradients."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.contract import Block
from torchquantum_open.engines.native import forward
from torchquantum_open.engines.native.backward import Integrand, Quadrature, gauss_rules, retreat
from torchquantum_open.engines.native.forward import Outputs, Tape, advance, make_tape
from torchquantum_open.engines.native.generator import Generator, build_generator
from torchquantum_open.engines.native.lanes import WIDTH, aligned_zeros
from torchquantum_open.engines.native.layout import Functionals, Layout
from torchquantum_open.engines.native.pairs import of_member
from torchquantum_open.engines.native.quadrature import (
    GROUP,
    NODE_ROWS,
    DenseSums,
    Sums,
    spread_to_factors,
)
from torchquantum_open.engines.native.run import Run, raise_any_failure
from torchquantum_open.engines.native.stencil import assemble
from torchquantum_open.engines.native.taylor import MAX_ORDER, make_workspace
from torchquantum_open.engines.native.threads import run_members

# The batch's checkpoints get this much memory, but each member has room for a few dozen. Longer
# runs thin them, and the sweep fills each gap from a tape of the same size.
_TAPE_BYTES, _MIN_CHECKPOINTS, _MAX_CHECKPOINTS = 1 << 24, 32, 1 << 14
_GAUSS_RULES = gauss_rules(8)
_NO_OUTPUTS = Outputs(
    np.zeros(0),
    Functionals(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.complex128)),
    np.zeros((0, 0), np.complex128),
    np.zeros(0, np.int64),
    np.zeros(0),
)


class Recording:
    """A forward solve that can be differentiated, any number of times."""

    def __init__(self, run: Run, wanted: Sequence[bool]) -> None:
        self.run, self.wanted = run, wanted
        self.table_wanted = run.problem.system.table is not None and wanted[-1]
        fitting = _TAPE_BYTES // (8 * run.states.size)
        self.capacity = min(max(fitting, _MIN_CHECKPOINTS), _MAX_CHECKPOINTS) // 2 * 2
        self.tapes = [make_tape(self.capacity, run.layout.size) for _ in run.members]

        pairs = run.pairs
        self.columns = np.eye(1 + run.table.shape[-2], dtype=np.complex128)
        self.pattern_mixing = self.columns.take([pair.column for pair in pairs.sparse], axis=1)
        self.pattern_mixing *= [pair.wanted for pair in pairs.sparse]
        ones = np.ones(len(pairs.rows.entries), np.complex128)
        self.pattern, _ = assemble(pairs.rows, ones, self.pattern_mixing, run.subspace)

    def solve(self) -> Block:
        block = self.run.solve(0, len(self.run.problem.times), self.tapes)
        raise_any_failure(self.run.clocks)
        return block

    def pull_back(self, readings: Tensor, states: Tensor) -> list[Tensor | None]:
        """The gradients of the problem's tensors, from those of the block."""
        run, count = self.run, len(self.run.members)
        run.cancelled[0] = False
        given_readings = host_array(readings).reshape(count, *readings.shape[-2:])
        given_states = host_array(states).reshape(count, states.shape[-3], -1)
        clocks = np.zeros((count, forward.CLOCK_SIZE))
        found: list[list[np.ndarray]] = [[] for _ in range(count)]
        shared: dict[tuple[bool, bool], Generator] = {}

        def worker(indices: Iterator[int]) -> None:
            for index in indices:
                generators = {} if run.pairs.batched else shared
                sweep = _Sweep(self, index, given_readings[index], given_states[index], generators)
                found[index] = sweep.gradients(clocks[index])

        run_members(worker, count, 4 * run.work_bound(), run.cancelled, lambda: None)
        raise_any_failure(clocks)
        by_tensor = zip(*found, strict=True)
        return [
            self._shaped_like(tensor, own_axes, next(by_tensor)) if wanted else None
            for tensor, own_axes, wanted in zip(
                run.problem.tensors(), self._own_axes(), self.wanted, strict=True
            )
        ]

    def _own_axes(self) -> list[int]:
        problem = self.run.problem
        factors = [factor.values.ndim - len(factor.batch_shape) for factor in problem.factors()]
        return [2, *factors, *([] if problem.system.table is None else [3])]

    def _shaped_like(self, tensor: Tensor, own_axes: int, members: Sequence[np.ndarray]) -> Tensor:
        stacked = np.array(members).reshape(*self.run.batch_shape, *tensor.shape[-own_axes:])
        gradient = torch.from_numpy(stacked if tensor.is_complex() else stacked.real)
        return gradient.sum_to_size(tensor.shape).to(tensor.dtype)


class _Sweep:
    """The backward pass of one batch member."""

    def __init__(
        self,
        recording: Recording,
        index: int,
        readings: np.ndarray,
        states: np.ndarray,
        generators: dict[tuple[bool, bool], Generator],
    ) -> None:
        self.recording, self.index, self.generators = recording, index, generators
        self.run = run = recording.run
        self.member, self.pieces = run.members[index], run.pieces(index)
        readings = readings.astype(np.complex128)
        states = states.take(run.subspace.members, axis=-1)
        self.layout = Layout(
            run.subspace, run.subspace.is_hermitian(states) and self._reads_hermitian(readings)
        )

        keep = run.problem.keep
        active = readings.any(axis=0)
        active[keep] |= states.any(axis=1)
        functionals = run.functionals(index, self.layout)
        self.outputs = Outputs(
            run.problem.times[active],
            functionals,
            np.ascontiguousarray(readings[:, active]),
            np.where(keep, keep.cumsum() - 1, -1)[active],
            self.layout.encode(states).ravel(),
        )
        by_readings = np.abs(readings).max(axis=1)[functionals.rows] * np.abs(functionals.weights)
        self.scale = float(np.max([by_readings.max(initial=0), np.abs(states).max(initial=0)]))
        self.sums = self._empty_sums()

    def _reads_hermitian(self, readings: np.ndarray) -> bool:
        """Whether the readings' gradients add only Hermitian matrices to λ."""
        rows, _, weights = functionals = self.run.functionals(
            self.index, Layout(self.run.subspace, True)
        )
        used = readings.any(axis=1)[rows]
        # A Hermitian functional gives a real reading of any real vector.
        places = np.unique(
            rows * self.run.subspace.plane + functionals.offsets, return_inverse=True
        )[1]
        imaginary = np.bincount(places, weights.imag * used)
        rounding = 1e-15 * np.bincount(places, np.abs(weights))
        return not readings.imag.any() and bool((np.abs(imaginary) <= rounding).all())

    def _generator(self, layout: Layout, adjoint: bool) -> Generator:
        key = (layout.hermitian, adjoint)
        if key not in self.generators:
            channels = self.run.channels
            if not adjoint:
                channels = self.recording.columns.copy()
                channels[0, 0] = 0
            self.generators[key] = build_generator(
                self.run.pairs, self.member, channels, layout, adjoint
            )
        return self.generators[key]

    def _empty_sums(self) -> Sums:
        run, recording = self.run, self.recording
        operators = self._generator(Layout(run.subspace, False), adjoint=False)
        dense = run.pairs.dense if any(pair.wanted for pair in run.pairs.dense) else []
        table = np.array(of_member(run.table, self.member, 3), np.complex128, order="C")
        return Sums(
            recording.pattern,
            aligned_zeros(2 * WIDTH * len(recording.pattern.runs) * recording.pattern_mixing.any()),
            DenseSums(
                np.array([pair.column for pair in dense], np.int64),
                np.array([(pair.left.wanted, pair.right.wanted) for pair in dense], bool).reshape(
                    -1, 2
                ),
                np.zeros_like(operators.dense.lefts),
                np.zeros_like(operators.dense.rights),
            ),
            operators,
            table,
            np.zeros_like(table if recording.table_wanted else table[:0]),
            aligned_zeros(WIDTH + NODE_ROWS * (operators.size + WIDTH)),
            aligned_zeros(2 * GROUP * WIDTH),
            np.empty((1 + table.shape[1], GROUP), np.complex128),
        )

    def gradients(self, clock: np.ndarray) -> list[np.ndarray]:
        """The wanted gradients, in the order of the problem's tensors."""
        run, settings = self.run, self.run.settings
        vector = np.zeros(self.layout.size)
        if 0 < self.scale < np.inf:
            unit = settings.rtol + settings.atol
            state, adjoint = run.generator(self.index), self._generator(self.layout, adjoint=True)
            equations = (
                Integrand(
                    state, run.controls[self.index], make_workspace(state, self.pieces), unit
                ),
                Integrand(
                    adjoint, run.control(self.scale), make_workspace(adjoint, self.pieces), unit
                ),
            )
            scratch = np.empty((4, GROUP)), np.empty((2, MAX_ORDER + 1))
            quadrature = Quadrature(*_GAUSS_RULES, settings.atol + 0.01 * settings.rtol, *scratch)
            clock[forward.TIME], clock[forward.OUTPUTS] = (
                run.problem.times[-1],
                len(self.outputs.times),
            )
            steps = int(run.clocks[self.index, forward.STEPS])
            for tape in self._full_tapes(equations[0], self.recording.tapes[self.index], steps):
                retreat(
                    *equations,
                    self.pieces,
                    tape,
                    self.outputs,
                    quadrature,
                    self.sums,
                    vector,
                    clock,
                )
                if clock[forward.STATUS] or run.cancelled[0]:
                    break
        found = [self.layout.decode(vector)] if self.recording.wanted[0] else []
        found += self._factor_gradients()
        found += [self.sums.table_gradient] if self.recording.table_wanted else []
        # A NaN or infinite gradient of an output spreads to all inputs, as it does in autograd.
        return found if self.scale < np.inf else [gradient * np.nan for gradient in found]

    def _full_tapes(self, state: Integrand, tape: Tape, steps: int) -> Iterator[Tape]:
        """Tapes that hold each of the `steps` that `tape` spans, the latest first."""
        count, stride = tape.fill.tolist()
        if stride == 1:
            yield tape
            return
        size, series = state.generator.size, np.zeros((0, 0), np.complex128)
        finer = make_tape(min(stride, self.recording.capacity), size)
        for k in reversed(range(count)):
            gap = min(stride, steps - k * stride)
            clock = np.zeros(forward.CLOCK_SIZE)
            clock[forward.TIME], finer.fill[:] = tape.times[k], (0, 1)
            vector, stop = tape.states[k * size : (k + 1) * size].copy(), self.run.problem.times[-1]
            # A checkpoint is taken before its step, so the gap's last step need not be repeated.
            arguments = (state.work, series, vector, clock, stop, gap - 1.0, _NO_OUTPUTS, finer)
            advance(state.generator, self.pieces, state.control, *arguments)
            yield from self._full_tapes(state, finer, gap)

    def _factor_gradients(self) -> list[np.ndarray]:
        pairs, space, sums = self.run.pairs, self.run.subspace, self.sums
        sparse = np.zeros(len(pairs.rows.entries), np.complex128)
        if len(sums.runs):
            spread_to_factors(
                pairs.rows,
                pairs.values(self.member),
                self.recording.pattern_mixing,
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
        for pair, (left, right) in zip(pairs.dense, sums.operators.dense.sides, strict=True):
            for factor, stack, at in (
                (pair.left, sums.dense.lefts, left),
                (pair.right, sums.dense.rights, right),
            ):
                if factor.wanted:
                    found[factor] = stack[at, factor.rows, factor.columns]
        return [
            found[factor]
            for pair in pairs.all
            for factor in (pair.left, pair.right)
            if factor.wanted
        ]
