"""The levels of a matrix: by full diagonalisation on its device, or by ARPACK on the host."""

from functools import partial
from typing import Any

import numpy as np
import torch

from torchquantum_open.core.arguments import tensor_on, widen
from torchquantum_open.core.eigen.krylov import NotConverged, Search, arnoldi, dominant_subspace
from torchquantum_open.core.eigen.levels import Levels, Member, Selection, split
from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.tracking import host_array

# In units of the operator's size: what rounding does to an eigenvalue, and what is a tie in order.
_NOISE = {torch.complex128: 5e-14, torch.complex64: 5e-7}
_TIE = 1e-11


def dense_levels(matrix: Matrix, hermitian: bool, wanted: Selection, vectors: bool) -> Levels:
    """Unless `vectors`, the result's have no rows."""
    require_room((*matrix.batch_shape, *matrix.shape), widen(matrix.values), copies=3)
    A = widen(matrix.to_dense().values)
    if vectors:
        every, basis = torch.linalg.eigh(A) if hermitian else torch.linalg.eig(A)
    else:
        every = torch.linalg.eigvalsh(A) if hermitian else torch.linalg.eigvals(A)
        basis = A[..., :0, :]
    scale = host_array(A.abs().sum(-1).amax(-1, keepdim=True))
    scale = np.where(scale > 0, scale, 1.0)
    noise, values = _NOISE[matrix.dtype] * scale, host_array(every)
    places = wanted.places(values, np.maximum(noise, _TIE * scale))
    values, clearance = split(values, places)
    columns = basis.gather(
        -1, tensor_on(places[..., None, :], A.device).expand(*basis.shape[:-1], -1)
    )
    levels = Levels(values, columns, clearance, scale, noise, hermitian, lambda m: host_array(A[m]))
    levels.spectrum = (every, basis) if hermitian else None
    return levels


def sparse_levels(
    matrix: Sparse, hermitian: bool, wanted: Selection, tol: float, maxiter: int
) -> Levels:
    operator, batch = partial(_on_host, matrix), matrix.batch_shape
    rounding = _NOISE[matrix.dtype]
    members = [
        _member_levels(operator(member), hermitian, wanted, rounding, tol, maxiter)
        for member in np.ndindex(batch)
    ]
    values, vectors, clearance, scale, noise = batched(members, batch)
    columns, factorise = tensor_on(vectors, matrix.device), wanted.sigma is not None
    return Levels(values, columns, clearance, scale, noise, hermitian, operator, factorise)


def batched(members: list[tuple], batch: Member) -> list[np.ndarray]:
    """Each field of `members` as one array."""
    stacks = map(np.stack, zip(*members, strict=True))
    return [stack.reshape(*batch, *stack.shape[1:]) for stack in stacks]


def shifted_lu(A: Any, shift: complex) -> Any:
    """The sparse LU decomposition of A − shift."""
    from scipy import sparse

    return sparse.linalg.splu(sparse.csc_array(A - shift * sparse.identity(A.shape[0])))


def _on_host(matrix: Sparse, member: Member) -> Any:
    from scipy import sparse

    values = host_array(matrix.values[member]).astype(complex)
    return sparse.csr_array((values, matrix.pattern.cols, matrix.pattern.indptr), matrix.shape)


def _member_levels(
    A: Any, hermitian: bool, wanted: Selection, rounding: float, tol: float, maxiter: int
) -> tuple:
    if hermitian and not A.data.imag.any() and not complex(wanted.sigma or 0).imag:
        A = A.real.copy()
    scale = float(abs(A).sum(axis=1).max()) or 1.0
    noise = max(rounding, 4 * tol) * scale
    tie = max(noise, _TIE * scale)
    # The offset keeps the wanted end away from zero, where ARPACK loses eigenvalues. Its
    # tolerance has an absolute floor, so the map is of size 1.
    offset, sign = 1.5, wanted.sign
    search = Search(
        lambda x: offset * x - sign / scale * (A @ x),
        A.shape[0],
        A.dtype,
        "LR",
        lambda mu: scale * (offset - mu.real),
        tie,
        max(tol, 1e-15),
        maxiter,
    )
    if wanted.sigma is not None:
        search, centre = _shift_inverted(A, search, wanted, scale)
    elif hermitian:
        search = search._replace(spare=0)  # ties are copies, and any of them will do
    basis, frontier = dominant_subspace(search, wanted.count)
    if wanted.sigma is not None:
        # Errors along distant levels hardly show in the inverse, but A magnifies them.
        for _ in range(2):
            basis = np.linalg.qr(search.apply(basis))[0]

    projected = basis.conj().T @ (A @ basis)
    found, mixing = np.linalg.eigh(projected) if hermitian else np.linalg.eig(projected)
    places = wanted.places(found, tie)
    (values, clearance), vectors = split(found, places), basis @ mixing[:, places]
    residual = np.linalg.norm(A @ vectors - vectors * values, axis=0).max()
    if not residual <= max(1e-9, 100 * tol) * scale:
        raise NotConverged(f"the eigenvectors have a residual of {residual:.1e}")
    keys = sign * values.real if wanted.sigma is None else np.abs(values - centre)
    clearance = np.minimum(clearance, frontier - keys - tie)
    noise = noise if hermitian else max(noise, 10 * residual)
    return values, vectors.astype(complex), clearance, [scale], [noise]


def _shift_inverted(
    A: Any, search: Search, wanted: Selection, scale: float
) -> tuple[Search, complex]:
    """The search with (A − centre)⁻¹, and its centre.

    That is sigma, moved off any eigenvalue so near that it would drown the others in rounding.
    """
    assert wanted.sigma is not None
    sigma = wanted.sigma.real if A.dtype == np.float64 else wanted.sigma
    nudge = np.pi * 1e-12 * max(scale, abs(sigma))
    search = search._replace(
        apply=shifted_lu(A, sigma + nudge).solve, which="LM", key=lambda mu: 1 / np.abs(mu)
    )
    nothing, rng = np.zeros((search.size, 0)), np.random.default_rng(0)
    rough, _ = arnoldi(search._replace(tol=1e-2), wanted.count + 1, nothing, rng)
    distances = search.key(rough)
    if distances.min() < 1e-3 * distances.max():
        nudge = np.pi * 1e-3 * distances.max()
        search = search._replace(apply=shifted_lu(A, sigma + nudge).solve)
    return search._replace(reach=2 * nudge), sigma + nudge
