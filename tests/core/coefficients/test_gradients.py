import functools
import gc
import math
import weakref

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import torchquantum_open as tq
from tests.core.coefficients.tables import double, integral, table_of
from torchquantum_open.core.coefficients import as_coefficient


def backward(function):
    def derivative(x):
        x = x if x.requires_grad else x.clone().requires_grad_()
        return torch.autograd.grad(function(x), x, create_graph=True)[0]

    return derivative


def dual(function):
    def derivative(x):
        with torch.no_grad(), forward_ad.dual_level():
            return forward_ad.unpack_dual(function(forward_ad.make_dual(x, double(1.0)))).tangent

    return derivative


def jvp(function):
    return lambda x: torch.func.jvp(function, (x,), (double(1.0),))[1]


grad, jacrev, jacfwd = torch.func.grad, torch.func.jacrev, torch.func.jacfwd
first_order = pytest.mark.parametrize("d", [backward, dual, jvp, grad, jacrev, jacfwd])
second_order = pytest.mark.parametrize(
    ("outer", "inner"), [(backward, backward), (jacfwd, jacrev), (grad, jvp), (jacfwd, jacfwd)]
)


def area(spec, stop=3, weight=np.ones_like, **binding):
    return integral(table_of(spec, 0, stop, **binding), weight)


@first_order
@pytest.mark.parametrize(
    "form",
    [
        lambda w: area(lambda t: torch.cos(w * t)),
        lambda w: area(lambda t, args: torch.cos(args["w"] * t), args={"w": w}),
        lambda w: area(lambda p, t: torch.exp(1j * p[0] * t), params=w[None] + 0j).real,
        lambda w: area("cos(w*t)", args={"w": w}),
    ],
)
def test_first_derivatives(d, form):
    expected = 1.5 * math.cos(6) - math.sin(6) / 4
    assert d(form)(double(2.0)).item() == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("d", [backward, dual, grad])
def test_a_function_with_if(d):
    slope = d(lambda a: area(lambda t: a if 1 < t < 1.01 else 0))(double(0.0))
    assert slope.item() == pytest.approx(0.01, abs=1e-13)


@second_order
def test_second_derivatives(outer, inner):
    curvature = outer(inner(lambda w: area(lambda t: torch.cos(w * t))))(double(2.0))
    expected = -4.5 * math.sin(6) - 1.5 * math.cos(6) + math.sin(6) / 4
    assert curvature.item() == pytest.approx(expected, abs=1e-9)


@first_order
@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_zero_amplitude_has_a_derivative(d, unit):
    def pulse(a):
        return area(lambda t: 1 + a * unit * np.exp(-(((t - 1.234) / 0.002) ** 2)))

    expected = unit * 0.002 * math.sqrt(math.pi)
    assert d(pulse)(double(0.0)).item() == pytest.approx(expected, rel=1e-9, abs=0)


@second_order
def test_a_zero_amplitude_has_a_second_derivative(outer, inner):
    curvature = outer(inner(lambda a: area(lambda t: a**2 * torch.cos(40 * t))))(double(0.0))
    assert curvature.item() == pytest.approx(math.sin(120) / 20, abs=1e-10)


def test_a_second_derivative_where_the_first_vanishes():
    def pulse(a):
        return area(lambda t: (a - 1) ** 2 * torch.cos(40 * t))

    curvature = backward(backward(pulse))(double(1.0))
    assert curvature.item() == pytest.approx(math.sin(120) / 20, abs=1e-10)


def test_a_product_with_a_zero_factor():
    def overlap(a):
        tone = as_coefficient(lambda t: np.cos(9 * t), "c")
        return area(as_coefficient(lambda t: a * np.cos(9 * t), "c") * tone, weight=np.exp)

    expected = (math.exp(3) - 1) / 2 + ((np.exp(3 + 54j) - 1) / (2 + 36j)).real
    assert backward(overlap)(double(0.0)).item() == pytest.approx(expected, abs=1e-9)


def test_a_derivative_that_cancels():
    slope = backward(lambda a: area(lambda t: a * torch.cos(t) * 0.7 / a))(double(1.3))
    assert slope.item() == pytest.approx(0, abs=1e-14)


