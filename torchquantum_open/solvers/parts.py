"""The pieces from which equations for kets and density matrices are put together."""

from itertools import product

from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix import Matrix, add, identity, kron, matmul
from torchquantum_open.core.matrix.algebra import sum_of_squares
from torchquantum_open.solvers.equation import Part, Weighted, sum_by_coefficient
from torchquantum_open.solvers.intake import Operator, require_dims


def common_space(H: Operator, c_ops: list[Operator]) -> Dims:
    """The dims of the operators that H and all of `c_ops` are, or act on."""
    if H.issuper and len(H.dims.rows) != 2:
        raise ValueError(
            f"{H.name} has dims {H.dims}, those of tensor() of superoperators, which acts on no "
            "one operator; take tensor() of the operators, and then liouvillian"
        )
    space = Dims(*H.dims.rows) if H.issuper else H.dims
    for C in c_ops:
        require_dims(
            C.name, C.dims, Dims(tuple(space), tuple(space)) if C.issuper else space, H.name
        )
    return space


def hamiltonian_part(H: Operator) -> Weighted:
    """−iH"""
    return [(h.scale(-1j), f) for h, f in H.parts]


def damping_part(*c_ops: Operator) -> Weighted:
    """−½ Σ C†C"""
    fixed, products = [], []
    for C in c_ops:
        if all(f is None for _, f in C.parts):
            fixed.append(add(*(a for a, _ in C.parts)))
        else:
            products += [(matmul(b.dag(), a), rate) for a, b, rate in _pairs(C)]
    products += [(sum_of_squares(fixed), None)] if fixed else []
    return [(matrix.scale(-0.5), rate) for matrix, rate in products]


def jump_parts(C: Operator) -> list[Part]:
    """CρC†"""
    return [Part(a, b.dag(), rate) for a, b, rate in _pairs(C)]


def on_the_left(K: Weighted) -> list[Part]:
    """K Y"""
    return [Part(k, None, f) for k, f in sum_by_coefficient(K)]


def on_both_sides(K: Weighted) -> list[Part]:
    """Kρ + ρK†"""
    parts = []
    for k, f in sum_by_coefficient(K):
        parts += [Part(k, None, f), Part(None, k.dag(), f, conjugated=True)]
    return parts


def _pairs(C: Operator) -> list[tuple[Matrix, Matrix, Coefficient | None]]:
    """With C = Σ f(t) A, every pair of its terms contributes to what is quadratic in C."""
    terms = sum_by_coefficient(C.parts)
    return [
        (a, b, times(f, None if g is None else g.conj()))
        for (a, f), (b, g) in product(terms, repeat=2)
    ]


def on_stacked_columns(part: Part, space: Dims) -> Part:
    """vec(A ρ B) = (Bᵀ ⊗ A) vec(ρ)"""
    present = part.left or part.right
    assert present is not None
    n, m = space.shape
    left = part.left or identity(n, present.dtype, present.device)
    right = part.right or identity(m, present.dtype, present.device)
    return part._replace(left=kron(right.transpose(), left), right=None)


def times(f: Coefficient | None, g: Coefficient | None) -> Coefficient | None:
    """f · g"""
    if f is None or g is None:
        return g if f is None else f
    return f * g
