"""Takes multiples of the identity out of operators. They grow with α, and would slow an engine.

Each rewriting holds for any number that is taken out, so that number needs no derivative.
"""

from itertools import product

import torch
from torch import Tensor

from torchquantum_open.core.matrix import Matrix, add, identity
from torchquantum_open.core.matrix.entries import diagonal
from torchquantum_open.core.tracking import host_array, plain
from torchquantum_open.solvers.equation import Weighted, sum_by_coefficient
from torchquantum_open.solvers.intake import Operator
from torchquantum_open.solvers.parts import times


def plus_number(matrix: Matrix, number: Tensor) -> Matrix:
    return add(matrix, identity(matrix.shape[0], matrix.dtype, matrix.device).scale(number))


def without_phase(H: Operator, hermitian: bool) -> Operator:
    """H less a real multiple of the identity. Unless it is `hermitian`, only a constant one."""
    if H.issuper:
        return H
    parts: Weighted = []
    for h, f in sum_by_coefficient(H.parts):
        if hermitian or f is None:
            offset = _offset(h)
            h = plus_number(h, -(offset if hermitian else offset.real))
        parts.append((h, f))
    return H._replace(parts=parts)


def without_offsets(H: Operator, c_ops: list[Operator]) -> tuple[Operator, list[Operator]]:
    """The same master equation, by 𝒟[C + c] = 𝒟[C] − i[(i/2)(c*C − cC†), ·]."""
    if H.issuper:
        return H, c_ops
    split = [(C, []) if C.issuper else _split(C) for C in c_ops]
    parts = [*H.parts, *(part for _, drive in split for part in drive)]
    return without_phase(H._replace(parts=parts), hermitian=False), [C for C, _ in split]


def _split(C: Operator) -> tuple[Operator, Weighted]:
    """What remains of C, and the Hamiltonian that makes up for the rest."""
    parts: Weighted = []
    offsets = []
    for matrix, f in sum_by_coefficient(C.parts):
        offset = _offset(matrix)
        if host_array(offset).any():
            matrix = plus_number(matrix, -offset)
            offsets.append((offset, f))
        parts.append((matrix, f))
    drive: Weighted = []
    for (matrix, f), (offset, g) in product(parts, offsets):
        half, rate = matrix.scale(0.5j * offset.conj()), times(f, None if g is None else g.conj())
        # A real rate is shared, so that the two halves are summed before the engine sees them.
        drive += [(half, rate), (half.dag(), rate if rate is None or f is g else rate.conj())]
    return C._replace(parts=parts), drive


def _offset(matrix: Matrix) -> Tensor:
    with torch.no_grad():
        return plain(diagonal(matrix).mean(-1))
