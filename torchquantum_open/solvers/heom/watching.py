"""Observables and events, which users state for the system, restated for the whole hierarchy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchquantum_open.core.matrix import Dense, Matrix, Pattern, Sparse
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.qobjevo import QobjEvo
from torchquantum_open.engines.functionals import trace_row
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.events.trigger import Trigger, listed_events, read_event
from torchquantum_open.solvers.heom.hierarchy import Hierarchy
from torchquantum_open.solvers.heom.state import HierarchyADOsState
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.observables import FunctionMeasure, StateForm


@dataclass(frozen=True)
class Lift:
    """Turns what acts on ρ or on an ADO state into what acts on Y, as an object of its own."""

    hierarchy: Hierarchy

    def state(self, y: Qobj) -> HierarchyADOsState:
        return HierarchyADOsState.of(y._matrix.values, self.hierarchy)

    def e_op(self, e_op: Qobj | FunctionMeasure, given: Any) -> Any:
        """`e_op` is the checked form of `given`."""
        if isinstance(e_op, Qobj):
            return Qobj._wrap(self._operator(e_op._matrix), self.hierarchy.dims.transposed())
        return self._function(e_op, given).function

    def triggers(self, system: Equation, call: Call) -> list[Trigger]:
        triggers = []
        for place, event in enumerate(listed_events(call)):
            action = event.action and self._action(event.action, f"events[{place}].action")
            trigger = read_event(replace(event, action=action), place, system, call)
            if (condition := trigger.condition) is not None:
                source = condition.source
                if isinstance(source, FunctionMeasure):
                    source = self._function(source, event.condition)
                else:
                    source = self._operator(source)
                trigger = replace(trigger, condition=replace(condition, source=source))
            triggers.append(trigger)
        return triggers

    def _operator(self, operator: Matrix) -> Sparse:
        """The O′ with tr O′Y = tr Oρ."""
        row = trace_row(operator, stacked=True)
        places, shape = row.pattern.cols, self.hierarchy.dims.transposed().shape
        return Sparse(Pattern(shape, places, np.zeros_like(places)), row.values)

    def _function(self, measure: FunctionMeasure, given: Any) -> FunctionMeasure:
        def function(t: Any, y: Qobj) -> Any:
            state: Any = self.state(y)
            return measure.function(t, state.rho if isinstance(given, QobjEvo) else state)

        return replace(measure, function=function, form=StateForm(self.hierarchy.dims, False))

    def _action(self, action: Callable[[Any, Any], Any], name: str) -> Callable[[Any, Qobj], Any]:
        def act(t: Any, y: Qobj) -> Qobj | None:
            new = action(t, self.state(y))
            if new is None:
                return None
            if not isinstance(new, HierarchyADOsState):
                raise TypeError(
                    f"{name} must return an ADO state or None, got {type(new).__name__}: ρ alone "
                    "would lose the baths' memory; return state.transformed(U)"
                )
            values = new._in_scales_of(self.hierarchy, f"the state from {name}")
            return Qobj._wrap(Dense(values), y._dims)

        return act
