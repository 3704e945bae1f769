"""The low-rank solver and its gradient on the simulated accelerator."""

import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, real


def test_values_and_gradient():
    def compute(device):
        x, a = real(0.2, device, requires_grad=True), tq.destroy(8, device=device)
        H, start = x * (a + a.dag()), tq.fock_dm(8, 1, device=device)
        result = tq.lr_mesolve(H, start, [0, 0.2], [0.1 * a], e_ops=[a], rank=2, engine="torch")
        (gradient,) = torch.autograd.grad(result.expect[0][-1].imag, x)
        return result.expect[0], result.rank, result.error, gradient

    assert_same_on_device(compute, atol=1e-7)
