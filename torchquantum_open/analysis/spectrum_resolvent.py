"""tr(A X) for X = (iω − 𝓛)⁻¹ Y at many frequencies, where Y has no trace.

On such operators 𝓛 equals the matrix M of `Balance`, which is regular, so ω = 0 is like any other
frequency. Derivatives solve the same equation again. None passes through eigenvectors, and
degenerate eigenvalues do no harm. Vectors have the shape (*batch, frequency, size).
"""

from functools import partial
from math import prod

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.linear.implicit import linear_solve
from torchquantum_open.analysis.linear.inverses import ROUNDING, Inverse
from torchquantum_open.analysis.linear.kronecker import KroneckerSum
from torchquantum_open.analysis.room import require_memory
from torchquantum_open.analysis.steady.balance import Balance
from torchquantum_open.analysis.steady.choices import choose_inverse
from torchquantum_open.analysis.steady.generator import Generator
from torchquantum_open.core.matrix import Pattern, Sparse
from torchquantum_open.core.matrix.storage import sum_at, take
from torchquantum_open.core.tracking import outside_transforms, plain

# Frequencies go in groups whose matrices have about this many entries in all.
_GROUP_ENTRIES = 1 << 19
_REFINEMENTS = 3


class Resolvent:
    """Of one generator, as seen through one operator A. `solver` is that of `spectrum`."""

    def __init__(self, generator: Generator, A: Sparse, solver: str) -> None:
        self.generator, self.A, self.solver = generator, A, solver
        if solver == "es":  # now, as assembling a hopeless Liouvillian takes many seconds
            _require_dense(generator, _fewest_linked(generator, A))
        with outside_transforms():
            self.balance = Balance(generator, generator.L, "H and c_ops")
        M = (generator.L + self.balance.trace_term).assembled().to_sparse()
        # With X stacked by columns, tr(A X) pairs it with A stacked by rows.
        block, self.kept = _block_linked_to(A.pattern.keys(), M)
        self.M = block.with_values(block.values.unsqueeze(-2))
        if solver == "es":
            self._diagonalise()

    def traces(self, w: Tensor, Y: Tensor) -> Tensor:
        """For `Y` of shape (*batch, n, n); the result has the shape (*batch, frequency)."""
        b = take(Y.mT.flatten(-2), self.kept).unsqueeze(-2)
        places, traces = self.kept.searchsorted(self.A.pattern.keys()), []
        solve = self._by_modes if self.solver == "es" else self._one_by_one
        for group in w.split(1 + _GROUP_ENTRIES // prod(self.M.values.shape)):
            shifted = KroneckerSum(((self.M.scale(-1),),)).shifted(1j * group)
            x = linear_solve(shifted, b, partial(solve, shifted.plain(), plain(group)))
            traces.append((take(x, places) * self.A.values.unsqueeze(-2)).sum(-1))
        return torch.cat(traces, -1)

    def _diagonalise(self) -> None:
        _require_dense(self.generator, self.M.shape[0])
        M = self.M.with_values(plain(self.M.values))
        with outside_transforms():
            self.eigenvalues, vectors = torch.linalg.eig(M.to_dense().values)
            self.V = vectors.squeeze(-3)
            self.V_inverse = torch.linalg.inv_ex(self.V).inverse

    def _by_modes(self, shifted: KroneckerSum, w: Tensor, b: Tensor, adjoint: bool) -> Tensor:
        """Near a defective M the eigenvectors are no basis, so the residual has the last word."""
        poles, applied = 1j * w[:, None] - self.eigenvalues, shifted.dag() if adjoint else shifted
        x, residual = torch.zeros_like(b), b
        for _ in range(_REFINEMENTS):
            if adjoint:
                x = x + (residual @ self.V.conj() / poles.conj()) @ self.V_inverse.conj()
            else:
                x = x + (residual @ self.V_inverse.mT / poles) @ self.V.mT
            residual = b - applied.apply(x)
            allowed = 16 * ROUNDING * shifted.norm * x.abs().amax(-1)
            if ((residual.abs().amax(-1) <= allowed) & allowed.isfinite()).all():
                return x
        return self._one_by_one(shifted, w, b, adjoint)

    def _one_by_one(self, shifted: KroneckerSum, w: Tensor, b: Tensor, adjoint: bool) -> Tensor:
        """Set up anew for a derivative: the factors of all frequencies might not fit in memory."""
        choice = "direct" if self.solver == "pi" else "auto"
        inverse, _ = choose_inverse(choice, shifted, self.generator, partial(self._estimate, w))
        return inverse(b, adjoint)

    def _estimate(self, w: Tensor, index: tuple[int, ...]) -> Inverse:
        """An approximate inverse of iω − M, for one member and frequency."""
        whole = self.balance.preconditioner(index[:-1], 1j * float(w[index[-1]]))
        size = self.balance.levels**2
        return lambda b, adjoint: -take(whole(sum_at(b, self.kept, size), adjoint), self.kept)


def _require_dense(generator: Generator, size: int) -> None:
    shape = *generator.L.batch_shape, size, size
    require_memory("the dense Liouvillian", shape, 5, generator.L.device, 'pass solver="solve"')


def _fewest_linked(generator: Generator, A: Sparse) -> int:
    """A lower bound on the size of `_block_linked_to`, from the links of Kρ + ρK† alone."""
    drifts = [p[1] for p in generator.L.products if isinstance(p[0], int)]
    if not drifts or isinstance(drifts[0], int):
        return 1
    labels = _components(drifts[0].to_sparse())
    sizes = np.bincount(labels)[labels]
    return int((sizes[A.pattern.rows] * sizes[A.pattern.cols]).max(initial=1))


def _components(M: Sparse) -> np.ndarray:
    """For each index, a label that it shares with all that the pattern links it to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(M.pattern.nnz), (M.pattern.rows, M.pattern.cols)), M.shape)
    return np.asarray(connected_components(links, directed=False)[1])


def _block_linked_to(entries: np.ndarray, M: Sparse) -> tuple[Sparse, np.ndarray]:
    """The part of M that its pattern links to `entries`, and the indices of that part."""
    rows, cols, labels = M.pattern.rows, M.pattern.cols, _components(M)
    linked = np.isin(labels, labels[entries if len(entries) else 0])
    kept, inside = np.flatnonzero(linked), np.flatnonzero(linked[rows])
    shape = len(kept), len(kept)
    pattern = Pattern(shape, kept.searchsorted(rows[inside]), kept.searchsorted(cols[inside]))
    return Sparse(pattern, take(M.values, inside)), kept
