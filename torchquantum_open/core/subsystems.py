"""Operations that change the tensor structure: each maps a matrix and its dims to new ones."""

from functools import reduce
from itertools import islice
from math import prod
from operator import index
from typing import Any

from torchquantum_open.core.dims import SCALAR, Dims, Space, as_dims, is_operator_space
from torchquantum_open.core.matrix import Matrix, Sparse, kron
from torchquantum_open.core.matrix.checks import require_room, require_sparse_room
from torchquantum_open.core.matrix.subsystems import rearrange, trace_out_ket, trace_out_operator

Structured = tuple[Matrix, Dims]


def tensor(factors: list[Structured]) -> Structured:
    """The Kronecker product, with the first factor's index changing most slowly."""
    matrices, all_dims = [matrix for matrix, _ in factors], [dims for _, dims in factors]
    types = {dims.type for dims in all_dims}
    if len(types) > 1 and any(map(_is_vectorised, all_dims)):
        raise TypeError(
            f"tensor cannot mix the types {sorted(types)}; superoperators and vectorised "
            "operators combine only with their own type"
        )
    forms = {dims.superrep for dims in all_dims}
    if len(forms) > 1:
        raise TypeError(f"tensor cannot mix the forms {sorted(map(str, forms))}; use to_super")
    dims = as_dims([sum(spaces, ()) for spaces in zip(*all_dims, strict=True)])
    dims = dims.represented(forms.pop())
    if min(dims.shape) > 1 and any(isinstance(matrix, Sparse) for matrix in matrices):
        # Now, or a run of dense factors would be multiplied out in full.
        matrices = [matrix.to_sparse() for matrix in matrices]
    if len(matrices) > 2:
        _require_room_for_product(matrices, dims)
    return reduce(kron, matrices), dims


def stack_columns(matrix: Matrix, dims: Dims) -> Structured:
    """vec(A): entry (i, j) of an n×m matrix goes to position i + n·j."""
    if _is_vectorised(dims):
        raise TypeError(f"only an operator, ket or bra can be vectorised, got a {dims.type}")
    return rearrange(matrix, matrix.shape, (1, 0), ()), Dims(tuple(dims), SCALAR)


def unstack_columns(matrix: Matrix, dims: Dims) -> Structured:
    """The inverse of `stack_columns`."""
    if dims.type != "operator-ket" or len(dims.rows) != 2:
        raise TypeError(
            "expected one vectorised operator, as operator_to_vector gives, "
            f"got a {dims.type} with dims {dims}"
        )
    result = Dims(*dims.rows)
    return rearrange(matrix, result.shape[::-1], (1,), (0,)), result


def ptrace(matrix: Matrix, dims: Dims, sel: Any) -> Structured:
    if dims.type == "operator-ket":
        return stack_columns(*ptrace(*unstack_columns(matrix, dims), sel))
    if dims.type == "bra":
        return ptrace(matrix.dag(), dims.transposed(), sel)
    if is_operator_space(dims.cols) or dims.cols not in (SCALAR, dims.rows):
        raise TypeError(
            "ptrace needs a ket, a bra, an operator-ket or an operator with equal row and column "
            f"dims, got a {dims.type} with dims {dims}"
        )
    require_product(dims, "ptrace")
    keep = sorted(read_subsystems(sel, "sel", len(dims.rows)))
    kept = [dims.rows[k] for k in keep] or [1]
    trace_out = trace_out_ket if dims.type == "ket" else trace_out_operator
    return trace_out(matrix, dims.rows, keep), as_dims([kept, kept])


