"""Locating jumps and kinks by zooming in on the largest fourth difference."""

from collections.abc import Callable

import numpy as np

_GRID = np.linspace(0, 1, 33)
# Each zoom is eightfold. It shrinks the fourth differences of a smooth function 4096 times, but
# only 8ᵏ times where the k-th derivative jumps.
_SMOOTH = 1000


def find_breaks(
    look: Callable[[np.ndarray], np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    noise: np.ndarray,
    gap: float,
) -> np.ndarray:
    """At most one place in each bracket where a channel is not smooth, to within `gap` if a jump.

    `look` maps times of shape (brackets, n) to values of shape (channels, brackets, n), whose
    rounding errors are about `noise`, of shape (channels, brackets).
    """
    found = []
    previous = np.zeros(len(low))
    while len(low):
        times = low[:, None] + (high - low)[:, None] * _GRID
        heights = (np.abs(np.diff(look(times), 4)) / noise[..., None]).max(0)
        rows, peak = np.arange(len(low)), heights.argmax(1)
        height, middle = heights[rows, peak], (low + high) / 2
        low, high = times[rows, peak], times[rows, peak + 4]
        rough, visible = height * _SMOOTH > previous, height > 4
        # What sank into the noise without looking smooth is a kink, located as well as it can be.
        found.append(middle[rough & ~visible & (previous > 0)])
        narrow = high - low <= gap
        found.append(((low + high) / 2)[rough & visible & narrow])
        going = rough & visible & ~narrow
        low, high, previous, noise = low[going], high[going], height[going], noise[:, going]
    return np.concatenate([np.empty(0), *found])
