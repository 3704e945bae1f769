"""Floquet modes, `fsesolve` and their gradients on the simulated accelerator."""

import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, real


def test_values_and_gradient():
    def compute(device):
        x = real(0.9, device, requires_grad=True)
        sz, up = tq.sigmaz(device=device), tq.basis(2, 0, device=device)
        H = [sz, [x * tq.sigmax(device=device), "1 + 0.1 * cos(4 * pi * t)"]]
        basis = tq.FloquetBasis(H, 0.5, precompute=[], engine="torch", rtol=1e-3, atol=1e-4)
        result = tq.fsesolve(basis, up, [0, 1.6], e_ops=sz)
        values = [basis.e_quasi, basis.to_floquet_basis(up, 0.6).data, result.expect[0]]
        return values, torch.autograd.grad(sum(part.real.square().sum() for part in values), x)

    assert_same_on_device(compute, atol=1e-9)
