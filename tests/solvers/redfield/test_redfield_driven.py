import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose

import torchquantum_open as tq
from tests.solvers.redfield.reference import (
    TIGHT,
    assert_gradient,
    evolved,
    hermitian,
    ket,
    rotated,
    superoperator,
    thermal,
)

H0, H1, A, OBSERVED = (hermitian(3, seed) for seed in range(4))
SX, SY, SZ = tq.sigmax(), tq.sigmay(), tq.sigmaz()
FINE = {"rtol": 1e-8, "atol": 1e-10}


def final(H, a_ops, sec_cutoff):
    result = tq.brmesolve(H, ket(3), [0, 2], a_ops, sec_cutoff, e_ops=OBSERVED, **FINE)
    return result.expect[0][..., -1]


@pytest.mark.parametrize("sec_cutoff", [0, 0.7, -1])
def test_complex_model_matches_the_projector_form(sec_cutoff):
    def generator(t):
        a_ops = [((A + t * H0).full(), lambda w: thermal(w) * np.exp(-t))]
        return superoperator((H0 + np.sin(2 * t) * H1).full(), a_ops, sec_cutoff)

    a_ops = [([A, [H0, "t"]], lambda t, w: thermal(w) * np.exp(-t))]
    result = tq.brmesolve([H0, [H1, "sin(2*t)"]], ket(3), [0, 2], a_ops, sec_cutoff, **FINE)
    assert_allclose(result.final_state.full(), evolved(generator, ket(3), 2), atol=5e-8)


@pytest.mark.parametrize("sec_cutoff", [0.1, -1])
def test_real_model_matches_qutip(sec_cutoff):
    h0, h1, a = (qutip.Qobj(hermitian(3, seed, real=True).full()) for seed in range(3))
    a_ops = [([[a, "1 + 0 * t"]], "0.2 * exp(-t - w**2)"), (h1, lambda w: thermal(w))]
    given = ([h0, [h1, "cos(t)"]], qutip.basis(3, 0), [0, 3], a_ops, sec_cutoff)
    shared = {"c_ops": [0.2 * qutip.destroy(3)], "options": TIGHT}
    ours, theirs = tq.brmesolve(*given, **shared), qutip.brmesolve(*given, **shared)
    assert_allclose(ours.final_state.full(), theirs.final_state.full(), atol=1e-8)


@pytest.mark.parametrize("sec_cutoff", [0.1, -1])
def test_decay_turns_round_at_a_level_crossing(backend, sec_cutoff):
    H, a_ops = [[SZ, "0.7 - t"]], [(SY, lambda w: 0.5 * (w > 0))]
    result = backend.brmesolve(
        H, tq.basis(2, 0), [0, 0.7, 1.5], a_ops, sec_cutoff, e_ops=SZ, **FINE
    )
    middle = np.exp(-0.5 * 0.7)
    upper = np.array([1, middle, 1 - (1 - middle) * np.exp(-0.5 * 0.8)])
    assert_allclose(result.expect[0], 2 * upper - 1, atol=1e-8)


def test_a_function_keeps_its_degenerate_level():
    def H(t):
        U = (1j * t * H1).expm()
        return U * tq.Qobj(np.diag([0.0, 1, 1])) * U.dag()

    a_ops = [(A, lambda w: 0.3 * (w > 0) + 0.1)]
    expected = evolved(
        lambda t: superoperator(H(t).full(), [(A.full(), a_ops[0][1])], 0.1), ket(3), 2
    )
    assert_allclose(tq.brmesolve(H, ket(3), [0, 2], a_ops).final_state.full(), expected, atol=1e-6)


def test_crossing_beside_a_third_level():
    fixed, sweep = rotated([0.0, 0.7, 2.5]), rotated([1.0, 0, 0])

    def generator(t):
        return superoperator((fixed + t * sweep).full(), [(A.full(), thermal)], 0.1)

    def loss(x):
        return final([x[0] * fixed, [sweep, "t"]], [(A, thermal)], 0.1)

    expected = np.trace(OBSERVED.full() @ evolved(generator, ket(3), 2)).real
    assert_allclose(loss([1.0]), expected, atol=5e-8)
    assert_gradient(loss, [1.0], atol=2e-6, step=3e-4)


