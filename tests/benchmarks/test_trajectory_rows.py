"""The trajectory rows at small sizes: their references, their errors and the bias of the step."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import qutip

import torchquantum_open as tq
from benchmarks import models, reference, step_bias, timing, with_ours, with_qutip
from benchmarks.models import PROBLEMS, Model


@pytest.mark.parametrize("name", ["mc", "sme"])
def test_the_stored_mean_is_that_of_the_master_equation(name):
    _, exact = timing.run(with_ours.mesolve(PROBLEMS[name], "auto", "cpu"))
    np.testing.assert_allclose(reference.target(name).values, [exact], rtol=0, atol=1e-8)


def test_errors_are_counted_in_sampling_errors():
    target, (mean, spread) = reference.target("mc"), reference.load("mc")
    widest = spread == spread.max()
    assert target.show(target.error(mean + 0.3 * spread * widest)) == "3.0σ"
    assert target.error(mean + 0.5 * spread) > target.allowed


@pytest.mark.parametrize(("name", "fraction"), [("mc", 1), ("sme", 0.1)])
def test_our_mean_is_within_sampling_error(name, fraction):
    _, answer = timing.run(with_ours.trajectories(PROBLEMS[name], "auto", "cpu"), fraction)
    target, count = reference.target(name), answer.shape[-1]
    deviations = (answer - target.values[:, :count]) / target.sampling_error[:, :count]
    assert abs(deviations).max() < target.allowed


def test_the_lattice_is_the_library_model():
    model = models.ising_lattice(with_ours.library("cpu"), side=3)
    expected = tq.DissipativeIsing(0, 0, 1, 0.2, 0, 0, 1, tq.Lattice(3, 3))
    assert (model.H, model.c_ops) == expected


def test_a_small_lattice_follows_the_trajectories_of_qutip(monkeypatch):
    monkeypatch.setattr(reference, "LARGEST_MASTER_EQUATION", 0)
    problem = replace(PROBLEMS["lattice"], build=partial(models.ising_lattice, side=3))
    _, answer = timing.run(with_ours.trajectories(problem, "auto", "cpu"))
    np.testing.assert_allclose(answer, reference.compute(problem), rtol=0, atol=2e-5)


@pytest.mark.parametrize(("name", "tolerance"), [("mc", 1e-3), ("sme", 1e-2)])
def test_the_settings_of_qutip_solve_one_problem(name, tolerance):
    problem = replace(PROBLEMS[name], build=partial(models.kerr, cutoff=6), ntraj=2)
    first, *others = (timing.run(s, 0.05)[1] for s in with_qutip.trajectories(problem, ("serial",)))
    assert first.max() > 0.5
    assert abs(np.array(others) - first).max() < tolerance


def test_the_euler_mean_of_a_decay_is_geometric():
    model = Model(None, [qutip.destroy(2)], qutip.basis(2, 1), qutip.num(2))
    mean = reference.euler_mean(model, np.array([0, 0.3, 1]), step=0.1)
    np.testing.assert_allclose(mean, 0.9 ** np.array([0, 3, 10]), rtol=1e-13)


def test_shared_noise_cancels_most_of_the_sampling_error():
    problem = replace(PROBLEMS["sme"], build=partial(models.kerr, cutoff=8), duration=2, outputs=5)
    step, bias, error = step_bias.our_bias(problem, ntraj=20)
    assert 0.5 / step == pytest.approx(round(0.5 / step))
    assert 0 < error.max() < 5e-4  # Independent runs would leave about 0.1.
    assert abs(bias).max() < 2e-3
