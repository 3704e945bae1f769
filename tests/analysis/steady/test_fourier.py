import math

import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq

each_method = pytest.mark.parametrize("method", ["direct", "iterative", "continued_fraction"])


def real(value, **keywords):
    return torch.tensor(value, dtype=torch.float64, **keywords)


def photons(x, method):
    """Of a cavity with the drive, frequency and decay rate in `x`."""
    a = tq.destroy(6)
    drive = x[0] * (a + a.dag())
    rho = tq.steadystate_fourier(a.dag() * a, [x[2] ** 0.5 * a], drive, x[1], 5, method=method)
    return tq.expect(a.dag() * a, rho)


def exact(x):
    return sum(x[0] ** 2 / (4 * (1 + sign * x[1]) ** 2 + x[2] ** 2) for sign in (1, -1))


@each_method
def test_driven_cavity(method):
    a = tq.destroy(8)
    rho = tq.steadystate_fourier(a.dag() * a, [a], 0.2 * (a + a.dag()), method=method)
    assert tq.expect(a.dag() * a, rho) == pytest.approx(0.72 / 17, abs=1e-10)


@each_method
def test_components_follow_the_evolution(method):
    H, up, c_ops = 0.5 * tq.sigmaz(), (0.3 + 0.2j) * tq.sigmam() + 0.1 * tq.sigmaz(), [tq.sigmam()]
    rho = tq.steadystate_fourier(H, c_ops, (up, up.dag()), 1.3, 8, method=method, components=True)
    assert list(rho) == list(range(-8, 9))
    terms = [H, [up, "exp(1.3j * t)"], [up.dag(), "exp(-1.3j * t)"]]
    late = tq.mesolve(terms, tq.basis(2, 0), [0, 50], c_ops, rtol=1e-10, atol=1e-12).final_state
    summed = sum(part.full() * np.exp(1.3j * n * 50) for n, part in rho.items())
    np.testing.assert_allclose(summed, late.full(), atol=1e-8)


def test_agrees_with_qutip_also_for_superoperators():
    H, c_ops, V = qutip.sigmaz(), [0.7 * qutip.sigmam()], 0.8 * qutip.sigmay()
    expected = qutip.steadystate_fourier(H, c_ops, V, 1.7, 10).full()
    for arguments in (H, c_ops, V), (tq.liouvillian(H, c_ops), [], tq.liouvillian(V)):
        found = tq.steadystate_fourier(*arguments, 1.7, 10)
        np.testing.assert_allclose(found.full(), expected, atol=1e-10)


def test_optomechanics():
    a, b = tq.tensor(tq.destroy(10), tq.qeye(7)), tq.tensor(tq.qeye(10), tq.destroy(7))
    field = a + a.dag()
    H = a.dag() * a + 2 * b.dag() * b + 0.025 * field * field * (b + b.dag())
    rho = tq.steadystate_fourier(H, [0.1 * a, 0.1 * b], 0.1 * field, 1, 8)
    assert tq.expect(a.dag() * a, rho) == pytest.approx(2.1124, abs=3e-4)


@each_method
def test_batches_and_their_gradients(method):
    x = [real(v, requires_grad=True) for v in ([[0.02], [0.05]], [0.7, 1.2], 1.5)]
    with torch.device("meta"):
        a = tq.destroy(6, device="cpu")
        rho = tq.steadystate_fourier(
            a.dag() * a, [x[2] ** 0.5 * a], x[0] * (a + a.dag()), x[1], method=method
        )
    found, expected = tq.expect(a.dag() * a, rho), exact(x)
    torch.testing.assert_close(found, expected, atol=1e-10, rtol=0)
    gradients = (torch.autograd.grad(y.sum(), x) for y in (found, expected))
    torch.testing.assert_close(*gradients, atol=1e-9, rtol=0)


@each_method
def test_forward_mode(method):
    x = real([0.05, 0.7, 1.5])
    found = torch.func.jacfwd(photons)(x, method)
    torch.testing.assert_close(found, torch.func.jacfwd(exact)(x), atol=1e-9, rtol=0)


@each_method
def test_many_periodic_states_are_reported(method):
    with pytest.raises(tq.SolverError, match="not unique"):
        tq.steadystate_fourier(tq.sigmaz(), [tq.sigmaz()], tq.sigmaz(), method=method)


def test_too_few_harmonics_warn():
    with pytest.warns(UserWarning, match="raise n_it"):
        tq.steadystate_fourier(tq.sigmaz(), [tq.sigmam()], 3 * tq.sigmax(), n_it=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_it": 0}, "n_it must be"),
        ({"n_it": 2.5}, "n_it must be"),
        ({"w_d": 0}, "w_d must be"),
        ({"w_d": math.nan}, "w_d must be"),
        ({"Op_t": tq.sigmam()}, "Hermitian"),
        ({"Op_t": [tq.sigmax()]}, "pair"),
        ({"Op_t": tq.num(3)}, "Op_t has dims"),
        ({"method": "continued_fraction", "sparse": True}, "dense"),
    ],
)
def test_bad_input(change, message):
    arguments = {"H_0": tq.sigmaz(), "c_ops": [tq.sigmam()], "Op_t": tq.sigmax(), **change}
    with pytest.raises(ValueError, match=message):
        tq.steadystate_fourier(**arguments)
