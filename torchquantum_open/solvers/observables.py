"""`e_ops`: what is measured at each output time, inside the engine where that is possible."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number, is_object_array
from torchquantum_open.core.coefficients.watch import Guard
from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix import Dense, Matrix, Sparse
from torchquantum_open.core.matrix.storage import take
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.qobjevo import QobjEvo
from torchquantum_open.core.tracking import is_tracked, is_varied
from torchquantum_open.core.with_qutip import is_qutip_object
from torchquantum_open.engines.dispatch import quadratic_forms
from torchquantum_open.engines.functionals import stack_rows, trace_row
from torchquantum_open.measures.expectation import expect
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.intake import Call, require_dims
from torchquantum_open.solvers.schedule import Times

# Values of shape (*batch, time), from states of shape (time, *batch, n, m) as the engine has them.
Measure = Callable[[Tensor, Times], Tensor]


class StateForm(NamedTuple):
    """How an engine's state becomes an object: its dims, and whether its columns are stacked."""

    dims: Dims
    stacked: bool

    @classmethod
    def of(cls, equation: Equation) -> "StateForm":
        return cls(equation.start._dims, equation.stacked)

    @property
    def is_ket(self) -> bool:
        return self.dims.type == "ket"

    @property
    def by_columns(self) -> bool:
        """Whether the engine's state is an operator with its columns stacked."""
        return self.stacked or self.dims.type == "operator-ket"

    def tensor(self, state: Qobj) -> Tensor:
        """The engine's state for an object."""
        values = state._matrix.to_dense().values
        return values.mT.reshape(*values.shape[:-2], -1, 1) if self.stacked else values

    def objects(self, states: Tensor) -> list[Qobj]:
        """One object for each state along the first axis."""
        if self.stacked:
            states = states.reshape(*states.shape[:-2], *self.dims.shape[::-1]).mT
        return [Qobj._wrap(Dense(state), self.dims) for state in states.unbind()]


@dataclass(frozen=True)
class FunctionMeasure:
    """A `Measure` that calls `function(t, state)` at each time.

    Attributes:
        takes_batches: whether the function is sure to treat any batch axes member by member.
        gives_objects: whether it may return None or a `Qobj`, whose values then form a list.
    """

    function: Callable[[Any, Qobj], Any]
    name: str
    form: StateForm
    takes_batches: bool = False
    gives_objects: bool = False

    def __call__(self, states: Tensor, times: Times) -> Any:
        instants = times.tensor if is_tracked(times.tensor) else times.values.tolist()
        guard = Guard(self.name, needed=is_varied(states) or is_varied(times.tensor))
        values: list[Any] = []
        for t, state in zip(instants, self.form.objects(states), strict=True):
            # The calls at the ends show whether the function has trainable tensors of its own.
            with guard if guard.needed or len(values) in (0, len(states) - 1) else nullcontext():
                value = self.function(t, state)
            if not (self.gives_objects and (value is None or isinstance(value, Qobj))):
                value = as_number(value, f"the value of {self.name}", device=states.device)
                guard.needed = guard.needed or is_varied(value)
            values.append(value)
        are_numbers = all(isinstance(value, Tensor) for value in values)
        return torch.stack(values, dim=-1) if are_numbers else values


def joined_values(parts: Sequence[Any]) -> Any:
    """The values of one observable at one stretch of times after another."""
    if len(parts) == 1:
        return parts[0]
    if all(isinstance(part, Tensor) for part in parts):
        return torch.cat(list(parts), dim=-1)
    return [v for part in parts for v in (part.unbind(-1) if isinstance(part, Tensor) else part)]


def read_e_ops(e_ops: Any, equation: Equation, call: Call) -> dict[Any, Qobj | FunctionMeasure]:
    """Each of `e_ops`, checked, under its key or position."""
    named = by_key(e_ops).items()
    return {key: read_e_op(e_op, f"e_ops[{key!r}]", equation, call) for key, e_op in named}


def read_e_op(e_op: Any, name: str, equation: Equation, call: Call) -> Qobj | FunctionMeasure:
    if isinstance(e_op, Qobj) or is_qutip_object(e_op):
        return _operator(e_op, name, equation.start, call)
    return _function(e_op, name, equation, call)


