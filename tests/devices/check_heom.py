"""Baths, the hierarchy and their gradients on the simulated accelerator."""

import pytest
import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, cases, real

BATHS = cases(
    pade=lambda Q, x: tq.DrudeLorentzPadeBath(Q + Q.dag(), x, 0.5, 0.5, 1),
    underdamped=lambda Q, x: tq.UnderDampedBath(Q + Q.dag(), 0.5, x, 1.0, 0.5, 0),
    exponents=lambda Q, x: tq.BosonicBath(Q + Q.dag(), [x], [1.0], [-0.1], [1.0]),
    lead=lambda Q, x: tq.LorentzianPadeBath(Q, x, 1.0, 0.3, 0.5, 1),
)


@pytest.mark.parametrize("make", **BATHS)
def test_restart_from_the_steady_state_and_gradient(make):
    def compute(device):
        x = real(0.2, device, requires_grad=True)
        sz, bath = tq.sigmaz(device=device), make(tq.sigmam(device=device), x)
        rho, steady = tq.HEOMSolver(sz, bath, 2).steady_state()
        options = {"store_ados": True}
        result = tq.heomsolve(
            2 * sz, bath, 2, steady, [0, 0.1], e_ops=[sz], engine="torch", options=options
        )
        slope = torch.autograd.grad(result.expect[0][-1], x)
        return rho, result.final_state, result.final_ado_state.extract(1), slope

    assert_same_on_device(compute, atol=1e-9)


def test_a_bath_moves_as_a_module():
    def compute(device):
        bath = tq.DrudeLorentzBath(tq.sigmaz(), [0.1, 0.2], 0.5, 0.5, 1).to(device)
        H, start = tq.sigmax(device=device), tq.basis(2, 0, device=device)
        return (
            bath.power_spectrum([0.0, 1.0], exact=True),
            bath.correlation_function([-1.0, 1.0]),
            bath.terminator(),
            tq.heomsolve(H, bath, 1, start, [0, 0.1], engine="torch").states,
        )

    assert_same_on_device(compute)
