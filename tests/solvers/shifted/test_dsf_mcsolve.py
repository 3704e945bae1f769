import threading
from concurrent.futures import Executor, Future
from functools import partial

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.solvers.shifted.cavities import assert_close, drive, full, kerr, real
from tests.solvers.shifted.cavities import shifted as solve_with

shifted = partial(solve_with, tq.dsf_mcsolve, seed=1)
TIMES = [0, 0.2, 0.4]


def test_a_bright_linear_cavity_stays_coherent_and_counts_its_photons():
    times, first = real(TIMES), -18.7j
    result = shifted(drive, 9, times, 10, alpha0=first, ntraj=2, keep_runs_results=True)
    exact = -20j + (first + 20j) * torch.exp(-times / 2)
    assert_close(result.runs_expect["a"], exact.expand(2, -1), 1e-5)
    assert all(abs(len(jumps) - 0.4 * 18.8**2) < 40 for jumps in result.col_times)
    assert (result.alpha_at(times)[:, 0] - exact).abs().max() <= 0.2
    y = np.sqrt(2) * exact[-1].imag + real([0, 1])
    assert_close(result.wigner([0.0], y)[:, 0], real([1, np.exp(-1)]) / np.pi, 1e-5)
    assert (result.states, result.final_state) == ([], None)


def test_the_mean_is_the_master_equation_while_frames_differ():
    def H(ops, p):
        return [kerr(ops, 0), [drive(ops, p), "cos(t)"]]

    start = 0.5 * (tq.fock_dm(12, 0) + tq.fock_dm(12, 1))
    result = shifted(H, 12, TIMES, 1.0, start=start, alpha0=1.0, ntraj=10)
    moved = tq.displace(20, 1.0)
    mixed = moved * (tq.fock_dm(20, 0) + tq.fock_dm(20, 1)) * moved.dag() / 2
    exact = full(H, 20, TIMES, 1.0, start=mixed)
    for key in ("n", "a"):
        error = result.std_expect[key] / 10**0.5
        assert ((result.expect[key] - exact.expect[key]).abs() <= 3 * error + 1e-6).all()
    assert result.alpha_at(0.4).real.std() > 0.02


def test_gradient_through_shifts_meets_the_master_equation():
    x = real(1.0, requires_grad=True)
    for H, c_ops in ((kerr, lambda ops, p: []), (drive, lambda ops, p: [p * ops[0]])):
        result = shifted(H, 9, TIMES, x, c_ops, ntraj=1)
        assert len(result.runs_alpha_times[0]) > 1
        found, exact = (r.expect["a"][-1].imag for r in (result, full(H, 12, TIMES, x, c_ops)))
        # The odds of a lone trajectory have a derivative too; the identity's mean has just that.
        norm = shifted(H, 9, TIMES, x, c_ops, ntraj=1, e_ops=lambda ops, p: [ops[0] ** 0])
        found = found / norm.expect[0][-1]
        assert_close(found, exact, 1e-5)
        assert_close(*(torch.autograd.grad(value, x) for value in (found, exact)), 1e-4)


class Elsewhere(Executor):
    """Gets its job pickled, as a process would, and cannot be pickled itself."""

    def __init__(self):
        self._lock = threading.Lock()

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_an_executor_gives_the_same_trajectories_and_results_add():
    solve = partial(shifted, lambda ops, p: kerr(ops, p), 9, TIMES, real([1.0, 0.5]), alpha0=1j)
    here, there = solve(ntraj=2), solve(ntraj=2, executor=Elsewhere())
    assert_close(list(there.expect), list(here.expect), 0)
    assert_close(there.runs_alpha, here.runs_alpha, 0)
    total = (here + solve(ntraj=1, seed=2)).numpy()
    assert total.alpha_at(TIMES).shape == (2, 3, 1, 3)
    assert isinstance(total.runs_alpha[2], np.ndarray)


def test_warns_of_a_small_cutoff():
    with pytest.warns(UserWarning, match="cutoff 2 .* too small"):
        shifted(drive, 2, [0, 0.1], 1.0, ntraj=1)


def test_refuses_what_would_mix_frames():
    for keywords in ({"e_ops": None}, {"saveat": [0.2]}, {"options": {"store_states": True}}):
        with pytest.raises(ValueError, match="no mean states"):
            shifted(drive, 6, TIMES, 1.0, **keywords)
    with pytest.raises(TypeError, match="constant operator"):
        shifted(drive, 6, TIMES, 1.0, e_ops=lambda ops, p: [lambda t, state: t])
    with pytest.raises(ValueError, match="not after a shift"):
        shifted(drive, 6, TIMES, 1.0, e_ops=lambda ops, p: [ops[0] ** 6])
    with pytest.raises(ValueError, match="keep_runs_results"):
        shifted(drive, 6, [0, 0.1], 1.0, ntraj=1).wigner([0.0])
