"""A function t -> Qobj as a few fixed operators times coefficients.

One random mixture of the entries is tabulated like any coefficient, which finds every pulse, jump
and kink at the memory cost of a scalar. The entries are then read on the pieces found, and written
in a small basis that spans them and their derivatives.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients import (
    Coefficient,
    Piecewise,
    as_coefficient,
    legendre,
    tabulate,
)
from torchquantum_open.core.coefficients.calling import without_autocast
from torchquantum_open.core.coefficients.watch import Watch
from torchquantum_open.core.matrix import Dense, Pattern, Sparse
from torchquantum_open.core.matrix.storage import sum_at
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.spans import derivative_span, extend_span
from torchquantum_open.core.terms import Deferred, check_compatible
from torchquantum_open.core.tracking import first_order_only, host_array, is_varied

# Up to this many tracked entries get a term each, which is exact for derivatives of every order.
FEW_ENTRIES = 16
# The mixture may happen to show an entry at a fraction of its size.
_MARGIN = 10.0


@without_autocast()
def separate(
    operator: Deferred,
    factor: Coefficient | None,
    name: str,
    start: float,
    stop: float,
    tolerance: float,
    resolution: float,
) -> list[tuple[Qobj, Coefficient | None]]:
    """Terms whose sum is factor(t)·operator(t), to an integrated error of about `tolerance`."""
    first = operator.at(start + 0.4827 * (stop - start))
    if start == stop:
        return [(first, factor)]
    if factor is not None:
        times = tensor_on(np.linspace(start, stop, 67)[1:-1], first.device)
        tolerance /= np.abs(host_array(factor._sample(times))).max(initial=1)
    mixture = _mixture(operator, first, name)
    mesh = tabulate([mixture], [_MARGIN], start, stop, tolerance, resolution, first.device)
    widths = np.diff(mesh.edges)
    steps_only = mesh.polynomials.shape[-1] == 1
    nodes = mesh.edges[:-1, None] + widths[:, None] * (0.5 if steps_only else legendre.NODES)
    samples = _sample(operator, nodes, first)
    basis, weights = _compress(operator, samples, nodes, widths, first, tolerance, name)
    polynomials = weights if steps_only else legendre.interpolate(weights)
    if is_varied(polynomials) and mesh.sharp[1:-1].any():
        reason = f"{name} has a kink or a jump; write it as a list of [Qobj, coefficient] pairs"
        polynomials = first_order_only(polynomials, reason)
    columns = [Piecewise(mesh.edges, column, mesh.sharp) for column in polynomials]
    return [
        (Qobj._wrap(matrix, first._dims), column if factor is None else column * factor)
        for matrix, column in zip(basis, columns, strict=True)
    ]


def _mixture(operator: Deferred, first: Qobj, name: str) -> Coefficient:
    """u·A(t)·v for fixed random phases u and v: typically as large as the Frobenius norm."""
    random = np.random.default_rng(0)
    u, v = (np.exp(2j * np.pi * random.random(n)) for n in first.shape)
    left, right = (tensor_on(phases, first.device) for phases in (u, v))
    dims, device = first._dims, first.device

    # This runs thousands of times, so it takes as few tensor operations as it can.
    def mix(t: object) -> Tensor:
        value = operator.at(t)
        matrix = value._matrix
        if value._dims != dims or matrix.device != device:
            check_compatible([first, value], f"{name} at different times")
        if isinstance(matrix, Dense):
            return ((matrix.values * right).sum(-1) * left).sum(-1)
        phases = tensor_on(u[matrix.pattern.rows] * v[matrix.pattern.cols], device)
        return (matrix.values * phases).sum(-1)

    return as_coefficient(mix, name)


def _sample(operator: Deferred, nodes: np.ndarray, first: Qobj) -> Sparse:
    """The values at `nodes` on one pattern, with the batch shape (*batch, *nodes.shape)."""
    matrices = [operator.at(t)._matrix for t in nodes.ravel().tolist()]
    size = first.shape[0] * first.shape[1]
    if any(isinstance(matrix, Dense) for matrix in matrices):
        keys = np.arange(size)
        rows = [matrix.to_dense().values.flatten(-2) for matrix in matrices]
    else:
        own_keys = [matrix.to_sparse().pattern.keys() for matrix in matrices]
        keys = np.unique(np.concatenate(list({k.tobytes(): k for k in own_keys}.values())))
        rows = [
            m.values if len(k) == len(keys) else sum_at(m.values, keys.searchsorted(k), len(keys))
            for m, k in zip(matrices, own_keys, strict=True)
        ]
    values = torch.stack(torch.broadcast_tensors(*rows), -2).unflatten(-2, nodes.shape)
    return Sparse(Pattern(first.shape, *np.divmod(keys, first.shape[1])), values)


def _compress(
    operator: Deferred,
    samples: Sparse,
    nodes: np.ndarray,
    widths: np.ndarray,
    first: Qobj,
    tolerance: float,
    name: str,
) -> tuple[Sequence[Dense | Sparse], Tensor]:
    """Matrices, and their weights at the nodes in the shape (matrices, *batch, *nodes.shape).

    Weights are real where possible, so that a Hermitian function gets Hermitian matrices.
    """
    pattern, tracked = samples.pattern, is_varied(samples.values)
    if not pattern.nnz:
        return [first._matrix], samples.values.new_zeros(1, *samples.batch_shape)
    if tracked and pattern.nnz <= FEW_ENTRIES:
        return _entry_by_entry(samples)
    parts = _real_parts(samples)
    epsilon = torch.finfo(samples.dtype).eps
    span = _value_span(host_array(parts), widths, tolerance, epsilon)
    if tracked:
        watch = Watch(name)
        with watch.isolated():
            with watch:
                watched = _real_parts(_sample(operator, nodes, first))
            followed = watched.shape == parts.shape and not (watch.blind or watch.unseen(watched))
            wider = derivative_span(span, watched, watch.leaves, epsilon) if followed else None
        if wider is None:
            return _entry_by_entry(samples)
        reason = f"{name} is a function t -> Qobj; write it as a list of [Qobj, coefficient] pairs"
        span, parts = wider, first_order_only(parts, reason)
    basis = tensor_on(span if len(span) else np.eye(1, span.shape[1]), samples.device)
    entries = torch.complex(*basis.chunk(2, -1)).to(samples.dtype)
    matrices = [Sparse(pattern, row) for row in entries]
    full = pattern.nnz == pattern.shape[0] * pattern.shape[1]
    return [m.to_dense() if full else m for m in matrices], (parts @ basis.T).movedim(-1, 0)


def _real_parts(samples: Sparse) -> Tensor:
    values = samples.values.to(torch.complex128)
    return torch.cat([values.real, values.imag], -1)


def _value_span(
    parts: np.ndarray, widths: np.ndarray, tolerance: float, epsilon: float
) -> np.ndarray:
    sizes = np.linalg.norm(parts, axis=-1)
    # Relative accuracy serves a weak operator, as it does a weak coefficient.
    areas = (sizes.mean(-1) @ widths).clip(max=1)[..., None, None]
    allowed = np.maximum(0.1 * tolerance * areas / widths.sum(), 16 * epsilon * sizes)
    return extend_span(np.empty((0, parts.shape[-1])), parts, allowed)


def _entry_by_entry(samples: Sparse) -> tuple[list[Sparse], Tensor]:
    pattern = samples.pattern
    one = torch.ones(1, dtype=samples.dtype, device=samples.device)
    units = [
        Sparse(Pattern(pattern.shape, pattern.rows[k : k + 1], pattern.cols[k : k + 1]), one)
        for k in range(pattern.nnz)
    ]
    return units, samples.values.to(torch.complex128).movedim(-1, 0)
