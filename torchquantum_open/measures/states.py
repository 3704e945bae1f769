"""Checking the states that measures are given."""

from typing import Any

import torch
from torch import Tensor

from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.matrix.checks import broadcast_batches, require_room
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.subsystems import read_subsystems, require_product
from torchquantum_open.core.tracking import plain

# How far a solver's error may take a state from Hermitian, positive or pure, relative to its trace.
SLACK = 1e-3


def ket_or_operator(value: Any, name: str) -> Qobj:
    """A ket for a ket or a bra, and an operator with equal row and column dims as it is."""
    state = as_qobj(value, name)
    rows, cols = state._dims
    if not (state.isket or state.isbra or (state.isoper and rows == cols)):
        raise TypeError(
            f"{name} must be a ket, a bra or a density matrix, "
            f"got a {state.type} with dims {state._dims}"
        )
    return state.dag() if state.type == "bra" else state


def as_state(value: Any, name: str) -> Qobj:
    """A ket for a ket or a bra, and the Hermitian part of a density matrix."""
    state = ket_or_operator(value, name)
    require_finite(state, name)
    if not is_ket(state):
        state = hermitian_part(state, f"{name} must be a density matrix, but it is not Hermitian")
    if ((total := plain(trace(state))) <= 0).any():
        raise ValueError(f"{name} must be a state, but its trace or norm is {total.min():.3g}")
    return state


def as_states(**pair: Any) -> tuple[Qobj, Qobj]:
    """Two states of one space, given by the names of their arguments."""
    first, second = pair
    a, b = (as_state(value, name) for name, value in pair.items())
    if a._dims.rows != b._dims.rows:
        raise ValueError(
            f"{first} has dims {a._dims}, but {second} has dims {b._dims}; "
            "build both on the same subsystems, with tensor() or ptrace()"
        )
    if a.device != b.device:
        raise ValueError(f"{first} is on {a.device}, but {second} on {b.device}; move one with .to")
    broadcast_batches(a.batch_shape, b.batch_shape)
    return a, b


def require_finite(value: Qobj, name: str) -> None:
    if not plain(value._matrix.values).isfinite().all():
        raise ValueError(f"{name} must have finite entries, got NaN or infinity")


def hermitian_part(operator: Qobj, complaint: str) -> Qobj:
    """(A + A†)/2, if that differs from A by no more than a solver's error."""
    adjoint = operator.dag()
    if (plain((operator - adjoint).norm("fro")) > SLACK * plain(operator.norm("fro"))).any():
        raise ValueError(complaint)
    return (operator + adjoint) / 2


def read_part(state: Qobj, selection: Any, name: str) -> list[int]:
    """The subsystems of `state` that `selection` names."""
    require_product(state._dims, f"choosing subsystems with {name}")
    return read_subsystems(selection, name, len(state._dims.rows))


def is_ket(state: Qobj) -> bool:
    """Unlike `isket`, this leaves a 1×1 state, as a full trace gives, a density matrix."""
    return state.type == "ket"


def density_matrix(state: Qobj) -> Qobj:
    return state.proj() if is_ket(state) else state


def positive_matrix(state: Qobj, name: str) -> Dense:
    """The density matrix in full, checked to be fit for a root or a logarithm."""
    size = state.shape[0]
    require_room((*state.batch_shape, size, size), state._matrix.values, copies=6)
    matrix = density_matrix(state)._matrix.to_dense()
    a = plain(matrix.values)
    margin = SLACK * plain(trace(state))[..., None, None]
    eye = torch.eye(size, dtype=a.dtype, device=a.device)
    if torch.linalg.cholesky_ex(a + margin * eye).info.any():
        raise ValueError(
            f"{name} must be a density matrix, but has the eigenvalue "
            f"{torch.linalg.eigvalsh(a).min():.3g}; if a solver made it, lower rtol and atol"
        )
    return matrix


def trace(state: Qobj) -> Tensor:
    """tr ρ, or ⟨ψ|ψ⟩."""
    return (state.overlap(state) if is_ket(state) else state.tr()).real


def trace_of_product(a: Qobj, b: Qobj) -> Tensor:
    """tr(AB) for Hermitian operators, where a ket stands for its projector."""
    overlap = a.overlap(b)
    return (overlap * overlap.conj() if is_ket(a) and is_ket(b) else overlap).real


def round_off(*states: Qobj) -> float:
    """The relative error of a number computed from `states`."""
    return 32 * max(torch.finfo(state.dtype).eps for state in states)


def refuse_sparse_solver(sparse: bool) -> None:
    if sparse:
        raise ValueError(
            "sparse=True is not supported, as every eigenvalue is needed; leave it out"
        )
