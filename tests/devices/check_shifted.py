"""The shifted Fock solvers on the simulated accelerator."""

from functools import partial

import pytest
import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, cases, real
from tests.solvers.shifted.cavities import drive, loss, moments

KEYWORDS = {"engine": "torch", "rtol": 1e-2, "atol": 1e-3, "progress_bar": False, "e_ops": moments}
TRAJECTORY = partial(tq.dsf_mcsolve, ntraj=1, seed=0, keep_runs_results=True)


@pytest.mark.parametrize("solve", **cases(dsf_mesolve=tq.dsf_mesolve, dsf_mcsolve=TRAJECTORY))
def test_a_shift_and_the_gradient_across_it(solve):
    def compute(device):
        x = real(1.0, device, requires_grad=True)
        a, start = tq.destroy(3, device=device), tq.basis(3, 0, device=device)
        result = solve(drive, start, [0, 0.003], loss, [a], None, x, threshold=0.002, **KEYWORDS)
        alpha = result.alpha_at(0.003)
        assert alpha.abs().item() > 0
        gradient = torch.autograd.grad(result.expect["n"].sum(), x)
        return list(result.expect), alpha, result.wigner([0.0, 0.5]), gradient

    assert_same_on_device(compute, atol=1e-9)
