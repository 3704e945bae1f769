"""Eigenpairs without derivatives, and the choice and order of the wanted ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

Member = tuple[int, ...]


class Selection(NamedTuple):
    """`count` levels from the low end (`sign` 1) or the high end (−1), or nearest to `sigma`."""

    count: int  # type: ignore[assignment]
    sign: int = 1
    sigma: complex | None = None

    def places(self, values: np.ndarray, tie: Any) -> np.ndarray:
        """Where the wanted ones are along the last axis, by real and then by imaginary part."""
        signed = self.sign * values
        if self.sigma is None:
            return ranking(signed.real, signed, tie)[..., : self.count]
        nearest = ranking(np.abs(values - self.sigma), signed, tie)[..., : self.count]
        signed = np.take_along_axis(signed, nearest, -1)
        return np.take_along_axis(nearest, ranking(signed.real, signed, tie), -1)


def ranking(keys: np.ndarray, values: np.ndarray, tie: Any) -> np.ndarray:
    """The order of `keys`. Among those within `tie`, `values` decide, so that rounding does not."""
    order = keys.argsort(-1)
    keys, values = (np.take_along_axis(array, order, -1) for array in (keys, values))
    groups = (np.diff(keys, prepend=keys[..., :1]) > tie).cumsum(-1)
    return np.take_along_axis(order, np.lexsort((values.real, values.imag, groups)), -1)


def split(values: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at `places`, and the distance from each to the nearest of the others."""
    chosen, others = np.take_along_axis(values, places, -1), values.copy()
    np.put_along_axis(others, places, np.inf, -1)
    if places.shape == values.shape:
        return chosen, np.full(places.shape, np.inf)
    return chosen, np.abs(chosen[..., None] - others[..., None, :]).min(-1)


@dataclass
class Levels:
    """k eigenpairs of each member of a batch, in double precision.

    Attributes:
        values: shape (*batch, k).
        vectors: unit columns, shape (*batch, n, k).
        clearance: like `values`; no eigenvalue that was left out is nearer than this.
        scale: shape (*batch, 1); the size of the operator.
        noise: like `scale`; eigenvalues nearer than this cannot be told apart.
        operator: a member on the host, as an array, a sparse matrix or a `LinearOperator`.
        factorise: whether a sparse LU decomposition of it is affordable.
        spectrum: all eigenvalues and eigenvectors, if the operator is Hermitian and they are known.
    """

    values: np.ndarray
    vectors: Tensor
    clearance: np.ndarray
    scale: np.ndarray
    noise: np.ndarray
    hermitian: bool
    operator: Callable[[Member], Any]
    factorise: bool = False
    spectrum: tuple[Tensor, Tensor] | None = None

    @cached_property
    def same(self) -> np.ndarray:
        """Which pairs of levels are in one multiplet; shape (*batch, k, k)."""
        return np.abs(self.values[..., None] - self.values[..., None, :]) <= self.noise[..., None]

    @property
    def cut(self) -> np.ndarray:
        """Which levels may have a copy that was left out."""
        return self.clearance <= self.noise

    @property
    def degenerate(self) -> np.ndarray:
        return self.cut | (self.same.sum(-1) > 1)

    @cached_property
    def gaps(self) -> np.ndarray:
        """From each level to the nearest outside its multiplet; at most `scale`."""
        distances = np.abs(self.values[..., None] - self.values[..., None, :])
        nearest = np.where(self.same, self.scale[..., None], distances).min(-1)
        return np.minimum(nearest, self.clearance)
