import numpy as np
import pytest
from matplotlib.image import imread

from benchmarks import shifted_fock
from examples import shifted_cat, shifted_jaynes_cummings


def test_jaynes_cummings_follows_the_full_solve(tmp_path):
    assert shifted_jaynes_cummings.main(tmp_path, np.linspace(0, 0.2, 5), full_cutoff=16) < 1e-6
    assert imread(tmp_path / "shifted_jaynes_cummings.png").std() > 0


def test_the_pump_starts_as_a_linear_cavity(tmp_path):
    times, rate = np.linspace(0, 0.1, 5), 0.5 + 0.5j
    for result in shifted_cat.main(tmp_path, times, cat_cutoff=4):
        linear = abs(7 * (1 - np.exp(-rate * times)) / rate) ** 2
        assert result.expect[0] == pytest.approx(linear, abs=1e-4)
    assert imread(tmp_path / "shifted_cat.png").std() > 0


def test_the_benchmark_prints_an_error_for_each_cutoff(capsys):
    shifted_fock.main(np.linspace(0, 0.05, 3), full_cutoff=10)
    rows = capsys.readouterr().out.splitlines()[3:]
    assert len(rows) == len(shifted_fock.CUTOFFS)
    assert all(float(row.split("|")[-2]) < 1e-6 for row in rows)
