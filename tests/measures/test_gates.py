"""Fidelities of channels."""

import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose

import torchquantum_open as tq

DIMS = [2, 2]
CHANNEL, OTHER = (qutip.rand_super_bcsz(DIMS, seed=seed) for seed in (1, 2))
UNITARY, TARGET = (qutip.rand_unitary(DIMS, seed=seed) for seed in (3, 4))
FORMS = {
    "unitary": UNITARY,
    "super": CHANNEL,
    "choi": qutip.to_choi(CHANNEL),
    "kraus": qutip.to_kraus(CHANNEL),
    "lossy": qutip.to_kraus(CHANNEL)[-1],
    "lossy super": 0.9 * CHANNEL,
}
TARGETS = {"none": None, "unitary": TARGET, "super": OTHER, "kraus": qutip.to_kraus(OTHER)}


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("form", FORMS)
def test_values_match_qutip(form, target):
    oper, goal = FORMS[form], TARGETS[target]
    expected = qutip.process_fidelity(oper, goal)
    assert tq.process_fidelity(oper, goal).item() == pytest.approx(expected, abs=1e-12)
    if target in ("none", "unitary"):
        expected = qutip.average_gate_fidelity(oper, goal)
        assert tq.average_gate_fidelity(oper, goal).item() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("kept", [1.0, 0.6, 0.0])
def test_mean_over_states_is_lower_by_the_leakage_over_d_plus_1(kept):
    M, U = tq.Qobj(np.diag([kept, kept**2])) * tq.rand_unitary(2, seed=1), tq.sigmax()
    # The six axis states average any quadratic function of a state exactly.
    kets = [ket for P in (tq.sigmax(), tq.sigmay(), tq.sigmaz()) for ket in P.eigenstates()[1]]
    mean = np.mean([abs((U * ket).overlap(M * ket)) ** 2 for ket in kets])
    leakage = 1 - (M.dag() * M).tr() / 2
    for form in (M, tq.to_super(M)):
        assert tq.average_gate_fidelity(form, U) - leakage / 3 == pytest.approx(mean, abs=1e-14)


@pytest.mark.parametrize("as_target", [lambda U: U, tq.to_super], ids=["operator", "super"])
def test_derivative_reaches_a_rate_of_zero(as_target):
    def fidelity(rates):
        U = (rates * tq.lindblad_dissipator(tq.sigmam())).expm() * tq.to_super(tq.sigmay())
        return tq.process_fidelity(U, as_target(tq.sigmay()))

    rates = torch.tensor([0.0, 0.7], dtype=torch.float64)
    decay = torch.exp(-rates / 2)
    assert_allclose(fidelity(rates), (1 + decay) ** 2 / 4, atol=1e-14)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_allclose(jacobian(fidelity)(rates), torch.diag(-(1 + decay) * decay / 4), atol=1e-12)


def test_derivative_from_a_gate_that_is_orthogonal_to_the_target():
    def fidelity(rate):
        decay = (rate * tq.lindblad_dissipator(tq.sigmam())).expm()
        return tq.process_fidelity(decay, tq.to_super(tq.sigmax()))

    zero = torch.zeros((), dtype=torch.float64)
    assert torch.func.grad(fidelity)(zero) == pytest.approx(1 / 4, abs=1e-14)
    assert tq.process_fidelity(0 * CHANNEL, OTHER) == 0


@pytest.mark.parametrize("angle", [0.0, 0.4, np.pi / 2])
def test_gate_fidelity_is_smooth_to_second_order(angle):
    def fidelity(x):
        return tq.average_gate_fidelity(x.cos() * tq.qeye(2) - 1j * x.sin() * tq.sigmax())

    x = torch.tensor(angle, dtype=torch.float64)
    assert torch.func.grad(fidelity)(x) == pytest.approx(-2 / 3 * np.sin(2 * angle), abs=1e-14)
    assert torch.func.hessian(fidelity)(x) == pytest.approx(-4 / 3 * np.cos(2 * angle), abs=1e-14)


def test_derivative_between_two_mixed_channels():
    def fidelity(p):
        return tq.process_fidelity(p * tq.Qobj(CHANNEL) + (1 - p) * tq.to_super(UNITARY), OTHER)

    p = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(fidelity, p, check_forward_ad=True, atol=1e-8)


def test_operators_never_become_superoperators():
    phases = tq.tensor([tq.Qobj(np.diag([1, 1j])).to_sparse()] * 12)
    assert tq.process_fidelity(phases).item() == pytest.approx(2.0**-12, rel=1e-12)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (tq.average_gate_fidelity, (CHANNEL, OTHER), "target must be a unitary"),
        (tq.average_gate_fidelity, (CHANNEL, [TARGET]), "target must be a unitary"),
        (tq.process_fidelity, (CHANNEL, qutip.qeye(4)), r"oper acts on \[2, 2\]"),
        (tq.process_fidelity, (tq.Qobj(np.ones((2, 3))),), "map a space to itself"),
        (tq.process_fidelity, (tq.to_super(tq.Qobj(np.ones((2, 3)))),), "map a space to itself"),
        (tq.process_fidelity, ([tq.basis(2, 0)],), "map a space to itself"),
        (tq.process_fidelity, (tq.basis(2, 0),), "map a space to itself"),
        (tq.process_fidelity, (tq.spre(tq.sigmax()),), "Hermitian"),
        (tq.process_fidelity, (CHANNEL - OTHER / 2, OTHER), "Choi matrix of oper.* eigenvalue"),
        (tq.process_fidelity, (np.nan * tq.sigmax(),), "finite"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(*arguments)
