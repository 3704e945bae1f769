import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.solvers.sampling import close

E, G = tq.basis(2, 0), tq.basis(2, 1)
SX, SY, SZ, SM = tq.sigmax(), tq.sigmay(), tq.sigmaz(), tq.sigmam()
ZERO, TIMES = 0 * SZ, [0, 0.75, 1.5]


def real(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def driven(solver, drive, rate, **keywords):
    c_ops = [[], [rate.sqrt() * SM]] if "sme" in repr(solver) else [[rate.sqrt() * SM]]
    return solver(drive / 2 * SX, E, TIMES, *c_ops, e_ops=[SZ], **keywords)


@pytest.mark.parametrize("solver", ["mcsolve", "ssesolve", "smesolve"])
def test_the_gradient_is_that_of_mesolve_within_sampling_error(solver):
    x, found = real([0.6, 0.8]), []
    (exact,) = torch.autograd.grad(driven(tq.mesolve, *x).expect[0][-1], x)
    for seed in range(8):
        keywords = {"ntraj": 2000} if solver == "mcsolve" else {"dt": 0.075, "atol": 1e-5}
        result = driven(getattr(tq, solver), *x, seed=seed, **keywords)
        found.append(torch.autograd.grad(result.expect[0][-1], x)[0])
    mean, error = torch.stack(found).mean(0), torch.stack(found).std(0) / 8**0.5
    assert (error < 0.06 * exact.abs()).all()
    assert ((mean - exact).abs() < 4 * error).all()


def decay(backend, rate, count, **keywords):
    return backend.mcsolve(ZERO, E, [0, 1], [rate.sqrt() * SM], ntraj=count, seed=0, **keywords)


@pytest.mark.parametrize("route", ["operator", "function", "state"])
def test_a_decay_rate_acts_through_the_jump_probabilities_alone(backend, route):
    """Here the estimator is the sample covariance of the outcome and its score."""
    rate, count = real(0.7), 50
    e_op = E.proj() if route != "function" else lambda t, state: tq.expect(E.proj(), state)
    result = decay(backend, rate, count, e_ops=[e_op])
    times = np.array([float(t[0]) if len(t) else np.nan for t in result.col_times])
    survived = np.isnan(times)
    score = np.where(survived, -1.0, 1 / 0.7 - times)
    value = tq.expect(E.proj(), result.final_state) if route == "state" else result.expect[0][-1]
    (found,) = torch.autograd.grad(value, rate, retain_graph=True)
    close(found, np.cov(survived, score)[0, 1], 1e-7)
    (found,) = torch.autograd.grad(result.std_expect[0].square().sum(), rate)
    close(found, np.cov((survived - survived.mean()) ** 2, score)[0, 1], 1e-7)


@pytest.mark.filterwarnings("ignore:dt gives")
def test_forward_mode_and_torch_func_agree_with_reverse_mode(backend):
    def value(x):
        jumps = driven(backend.mcsolve, *x, ntraj=6, seed=0)
        return (
            jumps.expect[0][-1]
            + driven(backend.smesolve, *x, ntraj=2, seed=0, dt=0.25).expect[0][-1]
        )

    x = real([1.3, 0.8])
    (expected,) = torch.autograd.grad(value(x), x)
    close(torch.func.grad(value)(x.detach()), expected, 1e-9)
    close(torch.func.jacfwd(value)(x.detach()), expected, 1e-9)
    with torch.autograd.forward_ad.dual_level():
        dual = value(torch.autograd.forward_ad.make_dual(x.detach(), torch.ones(2).double()))
        close(torch.autograd.forward_ad.unpack_dual(dual).tangent, expected.sum(), 1e-9)


def test_a_single_trajectory_with_jumps_refuses_to_be_differentiated():
    result = decay(tq, real(0.7), 3, e_ops=[SZ], keep_runs_results=True)
    for value in (result.runs_expect[0].mean(), tq.expect(SZ, result.runs_final_states[0])):
        with pytest.raises(RuntimeError, match="single trajectory with jumps"):
            value.backward()


@pytest.mark.parametrize("solver", ["mcsolve", "ssesolve"])
def test_a_drive_of_exactly_zero_has_its_derivative(backend, solver):
    def value(solve, **keywords):
        amplitude = real(0.0)
        H = [5 * E.proj(), [SX, lambda t: amplitude * torch.cos(3 * t)]]
        result = solve(H, G, [0, 2], [0 * SM], e_ops=[SY], **keywords)
        return torch.autograd.grad(result.expect[0][-1], amplitude)[0]

    close(value(getattr(backend, solver), ntraj=2, seed=0), value(tq.mesolve), 1e-6)


def test_a_mixed_start_with_equal_weights_has_an_unbiased_derivative():
    x, found = real([0.0, 0.0]), []
    for seed in range(6):
        rho = (tq.qeye(2) + x[0] * SX + x[1] * SZ) / 2
        result = tq.mcsolve(ZERO, rho, [0, 1], [SM], e_ops=[SX + SZ], ntraj=1000, seed=seed)
        found.append(torch.autograd.grad(result.expect[0][-1], x)[0])
    mean, error = torch.stack(found).mean(0), torch.stack(found).std(0) / 6**0.5
    assert (error < 0.02).all()
    assert ((mean - torch.tensor([-0.5, -1.0]).exp()).abs() < 4 * error).all()


def pathwise(backend, solver, x):
    H = [x[0] * SZ, [SX, lambda t: x[1] * torch.cos(t)]]
    c_ops = [[x[2] * SZ]] if solver == "smesolve" else []
    keywords = {"store_measurement": True, "keep_runs_results": True, "rtol": 1e-9, "atol": 1e-11}
    keywords |= {"eta": x[3], "ntraj": 3, "seed": 0, "dt": 0.1, "e_ops": [x[4] * SY]}
    start, sc_ops = (E + x[5] * G).unit(), [[SM, lambda t: x[6] + t]]
    result = getattr(backend, solver)(H, start, [0, 0.2, 0.4], *c_ops, sc_ops, **keywords)
    values = [
        result.expect[0].sum(),
        result.std_expect[0][1:].sum(),
        result.runs_expect[0].square().sum(),
        result.measurement.sum(),
        tq.expect(SX, result.final_state),
        tq.expect(SX, result.runs_final_states[1]),
    ]
    return sum(k * value.cpu() for k, value in enumerate(values, 1))


@pytest.mark.parametrize("solver", ["ssesolve", "smesolve"])
def test_diffusive_gradients_are_those_at_fixed_noise(backend, solver):
    x = real([0.5, 1.0, 0.3, 0.6, 1.2, 0.7, 0.8])
    (found,) = torch.autograd.grad(pathwise(backend, solver, x), x)
    with torch.no_grad():
        shifts = 1e-5 * torch.eye(len(x), dtype=torch.float64)
        expected = [pathwise(tq, solver, x + h) - pathwise(tq, solver, x - h) for h in shifts]
    close(found, torch.stack(expected) / 2e-5, 1e-6)


@pytest.mark.filterwarnings("ignore:dt gives")
def test_second_derivatives_of_a_diffusion():
    def slope(drive, create_graph=False):
        result = driven(tq.ssesolve, drive, torch.tensor(0.8), ntraj=2, seed=0, dt=0.25)
        return torch.autograd.grad(result.expect[0][-1], drive, create_graph=create_graph)[0]

    drive = real(1.3)
    (curvature,) = torch.autograd.grad(slope(drive, True), drive)
    close(curvature, (slope(real(1.3001)) - slope(real(1.2999))) / 2e-4, 1e-6)


@pytest.mark.parametrize("solver", ["mcsolve", "ssesolve"])
def test_a_parameter_inside_a_function_in_e_ops(solver):
    weight = real(2.0)
    e_ops = [lambda t, state: weight * tq.expect(SZ, state)]
    result = getattr(tq, solver)(SX, E, TIMES, [SM], e_ops=e_ops, ntraj=20, seed=0)
    close(torch.autograd.grad(result.expect[0][-1], weight)[0], result.expect[0][-1] / 2, 1e-12)


@pytest.mark.parametrize("solver", ["mcsolve", "ssesolve"])
def test_derivatives_that_no_trajectory_can_see_are_refused(solver):
    solve, end = getattr(tq, solver), real(1.0)
    edges = torch.stack([0 * end, end, 0 * end + 2])
    with pytest.raises(ValueError, match="time at which a collapse operator"):
        solve(SX, E, [0, 2], [[SM, tq.PiecewiseConstant(edges, [1.0, 0.0])]])
    with pytest.raises(ValueError, match="no derivative to tlist"):
        solve(SX, E, edges, [SM])


@pytest.mark.parametrize("solver", ["mcsolve", "ssesolve"])
def test_the_end_of_a_drive_has_its_derivative(backend, solver):
    end = real(0.6)
    pulse = tq.PiecewiseConstant(torch.stack([0 * end, end, 0 * end + 1]), [1.0, 0.0])
    result = getattr(backend, solver)([[SX, pulse]], E, [0, 1], [0 * SM], e_ops=[SZ], ntraj=2)
    close(torch.autograd.grad(result.expect[0][-1], end)[0], -2 * np.sin(1.2), 1e-6)


@pytest.mark.parametrize("solver", ["mcsolve", "ssesolve", "smesolve"])
def test_no_tensor_is_made_on_the_default_device(backend, solver):
    def slope(x):
        result = driven(getattr(backend, solver), *x, ntraj=3, atol=1e-4, seed=0)
        return torch.autograd.grad(result.expect[0][-1] + result.std_expect[0][-1], x)[0]

    x = real([0.3, 0.4])
    with torch.device("meta"):
        found = slope(x)
    close(found, slope(x), 0)


@pytest.mark.parametrize("solver", [tq.ssesolve, tq.smesolve])
def test_the_default_step_suits_a_derivative_out_of_an_eigenstate_of_the_measurement(solver):
    drive = real(0.0)
    result = solver(drive * SX, G, [0, 1], sc_ops=[SZ], e_ops=[SY], ntraj=1, seed=0, atol=1e-5)
    assert result.stats["dt"] < 0.05
    with torch.no_grad():
        nearby = solver(
            1e-3 * SX, G, [0, 1], sc_ops=[SZ], e_ops=[SY], ntraj=1, seed=0, dt=result.stats["dt"]
        )
    close(torch.autograd.grad(result.expect[0][-1], drive)[0], nearby.expect[0][-1] / 1e-3, 1e-3)


def test_mcsolve_refuses_second_derivatives():
    """At zero drive they come from jumps that no trajectory takes."""
    drive = real(0.0)
    result = tq.mcsolve(drive * SX, G, [0, 1], [SM], e_ops=[SZ], ntraj=2, seed=0)
    (slope,) = torch.autograd.grad(result.expect[0][-1], drive, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives are not available"):
        torch.autograd.grad(slope, drive)


@pytest.mark.parametrize(("solver", "eta"), [(tq.smesolve, 0), (tq.ssesolve, 0), (tq.ssesolve, 1)])
def test_an_efficiency_with_an_infinite_derivative_is_refused(solver, eta):
    with pytest.raises(ValueError, match="no derivative to eta"):
        solver(SX, E, TIMES, sc_ops=[SM], eta=real(eta))
