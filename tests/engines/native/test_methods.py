"""Chebyshev series, dense propagators and teams of threads, and the choice among them."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.integrate import solve_ivp

import torchquantum_open as tq
from tests import systems
from tests.systems import EXCITED, GROUND, SM, SX, SZ, assert_close, trainable
from torchquantum_open.engines.native import costs, ellipse, team

UNEVEN = np.array([0.3, 0.3001, 0.31, 0.9, 1.0, 2.7, 3.0])


def random_model(seed, size, density):
    rng = np.random.default_rng(seed)

    def matrix():
        entries = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
        return tq.Qobj(entries * (rng.random((size, size)) < density))

    H = matrix()
    return H + H.dag() + 30, 0.3 * matrix(), matrix(), tq.Qobj(matrix().full().sum(axis=1)).unit()


def exact(generator, start, times):
    return np.array([scipy.linalg.expm((t - times[0]) * generator) @ start for t in times])


@pytest.fixture
def teams(monkeypatch):
    """Sets the number of threads, which then join in the smallest solve, and stay."""
    monkeypatch.setattr(costs, "_LEAST_SHARE", 1e-12)
    monkeypatch.setattr(costs, "_LEAST_TEAMWORK", 0)
    monkeypatch.setattr(team, "_GRACE_SECONDS", 1e9)
    return lambda count: monkeypatch.setattr(torch, "get_num_threads", lambda: count)


@pytest.mark.parametrize("method", ["chebyshev", "propagator"])
class TestAgainstTheExponential:
    @pytest.mark.parametrize("density", [0.1, 1])
    def test_kets(self, method, density):
        H, C, _, start = random_model(0, 70, density)
        H = H - 0.1j * C.dag() * C
        result = tq.sesolve(H, start, UNEVEN, method=method)
        assert result.stats["method"] == method
        found = [state.full()[:, 0] for state in result.states]
        assert_close(found, exact(-1j * H.full(), start.full()[:, 0], UNEVEN), atol=1e-8)

    @pytest.mark.parametrize("hermitian", [True, False])
    def test_density_matrices(self, method, hermitian):
        H, C, other, ket = random_model(1, 9, 0.4)
        start, times = ket.proj() if hermitian else other, np.linspace(1, 5, 41)
        result = tq.mesolve(H, start, times, C, e_ops=other, saveat=[2.05], method=method)
        assert result.stats["method"] == method
        L, stacked = tq.liouvillian(H, [C]).full(), start.full().ravel("F")
        assert_close(result.expect[0], exact(L, stacked, times) @ other.full().ravel(), atol=1e-8)
        assert_close(result.states[0].full().ravel("F"), exact(L, stacked, [1, 2.05])[1], atol=1e-8)

    def test_many_kept_states_in_a_batch(self, method):
        w, times = torch.tensor([0.0, 1, 40]), np.linspace(0, 3, 100)
        result = tq.sesolve(w * SX, EXCITED, times, e_ops=SZ, method=method)
        assert_close(result.expect[0], np.cos(2 * np.outer(w, times)), atol=1e-8)

    def test_limits_on_steps(self, method):
        assert tq.sesolve(SX, EXCITED, [0, 10], method=method, max_step=0.1).stats["steps"] >= 100
        with pytest.raises(tq.SolverError, match="number of steps"):
            tq.sesolve(SX, EXCITED, [0, 10], method=method, max_step=0.1, options={"nsteps": 5})

    def test_gain_is_followed_and_then_reported(self, method):
        grown = tq.sesolve(1j * SZ, EXCITED, [0, 50], method=method).final_state.full()[0, 0]
        assert_close(grown / np.exp(50), 1, atol=1e-7)
        with pytest.raises(tq.SolverError, match="gain"):
            tq.sesolve(1j * SZ, EXCITED, [0, 1, 1e3], method=method)

    def test_what_it_cannot_do_is_refused(self, method):
        with pytest.raises(ValueError, match="no gradient"):
            tq.sesolve(trainable(1.0) * SX, EXCITED, [0, 1], method=method)
        with pytest.raises(ValueError, match="atol"):
            tq.sesolve(SX, EXCITED, [0, 1], method=method, atol=1e-20)


@pytest.mark.parametrize(
    "drive",
    [
        lambda t: 3 * np.exp(1j * t * t),
        tq.CubicSpline([0, 1, 2, 3], [0.0, 1, 8, 27]),
        tq.PiecewiseConstant([0, 1, 2, 3], [0.0, 20, -1]),
    ],
)
def test_chebyshev_series_with_a_drive(drive):
    H, C, V, start = random_model(2, 6, 0.5)
    driven, scalar = tq.QobjEvo(V, drive), tq.QobjEvo(tq.qeye(1), drive)
    result = tq.mesolve(5 * H + driven + driven.dag(), start, range(4), C, method="chebyshev")
    assert result.stats["method"] == "chebyshev"
    L, up, down = (tq.liouvillian(5 * H, [C]).full(), tq.spre(V), tq.spost(V))
    up, down = -1j * (up - down).full(), -1j * (up - down).dag().full()

    def slope(t, y, start):
        f = scalar(min(max(t, start + 1e-13), start + 1 - 1e-13)).full()[0, 0]
        return (L + f * up + f.conjugate() * down) @ y

    y = start.proj().full().ravel("F")
    for k in range(3):
        y = solve_ivp(slope, (k, k + 1), y, "DOP853", args=(k,), rtol=1e-11, atol=1e-12).y[:, -1]
        assert_close(result.states[k + 1].full().ravel("F"), y, atol=3e-8)


@pytest.mark.parametrize("factor", [1e-3, 0.3, 0.9, 1j, 10])
def test_a_wrong_spectrum_costs_only_time(monkeypatch, factor):
    H, start, c_ops, e_ops = systems.kerr(tq, 20)
    times, survey = np.linspace(0, 10, 30), ellipse.survey
    expected = tq.mesolve(H, start, times, c_ops, e_ops=e_ops, method="taylor").expect[0]
    monkeypatch.setattr(ellipse, "survey", lambda *arguments: factor * survey(*arguments))
    found = tq.mesolve(H, start, times, c_ops, e_ops=e_ops, method="chebyshev").expect[0]
    assert_close(found, expected, atol=1e-7)


@pytest.mark.parametrize("offset", [30, 1e5])
def test_an_offset_of_the_energy_adds_no_terms(offset):
    H, _, _, start = random_model(3, 40, 0.1)
    H, times = 0.1 * H, np.array([0.0, 4, 10])
    plain, raised = (tq.sesolve(H + E, start, times, method="chebyshev") for E in (0, offset))
    assert raised.stats["evaluations"] < 1.2 * plain.stats["evaluations"]
    expected = exact(-1j * H.full(), start.full()[:, 0], times)[-1] * np.exp(-10j * offset)
    assert_close(raised.final_state.full()[:, 0], expected, atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "chebyshev"])
def test_a_start_of_zeros_stays_zero(method):
    H, start = [SZ, [SX, lambda t: np.cos(50 * t)]], SM * GROUND.proj()
    result = tq.mesolve(H, start, np.linspace(0, 200, 5), SM, method=method)
    assert not result.final_state.full().any()


def test_a_series_that_was_planned_too_long_is_shortened():
    bath = tq.DrudeLorentzPadeBath(SZ, 0.05, gamma=0.5, T=20, Nk=3)
    arguments = (0.25 * SZ + 0.5 * SX, bath, 5, EXCITED, np.linspace(0, 30, 50))
    found, expected = (tq.heomsolve(*arguments, e_ops=SZ, method=m) for m in (None, "taylor"))
    assert found.stats["evaluations"] < 0.1 * expected.stats["evaluations"]
    assert_close(found.expect[0], expected.expect[0], atol=1e-7)


@pytest.mark.parametrize("method", [None, "propagator", "chebyshev"])
@pytest.mark.parametrize(("gain", "error"), [(8, 1e-7), (32, 1e-5)])
def test_an_exponential_that_swells_before_it_decays(method, gain, error):
    shift, t = gain * np.eye(5, k=1), 20
    flow = np.exp(-t) * sum(
        np.linalg.matrix_power(t * shift, k) / math.factorial(k) for k in range(5)
    )
    # Any basis that mixes the levels will do. This change and its inverse are exact in binary.
    change, inverse = np.tri(5), np.eye(5) - np.eye(5, k=-1)
    H, expected = tq.Qobj(1j * change @ (shift - np.eye(5)) @ inverse), change @ flow[:, -1:]
    found = tq.sesolve(H, tq.Qobj(change[:, -1]), [0, 1, 5, t], method=method).final_state
    assert_close(found.full() / expected.max(), expected / expected.max(), atol=error)


def test_rates_six_decades_apart():
    top, middle, bottom = (tq.basis(3, k) for k in range(3))
    c_ops, times = [1e3 * middle * top.dag(), bottom * middle.dag()], np.geomspace(1e-8, 10, 40)
    result = tq.mesolve(middle.proj(), top, [0, *times], c_ops, e_ops=middle.proj())
    assert result.stats["method"] == "propagator"
    expected = (np.exp(-times) - np.exp(-1e6 * times)) / (1 - 1e-6)
    assert_close(result.expect[0][1:], expected, atol=1e-9)


@pytest.mark.filterwarnings("error:this solve is stiff")
def test_a_stiff_solve_that_must_be_slow_says_why():
    with pytest.raises(UserWarning, match=r"stiff.*has no gradient"):
        tq.mesolve(trainable(1.0) * SX, GROUND, [0, 20], 1e4 * SM)


def test_long_solves_take_chebyshev_series():
    H, start, c_ops, _ = systems.ising(tq, 6)
    chosen, taylor = (tq.mesolve(H, start, [0, 9], c_ops, method=m) for m in (None, "taylor"))
    assert chosen.stats["method"] == "chebyshev"
    assert chosen.stats["evaluations"] < 0.6 * taylor.stats["evaluations"]
    assert_close(chosen.final_state.full(), taylor.final_state.full(), atol=1e-8)


class TestTeams:
    @staticmethod
    def solve(method, open_system, w=0.7):
        H, start, c_ops, e_ops = systems.kerr(tq, 9 if open_system else 70)
        amplitude = w * torch.ones(4, dtype=torch.float64)
        H = [w * H, [e_ops[0], tq.CubicSpline([0, 0.3, 0.7, 1], amplitude.cumsum(0))]]
        result = tq.mesolve(
            H,
            start,
            [0, 0.1, 0.11, 1],
            c_ops * open_system,
            e_ops=e_ops,
            saveat=[0.5],
            method=method,
        )
        return result.expect[0], result.states[0].data

    @pytest.mark.parametrize("method", ["taylor", "chebyshev"])
    @pytest.mark.parametrize("open_system", [True, False])
    @pytest.mark.parametrize("grace", [1e9, -1])
    def test_change_no_digit_even_if_broken_up(
        self, teams, monkeypatch, method, open_system, grace
    ):
        teams(1)
        expected = self.solve(method, open_system)
        teams(3)
        monkeypatch.setattr(team, "_GRACE_SECONDS", grace)
        for found, value in zip(self.solve(method, open_system), expected, strict=True):
            assert_close(found, value, atol=0)

    @pytest.mark.parametrize("open_system", [True, False])
    def test_gradients(self, teams, open_system):
        def gradient(threads):
            teams(threads)
            w = trainable(0.7)
            values, state = self.solve(None, open_system, w)
            return torch.autograd.grad(values.sum() + state[1, 0].imag, w)

        assert_close(gradient(3), gradient(1), atol=1e-13)
