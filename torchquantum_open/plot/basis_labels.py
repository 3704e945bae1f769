"""Names for the rows and columns of a quantum object."""

from itertools import product
from typing import Any

import numpy as np

from torchquantum_open.core.dims import Restricted, Space, is_operator_space, size
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators.labels import state_number_enumerate

_MOST_LABELS = 32


def basis_labels(obj: Qobj | np.ndarray) -> tuple[list[str], list[str]]:
    """A ket for each row and a bra for each column; numbers for arrays and spaces of operators."""
    if isinstance(obj, np.ndarray):
        return _numbers(obj.shape[0]), _numbers(obj.shape[1])
    rows, columns = obj._dims
    return _labels(rows, r"$|{}\rangle$"), _labels(columns, r"$\langle{}|$")


def set_labels(axis: Any, labels: list) -> None:
    """Put label k at k, and leave some out if there are many."""
    step = -(-len(labels) // _MOST_LABELS)
    axis.set_ticks(range(0, len(labels), step), labels[::step])


def _numbers(count: int) -> list[str]:
    return list(map(str, range(count)))


def _labels(space: Space, form: str) -> list[str]:
    if is_operator_space(space):
        return _numbers(size(space))
    parts = [
        state_number_enumerate(part.sizes, part.excitations)
        if isinstance(part, Restricted)
        else state_number_enumerate(part)
        for part in space
    ]
    states = [sum(levels, ()) for levels in product(*parts)]
    separator = "," if max(map(max, states)) > 9 else ""
    return [form.format(separator.join(map(str, levels))) for levels in states]
