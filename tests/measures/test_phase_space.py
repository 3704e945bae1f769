"""The Wigner and Husimi functions, against closed forms and QuTiP."""

import math

import numpy as np
import pytest
import qutip
import torch
from scipy import special, stats

import torchquantum_open as tq
from torchquantum_open.measures.phase_space import expansion

X = np.array([0.0, -1.3, 0.4, 5.0, 0.4, 2.0, 25.0])
Y = np.array([0.3, -2.0, 7.0, 0.0])
both = pytest.mark.parametrize("function", [tq.wigner, tq.qfunc])


def assert_close(found, expected, atol=1e-13):
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


def real(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@both
@pytest.mark.parametrize("make", [qutip.rand_ket, qutip.rand_dm])
@pytest.mark.parametrize(("size", "g"), [(2, 2.0), (9, math.sqrt(2)), (40, 0.7)])
def test_equals_qutip_on_an_uneven_unsorted_grid(function, make, size, g):
    state = make(size, seed=size)
    expected = getattr(qutip, function.__name__)(state, X, Y, g=g)
    assert_close(function(tq.Qobj(state), X, Y, g=g), expected)


def test_an_offset_equals_qutips():
    state = qutip.rand_dm(5, seed=0)
    assert_close(tq.wigner(state, X, Y, offset=11), qutip.wigner(state, X, Y, offset=11))


@both
def test_every_form_of_a_state_gives_the_same_unnormalised_values(function):
    ket = tq.rand_ket(6, seed=0)
    for form in (2 * ket.dag(), 4 * ket.proj(), 4 * ket.proj().to_sparse(), 2 * ket.to_sparse()):
        assert_close(function(form, X, Y), 4 * function(ket, X, Y))


@both
def test_an_operator_that_is_not_positive_keeps_its_sign(function):
    first, second = tq.rand_dm(5, seed=0), tq.rand_dm(5, seed=1)
    assert_close(function(first - second, X, Y), function(first, X, Y) - function(second, X, Y))


def test_a_single_level_is_the_vacuum():
    assert_close(tq.wigner(tq.Qobj([[1.0]]), X), np.exp(-(X**2) - X[:, None] ** 2) / math.pi)


def test_a_bright_coherent_state_does_not_overflow():
    state, x = tq.coherent(120, 7), np.linspace(-20, 20, 81)
    assert_close(tq.wigner(state, 7 * math.sqrt(2), 0), [[1 / math.pi]], atol=1e-12)
    assert tq.wigner(state, x).min() > -1e-9  # what the cutoff leaves


def test_four_hundred_photons():
    alpha = 20 - 1j
    state = tq.coherent(640, alpha, method="analytic")
    x, y = np.linspace(-40, 40, 55), np.linspace(-40, 40, 62)
    distance = np.abs(x + 1j * y[:, None] - math.sqrt(2) * alpha) ** 2
    assert_close(tq.wigner(state, x, y), np.exp(-distance) / math.pi, atol=1e-12)
    assert_close(tq.qfunc(state, x, y), np.exp(-distance / 2) / (2 * math.pi), atol=1e-12)


@pytest.mark.parametrize("n", [1, 30, 250])
def test_the_highest_level_is_not_aliased(n):
    x = np.linspace(-1, 1, 41) * (math.sqrt(2 * n) + 3)
    squared, state = x**2 + Y[:, None] ** 2, tq.basis(n + 1, n)
    rings = (-1) ** n * np.exp(-squared) * special.eval_laguerre(n, 2 * squared)
    assert_close(tq.wigner(state, x, Y), rings / math.pi)
    assert_close(tq.qfunc(state, x, Y), stats.poisson.pmf(n, squared / 2) / (2 * math.pi))


@both
def test_far_from_the_state_values_and_slopes_are_zero(function):
    far = real([-1e300, 1e3, 1e9])
    values = function(tq.rand_dm(30, seed=0), far, [0.0, 1e200])
    assert not values.any()
    assert not torch.autograd.grad(values.sum(), far)[0].any()


def test_the_husimi_function_of_a_state_is_never_negative():
    x = np.linspace(-12, 12, 49)
    for state in (tq.basis(40, 7), 1e-20 * tq.coherent_dm(40, 2), 1e9 * tq.coherent(40, 2)):
        assert tq.qfunc(state, x, x).min() >= 0


@both
def test_a_batch_equals_its_members_however_it_is_split(function, monkeypatch):
    states = tq.coherent(8, np.linspace(0, 1 + 1j, 6).reshape(2, 3))
    expected = [[function(tq.Qobj(ket), X, Y) for ket in row] for row in states.data]
    assert_close(function(states, X, Y), expected)
    monkeypatch.setattr(expansion, "_WORKSPACE", 1)
    assert_close(function(states.proj(), X, Y), expected)


@both
def test_precision_and_device_follow_the_state(function):
    state = tq.rand_dm(7, seed=0)
    single = tq.Qobj(state.data, dtype=torch.complex64)
    with torch.device("meta"):
        values = function(single, X, Y)
    assert values.dtype == torch.float32
    assert_close(values, function(state, X, Y), atol=1e-7)


@pytest.mark.parametrize(("function", "mixed"), [(tq.wigner, True), (tq.qfunc, False)])
def test_two_orders_of_derivatives_to_the_state_the_grid_and_g(function, mixed):
    def values(parts, x, y, g):
        ket = tq.Qobj(torch.complex(*parts))
        return function(ket.proj() + tq.thermal_dm(9, 1.0) if mixed else ket, x, y, g=g)

    parts = np.random.default_rng(0).normal(size=(2, 9)) * (np.arange(9) % 3 > 0)
    inputs = real(parts), real([0.0, 0.7]), real([-1.1, 0.0]), real(1.3)
    assert torch.autograd.gradcheck(values, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(values, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_torch_func_at_a_zero_of_the_husimi_function(transform):
    def values(t):
        state = tq.basis(3, 1) + t * tq.basis(3, 0)
        return torch.cat([tq.qfunc(state.proj(), t, 0), tq.wigner(state, 0, t)]).flatten()

    # Q = (1 + 1/√2)² t²/2π and W = (−1 + 4t²)/π, up to t².
    curvatures = transform(transform(values))(real(0.0))
    assert_close(curvatures.detach(), [(1 + 0.5**0.5) ** 2 / math.pi, 8 / math.pi])


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"psi": np.eye(2)}, TypeError, "psi must be a Qobj"),
        ({"psi": tq.spre(tq.sigmax())}, TypeError, "psi must be a ket"),
        ({"psi": tq.bell_state()}, ValueError, "ptrace"),
        ({"psi": tq.destroy(3)}, ValueError, "psi must be Hermitian"),
        ({"xvec": np.zeros((2, 2))}, ValueError, "xvec.*meshgrid"),
        ({"xvec": [1j]}, TypeError, "xvec must be real"),
        ({"yvec": [math.nan]}, ValueError, "yvec must be finite"),
        ({"g": 0}, ValueError, "g must be one positive"),
        ({"g": [1, 2]}, ValueError, "g must be one positive"),
        ({"method": "fft"}, ValueError, "method must be.*fft"),
        ({"sparse": True}, ValueError, "sparse=True"),
        ({"parfor": True}, ValueError, "parfor=True"),
        ({"offset": -1}, ValueError, "offset must be at least 0"),
    ],
)
def test_bad_input_is_named(keywords, error, message):
    with pytest.raises(error, match=message):
        tq.wigner(**{"psi": tq.basis(2, 0), "xvec": X} | keywords)


@pytest.mark.parametrize("name", ["precompute_memory", "cutoff"])
def test_qutips_tuning_of_qfunc_is_refused(name):
    with pytest.raises(ValueError, match=name):
        tq.qfunc(tq.basis(2, 0), X, Y, **{name: 10})


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"\(1000000, 1000000\).* GiB"):
        tq.wigner(tq.basis(2, 0), torch.zeros(10**6))
    with pytest.raises(ValueError, match=r"\(1000000, 1000000\).* GiB"):
        tq.qfunc(tq.basis(10**6, 0), [0.0], [0.0])
