"""Photon statistics that lie in populations far below the rounding error of the largest."""

import pytest
import torch

import torchquantum_open as tq


@pytest.mark.parametrize("method", ["auto", "direct", "iterative"])
@pytest.mark.parametrize("drive", [1e-4, 1e-5])
def test_photon_blockade(drive, method):
    a, b = tq.destroy(4) & tq.qeye(4), tq.qeye(4) & tq.destroy(4)
    H = sum(0.3 * c.dag() * c + 0.04 * c.dag() ** 2 * c**2 for c in (a, b))
    J = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    H = H + J * (a.dag() * b + b.dag() * a)
    rho = tq.steadystate(H + drive * (a + a.dag()), [a, b], method=method)
    g2 = tq.expect(a.dag() ** 2 * a**2, rho) / tq.expect(a.dag() * a, rho) ** 2

    # To lowest order the state is pure, and each photon follows from the one before.
    K = (H - 0.5j * (a.dag() * a + b.dag() * b) + tq.fock_dm([4, 4], [0, 0])).to_dense().data
    one = torch.linalg.solve(K, a.dag().to_dense().data[:, 0])
    two = torch.linalg.solve(K, a.dag().to_dense().data @ one)
    exact = 2 * two[8].abs() ** 2 / one[4].abs() ** 4
    torch.testing.assert_close(g2, exact, rtol=1e-5, atol=0)
    slopes = [torch.autograd.grad(value, J, retain_graph=True) for value in (g2, exact)]
    torch.testing.assert_close(*slopes, rtol=1e-5, atol=0)


def test_a_weakly_driven_cavity_beside_a_warm_mirror():
    a, b = tq.destroy(4) & tq.qeye(20), tq.qeye(4) & tq.destroy(20)
    g = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    H = a.dag() * a * (0.25 + g * (b + b.dag())) + b.dag() * b + 1e-4 * (a + a.dag())
    found = []
    for method in ("auto", "direct"):
        rho = tq.steadystate(H, [0.3**0.5 * a, 0.015**0.5 * b, 0.005**0.5 * b.dag()], method=method)
        g2 = tq.expect(a.dag() ** 2 * a**2, rho) / tq.expect(a.dag() * a, rho) ** 2
        found.append((g2, *torch.autograd.grad(g2, g, retain_graph=True)))
    torch.testing.assert_close(*found, rtol=1e-5, atol=0)
