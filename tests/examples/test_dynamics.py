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


def test_optomechanics_reaches_the_reference_photon_number(tmp_path):
    last_period = PROBLEMS["optomech"].times() > 500 - 2 * np.pi
    expected = reference.load("optomech")[last_period].mean()
    assert optomechanics.main(tmp_path) == pytest.approx(expected, abs=2e-5)
    assert imread(tmp_path / "optomechanics.png").std() > 0
