import numpy as np
import pytest
from matplotlib.image import imread

from examples import dynamic_dimensions, feedback


def test_cutoff_follows_the_pulse(tmp_path):
    error, cutoffs = dynamic_dimensions.main(tmp_path, drive=1.0)
    assert error < 1e-6
    assert cutoffs.max() > 2 * max(cutoffs[0], cutoffs[-1])
    assert imread(tmp_path / "dynamic_dimensions.png").std() > 0


def test_feedback_refills_the_cavity(tmp_path):
    mean, runs = feedback.main(tmp_path, ntraj=3)
    times = [firing.time.item() for firing in mean.events]
    assert times == pytest.approx(feedback.PERIOD * np.arange(1, 6), abs=1e-5)
    assert set(runs.runs_expect[0].round().flatten().tolist()) == {2, 3, 4}
    assert imread(tmp_path / "feedback.png").std() > 0
