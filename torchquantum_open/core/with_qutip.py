"""Quantum objects from and to QuTiP's. Only `to_qutip` imports it."""

from typing import Any

import numpy as np
import torch

from torchquantum_open.core.dims import Dims, Restricted, Space, as_dims, is_operator_space
from torchquantum_open.core.matrix import Dense, Matrix
from torchquantum_open.core.matrix.interchange import as_matrix
from torchquantum_open.core.tracking import host_array


def is_qutip_object(value: Any) -> bool:
    """Whether `value` looks like a `qutip.Qobj`."""
    return hasattr(value, "data_as") and hasattr(value, "dims")


def is_qutip_coefficient(value: Any) -> bool:
    return any(
        kind.__name__ == "Coefficient" and kind.__module__.startswith("qutip.")
        for kind in type(value).__mro__
    )


def from_qutip(value: Any) -> tuple[Matrix, Dims]:
    entries = value.data.as_scipy() if hasattr(value.data, "as_scipy") else value.full()
    dims = as_dims([_our_space(value._dims[side]) for side in (0, 1)])
    return as_matrix(entries, torch.complex128, None), dims.represented(value.superrep)


def to_qutip(matrix: Matrix, dims: Dims) -> Any:
    if matrix.batch_shape:
        raise ValueError(
            f"QuTiP has no batches, but this Qobj has the batch shape {matrix.batch_shape}; "
            "convert each member, as with q.batch[0].to_qutip()"
        )
    try:
        import qutip
    except ImportError as error:
        raise ImportError("to_qutip needs QuTiP 5; install it with: pip install qutip") from error
    from scipy.sparse import csr_matrix

    entries = host_array(matrix.values).astype(np.complex128)
    if not isinstance(matrix, Dense):
        entries = csr_matrix((entries, (matrix.pattern.rows, matrix.pattern.cols)), matrix.shape)
    spaces = [_their_space(space, dims.superrep) for space in dims]
    return qutip.Qobj(entries, dims=spaces, superrep=dims.superrep)


def _our_space(space: Any) -> list:
    """Read from QuTiP's own classes, as its lists of dims omit a limit on excitations."""
    if hasattr(space, "n_excitations"):
        return [Restricted(space.dims, space.n_excitations)]
    if hasattr(space, "spaces"):
        return [item for part in space.spaces for item in _our_space(part)]
    if hasattr(space, "oper"):
        return [_our_space(space.oper[side]) for side in (0, 1)]
    return space.as_list()


def _their_space(space: Space, superrep: str | None) -> Any:
    from qutip.core.dimensions import Compound, Dimensions, Space, SuperSpace
    from qutip.core.energy_restricted import EnrSpace

    parts: list[Any]
    if is_operator_space(space):
        sides = [_their_space(side, None) for side in space]
        pairs = [Dimensions(sides[k : k + 2]) for k in range(0, len(sides), 2)]
        parts = [SuperSpace(pair, rep=superrep) for pair in pairs]
    else:
        parts = [
            EnrSpace(n.sizes, n.excitations) if isinstance(n, Restricted) else Space(n)
            for n in space
        ]
    return parts[0] if len(parts) == 1 else Compound(*parts)
