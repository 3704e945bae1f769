"""What is special to Taylor steps: their error estimate, their checkpoints and their cost."""

import gc
import math
import weakref
from itertools import islice

import numpy as np
import pytest
import torch

from benchmarks.torch_operations import Downloads, Operations
from tests.engines.torch.problems import (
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
from tests.engines.torch.test_gradients import (
    assert_close,
    exact_gradients,
    gradients,
    last_reading,
    mixed_loss,
    modes,
    real,
    tracking,
)
from torchquantum_open.engines.contract import Monitor, Settings
from torchquantum_open.engines.torch import quadrature, taylor, taylor_adjoint


def turned(angle):
    return [-1j * math.sin(angle), math.cos(angle)]


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_the_tolerance_holds_for_the_whole_solve(rtol):
    case = problem(schroedinger(SX), GROUND, [0, 500])
    _, states = solve(case, method="taylor", rtol=rtol, atol=rtol / 100)
    assert distance(states[-1, :, 0], turned(500)) < rtol


@pytest.mark.parametrize("idle", [False, True], ids=["constant", "after a step without limit"])
def test_rtol_holds_for_an_entry_that_decays_within_a_step(idle):
    terms = schroedinger(-1j * projector(EXCITED), 0 if idle else None)
    for duration in range(4, 40, 3):
        switch = table([-1e-3, 0, duration], [[[0]], [[1]]]) if idle else None
        case = problem(terms, EXCITED, [-1e-3 * idle, duration], switch)
        _, states = solve(case, method="taylor", atol=0)
        assert distance(states[-1, 0, 0] * math.exp(duration), 1) < 1e-6


@pytest.mark.parametrize("power", [1, 3, 7, 12])
def test_terms_that_vanish_do_not_end_the_series(power):
    polynomial = np.zeros((1, 1, power + 1))
    polynomial[..., -1] = 5 * (power + 1)
    _, states = solve(problem(schroedinger(SX, 0), GROUND, [0, 1], table([0, 1], polynomial)))
    assert distance(states[-1, :, 0], turned(5)) < 1e-7


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_a_series_that_overflows_is_tried_again_shorter(dtype):
    pulse = table([0, 1, 2], [[[0]], [[1e12]]])
    case = converted(problem(schroedinger(SX, 0), GROUND, [0, 2], pulse), dtype=dtype)
    _, step = islice(
        taylor.Taylor(case, Settings(), Monitor()).steps(case.state, (0, 0.0), None), 2
    )
    assert distance(step.end[:, 0], turned(1e12 * step.stop)) < 1e-6
    assert 1 < 1e12 * step.stop < 10


def test_a_fast_level_that_is_never_reached_costs_little():
    hamiltonian = torch.block_diag(SX, tensor([[1e9]]))
    monitor, start = Monitor(), tensor([[0], [1], [0]])
    _, states = solve(problem(schroedinger(hamiltonian), start, [0, 3]), monitor, method="taylor")
    assert distance(states[-1, :2, 0], turned(3)) < 1e-7
    assert monitor.steps < 20


def test_large_states_get_shorter_series(monkeypatch):
    monkeypatch.setattr(taylor, "_SERIES_BYTES", 0)
    monitor = Monitor()
    _, states = solve(problem(schroedinger(SX), GROUND, [0, 5]), monitor, method="taylor")
    assert distance(states[-1, :, 0], turned(5)) < 1e-6
    assert monitor.evaluations <= 10 * monitor.steps


@pytest.mark.parametrize(("driven", "per_term"), [(False, 1), (True, 3)])
def test_operations_and_synchronisations_of_a_step(driven, per_term):
    def count(duration):
        a, monitor = destroy(10), Monitor()
        terms = lindblad(a.mH @ a + a + a.mH, [0.1 * a], storage=sparse)
        terms += driven * lindblad(a + a.mH, [0 * a], 0, sparse)
        ramp = table([0, duration], [[[0, 1]]]) if driven else None
        with Operations() as operations, Downloads() as downloads:
            solve(problem(terms, vacuum(10), [0, duration], ramp), monitor, method="taylor")
        waits = operations.waits + downloads.waits
        return np.array([operations.launches, waits, monitor.evaluations, monitor.steps])

    launches, waits, terms, steps = count(20) - count(10)
    assert waits == steps > 10
    assert launches <= per_term * terms + 20 * steps


def test_recomputation_holds_few_checkpoints_and_frees_them(monkeypatch):
    monkeypatch.setattr(taylor_adjoint, "CHECKPOINT_BYTES", 0)
    monkeypatch.setattr(taylor_adjoint, "LEAST_CHECKPOINTS", 4)
    trails, held, note = weakref.WeakSet(), [], taylor_adjoint._Trail.note

    def counted(trail, step):
        trails.add(trail)
        held.append(sum(len(each.checkpoints) for each in trails))
        note(trail, step)

    monkeypatch.setattr(taylor_adjoint._Trail, "note", counted)
    case = random_problem()
    gc.disable()
    try:
        found = gradients(*tracking(case), mixed_loss, max_step=1 / 60)
    finally:
        gc.enable()
    assert_close(found, exact_gradients(case, mixed_loss), 1e-7)
    assert len(held) > 2 * 60
    assert max(held) <= 3 * 4
    assert not trails


def test_quadrature_in_small_portions(monkeypatch):
    monkeypatch.setattr(quadrature, "BLOCK_BYTES", 2000)
    case = random_problem()
    assert_close(gradients(*tracking(case), mixed_loss), exact_gradients(case, mixed_loss), 1e-7)


@modes
def test_gradients_over_many_steps_of_the_highest_order(gradient):
    terms = lindblad(20 * SX + 7 * SZ, [0.3 * LOWER])
    case = problem(terms, projector(GROUND), [0, 0.37, 3], observables=[projector(EXCITED)])
    assert distance(solve(case, method="taylor")[1], exact(case)) < 1e-6
    found = gradients(*tracking(case), mixed_loss, gradient, method="taylor")
    assert_close(found, exact_gradients(case, mixed_loss), 1e-7)


@modes
def test_a_zero_drive_far_from_resonance(gradient):
    amplitude = real(0.0).requires_grad_()
    shape = fitted(lambda t: np.cos(2 * t), [0, 1, 2], degree=10)
    terms = schroedinger(60 * projector(EXCITED)) + schroedinger(SX, 0)
    drive = table(shape.edges, amplitude * shape.polynomials)
    case = problem(terms, GROUND, [0, 2], drive, [-1j * EXCITED.mT])
    (found,) = gradients(case, [amplitude], last_reading, gradient)
    assert distance(found, -(60 * math.sin(120) - 2 * math.sin(4)) / (60**2 - 4)) < 1e-8
