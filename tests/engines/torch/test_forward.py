import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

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
from torchquantum_open.core.matrix import Dense, Sparse
from torchquantum_open.engines import torch as engine
from torchquantum_open.engines.contract import IntegrationFailure, Monitor, Settings
from torchquantum_open.engines.system import Term
from torchquantum_open.engines.torch import forward, stepper, taylor
from torchquantum_open.engines.torch.condense import PLAIN_ENTRIES, condense

methods = pytest.mark.parametrize("method", ["taylor", "dopri5", "dopri8"])
first_of_each_family = pytest.mark.parametrize("method", ["taylor", "dopri5"])


def rabi(times, frequency=1.0, state=GROUND):
    return problem(schroedinger(frequency * SX), state, times)


def excited_population(states):
    return states[..., 0, 0].abs() ** 2


def until_failure(case, **settings):
    blocks = []
    with pytest.raises(IntegrationFailure) as caught:
        blocks.extend(engine.integrate(case, Settings(**settings), Monitor()))
    return torch.cat([block.states for block in blocks], -3), caught.value


@methods
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("storage", [Dense, sparse])
@pytest.mark.parametrize("batches", [((), (), ()), ((2, 1, 1), (3, 1), (2,))])
def test_every_kind_of_term_matches_the_matrix_exponential(method, device, storage, batches):
    case = random_problem(batches=batches, storage=storage)
    readings, states = solve(converted(case, device), method=method)
    expected = exact(case)
    assert states.device.type == device
    assert states.shape == (*case.batch_shape, 3, 3, 2)
    assert distance(states, expected[..., case.keep, :, :]) < 3e-6
    functionals = case.functionals.to_dense().values
    assert distance(readings, functionals @ expected.flatten(-2).mT) < 1e-5


@pytest.mark.parametrize("entries", [0, PLAIN_ENTRIES])
@pytest.mark.parametrize("batches", [((), (), ()), ((2,), (), ()), ((), (2,), ())])
@first_of_each_family
def test_factored_and_assembled_sparse_forms_agree_with_the_exponential(
    monkeypatch, method, entries, batches
):
    monkeypatch.setattr(forward, "PLAIN_ENTRIES", entries)
    case = random_problem(n=66, m=2, batches=batches, storage=sparse)
    assert condense(case, entries).state.shape[-1] == (1 if entries else 2)
    assert distance(solve(case, method=method)[1], exact(case)[..., case.keep, :, :]) < 3e-6


def test_one_sided_terms_merge_by_side_and_coefficient():
    terms = condense(random_problem(n=9, m=4), most_entries=0).system.terms
    kinds = [(term.left is not None, term.right is not None, term.coefficient) for term in terms]
    assert len(kinds) == len(set(kinds)) == 6


@first_of_each_family
def test_sixteen_spins_stay_sparse_and_their_empty_state_does_not_dilute_the_error(method):
    index = np.arange(2**16)
    flip = Sparse.from_entries((2**16, 2**16), index, index ^ 1, tensor(np.full(2**16, -1j)))
    large, small = Monitor(), Monitor()
    case = problem([Term(flip)], tensor(np.eye(2**16, 1)), [0, 0.5])
    _, states = solve(case, large, method=method)
    solve(rabi([0, 0.5]), small, method=method)
    assert distance(states[-1, :2, 0], [math.cos(0.5), -1j * math.sin(0.5)]) < 1e-7
    assert large.steps == small.steps


@methods
def test_default_accuracy_between_and_on_steps(method):
    times = np.linspace(0, 20, 41)
    _, states = solve(rabi(times), method=method)
    assert distance(excited_population(states), np.sin(times) ** 2) < 1e-6


@pytest.mark.parametrize("method", ["dopri5", "dopri8"])
def test_error_falls_with_the_tolerance_at_the_order_of_the_method(method):
    errors, steps = [], []
    for rtol in (1e-4, 1e-8):
        monitor = Monitor()
        _, states = solve(rabi([0, 10]), monitor, method=method, rtol=rtol, atol=rtol / 100)
        errors.append(distance(states[-1, :, 0], [-1j * math.sin(10), math.cos(10)]))
        steps.append(monitor.steps)
        assert errors[-1] < rtol
    order = math.log(errors[0] / errors[1]) / math.log(steps[1] / steps[0])
    assert order > int(method[-1]) - 0.5


