"""Sparse storage gives what dense storage gives, and both give what NumPy gives."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchquantum_open as tq
from tests.core.samples import random_array
from torchquantum_open.core.matrix import Dense, Sparse, add, kron, matmul, storage

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
sizes = st.integers(1, 6)


def draw_matrix(data, n, m):
    batch = data.draw(st.sampled_from([(), (1,), (3,), (2, 1)]))
    seed, density = data.draw(st.integers(0, 999)), data.draw(st.sampled_from([0, 0.05, 0.3, 1]))
    array = random_array(seed, *batch, n, m, density=density)
    dense = Dense(torch.from_numpy(array))
    return (dense.to_sparse() if data.draw(st.booleans()) else dense), array


def check(matrix, expected):
    assert (*matrix.batch_shape, *matrix.shape) == expected.shape
    np.testing.assert_allclose(matrix.to_dense().values, expected, rtol=0, atol=1e-12)
    if isinstance(matrix, Sparse):
        pattern = matrix.pattern
        assert (np.diff(pattern.rows * matrix.shape[1] + pattern.cols) > 0).all()
        assert np.array_equal(
            np.arange(matrix.shape[0]).repeat(np.diff(pattern.indptr)), pattern.rows
        )


@seeded
@given(st.data(), sizes, sizes, sizes)
def test_algebra(data, n, m, k):
    (a, x), (b, y), (c, z) = (draw_matrix(data, *shape) for shape in [(n, m), (n, m), (m, k)])
    check(add(a, b, a.scale(2j)), x + y + 2j * x)
    check(matmul(a, c), x @ z)
    check(a.dag(), x.conj().swapaxes(-1, -2))
    product = np.einsum("...ij,...kl->...ikjl", x, z)
    check(kron(a, c), product.reshape(*product.shape[:-4], n * m, m * k))


@seeded
@given(st.data(), st.lists(st.integers(1, 3), min_size=2, max_size=3))
def test_sparse_equals_dense_for_each_member(data, dims):
    n = int(np.prod(dims))
    if n == 1:
        dims, n = [2, 1], 2
    q = tq.Qobj(draw_matrix(data, n, n)[1], dims=dims)
    order = data.draw(st.permutations(range(len(dims))))
    for operation in (
        lambda q: q.ptrace(order[1:]),
        lambda q: q.permute(order),
        lambda q: tq.partial_transpose(q, [k % 2 for k in order]),
        tq.mat2vec,
        lambda q: q.tidyup(0.5),
        lambda q: q**3 + 1,
    ):
        sparse, dense = operation(q.to_sparse()), operation(q)
        assert sparse.issparse
        check(sparse._matrix, dense.full())
        for member in np.ndindex(q.batch_shape):
            check(operation(q.batch[member])._matrix, dense.full()[member])
    for measure in (tq.tr, tq.diag, tq.norm, lambda q: q.norm("one"), lambda q: q.norm("max")):
        torch.testing.assert_close(measure(q.to_sparse()), measure(q), rtol=0, atol=1e-12)
    assert q.to_sparse().isherm == q.isherm
    assert (q + q.dag()).to_sparse().isherm


def test_product_of_nearly_full_patterns():
    x = np.triu(random_array(0, 60, 60))
    a = Dense(torch.from_numpy(x)).to_sparse()
    square = matmul(a, a)
    check(square, x @ x)
    assert square.pattern.same_as(a.pattern)


def test_product_in_several_parts(monkeypatch):
    monkeypatch.setattr(storage, "_GATHER_LIMIT", 1)
    x, y = random_array(0, 80, 80, density=0.05), random_array(1, 2, 80, 7)
    check(matmul(Dense(torch.from_numpy(x)).to_sparse(), Dense(torch.from_numpy(y))), x @ y)


def test_positions_beyond_int64_are_refused():
    with pytest.raises(ValueError, match="int64"):
        tq.tensor([tq.Qobj([[0, 0], [0, 1]]).to_sparse()] * 40)
