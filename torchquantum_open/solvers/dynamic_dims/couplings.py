"""By how many levels the operators move each subsystem, read from their patterns."""

from collections.abc import Iterable, Sequence

import numpy as np

from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.tracking import host_array, is_varied
from torchquantum_open.solvers.dynamic_dims.model import Model, Sizes
from torchquantum_open.solvers.intake import Operator

# Operators are surveyed with one mode this large, and the others large enough for products of
# several modes not to vanish.
_LONG, _SHORT = 40, 6


def moves(H: Operator, c_ops: Sequence[Operator], sizes: Sizes, varied: bool = False) -> np.ndarray:
    """The changes of level, as (moves, subsystems), that H, each C and each C†C can make.

    With `varied`, only those of operators that may carry a derivative.
    """
    found = [np.zeros((1, len(sizes)), np.int64)]
    for operator in (H, *c_ops):
        chosen = [
            matrix
            for matrix, coefficient in operator.parts
            if not varied or coefficient is not None or is_varied(matrix.values)
        ]
        if not chosen:
            continue
        is_jump = operator is not H and not operator.issuper
        matrices = [matrix for matrix, _ in operator.parts] if is_jump else chosen
        own = _distinct(_shifts(matrix, sizes, operator.issuper) for matrix in matrices)
        found += [own, (own[:, None] - own).reshape(-1, len(sizes))] if is_jump else [own]
    return _distinct(found)


def survey(model: Model, sizes: Sizes, limits: dict[int, int]) -> np.ndarray:
    """The most levels by which each subsystem moves at once, even if it cannot at `sizes`."""
    reach = np.zeros(len(sizes), np.int64)
    for mode in limits:
        trial = tuple(
            max(size, _LONG) if k == mode else min(_SHORT, limits[k]) if k in limits else size
            for k, size in enumerate(sizes)
        )
        reach[mode] = np.abs(moves(*model.operators(trial), trial)[:, mode]).max()
        if reach[mode] >= trial[mode] - 1:
            raise ValueError(
                f"H or c_ops couples the lowest level of subsystem {mode} to its highest, so no "
                "cutoff is safe. A dense operator with a derivative counts as coupling all levels; "
                "build it from sparse ones such as tq.destroy, or use mesolve"
            )
    return reach


def _shifts(matrix: Matrix, sizes: Sizes, issuper: bool) -> np.ndarray:
    shape = sizes * 2 if issuper else sizes
    after, before = (np.stack(np.unravel_index(i, shape), axis=-1) for i in _entries(matrix))
    return (after - before).reshape(-1, len(sizes))


def _entries(matrix: Matrix) -> tuple[np.ndarray, ...]:
    """Rows and columns. In a dense constant, round-off is not a coupling."""
    if isinstance(matrix, Sparse):
        return matrix.pattern.rows, matrix.pattern.cols
    sizes = np.abs(host_array(matrix.values)).reshape(-1, *matrix.shape)
    noise = tolerance(matrix.dtype) * sizes.max(axis=(1, 2), keepdims=True)
    return np.nonzero((sizes > noise).any(0) | is_varied(matrix.values))


def _distinct(shifts: Iterable[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate(list(shifts)), axis=0)
