"""Constructors with continuous parameters: derivatives, batches and large sizes."""

import numpy as np
import pytest
import torch
from scipy.stats import binom, poisson
from torch.autograd import gradcheck, gradgradcheck

import torchquantum_open as tq


def column(value):
    return value[..., None] if hasattr(value, "shape") else [value]


# Each takes two real parameters, so that one set of tests covers them all.
FAMILIES = {
    "coherent": lambda x, y: tq.coherent(4, x + 1j * y),
    "coherent-analytic": lambda x, y: tq.coherent(4, x + 1j * y, method="analytic"),
    "coherent-real": lambda x, y: tq.coherent(4, x + y, method="analytic"),
    "coherent-offset": lambda x, y: tq.coherent_dm(3, x + 1j * y, offset=1),
    "displace": lambda x, y: tq.displace(3, x + 1j * y),
    "squeeze": lambda x, y: tq.squeeze(4, x + 1j * y),
    "phase": lambda x, y: tq.phase(3, x + y),
    "spin_coherent": lambda x, y: tq.spin_coherent(1.5, x, y),
    "charge": lambda x, y: tq.charge(2, frac=x + y),
    "thermal": lambda x, y: tq.thermal_dm(4, x * x + y * y),
    "enr_thermal": lambda x, y: tq.enr_thermal_dm([3], 1, column(x * x + y * y)),
    "qdiags": lambda x, y: tq.qdiags([column(x + 1j * y), [1, 0]], [1, 0]),
    "qrot": tq.gates.qrot,
    **{
        name: lambda x, y, name=name: getattr(tq.gates, name)(x + y)
        for name in ("rx", "rz", "cphase", "swapalpha", "molmer_sorensen", "globalphase")
    },
    "thermal-analytic": lambda x, y: tq.thermal_dm(4, x * x + y * y, "analytic"),
}
families = pytest.mark.parametrize("make", FAMILIES.values(), ids=FAMILIES)


def entries(state):
    return torch.view_as_real(state.to_dense().data.resolve_conj())


