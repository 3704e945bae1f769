"""Every value that a function was seen to take, handled a little at a time to bound memory."""

from collections.abc import Iterator

import numpy as np

# No temporary array holds many more numbers than this.
CHUNK = 1 << 17


def chunks(count: int, weight: int) -> Iterator[slice]:
    """Slices that cover `count` items of `weight` numbers each."""
    step = max(1, CHUNK // max(weight, 1))
    return (slice(begin, begin + step) for begin in range(0, count, step))


class Evidence:
    """Values of shape (C, n) at n times, in short runs that are each in order of time."""

    def __init__(self) -> None:
        self._runs: list[tuple[np.ndarray, np.ndarray]] = []
        self._loose: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, times: np.ndarray, values: np.ndarray) -> None:
        self._loose.append((times, values))
        if sum(loose.size for _, loose in self._loose) >= CHUNK // 2:
            times, values = self._sort_loose()
            self._runs += [(times[at], values[:, at]) for at in chunks(len(times), len(values))]
            self._loose = []

    def clear(self) -> None:
        self._runs, self._loose = [], []

    def misses(
        self, low: np.ndarray, high: np.ndarray, inset: np.ndarray, powers: np.ndarray
    ) -> np.ndarray:
        """The largest miss of each channel on each piece, but for `inset` at both its ends.

        The pieces are in order, and have the polynomials `powers`, of shape (C, P, degree + 1).
        """
        first, last, widths = low + inset, high - inset, high - low
        terms = np.moveaxis(powers, -1, 0)
        miss = np.zeros(powers.shape[:2])
        for times, seen in self._runs + ([self._sort_loose()] if self._loose else []):
            if times[-1] < first[0] or times[0] > last[-1]:
                continue
            begin = np.searchsorted(times, first)
            counts = np.searchsorted(times, last, "right") - begin
            met = np.flatnonzero(counts)
            if not len(met):
                continue
            counts = counts[met]
            offsets = np.cumsum(counts) - counts
            index = np.arange(counts.sum()) + np.repeat(begin[met] - offsets, counts)
            s = (times[index] - np.repeat(low[met], counts)) / np.repeat(widths[met], counts)
            errors = np.abs(_horner(terms[..., met], counts, s) - seen.take(index, 1))
            miss[:, met] = np.maximum(miss[:, met], np.maximum.reduceat(errors, offsets, 1))
        return miss

    def _sort_loose(self) -> tuple[np.ndarray, np.ndarray]:
        times, values = zip(*self._loose, strict=True)
        joined = np.concatenate(times)
        order = np.argsort(joined, kind="stable")
        self._loose = [(joined[order], np.concatenate(values, 1).take(order, 1))]
        return self._loose[0]


def _horner(terms: np.ndarray, counts: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Polynomials of shape (degree + 1, C, P), each at its `counts` of the places `s`."""
    values = np.repeat(terms[-1], counts, 1)
    for term in terms[-2::-1]:
        values *= s
        values += np.repeat(term, counts, 1)
    return values
