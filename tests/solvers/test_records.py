"""smesolve along a measured record."""

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.solvers.sampling import array, close

E, G = tq.basis(2, 0), tq.basis(2, 1)
SX, SY, SZ, SM = tq.sigmax(), tq.sigmay(), tq.sigmaz(), tq.sigmam()
TIMES = np.linspace(0, 0.3, 7)


@pytest.mark.parametrize("heterodyne", [False, True])
def test_filtering_a_simulated_record_retraces_its_trajectory(backend, heterodyne):
    arguments = ([SZ, [SX, "cos(t)"]], E, TIMES, [0.3 * SZ], [SM, 0.5 * SX], heterodyne)
    keywords = {"e_ops": [SM], "eta": [0.7, 0.4]}
    stored = {"store_measurement": True, "keep_runs_results": True}
    runs = tq.smesolve(*arguments, ntraj=3, seed=0, dt=0.05, **stored, **keywords)
    filtered = backend.smesolve(*arguments, record=runs.measurement, **keywords)
    close(filtered.expect[0], runs.runs_expect[0], 1e-7)
    assert filtered.log_likelihood.shape == (3,)


def test_the_likelihood_of_a_nondemolition_record_is_a_sum_of_two_gaussians(backend):
    record, p, s = np.random.default_rng(0).normal(1, 4, 6), 0.3, 0.8 * 0.5**0.5
    start = p * E.proj() + (1 - p) * G.proj()
    result = backend.smesolve(SZ, start, TIMES, [], [0.8 * SZ], eta=0.5, record=record)
    y = record.sum() * TIMES[1]
    odds = p * np.exp(2 * s * y) + (1 - p) * np.exp(-2 * s * y)
    close(result.log_likelihood, np.log(odds) - 2 * s**2 * TIMES[-1], 1e-8)


@pytest.mark.parametrize("population", [1e-10, 1e-14])
def test_the_gradient_where_a_record_revives_a_population(backend, population):
    p = torch.tensor([1 - population, population], dtype=torch.float64)
    m, y = torch.tensor([0.0, -2], dtype=torch.float64), np.log(population) / 4 - 10
    x = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    times, record = np.linspace(0, 5, 101), np.full((1, 100), y / 5)
    start, monitored = tq.Qobj(p.diag()), x * tq.Qobj(m.diag())
    found = backend.smesolve(0 * SZ, start, times, [], [monitored], record=record).log_likelihood
    expected = (p * torch.exp(2 * x * m * y - 10 * (x * m) ** 2)).sum().log()
    close(found, expected, 1e-6)
    close(*(torch.autograd.grad(value.sum(), x)[0] for value in (found, expected)), 1e-5)


def test_the_likelihoods_of_all_records_add_up_to_one():
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    record = nodes[:, None, None] / 0.01**0.5
    result = tq.smesolve(SX, (E + G).unit(), [0, 0.01], [SZ], [SM], record=record)
    close(weights @ np.exp(array(result.log_likelihood)) / weights.sum(), 1.0, 1e-6)


def test_a_long_record_does_not_overflow_in_value_or_gradient():
    times, rate = np.linspace(0, 600, 6001), torch.tensor(1.0, requires_grad=True)
    result = tq.smesolve(SZ, E, times, [], [rate * SZ], record=np.full(6000, 3.0))
    close(result.log_likelihood, (6 - 2) * 600, 1e-5)
    close(torch.autograd.grad(result.log_likelihood, rate)[0], (6 - 4) * 600, 1e-3)


def outcome(backend, x, liouvillian=False, **keywords):
    H = tq.QobjEvo([x[0] * SZ, [SX, lambda t: x[1] * torch.cos(x[2] * t)]])
    record = torch.linspace(-3, 4, 24, dtype=torch.float64).reshape(2, 2, 6) * x[3]
    start = (E + x[4] * G).unit()
    sc_ops = [x[5] * SM, [SX, lambda t: x[6] * torch.exp(1j * t)]]
    H = tq.liouvillian(H) if liouvillian else H
    keywords |= {"record": record, "eta": x[7], "e_ops": [SY], "rtol": 1e-9, "atol": 1e-11}
    result = backend.smesolve(H, start, TIMES, [x[8] * SZ], sc_ops, **keywords)
    last = tq.expect(SX, result.final_state)
    return (result.log_likelihood.cpu() + result.expect[0].sum(-1) + 2 * last).sum()


POINT = torch.tensor([0.5, 0.0, 2.0, 1.0, 0.7, 0.9, 0.4, 0.6, 0.3], dtype=torch.float64)


@pytest.fixture(scope="module")
def differences():
    shifts = 1e-5 * torch.eye(len(POINT), dtype=torch.float64)
    return torch.stack([outcome(tq, POINT + h) - outcome(tq, POINT - h) for h in shifts]) / 2e-5


@pytest.mark.parametrize("liouvillian", [False, True])
def test_gradients_match_finite_differences(backend, differences, liouvillian):
    x = POINT.clone().requires_grad_()
    close(torch.autograd.grad(outcome(backend, x, liouvillian), x)[0], differences, 1e-7)


def test_forward_mode(backend, differences):
    direction = torch.linspace(1, 2, len(POINT), dtype=torch.float64)
    _, slope = torch.func.jvp(lambda x: outcome(backend, x), (POINT,), (direction,))
    close(slope, differences @ direction, 1e-6)


def test_the_fisher_information_needs_backprop():
    def curvature(**keywords):
        rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
        result = tq.smesolve(SZ, E, TIMES, [], [rate * SZ], record=np.ones(6), **keywords)
        (slope,) = torch.autograd.grad(result.log_likelihood, rate, create_graph=True)
        return torch.autograd.grad(slope, rate)[0]

    close(curvature(gradient="backprop"), -4 * TIMES[-1], 1e-7)
    with pytest.raises(RuntimeError, match="backprop"):
        curvature()


def test_a_record_too_coarse_for_the_system_is_warned_of():
    with pytest.warns(UserWarning, match="tlist gives a step of 1"):
        tq.smesolve(5 * SX, E, [0, 1, 2], [], [SZ], record=[0.1, 0.2])
