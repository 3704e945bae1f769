"""A solve in the eigenbasis that shows the user only their own basis."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import plain
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.events.trigger import Trigger, read_events
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.observables import FunctionMeasure, read_e_ops
from torchquantum_open.solvers.result import Result


class Frame:
    """The basis whose vectors are the columns of `vectors`."""

    def __init__(self, vectors: Tensor) -> None:
        self._vectors = vectors

    def inside(self, operator: Qobj) -> Qobj:
        return _turned(operator, self._vectors.mH)

    def outside(self, operator: Qobj) -> Qobj:
        return _turned(operator, self._vectors)

    def e_ops(self, e_ops: Any, equation: Equation, call: Call) -> dict[Any, Any]:
        return {
            key: self.inside(e_op) if isinstance(e_op, Qobj) else self._shown(e_op.function)
            for key, e_op in read_e_ops(e_ops, equation, call).items()
        }

    def triggers(self, equation: Equation, call: Call) -> list[Trigger]:
        return [self._trigger(trigger, equation) for trigger in read_events(equation, call)]

    def restore(self, result: Result) -> None:
        """Bring the states of `result` to the user's basis, one at a time to spare memory."""
        result.final_state = result.final_state and self.outside(result.final_state)
        for place in range(len(result.states)):
            result.states[place] = self.outside(result.states[place])

    def _shown(self, function: Callable[[Any, Qobj], Any]) -> Callable[[Any, Qobj], Any]:
        return lambda t, state: function(t, self.outside(state))

    def _trigger(self, trigger: Trigger, equation: Equation) -> Trigger:
        condition, action = trigger.condition, trigger.act and self._shown(trigger.act)
        if condition is not None:
            source = condition.source
            if isinstance(source, FunctionMeasure):
                source = replace(source, function=self._shown(source.function))
            else:
                source = self.inside(Qobj._wrap(source, equation.start._dims))._matrix
            condition = replace(condition, source=source)

        def act(t: Any, state: Qobj) -> Qobj | None:
            new = action and action(t, state)
            return None if new is None else self.inside(new)

        return replace(trigger, condition=condition, act=action and act)


def _turned(operator: Qobj, vectors: Tensor) -> Qobj:
    values = vectors @ operator._matrix.to_dense().values.to(torch.complex128) @ vectors.mH
    if operator.isherm:
        # Only the round-off goes: a derivative may well point away from Hermitian.
        fixed = plain(values)
        values = (fixed + fixed.mH) / 2 + (values - fixed)
    return Qobj._wrap(Dense(values.to(operator.dtype)), operator._dims)
