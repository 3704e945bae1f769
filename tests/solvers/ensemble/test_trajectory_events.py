import math

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.solvers.sampling import array, assert_within_sampling_error, close

E, G = tq.basis(2, 0), tq.basis(2, 1)
SX, SY, SZ, SM = tq.sigmax(), tq.sigmay(), tq.sigmaz(), tq.sigmam()
PE, ZERO, TIMES = E.proj(), 0 * SZ, np.linspace(0, 2, 5)


def test_a_jump_across_a_level_fires_at_that_jump(backend):
    repump = tq.Event(PE, lambda t, state: E, level=0.5)
    count = 30 if backend.engine == "native" else 2
    result = backend.mcsolve(ZERO, E, TIMES, [SM], e_ops=[PE], events=repump, ntraj=count, seed=1)
    close(result.expect[0], np.ones(5), 1e-12)
    for firings, jumps in zip(result.events, result.col_times, strict=True):
        close([firing.time for firing in firings], jumps, 1e-6)
    # The jumps are then a Poisson process.
    assert 0 < abs(sum(map(len, result.events)) / count - 2 - 1e-9) < 4 * (2 / count) ** 0.5


def test_a_crossing_between_jumps_is_located(backend):
    start, event = (3 * E + G).unit(), tq.Event(SZ, stop=True)
    result = backend.mcsolve(
        ZERO, start, [0, 5], [SM], e_ops=[SZ], events=event, ntraj=8, seed=0, keep_runs_results=True
    )
    for (firing,), jumps, values in zip(
        result.events, result.col_times, result.runs_expect[0], strict=True
    ):
        close(firing.time, jumps[0] if len(jumps) else math.log(9), 1e-6)
        close(values[-1], -len(jumps), 1e-6)
    assert {len(jumps) for jumps in result.col_times} == {0, 1}


@pytest.mark.parametrize("H", [SX, tq.liouvillian(SX)], ids=["kets", "matrices"])
def test_the_kernel_and_python_see_the_same_crossings(H):
    def firings(condition):
        event = tq.Event(condition, level=0.3)
        return tq.mcsolve(H, E, [0, 3], [SM], events=event, ntraj=4, seed=0).events

    in_python = firings(lambda t, state: tq.expect(SZ, state))
    assert sum(map(len, in_python)) > 8
    for found, expected in zip(firings(SZ), in_python, strict=True):
        close([firing.time for firing in found], [firing.time for firing in expected], 2e-6)


def kicked(solver, angle, **keywords):
    def kick(t, state):
        U = (-1j * angle * SX).expm()
        return U * state if state.isket else U * state * U.dag()

    c_ops = {"c_ops" if solver in (tq.mcsolve, tq.mesolve) else "sc_ops": [SM]}
    events = tq.Event(action=kick, times=[0.7])
    return solver(0.5 * SX, E, TIMES, **c_ops, e_ops=[SZ], events=events, **keywords)


@pytest.mark.parametrize("solver", [tq.mcsolve, tq.smesolve])
def test_listed_times_give_the_mean_of_mesolve(solver):
    result = kicked(solver, 1.0, ntraj=400, seed=0)
    assert_within_sampling_error(result, kicked(tq.mesolve, 1.0).expect)


def test_an_action_has_its_pathwise_derivative():
    def value(angle):
        return kicked(tq.ssesolve, angle, ntraj=2, seed=0, dt=0.1).expect[0][-1]

    angle = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    close(torch.autograd.grad(value(angle), angle)[0], (value(1.0001) - value(0.9999)) / 2e-4, 1e-6)


def test_the_probability_of_jumps_has_its_derivative_across_segments():
    rate = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    arguments = (ZERO, E, [0, 1], [rate.sqrt() * SM])
    result = tq.mcsolve(*arguments, e_ops=[PE], events=tq.Event(times=0.4), ntraj=12, seed=0)
    times = np.array([float(t[0]) if len(t) else np.nan for t in result.col_times])
    score = np.where(np.isnan(times), -1.0, 1 / 0.7 - times)
    (found,) = torch.autograd.grad(result.expect[0][-1], rate)
    close(found, np.cov(np.isnan(times), score)[0, 1], 1e-7)


@pytest.mark.parametrize("solver", ["ssesolve", "smesolve"])
def test_a_diffusion_is_checked_at_its_steps_and_keeps_its_noise(backend, solver):
    times = np.linspace(0, 1, 21)
    keywords = {"sc_ops": [SZ], "e_ops": [SZ], "ntraj": 2, "seed": 3, "dt": 0.05}
    keywords |= {"keep_runs_results": True, "store_measurement": True}
    free = getattr(tq, solver)(2 * SX, E, times, **keywords)
    watched = getattr(backend, solver)(2 * SX, E, times, events=tq.Event(SZ, level=0.6), **keywords)
    close(watched.runs_expect[0], free.runs_expect[0], 1e-6)
    close(watched.measurement, free.measurement, 1e-6)
    for firings, values in zip(watched.events, array(free.runs_expect[0]), strict=True):
        assert firings
        close([firing.time for firing in firings], times[1:][np.diff(values > 0.6)], 1e-12)


@pytest.mark.parametrize("solver", [tq.mcsolve, tq.ssesolve])
def test_what_trajectories_cannot_do_is_refused(solver):
    drive = torch.tensor(1.0, requires_grad=True)
    with pytest.raises(ValueError, match="no derivative through the time of the event"):
        solver(drive * SX, E, TIMES, [SM], events=tq.Event(SZ), ntraj=1, seed=0)
    with pytest.raises(ValueError, match=r"return state\.unit"):
        solver(SX, E, TIMES, [SM], events=tq.Event(times=1, action=lambda t, s: 2 * s), ntraj=1)
