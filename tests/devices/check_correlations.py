"""Correlations, spectra and their gradients on the simulated accelerator."""

from functools import partial

import pytest
import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, cases, real

KEYWORDS = {"engine": "torch", "rtol": 1e-2, "atol": 1e-3, "progress_bar": False}


def grid(H, sm, drive):
    start, a = tq.basis(2, 0, device=sm.device), [[sm.dag(), "1 + t"]]
    y = tq.correlation_2op_2t([[H, drive]], start, [0, 0.1], [0.1, 0.2], [sm], a, sm, **KEYWORDS)
    return tq.spectrum_correlation_fft([0.1, 0.2], y)


def spectrum(H, sm, solver):
    return [tq.spectrum(H, [0, 1], [sm], sm.dag(), sm, solver)]


@pytest.mark.parametrize(
    "solve",
    **cases(
        constant=partial(grid, drive=1),
        driven=partial(grid, drive="t"),
        es=partial(spectrum, solver="es"),
        solve=partial(spectrum, solver="solve"),
    ),
)
def test_values_and_gradient(solve):
    def compute(device):
        x = real(0.9, device, requires_grad=True)
        values = solve(x * tq.sigmax(device=device), tq.sigmam(device=device))
        return values, torch.autograd.grad(values[-1].sum(), x)

    assert_same_on_device(compute, atol=1e-9)
