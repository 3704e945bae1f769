"""Commutators, embedding, lookalikes, and the kinds of objects."""

import pickle

import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq

X, Y, Z = tq.sigmax(), tq.sigmay(), tq.sigmaz()


def test_commutators_of_pauli_operators():
    assert tq.commutator(X, Y) == 2j * Z
    assert tq.commutator(X, X, "anti") == 2 * tq.qeye(2)
    assert tq.commutator(Y, tq.QobjEvo(X, "t"))(3) == -6j * Z


@pytest.mark.parametrize(
    ("own", "dims", "targets"),
    [
        ([3], [2, 3, 2], 1),
        ([4, 2], [2, 3, 4, 5], [2, 0]),
        ([2, 3, 4], [4, 2, 3], [1, 2, 0]),
        ([2], [1, 2, 1], [1]),
        ([2], [2, 3], None),
    ],
)
def test_expansion_equals_qutips(own, dims, targets):
    operator = qutip.rand_unitary(own, seed=1)
    ours, theirs = (lib.expand_operator(operator, dims, targets) for lib in (tq, qutip))
    assert (ours.dims, ours.issparse) == (theirs.dims, True)
    np.testing.assert_allclose(ours.full(), theirs.full(), rtol=0, atol=1e-15)


def test_expansion_keeps_batches_and_the_derivative_of_a_zero():
    angles = torch.tensor([0.0, 1.0], dtype=torch.float64, requires_grad=True)
    gate = tq.expand_operator(tq.gates.ry(angles), [3, 2], 1)
    (tq.ket("21", [3, 2]).dag() * gate * tq.ket("20", [3, 2])).real.sum().backward()
    np.testing.assert_allclose(angles.grad, np.cos([0, 0.5]) / 2, rtol=1e-14)


def test_an_expanded_qobjevo_follows_its_parameter():
    entries = torch.nn.Parameter(torch.eye(2))
    H = tq.expand_operator(tq.QobjEvo([Z, [tq.Qobj(entries), "t"]]), [3, 2], 1)
    with torch.no_grad():
        entries.copy_(torch.tensor([[0, 1], [1, 0]]))
    assert pickle.loads(pickle.dumps(H))(2) == H(2) == tq.qeye(3) & (Z + 2 * X)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_lookalikes(storage):
    L = (np.arange(3) * tq.spre(X)).to(storage, torch.complex64)
    for make, entries in ((tq.qeye_like, np.eye(4)), (tq.qzero_like, np.zeros((4, 4)))):
        for like in (make(L), make(tq.QobjEvo(L, "t"))):
            assert (like.dims, like.issparse, like.dtype) == (L.dims, L.issparse, L.dtype)
            np.testing.assert_array_equal(like.full(), entries)
    assert tq.qzero_like(tq.basis(3)) == tq.zero_ket(3)


@pytest.mark.parametrize("name", ["isket", "isbra", "isoper", "isoperket", "isoperbra", "issuper"])
def test_kinds_equal_qutips(name):
    vector = tq.operator_to_vector(X)
    for obj in (tq.basis(2), tq.basis(2).dag(), X, vector, vector.dag(), tq.spre(X)):
        expected = getattr(qutip, name)(obj.to_qutip())
        assert getattr(tq, name)(obj) is getattr(tq, name)(tq.QobjEvo(obj, "t")) is expected
    assert getattr(tq, name)(np.eye(2)) is False


def test_isherm():
    assert (tq.isherm(Y), tq.isherm(1j * Y), tq.isherm(tq.basis(2))) == (True, False, False)


@pytest.mark.parametrize(
    ("name", "args", "error", "message"),
    [
        ("commutator", (X, Y, "plus"), ValueError, "kind must be one of"),
        ("commutator", (tq.bra("0"), tq.ket("0")), ValueError, "A must have equal row and column"),
        ("expand_operator", (X, [2, 3], 1), ValueError, r"have the sizes \[3\]"),
        ("expand_operator", (X, [2, 2], [0, 1]), ValueError, "one target for each"),
        ("expand_operator", (X & X, [2, 2], [0, 0]), ValueError, "targets must name distinct"),
        ("expand_operator", (tq.spre(X), [4], 0), TypeError, "oper must be an operator"),
        ("qeye_like", (tq.basis(2),), ValueError, "qobj must have equal"),
        ("isherm", (np.eye(2),), TypeError, "x must be a Qobj"),
    ],
)
def test_bad_input_is_refused_by_name(name, args, error, message):
    with pytest.raises(error, match=message):
        getattr(tq, name)(*args)
