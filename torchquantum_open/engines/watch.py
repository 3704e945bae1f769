"""Conditions on expectation values, as an engine watches them for a change of sign."""

from dataclasses import dataclass

import numpy as np

from torchquantum_open.core.matrix import Sparse

# After a start, the signs are also read at these fractions of the way to the first sample: a
# condition that starts at zero takes its side there.
EARLY_SAMPLES = (1e-6, 1e-4, 1e-2)


@dataclass(frozen=True)
class Bearings:
    """Where the conditions stand at the start of a search. Arrays are (conditions, *batch).

    Attributes:
        sides: the sign of each, or 0 if it has yet to take one.
        offsets: what is to count as zero.
        bands: a value this near to zero has no sign.
        widenings: a band grows to this share of the largest value so far.
        directions: for each condition, the sign to which it must change, or 0 for either.
        margin: crossings this soon after the earliest are found with it.
    """

    sides: np.ndarray
    offsets: np.ndarray
    bands: np.ndarray
    widenings: np.ndarray
    directions: np.ndarray
    margin: float


@dataclass(frozen=True)
class Gauge:
    """The condition Re⟨O⟩ − level, or |⟨O⟩| − level if `modulus`. Its tensors are plain.

    `matrix` is O itself for a ket, and else the row that reads ⟨O⟩ from the flattened state.
    """

    matrix: Sparse
    quadratic: bool
    level: np.ndarray
    modulus: bool
