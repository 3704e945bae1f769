import numpy as np
from matplotlib.image import imread

from examples import heom_pulse, spin_boson


def test_the_three_equations_agree_only_in_the_weak_and_fast_bath(tmp_path):
    weak, strong = spin_boson.main(tmp_path, np.linspace(0, 4, 9), depth=5).values()
    for method in ("Lindblad", "Bloch-Redfield"):
        assert np.abs(weak[method] - weak["HEOM"]).max() < 0.05
        assert np.abs(strong[method] - strong["HEOM"]).max() > 0.2
    assert imread(tmp_path / "spin_boson.png").std() > 0


def test_training_beats_the_plain_pulse(tmp_path):
    plain, trained = heom_pulse.main(tmp_path, iterations=12, depth=4)
    assert 0 < trained < plain / 2
    assert imread(tmp_path / "heom_pulse.png").std() > 0
