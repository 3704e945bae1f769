"""Operators made from other operators. Each function takes a `QobjEvo` too."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from torchquantum_open.core.matrix import Sparse, identity, kron
from torchquantum_open.core.matrix.subsystems import rearrange
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.qobjevo import QobjEvo
from torchquantum_open.core.subsystems import read_subsystems, require_product
from torchquantum_open.core.terms import identity_like, linear
from torchquantum_open.operators import assembly, checks, room
from torchquantum_open.operators.checks import Device, DType, Integers

__all__ = ["commutator", "expand_operator", "qeye_like", "qzero_like"]


def commutator(A: Qobj | QobjEvo, B: Qobj | QobjEvo, kind: str = "normal") -> Any:
    """AB − BA, or AB + BA with `kind="anti"`."""
    checks.choice(kind, "kind", ("normal", "anti"))
    A, B = _square(A, "A"), _square(B, "B")
    return A @ B - B @ A if kind == "normal" else A @ B + B @ A


def expand_operator(
    oper: Qobj | QobjEvo,
    dims: Integers,
    targets: Integers | None,
    dtype: DType = None,
    *,
    device: Device = None,
) -> Any:
    """The sparse operator on subsystems of the sizes `dims` that acts as `oper` on `targets`.

    Subsystem k of `oper` goes to `targets[k]`, so a CNOT with `targets=[2, 0]` has qubit 2 for
    its control. Device and precision are by default those of `oper`.
    """
    oper = _square(oper, "oper")
    example = _example(oper, "oper")
    if not example.isoper:
        raise TypeError(f"oper must be an operator, got a {example.type}")
    require_product(example._dims, "expand_operator")
    sizes, own = checks.integers(dims, "dims", minimum=1), example.dims[0]
    chosen = read_subsystems(range(len(own)) if targets is None else targets, "targets", len(sizes))
    if [sizes[k] for k in chosen] != own:
        raise ValueError(
            f"oper acts on subsystems of the sizes {own}, but targets {chosen} have the sizes "
            f"{[sizes[k] for k in chosen]} in dims; name one target for each subsystem of oper"
        )
    expand = partial(_expanded, sizes=sizes, targets=chosen, device=device, dtype=dtype)
    return expand(oper) if isinstance(oper, Qobj) else QobjEvo._of(linear(expand, oper._list()))


def qeye_like(qobj: Qobj | QobjEvo) -> Qobj:
    """The identity with the dims, storage, precision and device of `qobj`, and no batch axes."""
    example = _example(_square(qobj, "qobj"), "qobj")
    room.require_sparse(example.shape[0])
    return identity_like(example) if example.issparse else identity_like(example).to_dense()


def qzero_like(qobj: Qobj | QobjEvo) -> Qobj:
    """Zeros with the dims, storage, precision and device of `qobj`, and no batch axes."""
    example = _example(qobj, "qobj")
    nothing = torch.zeros(0, dtype=example.dtype, device=example.device)
    zero = example._like(Sparse.from_keys(example.shape, np.zeros(0, np.int64), nothing))
    return zero if example.issparse else zero.to_dense()


def _expanded(
    oper: Qobj, sizes: list[int], targets: list[int], device: Device, dtype: DType
) -> Qobj:
    matrix = oper.to(device=device, dtype=assembly.precision(dtype))._matrix.to_sparse()
    others = [k for k in range(len(sizes)) if k not in targets]
    repeats = math.prod(sizes[k] for k in others)
    room.require_sparse(max(1, matrix.values.numel()), repeats)
    product = kron(matrix, identity(repeats, matrix.dtype, matrix.device))
    order = targets + others
    rows = [order.index(k) for k in range(len(sizes))]
    moved = rearrange(product, [sizes[k] for k in order] * 2, rows, [len(rows) + k for k in rows])
    return assembly.converted(Qobj._wrap(moved, [sizes, sizes]), dtype)


def _example(value: Any, name: str) -> Qobj:
    return value._example() if isinstance(value, QobjEvo) else as_qobj(value, name)


def _square(value: Any, name: str) -> Qobj | QobjEvo:
    example = _example(value, name)
    if example._dims.rows != example._dims.cols:
        raise ValueError(
            f"{name} must have equal row and column dims, got a {example.type} with dims "
            f"{example._dims}; for the projector on a ket, use ket2dm"
        )
    return value if isinstance(value, QobjEvo) else example
