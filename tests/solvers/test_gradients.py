"""Derivatives of the solvers, in every engine and mode."""

import gc
import math
import weakref
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import torchquantum_open as tq
from tests import systems
from tests.conftest import BACKENDS, Backend
from tests.systems import EXCITED, GROUND, P_EXCITED, SM, SX, SY, SZ, assert_close, trainable

MODES = [(*b, "adjoint") for b in BACKENDS] + [
    (*b, "backprop") for b in BACKENDS if b[0] == "torch"
]


@pytest.fixture(params=MODES, ids="-".join)
def mesolve(request):
    engine, device, gradient = request.param
    return partial(Backend(engine, device).mesolve, gradient=gradient)


def grad(output, *inputs, **keywords):
    return torch.autograd.grad(output, inputs, **keywords)


def flip(solve, H, start=GROUND, duration=1.3, **keywords):
    return solve(H, start, [0, duration], e_ops=P_EXCITED, **keywords).expect[0][..., -1]


RABI_FORMS = {
    "factor": lambda w: (w * SX / 2, {}),
    "dense": lambda w: (tq.Qobj(w * SX.to_dense().data / 2), {}),
    "constant": lambda w: ([[SX / 2, w]], {}),
    "closure": lambda w: ([[SX / 2, lambda t: w]], {}),
    "args": lambda w: ([[SX / 2, "w"]], {"args": {"w": w}}),
    "params": lambda w: ([[SX / 2, lambda p, t: p[0]]], {"params": [w]}),
    "steps": lambda w: ([[SX / 2, tq.PiecewiseConstant([0, 1, 2], w.expand(2))]], {}),
    "spline": lambda w: ([[SX / 2, tq.CubicSpline([0, 1, 2, 3], w.expand(4))]], {}),
    "operator function": lambda w: (lambda t: w * SX / 2, {}),
    "liouvillian": lambda w: (tq.liouvillian(w * SX / 2), {}),
}


@pytest.mark.parametrize("form", RABI_FORMS)
def test_rabi_frequency(mesolve, form):
    w = trainable(0.9)
    H, keywords = RABI_FORMS[form](w)
    assert_close(grad(flip(mesolve, H, **keywords), w), [0.65 * math.sin(0.9 * 1.3)])


@pytest.mark.parametrize("form", RABI_FORMS)
@pytest.mark.parametrize("start", [GROUND, GROUND.proj()], ids=["ket", "matrix"])
def test_at_exactly_zero_from_a_stationary_state(mesolve, form, start):
    w = trainable(0.0)
    H, keywords = RABI_FORMS[form](w)
    result = mesolve(H, start, [0, 1.3], e_ops=SY, **keywords)
    assert_close(grad(result.expect[0][-1], w), [1.3])


def test_zero_amplitude_of_a_fast_pulse(mesolve):
    amplitude = trainable(0.0)
    H = [2.5 * SZ, [SX, lambda t: amplitude * torch.cos(7 * t)]]
    value = mesolve(H, GROUND.proj(), [0, 6], e_ops=SM).expect[0][-1]
    integral = sum((np.exp(1j * w * 6) - 1) / (2j * w) for w in (12, -2))
    expected = -1j * np.exp(-30j) * integral
    assert_close(grad(value.real + 2 * value.imag, amplitude), [expected.real + 2 * expected.imag])


def test_zero_rate_and_zero_detuned_coupling(mesolve):
    rate, coupling = trainable(0.0), trainable(0.0)
    L = tq.liouvillian(4 * SZ + coupling * SX) + rate * tq.lindblad_dissipator(SM)
    result = mesolve(L, EXCITED, [0, 5], e_ops=[P_EXCITED, SX])
    value = result.expect[0][-1] + result.expect[1][-1]
    assert_close(grad(value, rate, coupling), [-5, (1 - math.cos(40)) / 4], atol=5e-6)


def test_adjoint_is_stable_under_dissipation(backend):
    w = trainable(1.0)
    value = flip(backend.mesolve, w * SX / 2, duration=100, c_ops=SM)
    assert_close([value, *grad(value, w)], [1 / 3, 2 / 9])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(mesolve, unit):
    w = trainable(0.9 / unit)
    (found,) = grad(1e-12 * flip(mesolve, w * SX / 2, duration=1.3 * unit), w)
    assert_close(1e12 * found / unit, 0.65 * math.sin(0.9 * 1.3))


