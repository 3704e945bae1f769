"""What the adjoint and backpropagation must both get right, then what is special to each."""

import gc
import math
import weakref
from functools import partial

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

from tests.engines.torch.problems import (
    DEVICES,
    EXCITED,
    GROUND,
    LOWER,
    SX,
    SZ,
    converted,
    destroy,
    distance,
    exact,
    fitted,
    lindblad,
    problem,
    projector,
    random_problem,
    schroedinger,
    solve,
    sparse,
    table,
    tensor,
    vacuum,
)
from torchquantum_open.engines import torch as engine
from torchquantum_open.engines.contract import IntegrationFailure, Monitor, Settings
from torchquantum_open.engines.torch import adjoint, checkpoints
from torchquantum_open.engines.torch.leg import Leg

modes = pytest.mark.parametrize("gradient", ["adjoint", "backprop"])
methods = pytest.mark.parametrize("method", ["taylor", "dopri5", "dopri8"])
families = pytest.mark.parametrize("method", ["taylor", "dopri8"])
first_of_each_family = pytest.mark.parametrize("method", ["taylor", "dopri5"])


def real(value):
    return tensor(value, torch.float64)


def gradients(case, inputs, loss, gradient="adjoint", **settings):
    """The gradient of `loss(readings, states)` to `inputs`, from which `case` was made."""
    if gradient == "backprop":
        return torch.autograd.grad(loss(*solve(case, gradient=gradient, **settings)), inputs)
    tensors = case.tensors()
    wanted = [tensor.requires_grad for tensor in tensors]
    with torch.no_grad():
        plain = case.with_tensors([tensor.detach() for tensor in tensors])
        block, pullback = engine.record(plain, wanted, Settings(**settings), Monitor())
    outputs = [block.readings.requires_grad_(), block.states.requires_grad_()]
    cotangents = torch.autograd.grad(loss(*outputs), outputs, materialize_grads=True)
    with torch.no_grad():
        found = pullback(*cotangents)
    for given, result in zip(tensors, found, strict=True):
        if given.requires_grad:
            assert (result.shape, result.dtype, result.device) == (
                given.shape,
                given.dtype,
                given.device,
            )
        else:
            assert result is None
    tracked = [tensor for tensor in tensors if tensor.requires_grad]
    return torch.autograd.grad(tracked, inputs, [g for g in found if g is not None])


def tracking(case, wanted=None):
    """The problem with fresh leaves at the positions `wanted`, and those leaves."""
    tensors = [
        tensor.detach().clone().requires_grad_(wanted is None or position in wanted)
        for position, tensor in enumerate(case.tensors())
    ]
    return case.with_tensors(tensors), [tensor for tensor in tensors if tensor.requires_grad]


def mixed_loss(readings, states):
    return (readings.real * readings.imag).sum() + ((1 + 2j) * states).real.square().sum()


def last_reading(readings, states):
    return readings[..., -1].real.sum()


def exact_gradients(case, loss, wanted=None):
    case, leaves = tracking(case, wanted)
    states = exact(case)
    readings = case.functionals.to_dense().values @ states.flatten(-2).mT
    return torch.autograd.grad(loss(readings, states[..., case.keep, :, :]), leaves)


def assert_close(found, expected, tolerance):
    for one, other in zip(found, expected, strict=True):
        assert distance(one, other) <= tolerance * other.abs().max()


@modes
@pytest.mark.parametrize("device", DEVICES)
@methods
@pytest.mark.parametrize(
    "case",
    [
        random_problem(),
        random_problem(storage=sparse, table_dtype=torch.float64),
        random_problem(batches=((2, 1, 1), (3, 1), (2,))),
        random_problem(n=12, m=6, batches=((), (2,), ())),
        random_problem(n=130, m=1, storage=sparse),
    ],
)
def test_every_tensor_gets_the_gradient_of_the_exponential(gradient, device, method, case):
    found = gradients(*tracking(converted(case, device)), mixed_loss, gradient, method=method)
    assert_close(found, exact_gradients(case, mixed_loss), 2e-6)


