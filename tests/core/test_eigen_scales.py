"""Eigenvalues in odd units, and beside much larger ones."""

import numpy as np
import pytest
import torch

import torchquantum_open as tq


@pytest.mark.parametrize(
    ("frequency", "width", "dtype"), [(5e3, 1e-2, torch.complex64), (1e9, 1e-5, torch.complex128)]
)
def test_a_linewidth_beside_a_large_frequency(frequency, width, dtype):
    H = frequency * tq.sigmaz() - 1j * width * tq.basis(2, 0).proj()
    np.testing.assert_allclose(tq.eigvals(H.to(dtype)).imag, [0, -width], atol=1e-6 * width)


def test_rounding_errors_are_no_linewidths():
    U = tq.rand_unitary(40, seed=0)
    assert not tq.eigvals(U * U * tq.num(40) * U.dag() * U.dag()).is_complex()


def test_a_sparse_ground_state_in_joules():
    H = 1e-24 * (tq.num(600) + tq.destroy(600) + tq.create(600))
    assert H.groundstate()[0].item() == pytest.approx(-1e-24, rel=1e-9, abs=0)
