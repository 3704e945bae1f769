"""Expectation values in kets, without the intermediate tensors that torch would make."""

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.matrix import Sparse
from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.native.jit import kernel


@kernel
def _sum_forms(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, kets: np.ndarray, out: np.ndarray
) -> None:
    for j in range(len(kets)):
        ket, summed = kets[j], 0j
        for k in range(len(values)):
            summed += ket[np.uint64(rows[k])].conjugate() * values[k] * ket[np.uint64(columns[k])]
        out[j] = summed


def quadratic_forms(operator: Sparse, kets: Tensor) -> Tensor:
    """⟨ψ|operator|ψ⟩ for each ψ along the last axis of `kets`. Both are plain; it has no batch."""
    flat, values = (
        np.require(host_array(tensor), np.complex128, ["C", "W"])
        for tensor in (kets.reshape(-1, kets.shape[-1]), operator.values)
    )
    out = np.empty(len(flat), np.complex128)
    _sum_forms(operator.pattern.rows, operator.pattern.cols, values, flat, out)
    return torch.from_numpy(out.reshape(kets.shape[:-1])).to(kets.dtype)
