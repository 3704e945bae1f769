"""Propagators and channels, with their gradients, on the simulated accelerator."""

import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, real


def test_channel_and_gradient():
    def compute(device):
        x = real([0.3, 0.5], device, requires_grad=True)
        H, decay = tq.sigmax(device=device), x * tq.sigmam(device=device)
        U = tq.propagator(H, 1.0, [decay], engine="torch")
        back = tq.propagator([[H, lambda t: x[0] * t]], -1.0, engine="torch")
        choi = tq.kraus_to_choi(tq.to_kraus(U))
        value = tq.average_gate_fidelity(choi, back) + tq.process_fidelity(choi)
        return choi, tq.to_kraus(U.detach()), value, torch.autograd.grad(value.sum(), x)

    assert_same_on_device(compute)
