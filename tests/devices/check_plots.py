"""Plots of trainable objects on the simulated accelerator draw what those on the CPU do."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchquantum_open as tq
from tests.devices.accelerator import DEVICE
from tests.devices.comparison import cases, real


def wigner(x, fig):
    grid = real([-1, 0, 1], x.device)
    return tq.plot_wigner(tq.coherent(3, x), grid, grid, fig=fig)[1].collections[0].get_array()


def fock(x, fig):
    bars = tq.plot_fock_distribution(tq.coherent_dm(3, x), fig=fig)[1].patches
    return [bar.get_height() for bar in bars]


def hinton(x, fig):
    return tq.hinton(tq.coherent(3, x), fig=fig)[1].collections[0].get_array()


def bloch(x, fig):
    sphere = tq.Bloch(fig)
    sphere.add_states(tq.coherent(2, x))
    sphere.add_vectors([x, 0, 0])
    sphere.render()
    return [arrow.tip for arrow in sphere.axes.patches]


def expectation(x, fig):
    sx, sz = tq.sigmax(device=x.device), tq.sigmaz(device=x.device)
    start = tq.basis(2, 0, device=x.device)
    result = tq.sesolve(x * sx, start, [0, 0.1], e_ops=[sz], engine="torch", rtol=1e-2, atol=1e-3)
    return tq.plot_expectation_values(result, fig=fig)[1][0].lines[0].get_xydata()


def pulses(x, fig):
    spline = tq.CubicSpline([0, 1], torch.stack([x, 2 * x]))
    pair, sx = torch.stack([x, -x]), tq.sigmax(device=x.device)
    ax = tq.plot_pulses([spline, lambda t: x * t, "w * t"], args={"w": x}, fig=fig)[1]
    tq.plot_pulses([[sx, lambda t: pair * t], [sx, np.array([0, 1])]], [0, 1], ax=ax)
    return np.concatenate([line.get_ydata() for line in ax.lines])


PLOTS = cases(
    wigner=wigner, fock=fock, hinton=hinton, bloch=bloch, expectation=expectation, pulses=pulses
)


@pytest.mark.parametrize("draw", **PLOTS)
def test_the_same_is_drawn(draw):
    expected, found = (
        draw(real(0.4, device, requires_grad=True), Figure()) for device in ("cpu", DEVICE.type)
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