def operator_measure(operator: Matrix, form: StateForm) -> Measure:
    if form.is_ket:
        return _ket_measure(operator)
    return _trace_measure(trace_row(operator, form.by_columns))


class Observables:
    """The `e_ops` of a deterministic solve.

    Attributes:
        functionals: one row for each that the engine reads; the others need the states.
    """

    def __init__(self, e_ops: Any, equation: Equation, call: Call, from_states: bool) -> None:
        self._equation, start = equation, equation.start
        named = read_e_ops(e_ops, equation, call)
        self.keys = list(named)
        self._hermitian = [isinstance(e_op, Qobj) and e_op.isherm for e_op in named.values()]
        self._sources: list[int | Measure] = []
        rows: list[Sparse] = []
        form = StateForm.of(equation)
        for e_op in named.values():
            if not isinstance(e_op, Qobj):
                self._sources.append(replace(e_op, gives_objects=True))
                continue
            matrix = equation.cast(e_op._matrix)
            if self.quadratic or from_states or is_tracked(matrix.values):
                self._sources.append(operator_measure(matrix, form))
            else:
                self._sources.append(len(rows))
                rows.append(trace_row(matrix, form.by_columns))
        size = start.shape[0] * start.shape[1]
        self.functionals = stack_rows(rows, size, equation.dtype, start.device)
        self.need_states = len(rows) < len(named)

    @property
    def quadratic(self) -> bool:
        return self._equation.start.type == "ket"

    def measure(self, readings: Tensor, states: Tensor | None, times: Times) -> list[Tensor]:
        """Each observable at `times`, given the functionals' readings there."""
        return [
            readings[..., source, :] if isinstance(source, int) else source(states, times)  # type: ignore[arg-type]
            for source in self._sources
        ]

    def finish(self, measured: list[Tensor], hermitian_state: bool) -> list[Tensor]:
        """A Hermitian operator in a ket or a Hermitian state has real values."""
        return [
            values.real.contiguous()
            if hermitian and (self.quadratic or hermitian_state)
            else values
            for values, hermitian in zip(measured, self._hermitian, strict=True)
        ]


def _operator(e_op: Any, name: str, start: Qobj, call: Call) -> Qobj:
    operator = call.qobj(e_op, name)
    if start.issuper:
        raise ValueError(
            f"{name} has no expectation value in a superoperator; use a function (t, state)"
        )
    space = Dims(*start._dims.rows) if start.isoperket else start._dims
    expected = Dims(space.rows, space.rows) if start.type == "ket" else space.transposed()
    require_dims(name, operator._dims, expected, "the state")
    return operator


def _function(e_op: Any, name: str, equation: Equation, call: Call) -> FunctionMeasure:
    form = StateForm.of(equation)
    if isinstance(e_op, QobjEvo):
        bound = QobjEvo(e_op, args=call.options.args, params=call.options.params)
        _operator(bound(call.tlist.values[0]), name, equation.start, call)
        return FunctionMeasure(lambda t, state: expect(bound(t), state), name, form, True)
    if not callable(e_op):
        raise TypeError(
            f"{name} must be an operator or a function (t, state), got {type(e_op).__name__}; "
            "wrap an array in Qobj, and a time-dependent list in QobjEvo"
        )
    return FunctionMeasure(e_op, name, form)


def by_key(e_ops: Any) -> dict[Any, Any]:
    if e_ops is None:
        return {}
    if isinstance(e_ops, Mapping):
        return dict(e_ops)
    return dict(
        enumerate(e_ops if isinstance(e_ops, list | tuple) or is_object_array(e_ops) else [e_ops])
    )


def _ket_measure(operator: Matrix) -> Measure:
    def measure(states: Tensor, times: Times) -> Tensor:
        plain = states.is_cpu and not is_tracked(states) and not is_tracked(operator.values)
        if plain and isinstance(operator, Sparse) and not operator.batch_shape:
            return quadratic_forms(operator, states[..., 0]).movedim(0, -1)
        kets = states[..., 0].movedim(0, -1)
        return (kets.conj() * operator.apply(kets)).sum(dim=-2)

    return measure


def _trace_measure(row: Sparse) -> Measure:
    def measure(states: Tensor, times: Times) -> Tensor:
        return (take(states.flatten(-2), row.pattern.cols) * row.values).sum(dim=-1).movedim(0, -1)

    return measure