@first_of_each_family
def test_smooth_complex_drive_matches_scipy(method):
    a = destroy(6)
    drive = fitted(lambda t: np.exp(2j * t), np.linspace(0, 2, 5))
    terms = [*lindblad(a.mH @ a, [a]), Term(Dense(a.mH - a), None, 0)]
    _, states = solve(problem(terms, vacuum(6), [0, 0.3, 2], drive), method=method)
    a, n = a.numpy(), np.diag(np.arange(6))

    def slope(t, y):
        y = y.reshape(6, 6)
        lossy = (-1j - 0.5) * n @ y + (1j - 0.5) * y @ n + a @ y @ a.T
        return (lossy + np.exp(2j * t) * (a.T - a) @ y).ravel()

    reference = solve_ivp(
        slope, (0, 2), vacuum(6).numpy().ravel(), t_eval=[0, 0.3, 2], rtol=1e-11, atol=1e-13
    )
    assert distance(states, reference.y.T.reshape(3, 6, 6)) < 1e-6


@methods
@pytest.mark.parametrize("width", [1.0, 1e-10])
def test_a_pulse_is_never_stepped_over(method, width):
    edges = [0, 50, 50 + width, 100]
    pulse = table(edges, [[[0]], [[math.pi / 2 / (edges[2] - 50)]], [[0]]])
    _, states = solve(problem(schroedinger(SX, 0), GROUND, [0, 100], pulse), method=method)
    assert distance(states[-1, :, 0], [-1j, 0]) < 1e-6


@pytest.mark.parametrize(("method", "angle"), [("taylor", 400), ("dopri5", 10)])
def test_a_brief_pulse_of_many_steps_is_not_called_stiff(method, angle):
    pulse = table([0, 1e-12, 1], [[[angle * 1e12]], [[1]]])
    monitor = Monitor()
    _, states = solve(problem(schroedinger(SX, 0), GROUND, [0, 1], pulse), monitor, method=method)
    assert monitor.steps > 50
    assert distance(excited_population(states[-1]), math.sin(angle + 1) ** 2) < 1e-6


@methods
def test_edges_on_output_times_and_steps_that_end_on_them(method):
    times = np.arange(9) / 8
    signs = table(times, [[[1 + 2 * (k % 2)]] for k in range(8)])
    case = problem(schroedinger(SX, 0), GROUND, times, signs)
    assert distance(solve(case, method=method, max_step=1 / 16)[1], exact(case)) < 1e-7


@methods
def test_times_that_merge_when_counted_from_the_start(method):
    _, states = solve(rabi([-1, 0, 1e-30, 2e-30, 1]), method=method)
    assert distance(excited_population(states), np.sin([0, 1, 1, 1, 2]) ** 2) < 1e-6


@pytest.mark.parametrize(
    ("start", "unit", "size"), [(0, 1e-9, 1), (1e6, 1, 1), (0, 1e9, 1e-30), (0, 1, 1e30)]
)
@first_of_each_family
def test_units_change_nothing(method, start, unit, size):
    def run(start, unit, size):
        times, monitor = start + unit * np.array([0, 1, 3]), Monitor()
        ramp = table(times[[0, -1]], [[[0, 3]]])
        case = problem(schroedinger(SX / unit, 0), size * GROUND, times, ramp)
        return solve(case, monitor, method=method)[1] / size, monitor.steps

    (states, steps), (expected, expected_steps) = run(start, unit, size), run(0, 1, 1)
    assert steps == expected_steps
    assert distance(states, expected) < 1e-10
    assert distance(excited_population(states), np.sin([0, 0.5, 4.5]) ** 2) < 1e-6


@methods
def test_each_member_meets_the_tolerance_by_itself(method):
    frequencies, sizes = tensor(np.zeros((1000, 1, 1))), tensor(np.ones((1000, 1, 1)))
    frequencies[0], sizes[0], sizes[1] = 1, 1e-12, 0
    _, states = solve(rabi([0, 3], frequencies, sizes * GROUND), method=method)
    assert distance(states[0] * 1e12, solve(rabi([0, 3]), method=method)[1]) < 1e-12
    assert not states[1].any()


@first_of_each_family
def test_a_generator_of_zero_and_an_atol_of_zero(method):
    assert distance(solve(rabi([0, 5], 0.0), method=method)[1][-1], GROUND) == 0
    _, states = solve(rabi([0, 2]), atol=0, method=method)
    assert distance(excited_population(states[-1]), math.sin(2) ** 2) < 1e-6


def test_the_trace_is_not_renormalised():
    times = np.array([0, 1, 2])
    _, states = solve(problem(lindblad(0 * SZ, [LOWER]), 2 * projector(EXCITED), times))
    assert distance(states[:, 0, 0], 2 * np.exp(-times)) < 1e-6
    assert distance(states[:, 0, 0] + states[:, 1, 1], 2) < 1e-12


