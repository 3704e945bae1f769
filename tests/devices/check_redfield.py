"""The Bloch-Redfield solver and its gradient on the simulated accelerator."""

import pytest
import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, real


@pytest.mark.parametrize(("sec_cutoff", "driven"), [(0.1, False), (-1, False), (0.1, True)])
def test_values_and_gradient(sec_cutoff, driven):
    def compute(device):
        x = real(0.2, device, requires_grad=True)
        sx, sy, sz = (make(device=device) for make in (tq.sigmax, tq.sigmay, tq.sigmaz))
        H, a_ops = [sz, [x * sy, "t" if driven else 1]], [(sx, lambda w: x * torch.sigmoid(w))]
        start = tq.basis(2, 0, device=device)
        result = tq.brmesolve(H, start, [0, 0.1], a_ops, sec_cutoff, e_ops=[sx], engine="torch")
        (gradient,) = torch.autograd.grad(result.expect[0][-1], x)
        return result.expect[0], result.final_state.data, gradient

    assert_same_on_device(compute, atol=1e-7)


def test_tensor():
    def compute(device):
        a = tq.destroy(3, device=device)
        return tq.bloch_redfield_tensor(a.dag() * a, [(a + a.dag(), "w > 0")])[0].to_dense().data

    assert_same_on_device(lambda device: (compute(device),))
