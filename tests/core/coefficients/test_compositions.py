"""Coefficients made of other coefficients, ours or QuTiP's, in the solvers."""

from functools import partial

import numpy as np
import pytest
import qutip
import torch
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import torchquantum_open as tq

SX, SZ, UP = tq.sigmax(), tq.sigmaz(), tq.basis(2, 0)
TIGHT = {"rtol": 1e-10, "atol": 1e-12}
RAMP = qutip.coefficient(np.array([0, 0, 0.6]), tlist=np.array([-3, 0, 3]), order=1)


def trainable(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("count", [4, 8, 16])
def test_a_long_product_of_splines_keeps_its_digits(backend, count):
    knots = [0, 1, 2, 3], [0.8, -0.8, 0.8, -0.8]
    product = np.prod([tq.CubicSpline(*knots)] * count)
    result = backend.mesolve(0 * SZ, UP, [0, 3], [tq.sigmam() * product], e_ops=[SZ], **TIGHT)
    exposure = quad(lambda t: CubicSpline(*knots)(t) ** (2 * count), 0, 3, epsabs=1e-13)[0]
    assert result.expect[0][-1].item() == pytest.approx(2 * np.exp(-exposure) - 1, abs=1e-9)


def test_a_qutip_coefficient_takes_the_solvers_args(backend):
    H = [[SX, qutip.coefficient(lambda t, w: w * t, args={"w": 1})]]
    for args, angle in ((None, 1), ({"w": 2}, 2)):
        result = backend.sesolve(H, UP, [0, 1], e_ops=[SZ], args=args, **TIGHT)
        assert result.expect[0][-1].item() == pytest.approx(np.cos(angle), abs=1e-9)
    w = trainable(2.0)
    backend.sesolve(H, UP, [0, 1], e_ops=[SZ], args={"w": w}, **TIGHT).expect[0][-1].backward()
    assert w.grad.item() == pytest.approx(-np.sin(2), abs=1e-8)


def ohmic(t, w, rate):
    return rate * w * (w > 0)


@pytest.mark.parametrize(
    "spectrum",
    [
        tq.coefficient("rate * w * (w > 0)", args={"w": 0, "rate": 0.2}),
        tq.coefficient(ohmic, args={"w": 0, "rate": 0.2}),
        qutip.coefficient(ohmic, args={"w": 0, "rate": 0.2}),
        tq.coefficient([0, 0, 0.6], tlist=[-3, 0, 3], order=1),
        RAMP,
        tq.coefficient(RAMP),
    ],
)
def test_a_coefficient_as_a_spectrum_is_a_function_of_w(spectrum):
    result = tq.brmesolve(SZ, UP, [0, 2], [(SX, spectrum)], e_ops=[SZ], rtol=1e-9, atol=1e-11)
    assert result.expect[0][-1].item() == pytest.approx(2 * np.exp(-0.8) - 1, abs=1e-8)


def test_a_product_of_strings_is_no_spectrum():
    with pytest.raises(TypeError, match="one string in w"):
        tq.brmesolve(SZ, UP, [0, 2], [(SX, 2 * tq.coefficient("w", args={"w": 0}))])


@pytest.mark.parametrize(("power", "slope"), [(1, np.cos(1)), (2, 0)])
def test_a_complex_power_has_a_slope_at_zero(power, slope):
    amplitude = trainable(0.0)
    tq.coefficient("(A*exp(1j*t))**n", args={"A": amplitude, "n": power})(1).real.backward()
    assert amplitude.grad.item() == pytest.approx(slope, abs=1e-15)


@pytest.mark.parametrize(("a", "b"), [(1, 0.1), (-1, 0.1), (7, -2), (6, 3)])
def test_floor_division_is_pythons(a, b):
    assert tq.coefficient("t // b", args={"b": b})(a).item() == a // b


@pytest.mark.filterwarnings("error")
def test_one_period_of_steps_in_a_sum_is_periodic():
    drive = tq.PiecewiseConstant([0, 0.5, 1], [1.0, -0.6]) + 0.1
    np.testing.assert_allclose(tq.FloquetBasis([[SZ, drive]], 1).e_quasi, [-0.3, 0.3], atol=1e-10)


def test_stepping_on_a_trainable_edge():
    edge, end = trainable(0.5), trainable(1.0)
    solver = tq.SESolver([[SX, tq.PiecewiseConstant([0, edge, end], [1.0, -0.4])]], options=TIGHT)
    solver.start(UP, 0)
    solver.step(0.5)
    found = torch.autograd.grad(tq.expect(SZ, solver.step(end)), (edge, end))
    exact = torch.autograd.grad(torch.cos(2 * (edge - 0.4 * (end - edge))), (edge, end))
    torch.testing.assert_close(found, exact, rtol=0, atol=1e-8)


@pytest.mark.parametrize("engine", ["native", "torch"])
@pytest.mark.parametrize("pause", [1, np.nextafter(1, 0), np.nextafter(1, 2), 1 - 1e-12, None])
def test_an_edge_at_or_near_a_step_counts_once(pause, engine):
    edge = trainable(1.0)
    pulse = tq.PiecewiseConstant([0, edge, 3], [1.0, 0.3])
    solver = tq.SESolver([[SX, pulse]], options=TIGHT)
    solver.run = partial(solver.run, engine=engine)
    solver.start(UP, 0)
    for t in [edge if pause is None else pause] * 2:
        solver.step(t)
    tq.expect(SZ, solver.step(2)).backward()
    assert edge.grad.item() == pytest.approx(-1.4 * np.sin(2.6), abs=1e-8)


def test_a_step_keeps_its_own_time_and_stays_within_it():
    solver, t = tq.SESolver([[SX, "sqrt(1 - t)"]], options=TIGHT), torch.tensor(0.0)
    solver.start(UP, t)
    for _ in range(2):
        t += 0.5
        state = solver.step(t)
    assert tq.expect(SZ, state).item() == pytest.approx(np.cos(4 / 3), abs=1e-8)
