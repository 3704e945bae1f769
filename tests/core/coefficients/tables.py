"""Reading tables, without any of the package's own polynomial code."""

import numpy as np
import torch

from torchquantum_open.core.coefficients import as_coefficient, tabulate
from torchquantum_open.core.tracking import host_array


def double(value, **options):
    return torch.tensor(value, dtype=torch.float64, **options)


def table_of(spec, start, stop, tolerance=1e-9, strength=1.0, **binding):
    coefficient = as_coefficient(spec, "the drive")._bind(**binding)
    return tabulate([coefficient], [strength], start, stop, tolerance)


def values_of(table, times, column=0):
    piece = (np.searchsorted(table.edges, times, "right") - 1).clip(0, len(table.edges) - 2)
    s = (times - table.edges[piece]) / np.diff(table.edges)[piece]
    terms = host_array(table.polynomials)[..., piece, column, :]
    return (terms * s[:, None] ** np.arange(terms.shape[-1])).sum(-1)


def error_of(table, exact, column=0):
    """∫ |exact − table| dt of the worst batch member, from random times."""
    start, stop = table.edges[[0, -1]]
    times = np.random.default_rng(1).uniform(start, stop, 20_000)
    return np.abs(values_of(table, times, column) - exact(times)).mean(-1).max() * (stop - start)


def integral(table, weight=np.ones_like, column=0):
    """∫ weight(t) table(t) dt, with history."""
    roots, weights = np.polynomial.legendre.leggauss(40)
    s, widths = (roots + 1) / 2, np.diff(table.edges)[:, None]
    weighted = weight(table.edges[:-1, None] + widths * s) * widths * weights / 2
    moments = weighted @ s[:, None] ** np.arange(table.polynomials.shape[-1])
    return (table.polynomials[..., column, :] * torch.from_numpy(moments)).sum((-1, -2))


def breaks_of(table):
    return table.edges[table.sharp][1:-1]
