"""A few eigenvectors of a large operator on the host, with every copy of a degenerate level."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Levels that tie with the last wanted one are collected too, up to this many.
_SPARE = 12


class NotConverged(RuntimeError):
    """An iterative eigensolver did not reach its tolerance."""


class Search(NamedTuple):
    """A map whose dominant eigenvectors are wanted.

    Attributes:
        apply: the map, on vectors of `size` and `dtype`.
        which: what dominates, in ARPACK's terms: "LR" the real part, "LM" the modulus.
        key: from the map's eigenvalues to numbers that are lowest for the dominant ones.
        tie: keys that differ by less count as equal.
        reach: how far the search goes on past the last wanted key.
    """

    apply: Callable[[np.ndarray], np.ndarray]
    size: int
    dtype: Any
    which: str
    key: Callable[[np.ndarray], np.ndarray]
    tie: float
    tol: float
    maxiter: int
    spare: int = _SPARE
    reach: float = 0.0


def is_small(size: int, count: int) -> bool:
    """Whether a Krylov space for `count` levels would be about as large as the whole space."""
    return size <= 3 * (count + _SPARE) + 25


def dominant_subspace(search: Search, count: int) -> tuple[np.ndarray, float]:
    """Orthonormal columns that span at least `count` dominant eigenvectors, and the next key.

    One Krylov space holds one vector of each multiplet. So what has been found is projected out
    and the search starts afresh, until the best that remains is worse than what is wanted.
    """
    rng = np.random.default_rng(0)
    basis = np.zeros((search.size, 0), search.dtype)
    keys: list[float] = []
    spare = search.spare
    while True:
        values, vectors = arnoldi(search, max(count - len(keys), 1), basis, rng)
        found = search.key(values)
        if len(keys) >= count:
            excess = found[0] - sorted(keys)[count - 1]
            spare -= excess >= -search.tie and np.abs(keys - found[0]).min() <= search.tie
            if excess > search.tie + search.reach or spare < 0:
                return basis, float(found[0])
        for place in found.argsort():
            vector = _without(basis, _without(basis, vectors[:, place]))
            # A nearly dependent vector would bring its error along; the next round finds it again.
            if (length := np.linalg.norm(vector)) > 0.01 or place == found.argmin():
                basis = np.column_stack([basis, vector / length])
                keys.append(found[place])


def arnoldi(
    search: Search, count: int, basis: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`count` dominant eigenpairs on the complement of `basis`. A real map must be symmetric."""
    from scipy.sparse import linalg

    def apply(vector: np.ndarray) -> np.ndarray:
        return _without(basis, search.apply(_without(basis, vector.ravel())))

    size, real = search.size, search.dtype == np.float64
    solve = linalg.eigsh if real else linalg.eigs
    try:
        return solve(
            linalg.LinearOperator((size, size), apply, dtype=search.dtype),
            count,
            which="LA" if real and search.which == "LR" else search.which,
            v0=rng.standard_normal(size).astype(search.dtype),
            ncv=min(size - 1, 2 * count + 24),
            tol=search.tol,
            maxiter=search.maxiter,
        )
    except linalg.ArpackError as error:
        raise NotConverged(f"the Arnoldi iteration did not converge ({error})") from None


def _without(basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return vector - basis @ (vector.conj() @ basis).conj() if basis.shape[1] else vector