@methods
def test_single_precision_floors_the_tolerance_and_keeps_time_in_double(method):
    drive = fitted(lambda t: np.cos(t - 1e6), 1e6 + np.linspace(0, 4, 21))
    case = problem(schroedinger(SX, 0), GROUND, [1e6, 1e6 + 4], drive)
    _, states = solve(converted(case, dtype=torch.complex64), method=method, rtol=1e-12, atol=0)
    assert states.dtype == torch.complex64
    assert distance(excited_population(states[-1]), math.sin(math.sin(4)) ** 2) < 2e-6


@pytest.mark.parametrize(("method", "duration"), [("taylor", 60), ("dopri5", 3)])
def test_blocks_are_bounded_and_come_before_the_solve_ends(monkeypatch, method, duration):
    for module in (forward, stepper, taylor):
        monkeypatch.setattr(module, "BLOCK_BYTES", 4 * GROUND.nbytes)
    times, fractions = np.linspace(0, duration, 18), []
    monitor, states = Monitor(fractions.append), []
    for block in engine.integrate(rabi(times), Settings(method=method), monitor):
        assert torch.is_grad_enabled()
        assert fractions[-1] < (len(states) + 9) / 18
        assert block.readings.shape == (0, len(block.states))
        assert len(block.states) <= 4
        states.extend(block.states)
    assert distance(excited_population(torch.stack(states)), np.sin(times) ** 2) < 1e-6
    assert fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(1)
    assert monitor.evaluations >= 6 * monitor.steps
    # Taylor steps report their outputs as well.
    assert 0 <= len(fractions) - monitor.steps <= (len(times) if method == "taylor" else 0)


@methods
def test_max_step(method):
    monitor = Monitor()
    solve(rabi([0, 1], 0.0), monitor, max_step=0.125, method=method)
    assert monitor.steps == 8


@methods
def test_short_steps_before_a_pulse_are_not_called_stiff(method):
    case = problem(schroedinger(SX, 0), GROUND, [0, 1.1], table([0, 1, 1.1], [[[1e-30]], [[10]]]))
    _, states = solve(case, method=method, max_step=1 / 60)
    assert distance(excited_population(states[-1]), math.sin(1) ** 2) < 1e-6


@methods
def test_running_out_of_steps_yields_the_times_reached(method):
    times = np.linspace(0, 200, 201)
    states, failure = until_failure(rabi(times), method=method, max_steps=15)
    assert "number of steps" in failure.cause
    assert 1 < len(states) == (times <= failure.time).sum()
    assert distance(excited_population(states), np.sin(times[: len(states)]) ** 2) < 1e-6


@pytest.mark.parametrize(("dtype", "size"), [(torch.complex128, 1e280), (torch.complex64, 1e15)])
@first_of_each_family
def test_overflow_yields_the_times_reached(method, dtype, size):
    times = np.linspace(0, 1e-7, 11)
    case = converted(rabi(times, 1e9j, size * (GROUND - EXCITED * -1)), dtype=dtype)
    states, failure = until_failure(case, rtol=1e-4, method=method)
    assert "range of floating point" in failure.cause
    assert 1 < len(states) == (times <= failure.time).sum()
    assert distance(states[:, 0, 0] / tensor(size * np.exp(1e9 * times[: len(states)])), 1) < 1e-3


@pytest.mark.parametrize("case", [rabi([0, 1], math.nan), rabi([0, 1], state=math.inf * GROUND)])
@first_of_each_family
def test_values_that_are_not_finite_fail_at_once(method, case):
    states, failure = until_failure(case, method=method)
    assert (len(states), failure.time) == (1, 0)


@pytest.mark.parametrize(
    ("case", "settings"),
    [
        (rabi([0, 1], 1e13), {}),
        (rabi([0, 1]), {"max_step": 1e-12}),
        (problem(lindblad(SX, [1e7 * LOWER]), projector(EXCITED), [0, 1]), {}),
        (
            problem(
                schroedinger(SX, 0), GROUND, [0, 1], table(np.linspace(0, 1, 101), [[[1e10]]] * 100)
            ),
            {},
        ),
    ],
)
@first_of_each_family
def test_hopeless_solves_are_stopped_early(method, case, settings):
    states, failure = until_failure(case, max_steps=100, method=method, **settings)
    assert "stiff" in failure.cause
    assert len(states) == 1


def test_torchdiffeq_is_imported_on_first_use_even_under_a_meta_default():
    script = (
        "import sys, torch\n"
        "from tests.engines.torch.problems import random_problem, solve\n"
        "assert 'torchdiffeq' not in sys.modules\n"
        "with torch.device('meta'):\n"
        "    assert solve(random_problem(), method='dopri5')[1].isfinite().all()\n"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
