"""The Wigner and Husimi functions, with their gradients, on the simulated accelerator."""

import pytest
import torch

import torchquantum_open as tq
from tests.devices.accelerator import DEVICE
from tests.devices.comparison import assert_same_on_device, real


@pytest.mark.parametrize("function", [tq.wigner, tq.qfunc])
def test_distribution(function):
    def compute(device):
        alpha, x = (real(value, device, requires_grad=True) for value in ([0.3, 0.5], [0.0, 1.2]))
        kets = tq.coherent(4, alpha)
        values = [function(state, x, [0.1, -0.4, 2.0]) for state in (kets, kets.proj())]
        return values, torch.autograd.grad(sum(values).sin().sum(), (alpha, x))

    assert_same_on_device(compute)


def test_a_grid_on_another_device_is_named():
    with pytest.raises(ValueError, match="xvec is on cpu"):
        tq.wigner(tq.basis(2, 0, device=DEVICE), real([0.0, 1.0], "cpu"))