@pytest.mark.parametrize("wanted", [{0}, {2}, {4, 10}])
@families
def test_only_wanted_tensors_get_a_gradient(method, wanted):
    case = random_problem()
    found = gradients(*tracking(case, wanted), mixed_loss, method=method)
    assert_close(found, exact_gradients(case, mixed_loss, wanted), 2e-6)


@modes
@first_of_each_family
def test_single_precision(gradient, method):
    case = random_problem()
    single = converted(case, dtype=torch.complex64)
    found = gradients(*tracking(single), mixed_loss, gradient, method=method)
    assert_close(found, exact_gradients(case, mixed_loss), 2e-5)


@modes
@families
def test_no_tensor_is_made_on_the_default_device(gradient, method):
    case = random_problem(storage=sparse)
    with torch.device("meta"):
        found = gradients(*tracking(case), mixed_loss, gradient, method=method)
    assert_close(found, exact_gradients(case, mixed_loss), 2e-6)


@modes
@methods
@pytest.mark.parametrize("splitting", [0.0, 3.0])
def test_a_drive_of_zero_amplitude_on_a_state_that_stands_still(gradient, method, splitting):
    amplitude = real(0.0).requires_grad_()
    shape = fitted(lambda t: np.cos(2 * t), [0, 1, 2], degree=10)
    drive = table(shape.edges, amplitude * shape.polynomials)
    terms = schroedinger(splitting * projector(EXCITED)) + schroedinger(SX, 0)
    case = problem(terms, GROUND, [0, 2], drive)
    (found,) = gradients(case, [amplitude], lambda _, y: y[-1, 0, 0].imag, gradient, method=method)
    # First-order perturbation theory: −∫ cos(Δ(2 − t)) cos 2t dt.
    expected = -(splitting * math.sin(2 * splitting) - 2 * math.sin(4)) / (splitting**2 - 4)
    assert distance(found, expected) < 1e-6


@modes
@methods
def test_each_power_of_the_table_under_a_generator_of_zero(gradient, method):
    polynomials = real(np.zeros((1, 1, 11))).requires_grad_()
    case = problem(schroedinger(SX, 0), GROUND, [0, 2], table([0, 2], polynomials))
    (found,) = gradients(
        case, [polynomials], lambda _, y: y[-1, 0, 0].imag, gradient, method=method
    )
    assert distance(found, -2 / np.arange(1, 12)) < 1e-6


@modes
@first_of_each_family
def test_a_start_of_zero(gradient, method):
    case = problem(schroedinger(SX), 0 * GROUND, [0, 3], observables=[GROUND.mT])
    (found,) = gradients(*tracking(case, {0}), last_reading, gradient, method=method)
    assert distance(found[:, 0], [1j * math.sin(3), math.cos(3)]) < 1e-6


@modes
@first_of_each_family
def test_a_tensor_used_twice_counts_twice_and_no_more(gradient, method):
    rate = real(0.5).requires_grad_()
    case = problem(2 * schroedinger(rate * SX), GROUND, [0, 1], observables=[GROUND.mT])
    (found,) = gradients(case, [rate], last_reading, gradient, method=method)
    assert distance(found, -2 * math.sin(1)) < 1e-6


def damped_qubit(drive, duration):
    terms = lindblad(drive * SX / 2, [LOWER])
    return problem(terms, projector(GROUND), [0, duration], observables=[projector(EXCITED)])


@first_of_each_family
def test_the_adjoint_is_stable_under_long_dissipation(method):
    drive = real(1.0).requires_grad_()
    (found,) = gradients(damped_qubit(drive, 100), [drive], last_reading, method=method)
    assert distance(found, 2 / 9) < 1e-6


