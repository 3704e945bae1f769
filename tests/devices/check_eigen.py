"""Eigenproblems and their gradients on the simulated accelerator."""

import pytest
import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, cases, real


def oscillator(n, x):
    return tq.num(n, device=x.device) + x * tq.position(n, device=x.device)


def slow_modes(x):
    H, c_ops = [oscillator(2, x)], [tq.destroy(2, device=x.device)]
    return tq.eigsolve_al(H, 0.3, c_ops, eigvals=2, engine="torch", rtol=1e-6, atol=1e-8)


SOLVES = cases(
    hermitian=lambda x: tq.eigen(oscillator(4, x)),
    general=lambda x: tq.eigen(oscillator(4, x + 0.2j)),
    sparse=lambda x: tq.eigen(oscillator(70, x), sparse=True, eigvals=2),
    arnoldi_lindblad=slow_modes,
)


@pytest.mark.parametrize("solve", **SOLVES)
def test_eigenpairs_and_gradient(solve):
    def compute(device):
        x = real(0.3, device, requires_grad=True)
        values, kets = solve(x)
        return values, *kets, torch.autograd.grad(values[1].real + kets[0].data.real.sum(), x)

    assert_same_on_device(compute, atol=1e-9)
