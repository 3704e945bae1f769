import math

import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.autograd import forward_ad

import torchquantum_open as tq
from torchquantum_open.core.expansion import expand, operator_list

TIMES = [0.0, 0.33, 1.21, 2.0]


def double(value):
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def expanded(spec, stop=2.0, **options):
    return expand(spec, "H", tlist=np.linspace(0, stop, 5), tolerance=1e-10, **options)


def total(terms, t):
    return sum(op if c is None else c(double(t)) * op for op, c in terms).to_dense().data


def test_a_plain_operator_passes_through():
    H = tq.sigmax()
    [(operator, coefficient)] = expanded(H)
    assert operator is H
    assert coefficient is None


def test_constants_are_read_at_each_expansion():
    gain = nn.Parameter(double([1, 2]))
    H = gain * tq.QobjEvo(tq.sigmax())
    for scale in (1, 3):
        [(operator, coefficient)] = expanded(H)
        assert coefficient is None
        assert operator == scale * double([1, 2]) * tq.sigmax()
        gain.data.mul_(3)


def test_coefficients_are_bound():
    H = [
        qutip.sigmaz(),
        tq.QobjEvo(tq.sigmax(), "w*t", args={"w": 1}),
        [tq.sigmay(), lambda p, t: p * t],
        [tq.qeye(2), np.linspace(0, 8, 5)],
    ]
    expected = tq.sigmaz() + 0.6 * tq.sigmax() + 0.9 * tq.sigmay() + 1.2
    assert_allclose(total(expanded(H, args={"w": 2}, params=3), 0.3), expected.full())


@pytest.mark.parametrize("base", [tq.Module, nn.Module])
def test_a_model_is_called_once(base):
    class Model(base):
        calls = 0

        def forward(self):
            self.calls += 1
            return [tq.sigmaz(), [tq.sigmax(), "t"]]

    model = Model()
    assert_allclose(total(expanded(model), 2), [[1, 2], [2, -1]])
    assert len(operator_list(model, "c_ops")) == 2
    assert model.calls == 2


def test_operator_list():
    A, B = tq.sigmam(), tq.sigmaz()
    evo = tq.QobjEvo(A, "t")

    def function(t):
        return t * A

    for spec, count in [
        (None, 0),
        ([], 0),
        (A, 1),
        (qutip.sigmam(), 1),
        (evo, 1),
        (function, 1),
        ([A, "t"], 1),
        ((A, math.cos), 1),
        ([A, [1, 2, 3]], 1),
        ([A, nn.Linear(1, 1)], 1),
        ([[A, [B, "t"]]], 1),
        ([A, B], 2),
        ([A, evo], 2),
        ([A, function], 2),
        ([A, [B, "t"]], 2),
        (nn.ModuleList([evo, evo]), 2),
    ]:
        assert len(operator_list(spec, "c_ops")) == count
    with pytest.raises(TypeError, match="c_ops must be an operator"):
        operator_list(0.1, "c_ops")


def test_a_function_becomes_few_sparse_hermitian_terms():
    a = tq.destroy(30)
    number, position = a.dag() * a, a + a.dag()

    def H(t, w):
        return number + math.cos(w * t) * position

    terms = expanded(H, args={"w": 9})
    assert len(terms) == 2
    assert all(operator.issparse and operator.isherm for operator, _ in terms)
    for t in TIMES:
        assert_allclose(total(terms, t), H(t, 9).full(), atol=1e-9)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_narrow_pulse_with_its_own_pattern_is_found(unit):
    on, off = tq.sigmax() / unit, tq.sigmaz() / unit
    terms = expanded(lambda t: on if 50 <= t / unit < 50.06 else off, stop=100 * unit)
    for t, value in [(49.9999, off), (50.0001, on), (50.0599, on), (50.0601, off)]:
        assert_allclose(total(terms, t * unit), value.full(), atol=1e-12 / unit)


def test_a_batched_dense_function_times_a_coefficient():
    rates = double([1, 2, 3])
    x, y = (tq.jmat(1, axis).to_dense() for axis in "xy")

    def H(t):
        return torch.exp(1j * rates * t) * x + t * y

    with torch.device("meta"):
        terms = expanded(tq.QobjEvo(H, "2*t").dag())
    for t in TIMES:
        assert_allclose(total(terms, t), 2 * t * H(t).dag().full(), atol=1e-8)


def test_a_function_keeps_single_precision():
    x, z = (op.to(torch.complex64) for op in (tq.sigmax(), tq.sigmaz()))
    terms = expanded(lambda t: z + torch.cos(t) * x)
    assert [operator.dtype for operator, _ in terms] == [torch.complex64] * 2
    assert_allclose(total(terms, 1.0), (z + math.cos(1) * x).full(), atol=1e-6)


def test_a_function_that_is_zero():
    zero = 0 * tq.sigmax()
    assert not total(expanded(lambda t: zero), 1.0).any()