@first_of_each_family
def test_the_adjoint_of_an_oscillator_whose_top_levels_decay_fast(method):
    drive, a = real(0.5).requires_grad_(), destroy(16)
    terms = lindblad(drive * (a + a.mH), [a])
    case = problem(terms, vacuum(16), [0, 5], observables=[a.mH @ a])
    (found,) = gradients(case, [drive], last_reading, method=method)
    assert distance(found, 4 * (1 - math.exp(-2.5)) ** 2) < 1e-5


def test_the_check_repairs_checkpoints_that_are_too_far_apart(monkeypatch):
    monkeypatch.setattr(checkpoints, "LIFETIMES", math.inf)
    drive = real(1.0).requires_grad_()
    found = gradients(damped_qubit(drive, 24), [drive], last_reading, method="dopri8")
    assert distance(found[0], 2 / 9) < 1e-6
    monkeypatch.setattr(adjoint, "_HALVINGS", 0)
    with pytest.raises(IntegrationFailure, match="retrace"):
        gradients(damped_qubit(drive, 24), [drive], last_reading, method="dopri8")


def test_recomputation_holds_few_states_and_frees_them(monkeypatch):
    for module in (adjoint, checkpoints):
        monkeypatch.setattr(module, "CAPACITY", 3)
    alive, counts, run = weakref.WeakSet(), [], Leg.forward

    def counted(leg, *arguments):
        alive.add(leg)
        counts.append(len(alive))
        return run(leg, *arguments)

    monkeypatch.setattr(Leg, "forward", counted)
    case = problem(lindblad(SX, [LOWER]), projector(GROUND), np.linspace(0, 2, 41), None, [SZ])
    gc.disable()
    try:
        found = gradients(*tracking(case), mixed_loss, method="dopri5")
    finally:
        gc.enable()
    assert_close(found, exact_gradients(case, mixed_loss), 1e-6)
    assert (len(counts), max(counts), len(alive)) == (40, 3, 0)


@pytest.mark.parametrize(
    ("weight", "unit", "split"), [(1e-20, 1, 1), (1e20, 1e-9, 1), (1, 1, 1e12)]
)
@first_of_each_family
def test_the_adjoint_ignores_the_scales_of_loss_time_and_parameters(method, weight, unit, split):
    def run(weight, unit, split):
        ramp = real([[[0, 2 * split]]]).requires_grad_()
        hamiltonian = (SX / unit / split).requires_grad_()
        case = problem(
            schroedinger(hamiltonian, 0), GROUND, [0, unit], table([0, unit], ramp), [GROUND.mT]
        )
        found = gradients(
            case, [ramp, hamiltonian], lambda *block: weight * last_reading(*block), method=method
        )
        return found[0] * split / weight, found[1] / unit / split / weight

    found = run(weight, unit, split)
    assert_close(found, run(1, 1, 1), 1e-10)
    assert distance(found[0], [-math.sin(1), -math.sin(1) / 2]) < 1e-6


@first_of_each_family
def test_a_member_with_a_tiny_cotangent_keeps_its_accuracy(method):
    frequencies = real([0.0, 3.0]).requires_grad_()
    weights = real([1, 1e-15])
    case = problem(schroedinger(frequencies[:, None, None] * SX), 0 * GROUND, [0, 1])
    case, (start,) = tracking(problem(case.system.terms, case.state.expand(2, 2, 1), [0, 1]), {0})
    (found,) = gradients(case, [start], lambda _, y: weights @ y[:, -1, 1, 0].real, method=method)
    assert distance(found[1, :, 0] * 1e15, [1j * math.sin(3), math.cos(3)]) < 1e-6


@first_of_each_family
def test_the_pullback_can_be_called_again(method):
    case = problem(lindblad(SX, [LOWER]), projector(GROUND), [0, 0.4, 1], None, [SZ])
    block, pullback = engine.record(case, [True] * 5, Settings(method=method), Monitor())
    assert distance(block.states, exact(case)) < 1e-6
    for time in (2, 0, 1, 2):
        picked = tensor(np.eye(3)[[time]])
        expected = exact_gradients(case, lambda readings, _, time=time: readings[0, time].real)
        assert_close(pullback(picked, 0 * block.states), expected, 2e-6)
    assert not any(part.any() for part in pullback(0 * picked, 0 * block.states))


