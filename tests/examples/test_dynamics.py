import numpy as np
import pytest
from matplotlib.image import imread

from benchmarks import reference
from benchmarks.models import PROBLEMS
from examples import jaynes_cummings, optomechanics


def test_jaynes_cummings_follows_the_exact_curves(tmp_path):
    errors = jaynes_cummings.main(tmp_path / "new")
    assert max(errors["sesolve"], errors["mesolve"]) < 2e-5
    assert imread(tmp_path / "new" / "jaynes_cummings.png").std() > 0


def test_optomechanics_reaches_the_reference_photon_number():
    last_period = PROBLEMS["optomech"].times() > 500 - 2 * np.pi
    expected = reference.load("optomech")[last_period].mean()
    photons = optomechanics.evolve(optomechanics.CUTOFFS, optomechanics.TIMES)
    assert photons[last_period].mean() == pytest.approx(expected, abs=2e-5)


def test_optomechanics_draws_the_state_that_a_long_evolution_approaches(tmp_path):
    cutoffs = 3, 2
    mean, periodic = optomechanics.main(tmp_path, cutoffs, harmonics=6)
    later = optomechanics.TIMES[:100] + 500 * optomechanics.PERIOD
    photons = optomechanics.evolve(cutoffs, np.append(0, later))[1:]
    assert periodic[:100] == pytest.approx(photons, abs=2e-5)
    assert mean == pytest.approx(periodic.mean(), abs=1e-4)
    assert imread(tmp_path / "optomechanics.png").std() > 0
