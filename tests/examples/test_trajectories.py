import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

import torchquantum_open as tq
from examples import fit_record, homodyne, quantum_jumps


def test_the_mean_is_the_rabi_oscillation_of_the_runs_that_have_not_jumped(tmp_path):
    mean, jumps = quantum_jumps.main(tmp_path / "new", ntraj=50)
    times = quantum_jumps.TIMES
    surviving = (jumps[:, None] > times).mean(0)
    np.testing.assert_allclose(mean, surviving * np.sin(0.1 * times) ** 2, rtol=0, atol=2e-5)
    decayed = stats.truncexpon(0.01 * times[-1], scale=100)
    assert stats.kstest(jumps[np.isfinite(jumps)], decayed.cdf).pvalue > 0.01
    assert imread(tmp_path / "new" / "quantum_jumps.png").std() > 0


def test_the_homodyne_current_is_the_quadrature_plus_white_noise(tmp_path):
    ntraj, interval = 20, homodyne.TIMES[1]
    for current, quadrature, exact, error in homodyne.main(tmp_path, ntraj).values():
        noise = (current - (quadrature[1:] + quadrature[:-1]) / 2) * np.sqrt(ntraj * interval)
        assert stats.kstest(noise, "norm").pvalue > 0.01
        assert abs(quadrature - exact).max() < 4 * error
    assert imread(tmp_path / "homodyne.png").std() > 0


def test_the_cluster_gives_the_numbers_of_a_local_run(tmp_path):
    pytest.importorskip("distributed")
    from examples import lattice_cluster

    lattice, ntraj = tq.Lattice(2, 2), 40
    curves = lattice_cluster.main(tmp_path, lattice, ntraj)
    local = lattice_cluster.simulate(lattice, ntraj, executor=None)
    np.testing.assert_allclose(curves, local, rtol=0, atol=1e-12)
    assert curves[0, :, 0].tolist() == [0, 0, 4]
    assert imread(tmp_path / "lattice_cluster.png").std() > 0


def test_the_record_gives_the_rabi_frequency_within_its_error(tmp_path):
    best, error = fit_record.main(tmp_path, duration=20)
    assert abs(best - fit_record.TRUTH) < 3 * error < 0.6
    assert imread(tmp_path / "fit_record.png").std() > 0
