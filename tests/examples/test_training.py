"""The examples that use gradients, each checked without the library's own solvers."""

import numpy as np
import pytest
import qutip
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.linalg import expm
from scipy.optimize import least_squares

from examples import bell_pulses, fit_qubit, flip_qubit, oscillator_derivative, robust_pulse

SX, SY, SZ = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
GROUND = qutip.basis(2, 1)
TIGHT = {"rtol": 1e-11, "atol": 1e-13, "nsteps": 10**5}


def test_the_trained_pulse_flips_the_qubit(tmp_path):
    knots = next(flip_qubit.main(tmp_path).parameters()).detach().numpy()
    pulse = CubicSpline(np.linspace(0, 5, 10), knots)
    H = [SZ, [SX, lambda t: float(pulse(t))]]
    result = qutip.mesolve(H, GROUND, [0, 5], [0.1 * qutip.sigmam()], options=TIGHT)
    assert qutip.expect(SZ, result.final_state) > 0.9
    assert imread(tmp_path / "flip_qubit.png").std() > 0


def test_oscillator_derivative_is_that_of_a_lorentzian(tmp_path):
    frequencies, slopes = oscillator_derivative.main(tmp_path, points=9)
    detunings = 5 - frequencies.numpy()
    expected = 2 * detunings / (detunings**2 + 0.25) ** 2
    assert_allclose(slopes, expected, rtol=0, atol=2e-6)
    assert_allclose(oscillator_derivative.formula(frequencies)[1], expected, rtol=1e-14)
    assert imread(tmp_path / "oscillator_derivative.png").std() > 0


def test_plain_gates_make_a_bell_state_but_for_decay(monkeypatch):
    gates = bell_pulses.plain_gates()
    assert bell_pulses.bell_fidelity(gates).item() == pytest.approx(0.76617, abs=1e-5)
    monkeypatch.setattr(bell_pulses, "DECAY_RATE", 0.0)
    assert bell_pulses.bell_fidelity(gates).item() == pytest.approx(1, abs=2e-6)


def test_shaped_pulses_pass_the_target_within_their_bounds(tmp_path):
    gates = bell_pulses.main(tmp_path)
    knots = np.array([values.detach().numpy() for values in gates.parameters()])
    assert knots.shape == (2, 100)
    assert abs(knots).max() <= 5
    assert not knots[:, [0, -1]].any()

    one, decay = qutip.qeye(2), 0.1 * qutip.sigmam()
    hadamard, cnot = (CubicSpline(np.linspace(0, 100, 100), values) for values in knots)
    H = [
        [np.pi / (100 * 2**0.5) * ((SX - SZ) & one), lambda t: float(hadamard(t))],
        [np.pi / 200 * ((one + SZ) & (one - SX)), lambda t: float(cnot(t))],
    ]
    result = qutip.mesolve(H, GROUND & GROUND, [0, 100], [decay & one, one & decay], options=TIGHT)
    fidelity = qutip.expect(qutip.bell_state("00").proj(), result.final_state)
    assert fidelity > 0.94
    assert bell_pulses.bell_fidelity(gates).item() == pytest.approx(fidelity, abs=2e-6)
    assert imread(tmp_path / "bell_pulses.png").std() > 0


def test_robust_pulse_flips_at_detunings_that_it_was_not_trained_on(tmp_path):
    phases = robust_pulse.main(tmp_path).numpy()
    detunings = np.linspace(-0.5, 0.5, 38)[:, None, None]
    state = GROUND.full()
    for phase in phases:
        H = (detunings * SZ.full() + (np.cos(phase) * SX + np.sin(phase) * SY).full()) / 2
        state = expm(-1j * H * robust_pulse.DURATION / len(phases)) @ state
    assert (abs(state[:, 1]) ** 2).max() < 5e-4  # a plain π pulse leaves 0.23
    assert imread(tmp_path / "robust_pulse.png").std() > 0


def test_fit_finds_the_least_squares_optimum_and_its_errors(tmp_path):
    best, errors = (values.numpy() for values in fit_qubit.main(tmp_path))
    data, times, truth = fit_qubit.measure().numpy(), fit_qubit.TIMES.numpy(), fit_qubit.TRUTH

    def residuals(parameters):
        detuning, rabi_frequency, rate = parameters
        H, decay = (detuning * SZ + rabi_frequency * SX) / 2, rate**0.5 * qutip.sigmam()
        curves = qutip.mesolve(H, GROUND, times, [decay], e_ops=[SX, SY, SZ], options=TIGHT).expect
        return (curves - data).ravel() / fit_qubit.NOISE

    expected = least_squares(residuals, truth.numpy(), diff_step=1e-5)
    assert_allclose(best, expected.x, rtol=0, atol=1e-4)
    assert_allclose(errors**2, np.linalg.inv(expected.jac.T @ expected.jac).diagonal(), rtol=1e-3)
    assert (abs(best - truth.numpy()) < 3 * errors).all()
    assert imread(tmp_path / "fit_qubit.png").std() > 0