def exponential_reference(H, c, rho, times):
    """States by torch's own matrix exponential, which autograd differentiates."""
    one, loss = torch.eye(len(H), dtype=H.dtype), c.mH @ c

    def pair(left, right):
        return torch.kron(left.contiguous(), right.mT.contiguous())

    generator = pair(-1j * H - loss / 2, one) + pair(one, 1j * H.mH - loss / 2) + pair(c, c.mH)
    return torch.stack(
        [torch.linalg.matrix_exp(generator * (t - times[0])) @ rho.flatten() for t in times]
    ).unflatten(-1, rho.shape)


@pytest.mark.parametrize("loss", ["expectation", "states"])
@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize(("n", "density"), [(3, 1.0), (5, 0.3), (7, 1.0)])
def test_every_entry_of_every_input(mesolve, n, density, hermitian, loss):
    rng = np.random.default_rng(n)
    make = systems.random_hermitian if hermitian else systems.random_matrix
    H, c = trainable(make(rng, n, density)), trainable(systems.random_matrix(rng, n, density))
    rho = trainable(np.diag(np.eye(n)[0] + 0j) if density < 1 else make(rng, n))
    observable = torch.from_numpy(systems.random_hermitian(rng, n))
    times = [0.0, 0.4, 1.0]
    weights = torch.from_numpy(rng.normal(size=(3, n, n)) + 1j * rng.normal(size=(3, n, n)))

    def total(readings, states):
        if loss == "states":
            return (weights * states).sum().real
        return readings.real @ weights[:, 0, 0].real

    result = mesolve(
        tq.Qobj(H), tq.Qobj(rho), times, tq.Qobj(c), e_ops=tq.Qobj(observable), saveat=times
    )
    found = total(result.expect[0], torch.stack([state.data for state in result.states]))
    states = exponential_reference(H, c, rho, times)
    expected = total(torch.einsum("ij,tji->t", observable, states), states)
    assert_close(grad(found, H, c, rho), grad(expected, H, c, rho), atol=1e-5)


def test_observable_and_times(mesolve):
    rng = np.random.default_rng(2)
    H, c, rho = (
        torch.from_numpy(make(rng, 3))
        for make in (systems.random_hermitian, systems.random_matrix, systems.random_density_matrix)
    )
    observable, times = trainable(systems.random_matrix(rng, 3)), trainable([0.2, 0.5, 0.5, 1.0])
    saveat, weights = trainable([0.7]), torch.tensor([1.0, -2.0, 0.5, 3.0], dtype=torch.float64)
    result = mesolve(
        tq.Qobj(H), tq.Qobj(rho), times, tq.Qobj(c), e_ops=tq.Qobj(observable), saveat=saveat
    )
    found = (
        result.expect[0].imag @ weights + (result.states[0][0, 1] + result.final_state[1, 1]).real
    )
    states = exponential_reference(H, c, rho, torch.cat([times, saveat]))
    readings = torch.einsum("ij,tji->t", observable, states[:4])
    expected = readings.imag @ weights + (states[4, 0, 1] + states[3, 1, 1]).real
    inputs = (observable, times, saveat)
    for ours, reference in zip(grad(found, *inputs), grad(expected, *inputs), strict=True):
        assert_close(ours, reference, atol=5e-6)


@pytest.mark.parametrize("offset", [0, -2e-16, 2e-16])
def test_output_time_that_moves_with_an_edge(mesolve, offset):
    T = trainable(0.5)
    H = [[SX, tq.PiecewiseConstant([0, T, 3], [1.0, 0.25])]]
    values = mesolve(H, GROUND, [0, T + offset, 2], e_ops=SZ).expect[0]
    assert_close(grad(values[1], T, retain_graph=True), [2 * math.sin(1)])
    assert_close(grad(values[2], T), [1.5 * math.sin(1.75)])


def test_samples_stretch_with_their_times(mesolve):
    T = trainable(1.0)
    tlist = T * torch.linspace(0, 1, 4, dtype=torch.float64)
    # The spline through these samples is a parabola of area 3T/4.
    value = mesolve([[SX, np.array([0, 1, 1, 0])]], GROUND, tlist, e_ops=SZ).expect[0][-1]
    assert_close(grad(value, T), [1.5 * math.sin(1.5)])


def test_counting_field_at_zero(mesolve):
    chi = trainable(0.0)
    final = mesolve(0 * SX, EXCITED, [0, 2], tq.lindblad_dissipator(SM, chi=chi)).final_state
    assert_close(grad(tq.dot(tq.qeye(2), final).imag, chi), [1 - math.exp(-2)])


