import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.solvers.heom.models import ADOS, TIGHT, current, real

SX, SY, SZ = tq.sigmax(), tq.sigmay(), tq.sigmaz()
UP = tq.basis(2, 0)
PLUS = (UP + tq.basis(2, 1)).unit()
D = tq.sigmam()

BATHS = {
    "Matsubara": (lambda p: tq.DrudeLorentzBath(SZ + p[3] * SY, *p[:3], 1), [0.2, 0.5, 0.4, 0.0]),
    "Padé": (lambda p: tq.DrudeLorentzPadeBath(p[3] * SZ, *p[:3], 1), [0.2, 0.5, 0.4, 0.7]),
    "underdamped": (lambda p: tq.UnderDampedBath(SZ, *p, 1), [0.6, 0.5, 1.1, 0.4]),
    "overdamped": (lambda p: tq.UnderDampedBath(SZ, *p, 0), [0.6, 2.5, 1.1, 0.5]),
    # Zero coefficients, equal rates that must not be merged, and an imaginary part of zero.
    "exponents": (
        lambda p: tq.BosonicBath(SZ, [p[0]], [p[1] + 1j * p[4]], [p[2]], [p[3]]),
        [0.3, 1.0, 0.0, 1.0, 0.0],
    ),
    "lead": (lambda p: tq.LorentzianBath(D, *p, 1), [0.5, 1.0, 0.0, 0.5]),
    "Padé lead": (
        lambda p: tq.LorentzianPadeBath((1 + 1j * p[4]) * D, *p[:4], 1),
        [0.5, 1.0, 0.3, 0.5, 0.4],
    ),
    "fermionic exponents": (
        lambda p: tq.FermionicBath(D, [p[0]], [p[2] + 1j * p[3]], [p[1]], [p[2] - 1j * p[3]]),
        [0.0, 0.3, 1.0, 0.5],
    ),
}


def gradient(function, point):
    point = real(point, requires_grad=True)
    return torch.autograd.grad(function(point), point)[0]


def differences(function, point, step=1e-5):
    """Of a function that takes a batch of points, with the parameters along the first axis."""
    point, shifts = real(point)[:, None], step * torch.eye(len(point), dtype=torch.float64)
    return (function(point + shifts) - function(point - shifts)) / (2 * step)


def loss(solve, H, bath, state0=UP, times=(0, 0.7)):
    def on_an_ado(t, state):
        return tq.dot(UP, state.extract(1), PLUS)

    # Not Hermitian, so that its values are complex on both sides of a point where ρ is Hermitian.
    e_ops = [SY + (1 + 0.5j) * SZ, on_an_ado]
    values = solve(H, bath, 2, state0, times, e_ops=e_ops, **TIGHT).expect
    total = values[0][..., -1] + (1 + 2j) * values[1][..., -1]
    return total.real + 0.5 * total.imag


@pytest.mark.parametrize("name", BATHS)
def test_gradient_to_a_bath(backend, name):
    make, point = BATHS[name]
    found = gradient(lambda p: loss(backend.heomsolve, SX + 0.3 * SZ, make(p)), point)
    expected = differences(lambda p: loss(tq.heomsolve, SX + 0.3 * SZ, make(p)), point)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("name", ["Matsubara", "underdamped", "Padé lead"])
def test_forward_mode_and_torch_func(name):
    make, point = BATHS[name]

    def function(p):
        return loss(tq.heomsolve, SX, make(p))

    expected, point = gradient(function, point), real(point)
    np.testing.assert_allclose(torch.func.grad(function)(point), expected, atol=1e-9)
    _, slope = torch.func.jvp(function, (point,), (torch.ones_like(point),))
    assert slope.item() == pytest.approx(expected.sum().item(), abs=1e-8)


def test_gradient_through_the_hamiltonian_a_pulse_the_terminator_and_a_restart(backend):
    def function(p, solve=tq.heomsolve):
        bath = tq.DrudeLorentzBath(SZ, p[0], 0.5, 0.4, 1)
        pulse = tq.CubicSpline([0, 0.4, 0.8], torch.stack([p[1], p[2], p[2]], dim=-1))
        L = tq.liouvillian(tq.QobjEvo([p[3] * SZ, [SX, pulse]])) + bath.terminator()[1]
        start = UP + p[4] * PLUS
        halfway = solve(L, bath, 2, start, [0, 0.4], options=ADOS, **TIGHT).final_ado_state
        stronger = tq.DrudeLorentzBath(SZ, 2 * p[0], 0.5, 0.4, 1)
        return loss(solve, L, stronger, halfway.transformed(SX + p[5] * SZ), [0.4, 0.8])

    point = [0.2, 0.0, 1.0, 0.0, 0.3, 0.0]
    found = gradient(lambda p: function(p, backend.heomsolve), point)
    np.testing.assert_allclose(found, differences(function, point), atol=1e-7)


