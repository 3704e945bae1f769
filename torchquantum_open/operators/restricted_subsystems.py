"""Partial traces and tensor products of objects in excitation-number-restricted spaces."""

import math
from typing import Any

import numpy as np

from torchquantum_open.core.dims import SCALAR, Restricted, Space
from torchquantum_open.core.matrix import Matrix, Sparse, matmul
from torchquantum_open.core.matrix.checks import aligned, broadcast_batches
from torchquantum_open.core.matrix.storage import take
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.subsystems import read_subsystems
from torchquantum_open.operators import checks, room
from torchquantum_open.operators.labels import FEWER_STATES, Ranking, occupations

__all__ = ["enr_ptrace", "enr_tensor"]


def enr_ptrace(rho: Qobj, sel: Any) -> Qobj:
    """The partial trace that keeps the modes `sel`, in their own order and under the same limit.

    `rho` is an operator, ket or bra. If it has ordinary subsystems too, `sel` counts them along
    with the modes, as `rho.dims` lists them.
    """
    rho = as_qobj(rho, "rho")
    rho = rho.dag() if rho.type == "bra" else rho
    space = _state_space(rho, "rho")
    if not rho._dims.is_restricted:
        raise ValueError(f"rho must be in a restricted space, got dims {rho.dims}; use ptrace")
    keep = set(read_subsystems(sel, "sel", len(rho.dims[0])))
    sizes, kept = _reduced(space, keep)
    rest_sizes, rest = _reduced(space, set(range(len(rho.dims[0]))) - keep)
    size, matrix = math.prod(sizes), rho._matrix
    result: Matrix
    if rho.type == "ket":
        column = matrix.to_sparse()
        rows = column.pattern.rows
        shape = (size, math.prod(rest_sizes))
        factor = Sparse.from_entries(shape, kept[rows], rest[rows], column.values)
        result = matmul(factor, factor.dag())
    else:
        if isinstance(matrix, Sparse):
            part = matrix.select(rest[matrix.pattern.rows] == rest[matrix.pattern.cols])
            rows, cols, values = part.pattern.rows, part.pattern.cols, part.values
        else:
            rows, cols = np.nonzero(rest[:, None] == rest)
            values = take(matrix.values.flatten(-2), rows * len(rest) + cols)
        result = Sparse.from_entries((size, size), kept[rows], kept[cols], values)
    return Qobj._wrap(result if rho.issparse else result.to_dense(), [sizes or SCALAR] * 2)


def enr_tensor(
    *args: Any, newexcitations: int | None = None, truncate: bool = False, verbose: bool = True
) -> Qobj:
    """The tensor product of kets, bras or operators, in one restricted space of all their modes.

    Its limit is `newexcitations`, by default the lowest of the factors'. An entry beyond the limit
    is an error; with `truncate` it is dropped, and `verbose` prints how many were. A zero that has
    a derivative counts as an entry. The result is sparse where that of `tensor` is.
    """
    factors = _factors(args)
    truncate, verbose = checks.flag(truncate, "truncate"), checks.flag(verbose, "verbose")
    is_bra = factors[0].type == "bra"
    factors = [factor.trans() if is_bra else factor for factor in factors]
    parts: list[Restricted] = [factor._dims.rows[0] for factor in factors]
    if newexcitations is None:
        newexcitations = min(part.excitations for part in parts)
    limit = checks.integer(newexcitations, "newexcitations", minimum=0)
    space = Restricted([size for part in parts for size in part.sizes], limit)
    is_ket = factors[0].type == "ket"
    matrices = [factor._matrix.to_sparse() for factor in factors]
    matrix = _restricted_product(matrices, parts, space, is_ket)
    dropped = math.prod(matrix.pattern.nnz for matrix in matrices) - matrix.pattern.nnz
    if dropped and not truncate:
        raise ValueError(
            f"{dropped:,} entries of the product have more than {limit} excitations; raise "
            "newexcitations, or drop them with truncate=True"
        )
    if dropped and verbose:
        print(f"enr_tensor dropped {dropped:,} entries with more than {limit} excitations")
    result = Qobj._wrap(matrix, [[space], SCALAR if is_ket else [space]])
    if not (all if is_ket else any)(factor.issparse for factor in factors):
        result = result.to_dense()
    return result.trans() if is_bra else result


