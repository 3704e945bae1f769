"""`e_ops`: what is measured at each output time, inside the engine where that is possible."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number
from torchquantum_open.core.coefficients.watch import Guard
from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix import Dense, Matrix, Pattern, Sparse
from torchquantum_open.core.matrix.checks import broadcast_batches
from torchquantum_open.core.matrix.storage import take
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.qobj_base import is_qutip_object
from torchquantum_open.core.qobjevo import QobjEvo
from torchquantum_open.core.tracking import is_tracked, is_varied
from torchquantum_open.measures.expectation import expect
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.intake import Call, require_dims
from torchquantum_open.solvers.schedule import Times

# Values of shape (*batch, time), from states of shape (time, *batch, n, m) as the engine has them.
Measure = Callable[[Tensor, Times], Tensor]


class Observables:
    """The `e_ops` of one solve.

    Attributes:
        functionals: one row for each that the engine reads; the others need the states.
    """

    def __init__(self, e_ops: Any, equation: Equation, call: Call, from_states: bool) -> None:
        self._equation, self._call = equation, call
        named = _by_key(e_ops)
        self.keys = list(named)
        self._hermitian: list[bool] = []
        self._sources: list[int | Measure] = []
        rows: list[Sparse] = []
        for key, e_op in named.items():
            name = f"e_ops[{key!r}]"
            if not isinstance(e_op, Qobj) and not is_qutip_object(e_op):
                self._sources.append(self._function(e_op, name))
                self._hermitian.append(False)
                continue
            operator = self._operator(e_op, name)
            self._hermitian.append(operator.isherm)
            matrix = equation.cast(operator._matrix)
            if self.quadratic:
                self._sources.append(_ket_measure(matrix))
            elif from_states or is_tracked(matrix.values):
                self._sources.append(_trace_measure(self._trace_row(matrix)))
            else:
                self._sources.append(len(rows))
                rows.append(self._trace_row(matrix))
        self.functionals = self._stack(rows)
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

    def _operator(self, e_op: Any, name: str) -> Qobj:
        start, operator = self._equation.start, self._call.qobj(e_op, name)
        if start.issuper:
            raise ValueError(
                f"{name} has no expectation value in a superoperator; use a function (t, state)"
            )
        space = Dims(*start._dims.rows) if start.isoperket else start._dims
        expected = Dims(space.rows, space.rows) if self.quadratic else space.transposed()
        require_dims(name, operator._dims, expected, "the state")
        return operator

    def _function(self, e_op: Any, name: str) -> Measure:
        equation, options = self._equation, self._call.options
        if isinstance(e_op, QobjEvo):
            bound = QobjEvo(e_op, args=options.args, params=options.params)
            return self._function(
                lambda t, state: expect(self._operator(bound(t), name), state), name
            )
        if not callable(e_op):
            raise TypeError(
                f"{name} must be an operator or a function (t, state), got {type(e_op).__name__}; "
                "wrap an array in Qobj, and a time-dependent list in QobjEvo"
            )

        def measure(states: Tensor, times: Times) -> Tensor:
            instants = times.tensor if is_tracked(times.tensor) else times.values.tolist()
            guard = Guard(name, needed=is_varied(states) or is_varied(times.tensor))
            numbers: list[Tensor] = []
            for t, state in zip(instants, as_states(equation, states), strict=True):
                # The calls at the ends show whether the function has trainable tensors of its own.
                with (
                    guard if guard.needed or len(numbers) in (0, len(states) - 1) else nullcontext()
                ):
                    value = e_op(t, state)
                numbers.append(as_number(value, f"the value of {name}", device=states.device))
                guard.needed = guard.needed or is_varied(numbers[-1])
            return torch.stack(numbers, dim=-1)

        return measure

    def _trace_row(self, matrix: Matrix) -> Sparse:
        """The row that gives tr(O Y) = Σ Oᵢⱼ Yⱼᵢ from the flattened state."""
        stacked = self._equation.stacked or self._equation.start.isoperket
        sparse = matrix.to_sparse() if stacked else matrix.to_sparse().transpose()
        columns, (n, m) = sparse.pattern.keys(), sparse.shape
        return Sparse(Pattern((1, n * m), np.zeros_like(columns), columns), sparse.values)

    def _stack(self, rows: list[Sparse]) -> Sparse:
        if len(rows) == 1:
            return rows[0]
        start, batch = self._equation.start, broadcast_batches(*(row.batch_shape for row in rows))
        nothing = torch.zeros((*batch, 0), dtype=self._equation.dtype, device=start.device)
        pattern = Pattern(
            (len(rows), start.shape[0] * start.shape[1]),
            np.repeat(np.arange(len(rows)), np.array([row.pattern.nnz for row in rows], np.int64)),
            np.concatenate([np.zeros(0, np.int64), *(row.pattern.cols for row in rows)]),
        )
        return Sparse(
            pattern, torch.cat([nothing, *(row.values.expand(*batch, -1) for row in rows)], dim=-1)
        )


def as_states(equation: Equation, states: Tensor) -> list[Qobj]:
    """Objects like the equation's start, from engine states of shape (time, *batch, n, m)."""
    if equation.stacked:
        states = states.reshape(*states.shape[:-2], *equation.start.shape[::-1]).mT
    dims = equation.start._dims
    return [Qobj._wrap(Dense(state), dims) for state in states.unbind()]


def _by_key(e_ops: Any) -> dict[Any, Any]:
    if e_ops is None:
        return {}
    if isinstance(e_ops, Mapping):
        return dict(e_ops)
    is_array_of_objects = isinstance(e_ops, np.ndarray) and e_ops.dtype == object
    return dict(
        enumerate(e_ops if isinstance(e_ops, list | tuple) or is_array_of_objects else [e_ops])
    )


def _ket_measure(operator: Matrix) -> Measure:
    def measure(states: Tensor, times: Times) -> Tensor:
        kets = states[..., 0].movedim(0, -1)
        return (kets.conj() * operator.apply(kets)).sum(dim=-2)

    return measure


def _trace_measure(row: Sparse) -> Measure:
    def measure(states: Tensor, times: Times) -> Tensor:
        return (take(states.flatten(-2), row.pattern.cols) * row.values).sum(dim=-1).movedim(0, -1)

    return measure
