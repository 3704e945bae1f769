"""Inputs on which solvers of this kind are known to go wrong, with the right values."""

import math
from functools import partial

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.systems import EXCITED, GROUND, P_EXCITED, SM, SX, SZ, assert_close


@pytest.mark.parametrize("solver", ["sesolve", "mesolve"])
@pytest.mark.parametrize(("start", "width"), [(50, 1), (37.123, 0.05), (99.95, 0.05), (0, 0.05)])
def test_pulse_is_not_stepped_over(backend, solver, start, width):
    def pulse(t):
        return math.pi / 2 / width if start <= t < start + width else 0

    state = GROUND if solver == "sesolve" else GROUND.proj()
    result = getattr(backend, solver)([[SX, pulse]], state, [0, 100], e_ops=[P_EXCITED])
    assert_close(result.expect[0], [0, 1])


def test_narrow_gaussian_on_a_slow_background(backend):
    def drive(t):
        return 0.01 * np.cos(0.1 * t) + 20 * np.exp(-(((t - 61.7) / 0.02) ** 2))

    area = 0.1 * math.sin(10) + 0.4 * math.sqrt(math.pi)
    result = backend.sesolve([[SX, drive]], GROUND, [0, 100], e_ops=P_EXCITED)
    assert_close(result.expect[0][-1], math.sin(area) ** 2)


def test_declared_edges_are_never_missed(backend):
    pulse = tq.PiecewiseConstant([50, 50 + 2**-30], [2**30])
    result = backend.sesolve([[SX, pulse]], GROUND, [0, 100], e_ops=P_EXCITED)
    assert_close(result.expect[0][-1], math.sin(1) ** 2)


def test_pulse_edges_on_output_times(backend):
    edges = np.linspace(0, 1, 11)
    H = [[SX, tq.PiecewiseConstant(edges, np.ones(10))]]
    assert_close(backend.sesolve(H, GROUND, edges, e_ops=P_EXCITED).expect[0], np.sin(edges) ** 2)


def test_coefficient_that_starts_flat(backend):
    result = backend.sesolve([[SX, lambda t: 6 * t**5]], GROUND, [0, 1.2], e_ops=P_EXCITED)
    assert_close(result.expect[0][-1], math.sin(1.2**6) ** 2)


@pytest.mark.parametrize("H", [SX, [[SX, lambda t: 1.0]]], ids=["constant", "function"])
@pytest.mark.parametrize("tlist", [[0], [0, 0], [0, 0, 1, 1, 2], [3, 3]])
def test_repeated_times(backend, H, tlist):
    result = backend.sesolve(H, EXCITED, tlist, e_ops=SZ)
    assert_close(result.expect[0], np.cos(2 * (np.array(tlist) - tlist[0])))
    assert len(backend.mesolve(H, EXCITED, tlist, SM).states) == len(tlist)


def test_states_are_saved_at_the_times_asked(backend):
    result = backend.mesolve(0 * SZ, EXCITED, [0, 2], SM, saveat=[1])
    assert_close([state[0, 0] for state in result.states], [math.exp(-1)])
    assert_close(result.final_state[0, 0], math.exp(-2))


def test_collapse_operator_keeps_its_cross_terms(backend):
    a, times = tq.destroy(20), np.linspace(0, 4, 9)
    c = tq.QobjEvo([a, [-tq.qeye(20), lambda t: np.exp(1j * t)]])
    result = backend.mesolve(0 * a, tq.basis(20, 0), times, [c], e_ops=a)
    assert_close(result.expect[0], (np.exp(1j * times) - np.exp(-times / 2)) / (1 + 2j))


def test_no_silent_renormalising(backend):
    times = np.linspace(0, 2, 5)
    result = backend.mesolve(0 * SZ, 2 * P_EXCITED, times, SM, e_ops=[tq.qeye(2), P_EXCITED])
    assert_close(result.expect, [2 + 0 * times, 2 * np.exp(-times)])


def test_anti_hermitian_round_off_does_not_grow(backend):
    # At a cutoff of 20, truncating this coherent state alone would err by more than the tolerance.
    a, times = tq.destroy(30), np.linspace(0, 50, 6)
    result = backend.mesolve(0 * a, tq.coherent(30, 1j), times, a - 2, e_ops=a)
    assert_close(result.expect[0], 2 + (1j - 2) * np.exp(-times / 2))
    assert_close(result.final_state, result.final_state.dag(), atol=1e-8)


def test_one_hard_member_in_an_easy_batch(backend):
    frequencies = torch.zeros(300, dtype=torch.float64)
    frequencies[17] = 5.0
    result = backend.sesolve(frequencies * SX, GROUND, [0, 4], e_ops=P_EXCITED)
    assert_close(result.expect[0][:, -1], torch.sin(4 * frequencies) ** 2)


def test_weak_signal_follows_a_tight_atol(backend):
    a, drive = tq.destroy(4), 1e-5
    result = backend.mesolve(
        drive * (a + a.dag()), tq.basis(4, 0), [0, 3], a, e_ops=a.dag() * a, atol=1e-15
    )
    assert_close(result.expect[0][-1] / drive**2, 4 * (1 - math.exp(-1.5)) ** 2, atol=1e-5)


def test_tiny_population_is_resolved_or_announced():
    solve = partial(tq.mesolve, 0 * SX, EXCITED, [0, 40], SM, e_ops=P_EXCITED, atol=1e-30)
    assert_close(solve().expect[0][-1] / math.exp(-40), 1)
    with pytest.warns(UserWarning, match="cannot meet atol"):
        solve(engine="torch")


@pytest.mark.parametrize("storage", ["sparse", "dense"])
def test_counting_field_beside_an_optical_frequency(storage):
    L = tq.liouvillian(1.35e15 * SZ, [10 * SM], chi=[1.0]).to(storage)
    assert_close(tq.mesolve(L, EXCITED, [0, 0.2], e_ops=tq.qeye(2)).expect[0][-1], np.exp(1j))
    L = tq.liouvillian(1.35e15 * SZ, [10 * SM]).to(storage)
    assert not tq.mesolve(L, EXCITED, [0, 0.2], e_ops=tq.qeye(2)).expect[0].is_complex()


@pytest.mark.parametrize("solver", ["mcsolve", "ssesolve", "smesolve"])
def test_balanced_gain_and_loss_is_not_taken_for_hermitian(solver):
    H = tq.sigmax() + 0.3j * tq.sigmaz()
    with pytest.raises(ValueError, match="Hermitian"):
        getattr(tq, solver)(H, tq.basis(2, 0), [0, 1], [tq.sigmam()])
