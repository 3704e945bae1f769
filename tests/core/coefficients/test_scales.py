"""No parameter's derivative hides another's, and no mode of differentiation changes the mesh."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import torchquantum_open as tq
from tests.core.coefficients.tables import double, integral, table_of
from tests.core.coefficients.test_gradients import area, backward, grad, jacfwd, jvp
from torchquantum_open.core.expansion import expand

TONE = math.sin(60) / 20


def dual(function):
    def derivative(x):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(function(forward_ad.make_dual(x, double(1.0)))).tangent

    return derivative


@pytest.mark.parametrize("d", [backward, dual, jacfwd])
@pytest.mark.parametrize(
    ("weak", "strong", "at"), [(1e-9, 1e9, 0), (1e-9, 1e9, 1e-9), (1e-20, 1, 1), (1, 1e34, 0)]
)
def test_hertz_beside_nanoseconds(d, weak, strong, at):
    def pulse(x):
        p = x * double([1, 0]) + double([0, at])
        return area(lambda t: 0.3 + weak * p[0] * torch.cos(20 * t) + strong * p[1] * t)

    assert d(pulse)(double(float(at))).item() == pytest.approx(weak * TONE, rel=1e-8, abs=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_one_weak_parameter_among_many(dtype):
    many, weak = (torch.zeros(n, dtype=dtype, requires_grad=True) for n in (100, ()))
    area(lambda t: 1e9 * many.sum() * t + 1e-9 * weak * torch.cos(20 * t)).real.backward()
    assert weak.grad.item() == pytest.approx(1e-9 * TONE, rel=1e-6, abs=0)


@pytest.mark.parametrize("other", [lambda p: p**2, lambda p: p, lambda p: (p + 1e-9) ** 2])
def test_second_derivatives_in_any_units(other):
    def pulse(p):
        return area(lambda t: 0.3 + (1e-9 * p[0]) ** 2 * torch.cos(20 * t) + other(1e9 * p[1]) * t)

    hessian = torch.autograd.functional.hessian(pulse, double([0, 0]))
    assert hessian[0, 0].item() == pytest.approx(2e-18 * TONE, rel=1e-7, abs=0)


def test_any_units_without_a_second_derivative():
    p = double([0, 0], requires_grad=True)
    step = nn.functional.hardsigmoid
    area(lambda t: step(1e-15 * p[0] * torch.cos(20 * t)) + 1e9 * p[1] * t).backward()
    assert p.grad[0].item() == pytest.approx(1e-15 * TONE / 6, rel=1e-6, abs=0)


@pytest.mark.parametrize("d", [backward, dual])
@pytest.mark.parametrize("size", [2, 10])
def test_an_operator_function_in_any_units(d, size):
    x = tq.destroy(size) + tq.create(size)

    def entry(a):
        p = a * double([1, 0])
        terms = expand(
            lambda t: (0.3 + 1e-9 * p[0] * torch.cos(20 * t) + 1e9 * p[1] * t) * x,
            "H",
            tlist=np.array([0.0, 3.0]),
            tolerance=1e-9,
        )
        return sum(c(1.2) * operator for operator, c in terms).to_dense().data[0, 1].real

    assert d(entry)(double(0.0)).item() == pytest.approx(1e-9 * math.cos(24), rel=1e-7, abs=0)


def test_a_derivative_that_cancels_hides_no_other():
    p = double([1.3, 0], requires_grad=True)
    result = area(lambda t: p[0] * torch.cos(t) * 0.7 / p[0] + 1e-9 * p[1] * torch.cos(20 * t))
    result.backward()
    assert p.grad[1].item() == pytest.approx(1e-9 * TONE, rel=1e-8, abs=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("width", [8, 40])
def test_the_rounding_of_saturated_units_is_not_resolved(dtype, width):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1)).to(dtype)
    table = table_of(network, 20, 100)
    assert len(table.edges) < 50
    assert not table.sharp[1:-1].any()


class Twice(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return 2 * x

    @staticmethod
    def setup_context(ctx, inputs, output):
        pass

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient

    jvp = backward


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda t, w: w, 3),
        (lambda t, w: torch.cos(w * t), 1.5 * math.cos(6) - math.sin(6) / 4),
        (lambda t, w: w * math.cos(t), math.sin(3)),
        (lambda t, w: w if 1 < t < 1.5 else 0, 0.5),
        (lambda t, w: (Twice.apply(w * 1) - 4) * torch.cos(20 * t), 2 * TONE),
    ],
)
def test_every_mode_gets_the_same_pieces(function, slope):
    counts = []

    def pulse(w):
        table = table_of(function, 0, 3, args={"w": w})
        counts.append(len(table.edges))
        return integral(table)

    for d in (backward, dual, jvp, jacfwd, grad):
        assert d(pulse)(double(2.0)).item() == pytest.approx(slope, abs=1e-9)
    assert max(counts) <= 1.3 * min(counts)


@pytest.mark.parametrize("d", [backward, dual, jvp, grad])
def test_a_parameter_that_goes_straight_into_a_custom_function(d):
    slope = d(lambda w: area(lambda t: (Twice.apply(w) - 4) * torch.cos(20 * t)))(double(2.0))
    assert slope.item() == pytest.approx(2 * TONE, abs=1e-10)
