"""One stretch of a deterministic solve without events: its problem, and what it reports."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.matrix.entries import is_hermitian
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import is_tracked
from torchquantum_open.engines.contract import Block, Monitor, Settings
from torchquantum_open.engines.dispatch import integrate
from torchquantum_open.engines.retiming import retime_outputs
from torchquantum_open.engines.system import LinearSystem, Problem
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.events.trigger import Trigger
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.observables import Observables, StateForm, joined_values
from torchquantum_open.solvers.schedule import Times, select_times


@dataclass(frozen=True)
class LinearStage:
    """An equation from its start, what is measured, and the events that may end it.

    Attributes:
        system: over the whole of the call's span.
    """

    equation: Equation
    system: LinearSystem
    observables: Observables
    triggers: Sequence[Trigger]
    batch_shape: tuple[int, ...]

    @classmethod
    def of(
        cls, equation: Equation, e_ops: Any, call: Call, triggers: Sequence[Trigger]
    ) -> "LinearStage":
        observables = Observables(e_ops, equation, call, from_states=is_tracked(call.tlist.tensor))
        return cls(equation, equation.system(call), observables, triggers, call.batch_shape)

    @property
    def form(self) -> StateForm:
        return StateForm.of(self.equation)

    @property
    def kept_shape(self) -> tuple[int, int]:
        return self.equation.start.shape

    def kept(self, states: Tensor) -> list[Qobj]:
        """What the result keeps of each of the engine's states along the first axis."""
        return self.form.objects(states)

    def start(self) -> Tensor:
        state = self.equation.state()
        return state.expand(*self.batch_shape, *state.shape[-2:]) if self.batch_shape else state

    def problem(self, y: Tensor, times: np.ndarray, keep: np.ndarray) -> Problem:
        system = self.system.between(times[0], times[-1])
        return Problem(system, y, times, self.observables.functionals, keep)


class Segment:
    """Takes from each block what the result needs, so that the block can be freed.

    Attributes:
        measured: how many of `outputs` have been reached.
        last_state: the engine's state at the end, once that has been reached.
    """

    def __init__(
        self, stage: LinearStage, y: Tensor, ends: tuple[float, float], outputs: Times, saved: Times
    ) -> None:
        self._kept, self._observables = stage.kept, stage.observables
        self._outputs, self._saved = outputs, saved
        times = np.concatenate([ends, outputs.values, saved.values])
        times.sort(kind="stable")  # linear on a few sorted runs, unlike np.unique
        times = times[np.concatenate([[True], times[1:] != times[:-1]])]
        keep = np.zeros(len(times), bool)
        keep[times.searchsorted(outputs.values)] = stage.observables.need_states
        keep[times.searchsorted(saved.values)] = keep[-1] = True
        self.problem = stage.problem(y, times, keep)
        self._require_room_for_derivative()
        self._covered = self.measured = 0
        self._values: list[Tensor] = []
        self.states: list[Qobj] = []
        self.last_state = y

    def solve(self, settings: Settings, monitor: Monitor) -> None:
        self.follow(lambda problem: integrate(problem, settings, monitor))

    def follow(self, integrator: Callable[[Problem], Iterable[Block]]) -> None:
        """Take the blocks of `integrator`. The start is reported even if that fails at once."""
        problem = self.problem
        try:
            for block in integrator(problem) if len(problem.times) > 1 else ():
                self._take(block)
        finally:
            if not self._covered:
                self._take(_first_block(problem))

    def expect(self) -> list[Tensor]:
        """Empty if nothing was measured."""
        if not self._values:
            return []
        state, block = self.problem.state, self.problem.system.hermitian_block
        hermitian = block is not None and is_hermitian(Dense(state.reshape(-1, block, block)))
        return self._observables.finish(self._values, hermitian)

    def _require_room_for_derivative(self) -> None:
        """Under a derivative, the states that e_ops are read from cannot be freed on the way."""
        problem = self.problem
        if self._observables.need_states and any(map(is_tracked, problem.tensors())):
            require_room(
                (int(problem.keep.sum()), *problem.batch_shape, *problem.state.shape[-2:]),
                problem.state,
                what="the states that the derivative of e_ops keeps",
                remedy="use fewer times in tlist, or torch.no_grad()",
            )

    def _take(self, block: Block) -> None:
        covering = slice(self._covered, self._covered + block.readings.shape[-1])
        times, self._covered = self.problem.times[covering], covering.stop
        if not len(times):
            return
        kept_times, by_time = times[self.problem.keep[covering]], block.states.movedim(-3, 0)

        def states_at(wanted: Times) -> Tensor:
            states = select_times(by_time, 0, kept_times, wanted.values).contiguous()
            if is_tracked(wanted.tensor):
                return retime_outputs(self.problem.system, states, wanted.tensor)
            return states

        outputs = self._outputs.part(self._outputs.between(times[0], times[-1]))
        self.measured += len(outputs.values)
        if len(outputs.values) and self._observables.keys:
            readings = select_times(block.readings, -1, times, outputs.values).contiguous()
            states = states_at(outputs) if self._observables.need_states else None
            values = self._observables.measure(readings, states, outputs)
            # Joined at once: small pieces left between the freed blocks would fragment the heap.
            joined = [joined_values(pair) for pair in zip(self._values, values, strict=False)]
            self._values = joined or values
        saved = self._saved.part(self._saved.between(times[0], times[-1]))
        if len(saved.values):
            self.states += self._kept(states_at(saved))
        if self._covered == len(self.problem.times):
            self.last_state = by_time[-1].clone() if len(by_time) > 1 else by_time[0]


def _first_block(problem: Problem) -> Block:
    """The report for the starting time, which needs no engine."""
    state = problem.state.expand(*problem.batch_shape, *problem.state.shape[-2:])
    readings = problem.functionals.apply(state.flatten(-2).unsqueeze(-1))
    return Block(readings, state.unsqueeze(-3)[..., : int(problem.keep[0]), :, :].clone())
