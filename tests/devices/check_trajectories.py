"""Trajectories and their gradients on the simulated accelerator."""

import pytest
import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, cases, real

TIMES = [0, 0.05, 0.1]
KEYWORDS = {"engine": "torch", "rtol": 1e-2, "atol": 1e-3, "progress_bar": False}
RUNS = {"ntraj": 3, "seed": 0, "keep_runs_results": True}


def qubit(x):
    sx, sm = tq.sigmax(device=x.device), tq.sigmam(device=x.device)
    start = tq.basis(2, 0, device=x.device)
    return [[x * sx, "cos(t)"]], start, [[x * sm, "2 + t"]], KEYWORDS | {"e_ops": [sm + sx]}


def jumps(x):
    H, start, c_ops, keywords = qubit(x)
    mixed = 0.9 * start.proj() + 0.05 * x / x * tq.qeye(2, device=x.device)
    result = tq.mcsolve(H, mixed, [0, 0.3], c_ops, **RUNS, **keywords)
    assert any(map(len, result.col_times))
    return result, [result.col_times, result.col_which, result.photocurrent]


def kets(x):
    H, start, c_ops, keywords = qubit(x)
    result = tq.ssesolve(H, start, [0, 0.01], c_ops, store_measurement=True, **RUNS, **keywords)
    return result, [result.measurement, result.dW, result.runs_states]


def record(x):
    H, start, c_ops, keywords = qubit(x)
    result = tq.smesolve(H, start, TIMES, [], c_ops, eta=0.5, record=[1.0, -2.0], **keywords)
    return result, [result.log_likelihood]


@pytest.mark.parametrize("solve", **cases(jumps=jumps, kets=kets, record=record))
def test_trajectories_and_gradient(solve):
    def compute(device):
        x = real(0.9, device, requires_grad=True)
        result, more = solve(x)
        means = [*result.expect, *result.std_expect, result.final_state, result.times]
        return means, more, torch.autograd.grad(result.expect[0].imag.sum(), x)

    assert_same_on_device(compute, atol=1e-9)