def driven(size, p):
    a = tq.destroy(size)
    number, x, y = a.dag() * a, a + a.dag(), 1j * (a - a.dag())
    return lambda t: (
        number
        + 1e-9 * p[0] * torch.cos(5 * t) * x
        + 1e9 * p[1] * torch.sin(5 * t) * y
        + p[2] ** 2 * x
    )


def forward_jacobian(function):
    def jacobian(p):
        with forward_ad.dual_level():
            duals = [function(forward_ad.make_dual(p, row)) for row in torch.eye(3).double()]
            return torch.stack([forward_ad.unpack_dual(dual).tangent for dual in duals], -1)

    return jacobian


@pytest.mark.parametrize("size", [2, 8])
@pytest.mark.parametrize(
    "jacobian",
    [
        lambda f: lambda p: torch.autograd.functional.jacobian(f, p),
        torch.func.jacrev,
        torch.func.jacfwd,
        forward_jacobian,
    ],
)
def test_derivatives_of_a_function_at_zero_in_any_units(size, jacobian):
    def found(p):
        terms = expanded(driven(size, p))
        assert len(terms) <= 3
        return torch.view_as_real(total(terms, 1.21))[:2, :2]

    def expected(p):
        return torch.view_as_real(driven(size, p)(double(1.21)).to_dense().data)[:2, :2]

    p, units = double([0, 0, 0]), double([1e9, 1e-9, 1])
    assert_allclose(jacobian(found)(p) * units, jacobian(expected)(p) * units, atol=1e-7)


def test_second_derivatives_are_right_or_refused():
    def hessian(size):
        def entry(p):
            return total(expanded(driven(size, p)), 1.0)[0, 1].real

        return torch.autograd.functional.hessian(entry, double([0, 0, 0]))

    assert hessian(2)[2, 2].item() == pytest.approx(2, abs=1e-10)
    with pytest.raises(RuntimeError, match="second derivatives"):
        hessian(8)


def test_a_module_of_time_trains():
    class Drive(tq.Module):
        def __init__(self):
            super().__init__()
            self.operator = tq.Qobj(nn.Parameter(torch.zeros(5, 5, dtype=torch.complex128)))

        def forward(self, t):
            return t * self.operator

    drive = Drive()
    total(expanded(drive), 1.5)[1, 2].imag.backward()
    expected = np.zeros((5, 5), complex)
    expected[1, 2] = 1.5j
    assert_allclose(next(drive.parameters()).grad, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        (lambda: [tq.sigmax(), [tq.qeye(3), "t"]], ValueError, "terms of H .* same dims"),
        (lambda: [tq.sigmax(), tq.sigmax().to("meta")], ValueError, "terms of H .* one device"),
        (lambda: [tq.sigmax(), torch.ones(2, device="meta")], ValueError, "of H is on meta"),
        (lambda: [tq.sigmax(), tq.sigmax(), 3], TypeError, r"H\[2\] must be a Qobj"),
        (lambda: math.cos, TypeError, "value of H must be a Qobj"),
        (lambda: lambda t: tq.qeye(2 if t < 1.5 else 3), ValueError, "H at different times"),
        (lambda: lambda t: math.nan * tq.sigmax(), ValueError, "H must be finite"),
    ],
)
def test_bad_input(spec, error, message):
    with pytest.raises(error, match=message):
        expanded(spec())


def test_a_dropped_gradient_is_an_error():
    w = nn.Parameter(double(1))
    with pytest.raises(ValueError, match="would drop it"):
        expanded(lambda t: math.cos(w * t) * tq.sigmax())


class Double(torch.autograd.Function):
    @staticmethod
    def forward(ctx, value):
        return 2 * value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return 2 * gradient


@pytest.mark.parametrize("inner", [lambda p: p, lambda p: p + 0])
def test_a_gradient_through_a_custom_function_at_zero(inner):
    a, p = tq.destroy(10), nn.Parameter(double(0))
    number, x = a.dag() * a, a + a.dag()
    total(expanded(lambda t: number + t * Double.apply(inner(p)) * x), 1.5)[0, 1].real.backward()
    assert p.grad.item() == pytest.approx(3, abs=1e-12)


@pytest.mark.parametrize("form", [lambda H, f: [H, f], lambda H, f: lambda t, w: f(t, w) * H])
def test_functional_call_reaches_a_qobjevo(form):
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            spec = form(tq.sigmax(), lambda t, w: w * t)
            self.H = tq.QobjEvo(spec, args={"w": nn.Parameter(double(1))})

        def forward(self, t):
            return total(expanded(self.H), t)[0, 1].real ** 2

    model = Model()
    [name] = dict(model.named_parameters())
    slope = torch.func.grad(lambda w: torch.func.functional_call(model, {name: w}, 1.5))(double(2))
    assert slope.item() == pytest.approx(2 * 2 * 1.5**2, abs=1e-10)