def test_sparse_tensors_refuse_second_derivatives():
    def through_input(w):
        H = tq.Qobj(torch.sparse_coo_tensor([[0, 1], [1, 0]], w.expand(2), check_invariants=True))
        return flip(tq.sesolve, H, gradient="backprop")

    def through_output(w):
        return (w * SX).data.to_dense().abs().square().sum() + w**2

    for function, expected in ((through_input, 1.3 * math.sin(2.34)), (through_output, 5.4)):
        w = trainable(0.9)
        assert_close(grad(function(w), w), [expected])
        with pytest.raises(RuntimeError, match="second derivatives are not available"):
            torch.autograd.functional.hessian(function, w)


def test_large_dense_hamiltonian(mesolve):
    rng = np.random.default_rng(3)
    H, psi = (
        trainable(systems.random_hermitian(rng, 30)),
        trainable(systems.random_matrix(rng, 30)[:, :1]),
    )
    amplitude = trainable(2.0)
    found = mesolve([[tq.Qobj(H), lambda t: amplitude * t]], tq.Qobj(psi), [0, 1]).final_state.data
    expected = torch.linalg.matrix_exp(-0.5j * amplitude * H) @ psi
    gradients = (grad(state[:3].abs().sum(), H, psi, amplitude) for state in (found, expected))
    for ours, reference in zip(*gradients, strict=True):
        assert_close(ours, reference)


def driven(solve, knots, rate, detuning, **keywords):
    """Every kind of time dependence at once, with a loss on all times."""
    a, pulse = tq.destroy(3), tq.CubicSpline(np.linspace(0, 2, knots.shape[-1]), knots)
    drive = tq.QobjEvo(a, pulse)
    H = detuning * a.dag() * a + drive + drive.dag()
    c = tq.QobjEvo([0.3 * a, [a.dag() * a, lambda t: rate * torch.exp(1j * t)]])
    result = solve(H, tq.basis(3, 0), np.linspace(0, 2, 4), [c], e_ops=[a.dag() * a, a], **keywords)
    return result.expect[0] + result.expect[1].imag


def driven_inputs():
    return trainable([0.3 + 0.1j, -0.5j, 0.8, 0.2 - 0.4j]), trainable(0.6), trainable(0.4)


def test_gradcheck():
    solve = partial(driven, tq.mesolve, rtol=1e-11, atol=1e-13)
    assert torch.autograd.gradcheck(
        solve, driven_inputs(), atol=1e-7, rtol=1e-6, check_forward_ad=True
    )


def test_modes_agree(mesolve):
    inputs = driven_inputs()
    expected = grad(driven(tq.mesolve, *inputs, rtol=1e-10, atol=1e-12).square().sum(), *inputs)
    for ours, reference in zip(
        grad(driven(mesolve, *inputs).square().sum(), *inputs), expected, strict=True
    ):
        assert_close(ours, reference, atol=5e-6)


def test_batches(mesolve):
    knots = trainable(np.random.default_rng(4).normal(size=(2, 1, 4)) + 0.2j)
    rate, detunings = trainable(0.6), trainable([0.0, 0.5, -1.0])
    members = [driven(tq.mesolve, k[0], rate, d) for k in knots for d in detunings]
    expected = grad(torch.stack(members).square().sum(), knots, rate, detunings)
    found = grad(driven(mesolve, knots, rate, detunings).square().sum(), knots, rate, detunings)
    for ours, reference in zip(found, expected, strict=True):
        assert_close(ours, reference, atol=2e-5)


@pytest.mark.parametrize("form", ["factor", "closure", "spline", "liouvillian"])
@pytest.mark.parametrize("transform", ["jvp", "dual", "grad", "jacrev", "jacfwd"])
def test_function_transforms(backend, transform, form):
    def population(w):
        H, keywords = RABI_FORMS[form](w)
        return flip(backend.mesolve, H, GROUND.proj(), **keywords)

    w, one = torch.tensor([0.9, 1.0], dtype=torch.float64)
    if transform == "jvp":
        found = torch.func.jvp(population, (w,), (one,))[1]
    elif transform == "dual":
        with forward_ad.dual_level():
            found = forward_ad.unpack_dual(population(forward_ad.make_dual(w, one))).tangent
    else:
        found = getattr(torch.func, transform)(population)(w)
    assert_close(found, 0.65 * math.sin(0.9 * 1.3))


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_forward_mode_at_zero_in_any_unit(backend, unit):
    def coherence(w):
        return backend.sesolve(w * SX + SZ / unit, GROUND, [0, 5 * unit], e_ops=SY).expect[0][-1]

    zero, one = torch.tensor([0.0, 1.0], dtype=torch.float64)
    assert_close(torch.func.jvp(coherence, (zero,), (one,))[1] / unit, math.sin(10))