def permute(matrix: Matrix, dims: Dims, order: Any) -> Structured:
    require_product(dims, "permute")
    sizes = [_axes(space) for space in dims]
    count = max(map(len, sizes))
    if any(space != SCALAR and len(axes) != count for space, axes in zip(dims, sizes, strict=True)):
        raise ValueError(f"permute needs as many subsystems in rows as in columns, got dims {dims}")
    if _is_vectorised(dims) and isinstance(order, list | tuple):
        order = [k for part in order for k in (part if isinstance(part, list | tuple) else [part])]
    order = read_subsystems(order, "order", count)
    if len(order) != count:
        raise ValueError(f"order must list each of 0 to {count - 1} once, got {order}")
    rows = [] if dims.rows == SCALAR else order
    cols = [] if dims.cols == SCALAR else order
    matrix = rearrange(matrix, sizes[0] + sizes[1], rows, [len(sizes[0]) + k for k in cols])
    return matrix, as_dims([_permuted(space, order) for space in dims]).represented(dims.superrep)


def partial_transpose(matrix: Matrix, dims: Dims, mask: Any) -> Structured:
    require_product(dims, "partial_transpose")
    rows, cols = dims
    count = len(rows)
    if dims.type not in ("oper", "scalar") or len(cols) != count:
        raise TypeError(
            f"rho must be an operator, got a {dims.type} with dims {dims}; for a ket use ket2dm"
        )
    if not hasattr(mask, "__len__") or len(mask) != count or any(m not in (0, 1) for m in mask):
        raise ValueError(
            f"mask must hold a 0 or 1 for each of the {count} subsystems, got {mask!r}"
        )
    row_axes = [k + count if mask[k] else k for k in range(count)]
    col_axes = [k if mask[k] else k + count for k in range(count)]
    sizes = rows + cols
    result = as_dims([[sizes[axis] for axis in axes] for axes in (row_axes, col_axes)])
    return rearrange(matrix, sizes, row_axes, col_axes), result


def require_product(dims: Dims, operation: str) -> None:
    """Refuse a space whose subsystems cannot be taken apart."""
    if dims.is_restricted:
        raise ValueError(
            f"{operation} needs a tensor product of subsystems, but dims {dims} restrict the "
            "number of excitations; reduce a state with enr_ptrace. To leave the restricted space, "
            "lift the limit with q = enr_tensor(q, newexcitations=sum(q.dims[0])), and then take "
            "Qobj(q, dims=q.dims)"
        )


def read_subsystems(selection: Any, name: str, count: int) -> list[int]:
    """An integer or a sequence of distinct integers below `count`, as a list."""
    is_single = not hasattr(selection, "__iter__") or getattr(selection, "ndim", None) == 0
    try:
        chosen = [index(k) for k in ([selection] if is_single else selection)]
    except TypeError:
        raise TypeError(f"{name} must be an integer or a list of them, got {selection!r}") from None
    if len(set(chosen)) < len(chosen) or not all(0 <= k < count for k in chosen):
        raise ValueError(
            f"{name} must name distinct subsystems from 0 to {count - 1}, got {selection!r}"
        )
    return chosen


def _require_room_for_product(matrices: list[Matrix], dims: Dims) -> None:
    """Before the first factors, which alone may take long and nearly fill the memory."""
    counts = [matrix.pattern.nnz for matrix in matrices if isinstance(matrix, Sparse)]
    if len(counts) == len(matrices):
        require_sparse_room((), prod(counts), matrices[0].values)
    else:
        require_room(dims.shape, matrices[0].values)


def _is_vectorised(dims: Dims) -> bool:
    return is_operator_space(dims.rows) or is_operator_space(dims.cols)


def _axes(space: Space) -> Space:
    """The sizes of the axes of an index over `space`. Stacked columns put the column axes first."""
    return sum(_swapped_pairs(space), ()) if is_operator_space(space) else space


def _permuted(space: Space, order: list[int]) -> Space:
    if space == SCALAR:
        return space
    axes = _axes(space)
    moved = (axes[k] for k in order)
    if not is_operator_space(space):
        return tuple(moved)
    return _swapped_pairs(tuple(tuple(islice(moved, len(part))) for part in _swapped_pairs(space)))


def _swapped_pairs(space: Space) -> Space:
    return tuple(space[k ^ 1] for k in range(len(space)))