def test_a_float32_network_with_a_zero_last_layer():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
    nn.init.zeros_(network[2].weight)
    state = torch.get_rng_state()
    area(network, 20).backward()
    assert torch.equal(state, torch.get_rng_state())
    w, b = network[0].weight[:, 0].double(), network[0].bias.double()
    expected = ((20 * w + b).cosh().log() - b.cosh().log()) / w
    torch.testing.assert_close(network[2].weight.grad[0].double(), expected, rtol=1e-5, atol=1e-5)


def test_a_lazy_module():
    network = nn.LazyLinear(1)
    area(network).backward()
    assert network.weight.grad.item() == pytest.approx(4.5)


DROPPERS = [
    lambda w, t: math.cos(w * t),
    lambda w, t: np.cos(w * t),
    lambda w, t: np.cos(float(w) * t),
    lambda w, t: torch.cos(w.item() * t),
    lambda w, t: torch.cos(torch.tensor([w, w])[0] * t),
]


@pytest.mark.filterwarnings("error:::torchquantum_open", "error:::tests")
@pytest.mark.parametrize("function", DROPPERS)
def test_dropping_a_gradient_is_an_error_unless_none_is_wanted(function):
    for d in (backward, dual, grad, jvp):
        with pytest.raises(ValueError, match=r"would drop it; use torch"):
            d(lambda w: area(function, params=w))(double(2.0))
    coefficient = as_coefficient(function, "c")._bind(params=nn.Parameter(double(2.0)))
    with pytest.raises(ValueError, match="would drop it"):
        coefficient(1.0)
    with torch.no_grad():
        assert area(coefficient).item() == pytest.approx(math.sin(6) / 2, abs=1e-10)


def test_a_cache_cannot_swallow_a_gradient():
    a = double(1.0, requires_grad=True)
    with pytest.raises(RuntimeError, match="remove the cache"):
        area(functools.cache(lambda t: a * math.cos(t))).backward()


@pytest.mark.parametrize("d", [backward, jvp])
@pytest.mark.parametrize(
    "spec",
    [
        lambda t, end: 1.0 if t < end else 0.0,
        lambda t, end: torch.where(t < end, torch.cos(t), 0),
        lambda t, end: torch.sign(torch.sin(end * t)),
        lambda t, end: torch.floor(t / end),
        lambda t, end: gate(end)(t),
        "t < end",
    ],
)
def test_a_moving_jump_is_an_error(d, spec):
    with pytest.raises(ValueError, match="PiecewiseConstant with trainable edges"):
        d(lambda end: area(spec, args={"end": end}))(double(1.5))


@pytest.mark.parametrize("d", [backward, dual, grad])
@pytest.mark.parametrize("fix", [torch.Tensor.detach, lambda x: x.detach().item()])
def test_a_detached_jump_stays_put(d, fix):
    slope = d(lambda end: area(lambda t: end * (t < fix(end))))(double(1.5))
    assert slope.item() == pytest.approx(1.5, abs=1e-12)


def test_a_moving_kink_has_a_first_derivative_only():
    def ramp(end):
        return area(lambda t: torch.where(t < end, end - t, 0))

    assert backward(ramp)(double(1.3)).item() == pytest.approx(1.3, abs=1e-12)
    with pytest.raises(RuntimeError, match="kink"):
        backward(backward(ramp))(double(1.3))


def gate(end):
    return tq.PiecewiseConstant(end * double([0, 0.5, 1]), double([2.0, -1.0]))


@first_order
@pytest.mark.parametrize("power", [1, 2, 3])
def test_trainable_edges(d, power):
    def weighted(end):
        return area(functools.reduce(lambda a, b: a * b, [gate(end)] * power), weight=np.cos)

    expected = (2**power - (-1) ** power) * math.cos(1) / 2 + (-1) ** power * math.cos(2)
    assert d(weighted)(double(2.0)).item() == pytest.approx(expected, abs=1e-9)


def test_an_edge_at_the_end_is_left_to_the_solver():
    assert backward(lambda end: area(gate(end)))(double(3.0)).item() == pytest.approx(1.5)


