"""Expectation values and variances."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchquantum_open.core.arguments import is_object_array
from torchquantum_open.core.matrix.checks import broadcast_batches
from torchquantum_open.core.matrix.entries import entrywise_dot
from torchquantum_open.core.qobj import Qobj, as_qobj

__all__ = ["expect", "variance"]


def expect(oper: Qobj | Sequence[Qobj], state: Qobj | Sequence[Qobj]) -> Any:
    """⟨ψ|A|ψ⟩ for a ket, or tr(Aρ) for an operator. The state is not normalised first.

    The result is a tensor of the batch shape: real if A is Hermitian and the state is a ket or
    Hermitian, else complex. A list of states adds a last axis; a list of operators gives a list.
    """
    return _for_each(_expect, oper, state)


def variance(oper: Qobj | Sequence[Qobj], state: Qobj | Sequence[Qobj]) -> Any:
    """⟨A²⟩ − ⟨A⟩², for the same arguments as `expect`."""
    return _for_each(_variance, oper, state)


def _for_each(measure: Callable[[Qobj, list[Qobj]], Tensor], oper: Any, state: Any) -> Any:
    if _is_list(state):
        states = [as_qobj(item, f"state[{k}]") for k, item in enumerate(state)]
    else:
        states = [as_qobj(state, "state")]

    def measured(operator: Any, name: str) -> Tensor:
        operator = as_qobj(operator, name)
        _check(operator, name, states)
        values = measure(operator, states)
        return values if _is_list(state) else values.squeeze(-1)

    if _is_list(oper):
        return [measured(item, f"oper[{k}]") for k, item in enumerate(oper)]
    return measured(oper, "oper")


def _is_list(value: Any) -> bool:
    return is_object_array(value) or (isinstance(value, Sequence) and not isinstance(value, str))


def _check(oper: Qobj, name: str, states: list[Qobj]) -> None:
    space = oper._dims.rows
    if not oper.isoper or oper._dims.cols != space:
        raise TypeError(
            f"{name} must be an operator with equal row and column dims, "
            f"got a {oper.type} with dims {oper._dims}"
        )
    for state in states:
        if not (state.isket or state.isoper):
            raise TypeError(f"state must be a ket or a density matrix, got a {state.type}")
        if state._dims.rows != space or not (state.isket or state._dims.cols == space):
            raise ValueError(
                f"{name} has dims {oper._dims}, but state has dims {state._dims}; "
                "build both on the same subsystems, with tensor() or ptrace()"
            )


def _expect(oper: Qobj, states: list[Qobj]) -> Tensor:
    values = [_one_value(oper, state) for state in states]
    if values:
        batch = broadcast_batches(*(value.shape for value in values))
        result = torch.stack([value.expand(batch) for value in values], dim=-1)
    else:
        result = torch.empty((*oper.batch_shape, 0), dtype=oper.dtype, device=oper.device)
    is_real = oper.isherm and all(state.isket or state.isherm for state in states)
    return result.real if is_real else result


def _one_value(oper: Qobj, state: Qobj) -> Tensor:
    if state.type == "ket":
        return oper.matrix_element(state, state)
    return entrywise_dot(oper._matrix.transpose(), state._matrix)


def _variance(oper: Qobj, states: list[Qobj]) -> Tensor:
    mean = _expect(oper, states)
    return _expect(oper**2, states) - mean * mean