@pytest.mark.parametrize("strength", [0.0, 1e-30, 1e-12])
def test_gradient_at_no_coupling_and_default_tolerances(backend, strength):
    lam, t = real(strength, requires_grad=True), 3.0
    bath = tq.DrudeLorentzPadeBath(SZ, lam, 0.5, 0.5, 2)
    backend.heomsolve(0 * SZ, bath, 1, PLUS, [0, t], e_ops=[SX]).expect[0][-1].backward()
    exponents = tq.DrudeLorentzPadeBath(SZ, 1.0, 0.5, 0.5, 2).exponents
    exact = -4 * sum(e.ck * (e.vk * t - 1 + torch.exp(-e.vk * t)) / e.vk**2 for e in exponents)
    assert lam.grad.item() == pytest.approx(exact.real.item(), rel=1e-5)


def test_second_derivative_by_backprop():
    c, t = real(0.1, requires_grad=True), 0.5
    bath = tq.BosonicBath(SZ, [c], [1.0], [], [])
    result = tq.heomsolve(0 * SZ, bath, 5, PLUS, [0, t], e_ops=[SX], gradient="backprop", **TIGHT)
    (slope,) = torch.autograd.grad(result.expect[0][-1], c, create_graph=True)
    rate = 4 * (t - 1 + np.exp(-t))
    assert torch.autograd.grad(slope, c)[0].item() == pytest.approx(rate**2 * np.exp(-0.1 * rate))


def test_adam_fits_one_bath_object_to_data():
    def signal(bath):
        return tq.heomsolve(SX, bath, 3, UP, np.linspace(0, 3, 10), e_ops=[SZ]).expect[0]

    data = signal(tq.DrudeLorentzBath(SZ, 0.2, 1.0, 1.0, 0))
    bath = tq.DrudeLorentzBath(SZ, torch.nn.Parameter(real(0.1)), 1.0, 1.0, 0)
    optimiser = torch.optim.Adam(bath.parameters(), lr=0.02, betas=(0.5, 0.999))
    for _ in range(40):
        optimiser.zero_grad()
        (signal(bath) - data).square().sum().backward()
        optimiser.step()
    assert bath.lam.item() == pytest.approx(0.2, abs=1e-4)


def test_gradient_of_a_steady_current():
    def function(p):
        baths = [
            tq.LorentzianPadeBath(D, p[0], p[1], p[2], p[3], 1, tag="L"),
            tq.LorentzianPadeBath(p[4] * D, 0.3, 1.0, -0.5, 0.5, 1),
            tq.DrudeLorentzBath(SZ, p[5], 0.5, 0.5, 0),
        ]
        rho, state = tq.HEOMSolver(p[6] * SZ, baths, 2).steady_state()
        return current(state, "L") + tq.expect(SZ, rho)

    point = [0.2, 1.2, 0.5, 0.4, 0.9, 0.1, 0.0]
    expected = differences(function, point)
    np.testing.assert_allclose(gradient(function, point), expected, atol=1e-8)
    np.testing.assert_allclose(torch.func.jacfwd(function)(real(point)), expected, atol=1e-8)


@pytest.mark.parametrize(("unit", "size"), [(1.0, 1.0), (1e-6, 1.0), (1e9, 1.0), (1.0, 1e6)])
def test_static_noise_of_no_strength_in_any_units(unit, size):
    variance, t = real(0.0, requires_grad=True), 2.0
    bath = tq.BosonicBath(size * SZ, [variance * (unit / size) ** 2], [0.0], [], [])
    result = tq.heomsolve(
        unit * SZ, bath, 2, PLUS, [0, t / unit], e_ops=[SX], options={"nsteps": 500}
    )
    result.expect[0][-1].backward()
    assert variance.grad.item() == pytest.approx(-2 * t**2 * np.cos(2 * t), rel=1e-5)