@second_order
def test_trainable_edges_refuse_second_derivatives(outer, inner):
    with pytest.raises(RuntimeError, match="second derivatives are not available"):
        outer(inner(lambda end: area(gate(end), weight=np.cos)))(double(2.0))


@pytest.mark.parametrize("window", [(0.5, 2.5), (-1, 4)])
def test_spline_knots_and_values(window):
    def weighted(times, values):
        return integral(table_of(tq.CubicSpline(times, values), *window), np.cos)

    times = double([0, 0.7, 1.1, 2, 2.2, 3], requires_grad=True)
    values = torch.tensor([1, 2j, 0, -1, 1j, 3], dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(
        weighted, (times, values), atol=1e-7, check_forward_ad=True, fast_mode=True
    )
    if window[0] > 0:
        assert torch.autograd.gradgradcheck(weighted, (times, values), atol=1e-6, fast_mode=True)


@first_order
def test_derivatives_to_time_and_through_a_spline_in_a_function(d):
    cubic = tq.CubicSpline([0, 1, 2, 3], [0, 1, 8, 27])
    for spec in (cubic, lambda t: t**3, "t**3"):
        assert d(as_coefficient(spec, "c"))(double(1.5)).item() == pytest.approx(6.75)

    def scaled(a):
        spline = tq.CubicSpline([0, 1, 2, 3], a * double([0, 1, 8, 27]))
        return area(lambda t: spline(t) * t)

    assert d(scaled)(double(0.0)).item() == pytest.approx(3**5 / 5)


def test_complex_erf_has_derivatives():
    z = torch.tensor(0.3 + 0.4j, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradgradcheck(
        lambda z: as_coefficient("erf(z*t)", "c")._bind({"z": z})(2), z
    )


def test_nothing_is_kept_between_solves():
    held = {"a": double(1.0, requires_grad=True)}
    coefficient = as_coefficient(lambda t: held["a"] * t, "c")
    area(coefficient).backward()
    old = weakref.ref(held["a"])
    held["a"] = double(2.0)
    gc.collect()
    assert old() is None
    assert area(coefficient).item() == pytest.approx(9)


@second_order
def test_constants_within_a_transform_are_not_taken_for_parameters(outer, inner):
    def loss(a):
        steps = tq.PiecewiseConstant(double([0, 1, 2]), a**2 * double([1, 3]))
        rate = double(2.0) + 0
        fixed = as_coefficient(lambda t: math.cos(rate * t), "c")
        return area(steps) + a**2 * fixed(1.0)

    assert outer(inner(loss))(double(0.5)).item() == pytest.approx(8 + 2 * math.cos(2))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scripted_module():
    network = nn.Sequential(nn.Linear(1, 1), nn.Tanh(), nn.Linear(1, 1)).double()
    nn.utils.vector_to_parameters(double([50, -50, 0, 0]), network.parameters())
    area(torch.jit.script(network)).backward()
    assert network[2].weight.grad.item() == pytest.approx(1, abs=1e-9)


def test_an_operation_without_a_second_derivative():
    def pulse(a):
        return area(lambda t: nn.functional.hardsigmoid(a * torch.cos(40 * t)))

    slope = backward(pulse)(double(0.0))
    assert slope.item() == pytest.approx(math.sin(120) / 240, rel=1e-6)


@pytest.mark.parametrize("tracked", [False, True])
def test_a_function_that_differentiates_by_itself(tracked):
    w = double(2.0, requires_grad=tracked)
    result = area(lambda t: grad(lambda s: torch.sin(w * s))(t))
    assert result.item() == pytest.approx(math.sin(6), abs=1e-10)
    if tracked:
        assert torch.autograd.grad(result, w)[0].item() == pytest.approx(3 * math.cos(6))


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_no_history_where_none_is_wanted(context):
    end = nn.Parameter(double(1.5))
    with context():
        result = area(lambda t: end * torch.cos(t) * (t < end))
    assert result.item() == pytest.approx(1.5 * math.sin(1.5), abs=1e-10)
    assert not result.requires_grad