def test_a_short_pulse_is_not_missed():
    H = lambda t: (1 if 50 <= t < 51 else -1) * SZ  # noqa: E731
    result = tq.brmesolve(H, tq.basis(2, 0), [0, 51], [(SX, lambda w: 0.5 * (w > 0))], e_ops=SZ)
    assert_allclose(result.expect[0][-1], 2 * np.exp(-0.5) - 1, atol=1e-6)


@pytest.mark.parametrize("sec_cutoff", [0, 0.7, -1])
def test_gradients_include_the_times_at_which_terms_switch(sec_cutoff):
    def loss(x):
        H = [H0 + x[0] * A, [H1, lambda t: torch.sin(x[1] * t)]]
        return final(H, [(A + x[2] * H1, lambda w: thermal(w, x[3]))], sec_cutoff)

    assert_gradient(loss, [0, 2, 0, 0.3], atol=2e-6, step=3e-4)


@pytest.mark.parametrize("sec_cutoff", [0.1, -1])
def test_gradient_to_a_pulse_of_no_height(sec_cutoff):
    def loss(x):
        H = [H0, [H1, lambda t: x[0] * np.exp(-30 * (t - 1) ** 2)]]
        return final(H, [(A, thermal)], sec_cutoff)

    assert_gradient(loss, [0.0], atol=1e-6, step=1e-3)


@pytest.mark.parametrize(("sec_cutoff", "direction"), [(-1, SX), (-1, SZ), (0.1, SZ)])
def test_gradient_through_a_level_crossing(sec_cutoff, direction):
    def loss(x):
        H, a_ops = [x[0] * direction, [SZ, "0.7 - t"]], [(SY + 0.5 * SZ, thermal)]
        return tq.brmesolve(H, ket(2), [0, 2], a_ops, sec_cutoff, e_ops=SX, **FINE).expect[0][-1]

    assert_gradient(loss, [0.0], atol=1e-6, step=3e-4)


@pytest.mark.parametrize(
    ("H", "direction", "spectrum", "sec_cutoff", "message"),
    [
        ([SZ, "0.7 - t"], SX, thermal, 0.1, "opens a gap"),
        ([SZ, "0.7 - t"], SX, lambda w: 0.5 * (w > 0), -1, "opens a gap"),
        ([SZ, "0.7 - t"], SZ, lambda w: 0.5 * (w > 0), -1, "jumps at t = 0.7"),
        ([SZ, "1 + t"], SZ, lambda w: 0.5 * (w > 3), 0.1, "jumps at t = 0.5"),
        ([rotated([1.0, 1]), "1 + t"], SX, thermal, 0.1, "splits a degenerate level"),
    ],
)
def test_missing_derivatives_are_refused(H, direction, spectrum, sec_cutoff, message):
    x = torch.zeros((), dtype=torch.float64, requires_grad=True)
    given = ([x * direction, H], ket(2), [0, 2], [(SY + 0.5 * SZ, spectrum)], sec_cutoff)
    with pytest.raises((ValueError, RuntimeError), match=message):
        tq.brmesolve(*given, e_ops=SX).expect[0][-1].backward()


@pytest.mark.parametrize("sec_cutoff", [0.7, -1])
def test_batches(sec_cutoff):
    def solve(x):
        return final([H0, [x * H1, "sin(2*t)"]], [(A, lambda w: thermal(w, x / 4))], sec_cutoff)

    x = torch.tensor([0.6, 1.0], dtype=torch.float64, requires_grad=True)
    together, singly = solve(x), torch.stack([solve(value) for value in x])
    torch.testing.assert_close(together, singly, atol=1e-8, rtol=0)
    slopes = (torch.autograd.grad(values.sum(), x)[0] for values in (together, singly))
    torch.testing.assert_close(*slopes, atol=1e-6, rtol=0)


def test_tensor_at_one_time():
    R = tq.bloch_redfield_tensor([H0, [H1, "t"]], [(A, "exp(-t - w**2)")], fock_basis=True)
    frozen = tq.bloch_redfield_tensor(H0 + 2 * H1, [(A, "exp(-2 - w**2)")], fock_basis=True)
    assert isinstance(R, tq.QobjEvo)
    assert_allclose(R(2).full(), frozen.full(), atol=1e-13)
