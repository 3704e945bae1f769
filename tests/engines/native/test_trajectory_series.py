"""The short cuts of the native trajectory kernels change no trajectory."""

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.solvers.sampling import close

TIMES = np.linspace(0, 2, 9)
RUNS = {"ntraj": 3, "seed": 1, "keep_runs_results": True, "engine": "native"}


def states(result):
    return np.array([[state.full() for state in run] for run in result.runs_states])


@pytest.mark.parametrize("solver", [tq.mcsolve, tq.ssesolve])
def test_an_offset_of_the_energy_only_turns_the_phase(solver):
    a, offset = tq.destroy(12), 300.0
    H, start = a.dag() * a + a + a.dag(), tq.coherent(12, 1j)
    keywords = RUNS | ({} if solver is tq.mcsolve else {"dt": 0.01})
    plain, raised = (
        solver(H + energy * tq.qeye(12), start, TIMES, [a], **keywords) for energy in (0, offset)
    )
    close(states(raised), states(plain) * np.exp(-1j * offset * TIMES)[:, None, None], 1e-7)
    assert raised.stats["steps"] < 2 * plain.stats["steps"]


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("solver", ["mcsolve", "smesolve"])
def test_shuffled_levels_give_the_same_trajectories(solver, phase):
    size = 64 if solver == "mcsolve" else 24
    order = np.random.default_rng(0).permutation(size)

    def readings(order):
        a = tq.Qobj(tq.destroy(size).full()[order][:, order])
        start = tq.Qobj(tq.coherent(size, 1.5).full()[order])
        arguments = (0.3 * a.dag() * a + a + a.dag(), start, TIMES)
        if solver == "mcsolve":
            return tq.mcsolve(*arguments, [phase * a], e_ops=[a], **RUNS).runs_expect[0]
        return tq.smesolve(*arguments, [], [phase * a], e_ops=[a], dt=0.01, **RUNS).runs_expect[0]

    close(readings(order), readings(np.arange(size)), 1e-7)


def test_more_channels_than_there_are_rows_for_their_images():
    levels = [tq.basis(41, k) for k in range(41)]
    c_ops = [level * levels[-1].dag() for level in levels[:-1]]
    keywords = RUNS | {"ntraj": 60, "e_ops": [tq.num(41)]}
    result = tq.mcsolve(tq.num(41), levels[-1], TIMES, c_ops, **keywords)
    chosen = torch.cat(result.col_which)
    assert chosen.min() < 10 < 30 < chosen.max()
    close(result.runs_expect[0][:, -1], chosen.double(), 1e-10)


def test_a_signal_too_large_for_one_series():
    signal, rho = 9.0, tq.qeye(5) / 5
    m = np.arange(2, -3, -1)
    with pytest.warns(UserWarning, match="may be biased"):
        result = tq.smesolve(
            0 * rho, rho, [0, 3], [], [tq.jmat(2, "z")], record=[signal / 3], atol=1e-12
        )
    weights = np.exp(2 * m * signal - 2 * m**2 * 3) / 5
    close(result.final_state.full(), np.diag(weights / weights.sum()), 1e-8)
    close(result.log_likelihood, np.log(weights.sum()), 1e-7)


@pytest.mark.parametrize("population", [1e-10, 1e-22])
def test_a_record_revives_a_population_far_below_atol(population):
    start, signal = tq.Qobj(np.diag([1 - population, population])), np.log(population) / 4
    times, record = np.linspace(0, 5, 201), np.full((1, 200), signal / 5)
    result = tq.smesolve(0 * start, start, times, [], [tq.sigmaz()], record=record)
    close(result.final_state.full(), np.eye(2) / 2, 1e-8)
    close(result.log_likelihood, np.log(2) + 2 * signal - 10, 1e-8)