def test_jacobians_agree():
    inputs = tuple(x.detach() for x in driven_inputs()[1:])
    solve = partial(driven, tq.mesolve, driven_inputs()[0].detach())
    expected = torch.autograd.functional.jacobian(solve, inputs)
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(transform(solve, argnums=(0, 1))(*inputs), expected)


@pytest.mark.parametrize("form", ["factor", "closure", "spline"])
@pytest.mark.parametrize("value", [0.0, 0.9])
def test_second_derivative(form, value):
    w = trainable(value)
    (slope,) = grad(
        flip(tq.sesolve, RABI_FORMS[form](w)[0], gradient="backprop"), w, create_graph=True
    )
    assert_close(grad(slope, w), [1.3**2 / 2 * math.cos(value * 1.3)])


def test_second_derivatives_to_the_times():
    def population(x):
        H = [[SX, lambda t: x[0] * t]]
        return tq.sesolve(H, GROUND, x[1:], e_ops=P_EXCITED, gradient="backprop").expect[0][-1]

    def exact(x):
        return torch.sin(x[0] * (x[2] ** 2 - x[1] ** 2) / 2) ** 2

    x, hessian = trainable([0.9, 0.3, 1.3]), torch.autograd.functional.hessian
    assert_close(hessian(population, x), hessian(exact, x), atol=1e-5)
    (first,) = grad(population(x), x, create_graph=True)
    (second,) = grad(first[2], x, create_graph=True)
    with pytest.raises(RuntimeError, match="up to second order"):
        grad(second[2], x)


def test_adjoint_refuses_second_derivatives(backend):
    def population(w):
        return flip(backend.sesolve, w * SX) + w**2

    w = trainable(0.9)
    (slope,) = grad(population(w), w, create_graph=True)
    func = torch.func
    for attempt in (
        slope.backward,
        partial(func.hessian(population), w),
        partial(func.jacrev(func.jacfwd(population)), w),
    ):
        with pytest.raises(RuntimeError, match='gradient="backprop"'):
            attempt()


def test_nan_in_the_loss_reaches_the_parameters(mesolve):
    w = trainable(0.9)
    assert grad(math.nan * flip(mesolve, w * SX), w)[0].isnan()


def test_training_sees_fresh_values_and_frees_its_graphs(backend):
    angle = nn.Parameter(torch.tensor(0.5))
    H = tq.QobjEvo(SX, angle)
    optimiser, outputs = torch.optim.SGD(H.parameters(), lr=0.4), []
    gc.disable()
    try:
        for _ in range(12):
            optimiser.zero_grad()
            population = flip(backend.sesolve, H, duration=1)
            (-population).backward()
            optimiser.step()
            outputs.append(weakref.ref(population._base))
        del population
        assert not any(output() is not None for output in outputs)
    finally:
        gc.enable()
    assert_close(angle, math.pi / 2, atol=1e-5)


@pytest.mark.parametrize(
    "loss",
    [lambda p: (p + 1e-12).log().sum(), lambda p: p[1:].log().sum(), lambda p: p.sqrt().sum()],
    ids=["log", "later log", "root"],
)
@pytest.mark.parametrize("early", [[], [1e-6, 1e-3]])
def test_a_huge_early_gradient_does_not_swamp_the_later_ones(backend, loss, early):
    w = torch.tensor(1.3, dtype=torch.float64, requires_grad=True)
    times = torch.tensor([0, *early, *range(1, 11)], dtype=torch.float64)
    H, loss_op, ground = w * tq.sigmax() + 0.4 * tq.sigmaz(), 0.3 * tq.sigmam(), tq.fock_dm(2, 1)
    result = backend.mesolve(H, ground, times, [loss_op], e_ops=[tq.fock_dm(2, 0)])
    found = torch.autograd.grad(loss(result.expect[0]), w, retain_graph=True)
    L = tq.liouvillian(H, [loss_op]).to_dense().data
    exact = torch.linalg.matrix_exp(times[1:, None, None] * L)[:, 0, 3].real
    expected = torch.autograd.grad(loss(torch.cat([exact.new_zeros(1), exact])), w)
    torch.testing.assert_close(found, expected, rtol=2e-5, atol=0)