def test_a_cotangent_that_is_not_finite_spoils_only_what_it_can_reach():
    case = problem(schroedinger(SX), GROUND, [0, 1], observables=[GROUND.mT])
    block, pullback = engine.record(case, [False, True], Settings(), Monitor())
    assert pullback(tensor([[0, math.nan]]), 0 * block.states)[1].isnan().all()
    assert pullback(tensor([[math.inf, 1]]), 0 * block.states)[1].isfinite().all()


@modes
@first_of_each_family
def test_many_drives_in_any_order(gradient, method):
    weights = real([[[[0.3], [-0.7], [0.5]]], [[[1.0], [0.2], [0.0]]]])
    terms = [
        *schroedinger(SZ),
        *schroedinger(SX, 2),
        *schroedinger(torch.stack([SZ, LOWER]), 0, sparse),
        *schroedinger(LOWER, 1),
    ]
    case = problem(terms, GROUND, [0, 1], table([0, 1], weights), [EXCITED.mT])
    assert distance(solve(case, method=method)[1], exact(case)) < 1e-6
    found = gradients(*tracking(case), mixed_loss, gradient, method=method)
    assert_close(found, exact_gradients(case, mixed_loss), 2e-6)


@first_of_each_family
def test_record_raises_on_failure(method):
    with pytest.raises(IntegrationFailure, match="stiff"):
        engine.record(damped_qubit(1e13, 1), [True] * 5, Settings(method=method), Monitor())


def population(frequency, method):
    case = problem(
        lindblad(frequency * SX / 2), projector(GROUND), [0, 1, 2], None, [projector(EXCITED)]
    )
    return last_reading(*solve(case, gradient="backprop", method=method))


@methods
@pytest.mark.parametrize("frequency", [0.0, 1.3])
def test_second_derivatives_by_autograd(method, frequency):
    variable = real(frequency).requires_grad_()
    (first,) = torch.autograd.grad(population(variable, method), variable, create_graph=True)
    assert distance(first, math.sin(2 * frequency)) < 1e-6
    assert distance(torch.autograd.grad(first, variable)[0], 2 * math.cos(2 * frequency)) < 2e-6


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev, torch.func.jacfwd])
@families
def test_first_derivatives_by_torch_func(method, transform):
    assert distance(transform(partial(population, method=method))(real(1.3)), math.sin(2.6)) < 1e-6


@families
def test_hessian_by_torch_func(method):
    assert (
        distance(
            torch.func.hessian(partial(population, method=method))(real(1.3)), 2 * math.cos(2.6)
        )
        < 2e-6
    )


@families
def test_forward_mode_works_with_grad_mode_off(method):
    with torch.no_grad(), forward_ad.dual_level():
        result = population(forward_ad.make_dual(real(1.3), real(1.0)), method)
        assert distance(forward_ad.unpack_dual(result).tangent, math.sin(2.6)) < 1e-6


@families
def test_forward_mode_through_every_tensor_matches_a_finite_difference(method):
    case = random_problem(storage=sparse)

    def loss(factor):
        scaled = case.with_tensors([factor * tensor for tensor in case.tensors()])
        return mixed_loss(*solve(scaled, gradient="backprop", method=method, rtol=1e-8))

    _, found = torch.func.jvp(loss, (real(0.5),), (real(1.0),))
    assert distance(found / (loss(0.5 + 1e-5) - loss(0.5 - 1e-5)) * 2e-5, 1) < 1e-6


@pytest.mark.parametrize("method", ["taylor", "propagator", "dopri5"])
def test_an_untracked_solve_inside_a_transform(method):
    constant = problem(schroedinger(SX), GROUND, [0, 1], observables=[GROUND.mT])
    found = torch.func.grad(lambda x: x * last_reading(*solve(constant, method=method)))(real(1.0))
    assert distance(found, math.cos(1)) < 1e-6