def _state_space(obj: Qobj, name: str) -> Space:
    rows, cols = obj._dims
    if obj.type not in ("ket", "oper") or cols not in (SCALAR, rows):
        raise TypeError(
            f"{name} must be a ket, a bra or an operator with equal row and column dims, got a "
            f"{obj.type} with dims {obj._dims}"
        )
    return rows


def _reduced(space: Space, modes: set[int]) -> tuple[list[int], np.ndarray]:
    """The subsystems that hold `modes`, and each basis state's place in their basis."""
    sizes: list[int] = []
    places, first = np.zeros(1, np.int64), 0
    for part in space:
        own = part.sizes if isinstance(part, Restricted) else (part,)
        chosen = [k for k in range(len(own)) if first + k in modes]
        first += len(own)
        if not chosen:
            places = places.repeat(part)
            continue
        if isinstance(part, Restricted):
            smaller = Restricted([own[k] for k in chosen], part.excitations)
            sizes.append(smaller)
            within = Ranking(smaller).places(occupations(own, part.excitations)[chosen])
        else:
            sizes.append(part)
            within = np.arange(part)
        places = (places[:, None] * int(sizes[-1]) + within).ravel()
    return sizes, places


def _factors(args: tuple[Any, ...]) -> list[Qobj]:
    if len(args) == 1 and isinstance(args[0], list | tuple):
        args = tuple(args[0])
    if not args:
        raise TypeError("enr_tensor needs at least one factor")
    factors = [as_qobj(factor, f"factor {k}") for k, factor in enumerate(args)]
    for k, factor in enumerate(factors):
        space = _state_space(factor.trans() if factor.type == "bra" else factor, f"factor {k}")
        if len(space) > 1 or not factor._dims.is_restricted:
            raise ValueError(
                f"factor {k} must be in one restricted space, got dims {factor._dims}; build it "
                "with the enr_ functions, or use tensor to leave it outside the limit"
            )
        if factor.type != factors[0].type:
            raise TypeError(f"enr_tensor cannot mix a {factors[0].type} with a {factor.type}")
    return factors


def _restricted_product(
    matrices: list[Sparse], parts: list[Restricted], space: Restricted, is_ket: bool
) -> Sparse:
    """The entries of the Kronecker product that lie in `space`. No others are ever formed."""
    ranking, first = Ranking(space), 0
    batch = broadcast_batches(*(matrix.batch_shape for matrix in matrices))
    # For each entry so far, a column: the place of its row and of its column, and the excitations
    # that those two have used.
    places, used = np.zeros((2, 1), np.int64), np.zeros((2, 1), np.int64)
    values = matrices[0].values.new_ones(1)
    for matrix, part in zip(matrices, parts, strict=True):
        table = occupations(part.sizes, part.excitations)
        totals = table.sum(axis=0)
        # A ket's only column is number 0, and so passes for the vacuum.
        states = np.stack([matrix.pattern.rows, matrix.pattern.cols])
        loads = totals[states]
        old, new = _fitting_pairs(used, loads, ranking.excitations, batch)
        before, shares = used[:, old], np.zeros((2, len(old)), np.int64)
        for load in np.unique(before):
            fits = totals + load <= ranking.excitations
            share = np.zeros(len(totals), np.int64)
            share[fits] = ranking.places(table[:, fits], first, load)
            shares[before == load] = share[states[:, new][before == load]]
        places, used = places[:, old] + shares, before + loads[:, new]
        left, right = aligned(values, matrix.values)
        values, first = take(left, old) * take(right, new), first + len(part.sizes)
    shape = (int(space), 1 if is_ket else int(space))
    return Sparse.from_entries(shape, places[0], places[1], values)


def _fitting_pairs(
    used: np.ndarray, loads: np.ndarray, limit: int, batch: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a column of `used` and one of `loads` whose sums are both within `limit`."""
    kinds = used[0] * (limit + 1) + used[1]
    groups = []
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        groups.append((members, np.flatnonzero((loads + used[:, members[:1]] <= limit).all(0))))
    count = sum(len(old) * len(new) for old, new in groups)
    room.require(count, copies=9 + 4 * math.prod(batch), advice=FEWER_STATES)
    none = np.zeros(0, np.int64)
    return (
        np.concatenate([none, *(old.repeat(len(new)) for old, new in groups)]),
        np.concatenate([none, *(np.tile(new, len(old)) for old, new in groups)]),
    )
