import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose

import torchquantum_open as tq

T = 0.7


def random_operator(seed, rows=(2, 3), cols=(2, 3)):
    parts = np.random.default_rng(seed).normal(size=(2, np.prod(rows), np.prod(cols)))
    return qutip.Qobj(parts[0] + 1j * parts[1], dims=[list(rows), list(cols)])


def wave(t):
    return t * np.exp(1j * t)


def assert_same(ours, theirs):
    assert ours.dims == theirs.dims
    assert_allclose(ours.full(), theirs.full(), atol=1e-12)


BUILDERS = [
    lambda q, A, B: q.spre(A),
    lambda q, A, B: q.spost(A),
    lambda q, A, B: q.sprepost(A, B),
    lambda q, A, B: q.lindblad_dissipator(A),
    lambda q, A, B: q.lindblad_dissipator(A, B, chi=0.3),
    lambda q, A, B: q.liouvillian(A + A.dag()),
    lambda q, A, B: q.liouvillian(A + A.dag(), B),
    lambda q, A, B: q.liouvillian(None, [A, B]),
    lambda q, A, B: q.liouvillian(A + A.dag(), [A, B], chi=[0.1, 0.2]),
]


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_constant_superoperators_match_qutip(build, storage):
    A, B = random_operator(0), random_operator(1)
    ours = build(tq, tq.Qobj(A).to(storage), tq.Qobj(B).to(storage))
    assert_same(ours, build(qutip, A, B))
    assert ours.issparse or storage == "dense"


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize("form", [tq.QobjEvo, lambda terms: tq.QobjEvo(tq.QobjEvo(terms).forward)])
def test_time_dependent_superoperators_keep_cross_terms(build, form):
    A, B = ([random_operator(k), [random_operator(k + 1), wave]] for k in (0, 2))
    expected = build(qutip, qutip.QobjEvo(A)(T), qutip.QobjEvo(B)(T))
    assert_same(build(tq, form(A), form(B))(T), expected)


def reference(H, *c_ops):
    return qutip.liouvillian(H, list(c_ops))


def test_list_forms_and_a_hamiltonian_that_is_not_hermitian():
    H, A, B = map(random_operator, range(3))
    L = tq.liouvillian([H, [A, wave]], [[A, [B, wave]], [B, "t"]])
    assert_same(L(T), reference(H + wave(T) * A, A + wave(T) * B, T * B))
    assert_same(tq.liouvillian(H, [A, wave])(T), reference(H, wave(T) * A))


def test_superoperators_are_added_as_they_are():
    A, B = random_operator(0), random_operator(1)
    L = tq.liouvillian(tq.spre(A), [B, [tq.spost(B), wave]])
    assert_same(L(T), qutip.spre(A) + qutip.lindblad_dissipator(B) + wave(T) * qutip.spost(B))


def test_a_space_of_one_level():
    assert not tq.liouvillian(tq.qeye(1), [tq.qeye(1)]).full().any()


def test_rectangular_factors():
    A, B = random_operator(0, [2], [3]), random_operator(1, [4], [5])
    assert_same(tq.sprepost(A, B), qutip.sprepost(A, B))


def test_batches():
    H, c = random_operator(0), random_operator(1)
    L = tq.liouvillian(torch.tensor([[1], [2]]) * tq.Qobj(H), torch.tensor([1, 2, 3]) * tq.Qobj(c))
    assert L.batch_shape == (2, 3)
    assert_same(L.batch[1, 2], reference(2 * H, 3 * c))


def test_a_large_liouvillian_stays_sparse():
    a = tq.destroy(500)
    assert tq.liouvillian(a.dag() * a, [a], data_only=True)._nnz() < 2 * 500**2


def test_gradients_at_zero_entries():
    def entries(H, c, chi):
        return tq.liouvillian(tq.Qobj(H), [tq.Qobj(c)], chi=[chi]).to_dense().data

    H = torch.zeros(2, 2, dtype=torch.complex128, requires_grad=True)
    c = torch.tensor([[0, 1j], [2, 0]], dtype=torch.complex128, requires_grad=True)
    chi = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(entries, (H, c, chi), check_forward_ad=True)


def test_a_liouvillian_follows_its_parameters():
    rate = torch.nn.Parameter(torch.tensor(1.0))
    L = tq.liouvillian(qutip.sigmaz(), [[qutip.sigmam(), rate]])
    rate.data.fill_(3)
    assert_same(L(0), qutip.liouvillian(qutip.sigmaz(), [3 * qutip.sigmam()]))


@pytest.mark.parametrize(
    ("act", "error", "message"),
    [
        (lambda: tq.spre(tq.basis(2, 0)), TypeError, "A must be a square operator"),
        (lambda: tq.spost(tq.spre(tq.sigmax())), TypeError, "A must be an operator"),
        (lambda: tq.sprepost(tq.sigmax(), np.eye(2)), TypeError, "B must be a Qobj"),
        (lambda: tq.liouvillian(), ValueError, "H or c_ops"),
        (lambda: tq.liouvillian(tq.sigmax(), [tq.qeye(3)]), ValueError, r"c_ops\[0\] must act"),
        (lambda: tq.liouvillian(tq.sigmax(), [tq.sigmam()], chi=[]), ValueError, "chi"),
        (lambda: tq.liouvillian(None, tq.spre(tq.sigmam()), chi=[1]), ValueError, "chi must be 0"),
        (lambda: tq.liouvillian([tq.sigmax(), "t"], data_only=True), ValueError, "data_only"),
        (lambda: tq.liouvillian(tq.sigmax(), tq.sigmam().to("meta")), ValueError, r"c_ops\[0\]"),
        (lambda: tq.lindblad_dissipator(tq.sigmax(), tq.qeye(3)), ValueError, "a and b"),
    ],
)
def test_bad_input(act, error, message):
    with pytest.raises(error, match=message):
        act()
