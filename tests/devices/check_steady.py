"""Steady states and their gradients on the simulated accelerator."""

import pytest
import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, cases, real


@pytest.mark.parametrize(
    "solve",
    **cases(
        dense=lambda H, c, V: tq.steadystate(H + V, c),
        sparse=lambda H, c, V: tq.steadystate(H + V, c, sparse=True),
        iterative=lambda H, c, V: tq.steadystate(H + V, c, method="iterative"),
        eigen=lambda H, c, V: tq.steadystate(H + V, c, method="eigen"),
        harmonics=lambda H, c, V: tq.steadystate_fourier(H, c, V, 1, 2, method="iterative"),
        fraction=lambda H, c, V: tq.steadystate_fourier(H, c, V, method="continued_fraction"),
    ),
)
def test_state_and_gradient(solve):
    def compute(device):
        x = real(0.2, device, requires_grad=True)
        sz, sx, loss = (make(device=device) for make in (tq.sigmaz, tq.sigmax, tq.sigmam))
        rho = solve(sz, [loss], x * sx)
        return rho, torch.autograd.grad(tq.expect(sz, rho), x)

    assert_same_on_device(compute, atol=1e-9)
