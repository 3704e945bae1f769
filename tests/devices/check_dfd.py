"""Changes of the Fock cutoff, and the gradient across them, on the simulated accelerator."""

import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, real

KEYWORDS = {"engine": "torch", "tol": 1e-2, "rtol": 1e-2, "progress_bar": False}


def test_values_and_gradient(monkeypatch):
    monkeypatch.setattr("torchquantum_open.solvers.dynamic_dims.stages._REVIEWS", 2)

    def compute(device):
        def H(dims, drive):
            return drive * tq.position(dims[0], device=device)

        def e_ops(dims, _):
            return tq.num(dims[0], device=device)

        x, start = real(0.9, device, requires_grad=True), tq.basis(2, 0, device=device)
        result = tq.dfd_mesolve(H, start, [0, 0.8], None, [12], x, e_ops=e_ops, **KEYWORDS)
        assert len(result.dims_history) > 1
        return result.expect[0], result.dims, torch.autograd.grad(result.expect[0][-1], x)

    assert_same_on_device(compute, atol=1e-9)