def real(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@families
@pytest.mark.parametrize("point", [(0.0, 0.0), (0.7, -0.4), (np.pi, 0.0)])
def test_first_and_second_derivatives(make, point):
    def function(x, y):
        return entries(make(x, y))

    inputs = tuple(map(real, point))
    assert gradcheck(function, inputs, check_forward_ad=True, atol=1e-8, rtol=1e-6)
    assert gradgradcheck(function, inputs, atol=1e-7, rtol=1e-5)


@families
@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_function_transforms_at_zero(make, transform):
    def function(point):
        return entries(make(*point))

    point = torch.zeros(2, dtype=torch.float64)
    expected = torch.autograd.functional.jacobian(function, point)
    torch.testing.assert_close(transform(function)(point), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("method", ["operator", "analytic"])
@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_thermal_populations_move_away_from_the_vacuum(method, transform):
    def populations(n):
        return tq.thermal_dm(4, n, method).to_dense().data.diagonal().real

    slope = transform(populations)(torch.zeros((), dtype=torch.float64))
    np.testing.assert_allclose(slope, [-1, 1, 0, 0], rtol=0, atol=1e-15)


@families
def test_batches_broadcast_and_equal_their_members(make):
    x, y = np.array([[0.0], [1.2]]), np.array([0.0, 0.3, -0.8])
    batch = make(torch.from_numpy(x), torch.from_numpy(y))
    assert batch.batch_shape == (2, 3)
    members = [[make(float(u), float(v)).full() for v in y] for u in x[:, 0]]
    np.testing.assert_allclose(batch.full(), members, rtol=0, atol=1e-13)
    np.testing.assert_allclose(make(x, y).full(), members, rtol=0, atol=1e-13)


@families
def test_single_precision_parameters_give_double_precision(make):
    state = make(torch.tensor(0.5, dtype=torch.float32), torch.tensor(0.25, dtype=torch.float32))
    np.testing.assert_allclose(state.full(), make(0.5, 0.25).full(), rtol=0, atol=1e-14)


# The exponential in the others reads values, which the meta device lacks.
@pytest.mark.parametrize("name", sorted(FAMILIES.keys() - {"coherent", "displace", "squeeze"}))
def test_result_is_on_the_device_of_its_parameter(name):
    assert FAMILIES[name](torch.ones(2, device="meta"), 0.5).device.type == "meta"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@families
def test_gpu_parameters_give_the_same_state_on_the_gpu(make):
    state = make(torch.tensor(0.25, device="cuda"), 0.5)
    assert state.device.type == "cuda"
    np.testing.assert_allclose(state.full(), make(0.25, 0.5).full(), rtol=0, atol=1e-13)


def test_angles_on_two_devices_are_refused():
    with pytest.raises(ValueError, match="theta and phi must be on one device"):
        tq.spin_coherent(1, torch.ones(2, device="meta"), torch.ones(2))


@pytest.mark.parametrize(
    ("size", "alpha", "method"),
    [(200, 10, "analytic"), (200, 10, "operator"), (3000, 45j, "analytic")],
)
def test_large_coherent_states_are_poissonian(size, alpha, method):
    levels = np.arange(size)
    expected = np.sqrt(poisson.pmf(levels, abs(alpha) ** 2)) * (alpha / abs(alpha)) ** levels
    # The operator method feels the cutoff, where the exact amplitude is 1e-9.
    tolerance = 1e-8 if method == "operator" else 1e-12
    amplitudes = tq.coherent(size, alpha, method=method).full()[:, 0]
    np.testing.assert_allclose(amplitudes, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", ["operator", "analytic"])
def test_photon_number_gradient_of_a_large_coherent_state(method):
    alpha = real(10.0)
    amplitudes = tq.coherent(200, alpha, method=method).data[:, 0]
    (torch.arange(200) * amplitudes.abs() ** 2).sum().backward()
    assert alpha.grad.item() == pytest.approx(20, rel=1e-10)


@pytest.mark.parametrize("theta", [0.0, 1.1, np.pi])
def test_large_spin_coherent_states_are_binomial(theta):
    populations = abs(tq.spin_coherent(2000, theta, 0.3).full()[:, 0]) ** 2
    expected = binom.pmf(np.arange(4001), 4000, np.sin(theta / 2) ** 2)
    np.testing.assert_allclose(populations, expected, rtol=0, atol=1e-11)


def test_diagonals_may_be_a_batch_or_lists_of_tensors():
    rows = np.arange(6).reshape(2, 3)
    np.testing.assert_array_equal(tq.qdiags(rows, -1).full(), [np.diag(row, -1) for row in rows])
    x = real(0.0)
    tq.qdiags([0, x, 2 * x]).tr().backward()
    assert x.grad == 3


def test_thermal_occupation_equals_its_closed_form():
    w, T = np.array([-30, -1, 1e-20, 0.3, 600]), np.array([[1.0], [2.5]])
    np.testing.assert_allclose(tq.n_thermal(w, T), 1 / np.expm1(w / T), rtol=1e-14)
    assert gradcheck(tq.n_thermal, (real([-1, 0.3]), real(0.7)), check_forward_ad=True)
    assert gradgradcheck(tq.n_thermal, (real([-1, 0.3]), real(0.7)))


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd, torch.func.hessian])
@pytest.mark.parametrize(
    ("w", "T", "expected"),
    [(1, 0, 0), (-1, 0, -1), (0, 1, 0), (0, 0, 0), (1, 1e-200, 0), (-1e4, 1, -1)],
)
def test_thermal_occupation_is_flat_in_its_limits(transform, w, T, expected):
    assert tq.n_thermal(w, T) == expected
    point = torch.tensor([w, T], dtype=torch.float64)
    assert (transform(lambda x: tq.n_thermal(*x))(point) == 0).all()
