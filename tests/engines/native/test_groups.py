"""Large batches, whose brief members go through one kernel in groups."""

import numpy as np
import pytest
import scipy.linalg
import torch

import torchquantum_open as tq
from tests.systems import EXCITED, GROUND, SM, SX, SZ, assert_close
from torchquantum_open.engines import native

TIMES = np.linspace(0, 2, 7)


def spaced(first, last, count):
    return torch.linspace(first, last, count, dtype=torch.float64)


@pytest.mark.parametrize("block_bytes", [1 << 23, 1 << 13])
def test_operators_that_differ_along_two_axes(monkeypatch, block_bytes):
    monkeypatch.setattr(native, "BLOCK_BYTES", block_bytes)
    detunings, amplitudes = spaced(-2, 2, 15), spaced(0, 1, 5)
    detunings[7] = 1e5  # far too fast for a group
    H, C = SZ * detunings[:, None] + SX, SM * amplitudes
    result = tq.mesolve(H, EXCITED, TIMES, C, e_ops=SM, saveat=TIMES)
    assert result.stats["method"] == "propagator and taylor"
    states = np.stack([state.full() for state in result.states], axis=2)
    for i, j in np.ndindex(15, 5):
        L = tq.liouvillian(SZ * detunings[i] + SX, [SM * amplitudes[j]]).full()
        start = EXCITED.proj().full().ravel("F")
        rhos = np.array([(scipy.linalg.expm(t * L) @ start).reshape(2, 2).T for t in TIMES])
        assert_close(states[i, j], rhos, atol=1e-7)
        assert_close(result.expect[0][i, j], np.einsum("ab,tba->t", SM.full(), rhos), atol=1e-7)


def test_drives_and_sizes_that_differ():
    slopes, sizes = spaced(0, 3, 70), 10 ** spaced(-20, 20, 70)
    ramps = tq.CubicSpline([0, 2], slopes[:, None] * spaced(0, 2, 2))
    result = tq.sesolve([[SX, ramps]], GROUND * sizes, TIMES, e_ops=EXCITED.proj())
    angles = slopes[:, None] * torch.tensor(TIMES) ** 2 / 2
    assert_close(result.expect[0] / sizes[:, None] ** 2, angles.sin() ** 2, atol=1e-7)


def test_a_member_that_fails_stops_the_batch():
    with pytest.raises(tq.SolverError, match="limit on the number of steps"):
        tq.sesolve(SX * spaced(0, 20, 40), GROUND, [0, 1], options={"nsteps": 1})
