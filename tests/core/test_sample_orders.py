import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torchquantum_open as tq

GRID = torch.linspace(0, 1, 4, dtype=torch.float64)
RAMP = np.array([0, 1, 2, 3.0])


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def final_z(H, tlist):
    """−cos(2 ∫c) for H = c(t) σx."""
    result = tq.sesolve(H, tq.basis(2, 1), tlist, e_ops=[tq.sigmaz()], progress_bar=False)
    return result.expect[0][..., -1]


@pytest.mark.parametrize(("order", "mean"), [(0, 1.0), (1, 1.5), (3, 1.5)])
@pytest.mark.parametrize("stop", [None, 0.8])
def test_the_gradient_reaches_the_times_of_samples(order, mean, stop):
    T = nn.Parameter(double(0.5))
    H = tq.QobjEvo([[tq.sigmax(), RAMP]], tlist=GRID * T, order=order)
    final_z(H, [0, T if stop is None else stop]).backward()
    area, slope = (mean / 2, mean) if stop is None else (mean / 2 + 0.9, mean - 3)
    assert T.grad.item() == pytest.approx(2 * slope * math.sin(2 * area), abs=1e-5)


@pytest.mark.parametrize("order", [0, 1])
def test_second_derivatives_to_moving_corners_are_refused(order):
    T = nn.Parameter(double(0.5))
    value = tq.QobjEvo([[tq.sigmax(), RAMP]], tlist=GRID * T, order=order)
    with pytest.raises(RuntimeError, match="econd derivatives"):
        torch.autograd.grad(final_z(value, [0, 1]), T, create_graph=True)[0].backward()


@pytest.mark.parametrize(
    ("order", "weights"), [(0, [8, 8, 8, 0]), (1, [4, 8, 8, 4]), (3, [3, 9, 9, 3])]
)
def test_a_tensor_with_a_tlist_is_samples_held_by_reference(order, weights):
    values, weights = nn.Parameter(double(RAMP)), double(weights) / 24
    H = tq.QobjEvo([[tq.sigmax(), values]], tlist=GRID, order=order)
    assert [p is values for p in H.parameters()] == [True]
    with torch.no_grad():
        values += 0.3
    final_z(H, [0, 1]).backward()
    expected = 2 * weights * torch.sin(2 * weights @ values.detach())
    torch.testing.assert_close(values.grad, expected, atol=1e-5, rtol=0)


def test_shared_samples_keep_their_own_order_and_times():
    values, a, b = double(RAMP), nn.Parameter(double(1)), nn.Parameter(double(1))
    parts = [
        tq.QobjEvo(tq.sigmax(), values, tlist=GRID * T, order=order)
        for T, order in ((a, 1), (b, 1), (a, 0))
    ]
    final_z(parts, [0, 1.5]).backward()
    outer = 2 * math.sin(2 * (4 + 4.5))
    assert [a.grad.item(), b.grad.item()] == pytest.approx([-3.5 * outer, -1.5 * outer], abs=1e-4)


def test_other_tensors_stay_batches():
    for term in ([tq.sigmax(), double([1, 2, 3])], double(RAMP) * tq.QobjEvo(tq.sigmax())):
        assert tq.QobjEvo([term], tlist=GRID).isconstant
    assert tq.QobjEvo([tq.sigmax(), torch.ones(5, 4)], tlist=GRID)(0.2).batch_shape == (5,)


def test_a_batch_as_long_as_the_solvers_tlist_gets_a_warning():
    for H in ([[tq.sigmax(), GRID]], tq.QobjEvo(tq.sigmax(), GRID)):
        with pytest.warns(UserWarning, match=r"CubicSpline\(tlist, values\).*values \* op") as seen:
            torch.testing.assert_close(final_z(H, GRID), -torch.cos(2 * GRID), atol=1e-5, rtol=0)
        assert seen[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        final_z(GRID * tq.QobjEvo(tq.sigmax()), GRID)
        final_z([[tq.sigmax(), GRID[:3]]], GRID[:3])
