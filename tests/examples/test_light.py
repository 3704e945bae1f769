from itertools import product

import numpy as np
from matplotlib.image import imread
from numpy.testing import assert_allclose

from examples import resonance_fluorescence, three_legged_cat


def test_fluorescence_follows_the_closed_forms(tmp_path):
    spectrum, g2 = resonance_fluorescence.main(tmp_path)
    rabi = resonance_fluorescence.RABI_FREQUENCY  # in units of the decay rate
    w, tau = resonance_fluorescence.DETUNINGS, resonance_fluorescence.DELAYS

    # Mollow's incoherent spectrum on resonance.
    excited = rabi**2 / (1 + 2 * rabi**2)
    sidebands = (0.5 + rabi**2 - w**2) ** 2 + 2.25 * w**2
    mollow = excited * rabi**2 * (1 + rabi**2 / 2 + w**2) / ((w**2 + 0.25) * sidebands)
    assert_allclose(spectrum, mollow, atol=1e-10)

    mu = np.sqrt(rabi**2 - 1 / 16)
    ringing = np.cos(mu * tau) + 0.75 / mu * np.sin(mu * tau)
    assert_allclose(g2, 1 - np.exp(-0.75 * tau) * ringing, atol=1e-5)
    assert imread(tmp_path / "resonance_fluorescence.png").std() > 0


def test_the_cat_decoheres_as_its_legs_overlap_in_the_environment(tmp_path):
    grid, wigners = three_legged_cat.main(tmp_path, points=40)
    z = (grid + 1j * grid[:, None]) / np.sqrt(2)
    kept = np.exp(-three_legged_cat.DECAY_RATE * np.array(three_legged_cat.TIMES) / 2)[
        :, None, None
    ]
    exact, norm = 0, 0
    for a, b in product(three_legged_cat.LEGS, repeat=2):
        overlap = np.exp(a * b.conj() - abs(a) ** 2)
        exact += overlap * np.exp(-2 * (z - kept * a) * (z - kept * b).conj()) / np.pi
        norm += overlap
    assert_allclose(wigners, exact / norm, atol=1e-5)
    assert imread(tmp_path / "three_legged_cat.png").std() > 0
