"""The forms of a channel, against QuTiP, and derivatives through Kraus operators."""

import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose

import torchquantum_open as tq
from torchquantum_open.core import channels

RNG = np.random.default_rng(3)


def random_operator(rows, cols):
    shape = (np.prod(rows), np.prod(cols))
    return qutip.Qobj(RNG.normal(size=shape) + 1j * RNG.normal(size=shape), dims=[rows, cols])


KRAUS = {
    "qubit": [random_operator([2], [2]) for _ in range(4)],
    "composite": [random_operator([2, 3], [2, 3]) for _ in range(2)],
    "narrowing": [random_operator([2], [3]) for _ in range(3)],
    "widening": [random_operator([2, 3], [2, 2]) for _ in range(2)],
}
TRANSPOSE = qutip.Qobj(np.eye(4)[[0, 2, 1, 3]], dims=[[[2], [2]], [[2], [2]]])
PAULIS = [tq.qeye(2), tq.sigmax(), tq.sigmay(), tq.sigmaz()]


def assert_same(ours, theirs):
    assert (ours.dims, ours.superrep) == (theirs.dims, theirs.superrep)
    assert_allclose(ours.full(), theirs.full(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("name", KRAUS)
def test_conversions_match_qutip(name, storage):
    S = sum(map(qutip.to_super, KRAUS[name]))
    operators = [tq.Qobj(K).to(storage) for K in KRAUS[name]]
    choi = tq.kraus_to_choi(operators)
    assert choi.issparse == (storage == "sparse")
    assert_same(choi, qutip.to_choi(S))
    assert_same(tq.kraus_to_super(operators), S)
    assert_same(tq.to_super(choi), S)
    assert_same(tq.to_super(S), S)
    assert_same(tq.to_choi(choi), qutip.to_choi(S))
    assert_same(tq.to_choi(operators[0]), qutip.to_choi(KRAUS[name][0]))
    assert_same(tq.to_super(operators[0]), qutip.to_super(KRAUS[name][0]))
    assert tq.kraus_to_super(operators, sparse=True).issparse
    for ours, theirs in zip(tq.to_kraus(choi), qutip.to_kraus(S), strict=True):
        assert_same(tq.to_super(ours), qutip.to_super(theirs))  # equal but for a phase


def test_choi_matrix_of_a_map_between_rectangular_operators():
    A, B = random_operator([2], [3]), random_operator([4], [5])
    units = [(i, j) for i in range(3) for j in range(4)]
    units = [np.outer(np.eye(3)[i], np.eye(4)[j]) for i, j in units]
    S = tq.sprepost(A, B)
    assert_allclose(tq.to_choi(S).full(), sum(np.kron(E, A.full() @ E @ B.full()) for E in units))
    assert tq.to_super(tq.to_choi(S)) == S


def test_the_trace_has_bras_for_kraus_operators():
    trace = tq.kraus_to_super([tq.basis(2, k).dag() for k in range(2)])
    assert_allclose(trace.full(), [[1, 0, 0, 1]])
    assert tq.kraus_to_super(tq.to_kraus(trace)) == trace


def pauli_channel(weights):
    return sum(weights[..., k] * tq.to_super(P) for k, P in enumerate(PAULIS))


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_batch_has_the_operators_of_its_highest_rank(dtype):
    S = pauli_channel(torch.tensor([[1, 0, 0, 0], [0.5, 0.25, 0.25, 0]]))
    S = (tq.to_super(tq.rand_unitary(2, seed=1)) * S).to(dtype)
    operators = tq.to_kraus(S)
    assert [(K.batch_shape, K.dtype) for K in operators] == [((2,), dtype)] * 3
    assert not operators[1].batch[0].full().any()
    assert tq.kraus_to_super(operators) == S


def test_tol_and_solver_error_are_left_out():
    S = pauli_channel(torch.tensor([0.9, 0.1, 1e-3, -1e-7], dtype=torch.float64))
    assert [len(tq.to_kraus(S, tol)) for tol in (1e-9, 1e-2)] == [3, 2]
    assert tq.to_kraus(0 * S) == []
    assert tq.to_kraus(tq.sigmay()) == [tq.sigmay()]


WEIGHTS = {
    "generic": [0.4, 0.3, 0.2, 0.1],
    "degenerate": [0.7, 0.1, 0.1, 0.1],
    "close": [0.7, 0.1, 0.1 + 1e-11, 0.1 + 2e-6],
    "unitary": [1.0, 0, 0, 0],
    "near zero": [1.0, 1e-13, 1e-8, -1e-8],
    "zero": [0.0, 0, 0, 0],
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_function_of_the_map_has_its_derivative_in_every_direction(name):
    turn = tq.to_super(tq.rand_unitary(2, seed=2))
    base = turn * pauli_channel(torch.tensor(WEIGHTS[name], dtype=torch.float64))
    # These raise the rank, and split the equal eigenvalues.
    directions = [tq.to_super(K) for K in KRAUS["qubit"]]
    rho, observable = tq.rand_dm(2, seed=3), tq.rand_dm(2, seed=4)

    def loss(x):
        S = base + sum(step * D for step, D in zip(x, directions, strict=True))
        image = sum((K * rho * K.dag() for K in tq.to_kraus(S)), 0 * rho)
        return observable.overlap(image).real

    expected = [tq.expect(observable, D(rho)).real.item() for D in directions]
    x = torch.zeros(4, dtype=torch.float64)
    assert_allclose(torch.func.grad(loss)(x), expected, rtol=1e-9)
    assert_allclose(torch.func.jacfwd(loss)(x), expected, rtol=1e-9)
    x.requires_grad_()
    assert_allclose(torch.autograd.grad(loss(x), x)[0], expected, rtol=1e-9)
    assert loss(x).item() == pytest.approx(loss(x.detach()).item(), abs=1e-14)


def test_distinct_operators_have_their_own_derivatives():
    def entries(x):
        S = sum(w * tq.to_super(K) for w, K in zip(x, KRAUS["qubit"], strict=True))
        return torch.stack([K.data for K in tq.to_kraus(S)])

    x = torch.tensor([0.4, 0.3, 0.2, 0.1], dtype=torch.float64, requires_grad=True)
    expected = entries(x.detach())
    assert_allclose(entries(x).detach(), expected, atol=1e-14)
    assert torch.autograd.gradcheck(entries, x, check_forward_ad=True, atol=1e-7)


def test_missing_derivatives_are_errors():
    x = torch.tensor([0.9, 0.1, 1e-3, 0], dtype=torch.float64, requires_grad=True)
    with pytest.raises(ValueError, match="cuts off a part"):
        tq.to_kraus(pauli_channel(x), tol=1e-2)
    loss = tq.to_kraus(pauli_channel(x))[-1].norm("fro") ** 4
    (slope,) = torch.autograd.grad(loss, x, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives"):
        slope.sum().backward()


DECAY = qutip.liouvillian(qutip.sigmax(), [qutip.sigmam()])
MAPS = {
    "channel": DECAY.expm(),
    "choi": qutip.to_choi(DECAY.expm()),
    "generator": DECAY,
    "transpose": TRANSPOSE,
    "one side": qutip.spre(qutip.sigmax()),
    "unitary": qutip.rand_unitary(3, seed=1),
    "its conjugation": qutip.to_super(qutip.rand_unitary(3, seed=1)),
    "isometry": qutip.Qobj(np.eye(3)[:, :2]),
    "widening": qutip.to_super(qutip.Qobj(np.eye(3)[:, :2])),
    "narrowing": qutip.to_super(qutip.Qobj(np.eye(3)[:2])),
    "lossy": qutip.sigmam(),
    "ket": qutip.basis(2, 0),
    "vectorised": qutip.operator_to_vector(qutip.qeye(2)),
}


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("name", MAPS)
def test_properties_match_qutip(name, storage):
    theirs = MAPS[name]
    ours = tq.Qobj(theirs).to(storage)
    found = [f(ours._matrix, ours._dims) for f in (channels.ishp, channels.iscp, channels.istp)]
    assert found == [theirs.ishp, theirs.iscp, theirs.istp]


@pytest.mark.parametrize(
    ("function", "argument", "message"),
    [
        (tq.to_kraus, TRANSPOSE, "not completely positive.* -1"),
        (tq.to_kraus, DECAY, "not completely positive"),
        (tq.to_kraus, qutip.spre(qutip.sigmax()), "Hermitian"),
        (tq.to_kraus, np.nan * tq.Qobj(DECAY), "finite"),
        (lambda S: tq.to_kraus(S, -1), DECAY, "tol must"),
        (tq.to_choi, qutip.basis(2, 0), "q_oper must be an operator or a superoperator"),
        (tq.to_choi, tq.tensor(tq.Qobj(DECAY), tq.Qobj(DECAY)), r"tensor\(\) of superoperators"),
        (tq.to_super, qutip.to_chi(DECAY), "χ matrix"),
        (tq.kraus_to_super, [], "empty"),
        (tq.kraus_to_super, qutip.sigmax(), "must be a list"),
        (tq.kraus_to_choi, [DECAY], r"kraus_ops\[0\] must be an operator"),
        (tq.kraus_to_choi, [qutip.qeye(2), qutip.qeye(3)], r"kraus_ops\[1\] has dims"),
    ],
)
def test_bad_arguments(function, argument, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(argument)
