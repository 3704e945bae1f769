"""A linear map Λ as a superoperator and as the Choi matrix Σᵢⱼ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|), and its tests.

An operator A stands for the map ρ ↦ AρA†.
"""

from math import prod

import torch

from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix import Matrix, add, identity, kron, matmul
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.matrix.entries import is_hermitian, tolerance
from torchquantum_open.core.matrix.subsystems import rearrange, trace_out_operator
from torchquantum_open.core.subsystems import Structured
from torchquantum_open.core.tracking import host_array, outside_transforms, plain

# How far the error of a solver may take a map from keeping the trace, or from positive.
SOLVER_ERROR = 1e-5


def as_super(matrix: Matrix, dims: Dims, name: str) -> Structured:
    """The map as the matrix that acts on stacked columns."""
    _require_map(dims, name)
    if dims.superrep is None:
        return conjugation(matrix, dims)
    if dims.superrep == "super":
        return matrix, dims
    (in_rows, out_rows), (in_cols, out_cols) = dims
    sizes = [prod(space) for space in (in_rows, out_rows, in_cols, out_cols)]
    return rearrange(matrix, sizes, (3, 1), (2, 0)), Dims((out_rows, out_cols), (in_rows, in_cols))


def as_choi(matrix: Matrix, dims: Dims, name: str) -> Structured:
    """The map as its Choi matrix, with the input as the first factor."""
    _require_map(dims, name)
    if dims.superrep == "choi":
        return matrix, dims
    matrix, ((out_rows, out_cols), (in_rows, in_cols)) = as_super(matrix, dims, name)
    sizes = [prod(space) for space in (out_cols, out_rows, in_cols, in_rows)]
    choi = Dims((in_rows, out_rows), (in_cols, out_cols)).represented("choi")
    return rearrange(matrix, sizes, (3, 1), (2, 0)), choi


def conjugation(matrix: Matrix, dims: Dims) -> Structured:
    """The superoperator ρ ↦ AρA†."""
    return kron(matrix.conj(), matrix), Dims((dims.rows, dims.rows), (dims.cols, dims.cols))


def ishp(matrix: Matrix, dims: Dims) -> bool:
    """Whether every member keeps operators Hermitian, up to round-off. False for a state."""
    if dims.type != "super":
        return _is_operator(dims)
    choi, dims = _plain_choi(matrix, dims)
    return dims.rows == dims.cols and is_hermitian(choi)


def iscp(matrix: Matrix, dims: Dims) -> bool:
    """Whether every member is completely positive, up to round-off. False for a state."""
    if dims.type != "super":
        return _is_operator(dims)
    if not ishp(matrix, dims):
        return False
    with outside_transforms():
        choi, _ = _plain_choi(matrix, dims)
        require_room((*choi.batch_shape, *choi.shape), choi.values, copies=3)
        values = torch.linalg.eigvalsh(choi.to_dense().values)
        return bool((values[..., 0] >= -tolerance(choi.dtype) * values[..., -1]).all())


def istp(matrix: Matrix, dims: Dims) -> bool:
    """Whether every member keeps the trace, to within `SOLVER_ERROR`. False for a state."""
    if _is_operator(dims):
        matrix = matrix.with_values(plain(matrix.values))
        kept = matmul(matrix.dag(), matrix)
    elif dims.type == "super":
        choi, dims = _plain_choi(matrix, dims)
        if dims.rows != dims.cols:
            return False
        kept = trace_out_operator(choi, [prod(space) for space in dims.rows], [0])
    else:
        return False
    defect = add(kept, identity(kept.shape[0], kept.dtype, kept.device).scale(-1))
    return bool((abs(host_array(defect.values)) <= SOLVER_ERROR).all())


def _is_operator(dims: Dims) -> bool:
    return dims.type in ("oper", "scalar")


def _plain_choi(matrix: Matrix, dims: Dims) -> Structured:
    return as_choi(matrix.with_values(plain(matrix.values)), dims, "this map")


def _require_map(dims: Dims, name: str) -> None:
    if _is_operator(dims):
        return
    if dims.type != "super":
        raise TypeError(
            f"{name} must be an operator or a superoperator, got a {dims.type} with dims {dims}"
        )
    if dims.superrep == "chi":
        raise ValueError(f"{name} is a χ matrix, which is not supported; use qutip.to_super first")
    if (len(dims.rows), len(dims.cols)) != (2, 2):
        raise ValueError(
            f"{name} has dims {dims}, those of tensor() of superoperators, which acts on no one "
            "operator; take tensor() of their Kraus operators, and then kraus_to_super"
        )
