"""The stages of a low-rank solve, and its record of ranks and errors."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.qobjevo import QobjEvo
from torchquantum_open.core.tracking import host_array, is_varied, plain
from torchquantum_open.solvers.conservation import changes_norm
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.events.trigger import Trigger
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.low_rank.jumps import (
    after_jumps,
    stacked_channels,
    weakest_trained_rate,
)
from torchquantum_open.solvers.low_rank.start import plain_factor
from torchquantum_open.solvers.low_rank.state import LowRankResult, LowRankState, factor_dims
from torchquantum_open.solvers.low_rank.steps import Gauge, Steps
from torchquantum_open.solvers.low_rank.truncation import compressed, weight
from torchquantum_open.solvers.mesolve import lindblad_equation
from torchquantum_open.solvers.observables import Observables, by_key, read_e_op
from torchquantum_open.solvers.parts import damping_part, hamiltonian_part, on_the_left
from torchquantum_open.solvers.result import Result
from torchquantum_open.solvers.room import failing_at, require_room_to_evolve
from torchquantum_open.solvers.schedule import Times
from torchquantum_open.solvers.segment import LinearStage

# The shares of `tol` for truncating the start, truncating on the way, and the length of the steps.
_FOR_START, _FOR_CUTS, _FOR_STEPS = 0.05, 0.55, 0.3


class Accuracy(NamedTuple):
    """`limit` is the most columns. If `is_fixed`, all of them are used, however light."""

    tol: float
    limit: int
    is_fixed: bool


class Run:
    """Leads from stage to stage. Weights in its record are in units of the initial trace.

    Attributes:
        was_limited: whether the limit on the rank has cost more than a cut was allowed to.
        longest_step: of those taken.
        trained_weight: the most that the weakest collapse operator with a derivative can move.
    """

    def __init__(
        self, H: Operator, c_ops: list[Operator], e_ops: Any, accuracy: Accuracy, call: Call
    ) -> None:
        self._H, self._c_ops, self._accuracy, self._call = H, c_ops, accuracy, call
        self._e_ops, self._size = e_ops, H.dims.shape[0]
        self._record: list[tuple[float, int, Tensor]] = []
        self.was_limited, self.trained_weight, self.longest_step = False, 1.0, 0.0
        self._fineness = 1.0

    def first_stage(self, start: LowRankState, outputs: np.ndarray) -> LinearStage:
        """`outputs` are all the times at which the state is looked at."""
        call, (tol, limit, is_fixed) = self._call, self._accuracy
        factor = plain_factor(start._held) if start._is_matrix else start._columns
        matrices = [m for operator in (self._H, *self._c_ops) for m, _ in operator.parts]
        factor = factor.to(reduce(torch.promote_types, [m.dtype for m in matrices], factor.dtype))
        self._trace = weight(factor).clamp(min=1e-300)
        self._error, self._time = torch.zeros_like(self._trace), float(outputs.min())
        ket = Equation([], self._wrapped(factor[..., :1]))
        self._e_ops = {
            key: _measure(e_op, f"e_ops[{key!r}]", ket, call)
            for key, e_op in by_key(self._e_ops).items()
        }
        # A factor cannot follow a derivative of ρ that would raise the rank.
        needs_matrix = start._is_matrix and is_varied(start._held._matrix.values)
        if needs_matrix and limit < self._size:
            raise ValueError(
                "state0 is a density matrix with a derivative, which a limited rank cannot carry; "
                "pass a ket or a LowRankState, or drop rank and max_rank"
            )
        if factor.shape[-1] > 1:
            share = 0 if is_fixed or is_varied(factor) else _FOR_START * tol
            factor, lost = compressed(factor, share * self._trace, limit)
        else:
            lost = self._error
        if needs_matrix or self._is_full(factor):
            return self._full_stage(self._time, start.to_qobj())
        self._note(self._time, factor.shape[-1], lost / self._trace)
        self.was_limited = bool((self._error > _FOR_START * tol).any())
        return self._begin(factor, outputs)

    def result(self, found: Result) -> LowRankResult:
        times, ranks, errors = zip(*self._record, strict=True)
        places = np.searchsorted(times, host_array(found.times), "right") - 1
        device = found.times.device
        error = torch.stack([e.expand(self._call.batch_shape) for e in errors], -1)
        final_state = None if found.final_state is None else _state(found.final_state)
        states: Any = {
            "states": [_state(held) for held in found.states],
            "final_state": final_state,
        }
        error = error.index_select(-1, tensor_on(places, device))
        if final_state is not None:
            last = torch.maximum(error[..., -1], self._trace_gap(final_state))
            error = torch.cat([error[..., :-1], last.unsqueeze(-1)], -1)
        return LowRankResult(
            **vars(found) | states,
            rank=tensor_on(np.array(ranks)[places], device),
            error=error,
        )

    def _trace_gap(self, state: LowRankState) -> Tensor:
        """K drains the trace exactly, so this shows jumps that came and went between two steps."""
        call, trace = self._call, plain(state.tr()).real
        gap = (trace / self._trace - 1).abs() - 10 * call.options.settings.rtol
        gap = gap - 1e3 * torch.finfo(trace.dtype).eps
        if not (gap > self._error).any():
            return torch.zeros_like(gap)
        unitary = Equation(on_the_left(hamiltonian_part(self._H)), state._held).system(call)
        return gap * (not changes_norm(unitary.terms, unitary.table, call))

    def _begin(self, factor: Tensor, outputs: np.ndarray) -> LinearStage:
        call, tol, start = self._call, self._accuracy.tol, self._wrapped(factor)
        K = hamiltonian_part(self._H) + [part for C in self._c_ops for part in damping_part(C)]
        self._duration = float(np.ptp(outputs))
        if not self._c_ops or not self._duration:
            return LinearStage.of(Equation(on_the_left(K), start), self._e_ops, call, [])
        self._channels = stacked_channels(self._c_ops, start, call)
        self._stage = LinearStage.of(Equation(on_the_left(K), start), self._e_ops, call, [])
        systems = [self._stage.system, self._channels]
        self._gauge = Gauge(self._stage.system, self._channels, factor)
        if any(map(is_varied, self._channels.tensors())):
            # The derivative to a weak rate is the effect of its jumps, however light they are.
            rate = weakest_trained_rate(self._c_ops, start, call)
            self.trained_weight = min(1, rate * self._duration)
            tol *= float(np.clip(self._gauge.fastest_jumps * self._duration, 1e-12, 1))
        if any(map(is_varied, [factor, *self._stage.system.tensors(), *self._channels.tensors()])):
            self._fineness = self._accuracy.tol * _lightest_share(factor, self._accuracy.tol)
        max_step = call.options.settings.max_step
        self._steps = Steps(outputs, systems, self._gauge, _FOR_STEPS * tol, max_step)
        self._steps.advance(None)
        return self._stage_from(factor, self._next_jumps())

    def _jump(self, time: float, state: Qobj) -> LinearStage:
        factor, steps = state._matrix.values, self._steps
        step, (tol, limit, is_fixed) = steps.end - steps.start, self._accuracy
        share = _FOR_CUTS * tol * min(self.trained_weight, self._fineness)
        self.longest_step = max(self.longest_step, step)
        bending, rate = self._gauge.error(factor, time), self._gauge.fastest_jumps
        allowance = (share * step / self._duration * self._trace).expand(bending.shape)
        # A fixed rank is filled with all but what is far below the tolerance.
        spent = 1e-4 * allowance if is_fixed else allowance
        kept, lost = after_jumps(self._channels, factor, time, step, rate, spent, limit)
        self.was_limited |= kept.shape[-1] == limit and bool((lost > allowance).any())
        error = (lost + bending * step**3 * weight(factor)) / self._trace
        self._note(time, kept.shape[-1], error)
        if self._is_full(kept):
            return self._stage_from(kept, [_at(steps.end, self._hand_over)])
        steps.advance(bending)
        return self._stage_from(kept, self._next_jumps())

    def _next_jumps(self) -> list[Trigger]:
        start, end = self._steps.start, self._steps.end
        return [_at((start + end) / 2, self._jump)] if end > start else []

    def _stage_from(self, factor: Tensor, triggers: list[Trigger]) -> LinearStage:
        equation = replace(self._stage.equation, start=self._wrapped(factor))
        observables = Observables(self._e_ops, equation, self._call, from_states=True)
        return replace(self._stage, equation=equation, observables=observables, triggers=triggers)

    def _is_full(self, factor: Tensor) -> bool:
        """From N/2 complex columns on, the N² real numbers of ρ take less room, and are exact."""
        _, limit, is_fixed = self._accuracy
        return limit >= self._size and (is_fixed or factor.shape[-1] >= math.ceil(self._size / 2))

    def _hand_over(self, time: float, state: Qobj) -> LinearStage:
        with failing_at(time):
            require_room_to_evolve(state, as_projector=True)
        return self._full_stage(time, LowRankState._of(state, is_matrix=False).to_qobj())

    def _full_stage(self, time: float, rho: Qobj) -> LinearStage:
        self._note(time, self._size, 0.0)
        equation = lindblad_equation(self._H, self._c_ops, rho, "state0")
        return LinearStage.of(equation, self._e_ops, self._call, [])

    def _note(self, time: float, rank: int, error: Tensor | float) -> None:
        self._error = self._error + error
        self._record.append((time, rank, self._error))

    def _wrapped(self, factor: Tensor) -> Qobj:
        return Qobj._wrap(Dense(factor), factor_dims(self._H.dims, factor.shape[-1]))


def _lightest_share(factor: Tensor, tol: float) -> float:
    """How much lighter than `tol` a trainable start's lightest column is; at most 1.

    A cut of weight w errs by √w in a derivative, and by more if the parameter is itself a weight.
    """
    if not is_varied(factor):
        return 1.0
    weights = np.abs(host_array(factor)) ** 2
    shares = weights.sum(-2) / weights.sum((-2, -1))[..., None].clip(1e-300)
    return float(min(1, shares.min(initial=1, where=shares > 0) / tol))


def _at(time: float, act: Callable[[Any, Qobj], LinearStage]) -> Trigger:
    values = np.array([time])
    return Trigger("jumps", act, times=Times(torch.from_numpy(values), values), is_internal=True)


def _state(held: Qobj) -> LowRankState:
    """A factor is never seen with N columns: by then the solve has gone over to ρ."""
    return LowRankState._of(held, is_matrix=held.shape[0] == held.shape[1])


def _measure(e_op: Any, name: str, ket: Equation, call: Call) -> Callable[[Any, Qobj], Any]:
    """One of `e_ops`, checked, as a function of what a stage holds."""
    checked = read_e_op(e_op, name, ket, call)
    if isinstance(checked, Qobj):
        operator = Qobj._wrap(ket.cast(checked._matrix), checked._dims)
        return lambda t, held: _state(held).expect(operator)
    if isinstance(e_op, QobjEvo):
        bound = QobjEvo(e_op, args=call.options.args, params=call.options.params)
        return lambda t, held: _state(held).expect(bound(t))
    return lambda t, held: e_op(t, _state(held))
