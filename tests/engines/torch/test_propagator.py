"""Dense propagators: their accuracy, their derivatives, and when they are chosen or refused."""

import math

import numpy as np
import pytest
import torch

from tests.engines.torch.problems import (
    DEVICES,
    EXCITED,
    GROUND,
    LOWER,
    SX,
    converted,
    destroy,
    distance,
    exact,
    lindblad,
    problem,
    projector,
    random_problem,
    schroedinger,
    solve,
    sparse,
    tensor,
    vacuum,
)
from tests.engines.torch.test_forward import excited_population, rabi, until_failure
from tests.engines.torch.test_gradients import population, real
from torchquantum_open.engines import torch as engine
from torchquantum_open.engines.contract import Monitor, Settings
from torchquantum_open.engines.torch import propagator

UNEVEN = 3 + np.array([0, 1e-9, 0.3, 1, math.pi, 16, 50])
A = destroy(9)
CASES = {
    "assembled": problem(lindblad(A + A.mH, [0.3 * A], storage=sparse), vacuum(9), UNEVEN),
    "columns": problem(schroedinger(A + A.mH), tensor(np.eye(9, 4)), UNEVEN),
    "batches": rabi(
        UNEVEN, tensor([[[0]], [[1e-9]], [[20]]]), torch.stack([GROUND, EXCITED])[:, None]
    ),
}


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_uneven_times_match_the_exponential(monkeypatch, device, case):
    monkeypatch.setattr(propagator, "BLOCK_BYTES", 3000)
    with torch.device("meta"):
        _, states = solve(converted(case, device), method="propagator")
    assert distance(states, exact(case)) < 1e-10


def test_a_slow_rate_survives_beside_a_fast_one():
    rates, times = tensor([1e8, 1e-3]), np.array([0, 1e-8, 1])
    monitor = Monitor()
    _, states = solve(problem(schroedinger(-1j * rates.diag()), GROUND + EXCITED, times), monitor)
    assert monitor.methods == {"propagator"}
    assert distance(states[..., 0], np.exp(-np.outer(times, rates))) < 1e-14


def test_single_precision_is_rounded_only_at_the_end():
    _, states = solve(converted(rabi([0, 1e4]), dtype=torch.complex64))
    assert states.dtype == torch.complex64
    assert distance(excited_population(states[-1]), math.sin(1e4) ** 2) < 1e-6


@pytest.mark.parametrize("frequency", [0.0, 1.3, 300.0])
def test_backprop_has_second_derivatives(frequency):
    found = torch.func.hessian(lambda x: population(x, "propagator"))(real(frequency))
    assert distance(found, 2 * math.cos(2 * frequency)) < 1e-10


@pytest.mark.parametrize(("dtype", "reached"), [(torch.complex128, 3), (torch.complex64, 2)])
def test_steps_take_over_after_an_overflow(monkeypatch, dtype, reached):
    monkeypatch.setattr(propagator, "BLOCK_BYTES", 0)
    times = np.array([0, 1, 100, 1000])
    case = converted(problem(schroedinger(1j * projector(EXCITED)), EXCITED, times), dtype=dtype)
    states, failure = until_failure(case, method="propagator")
    assert "range of floating point" in failure.cause
    assert distance(states[:, 0, 0].log(), times[:reached]) < 1e-6


def cascade(gain):
    """A generator whose exponential swells by gain⁴ before it decays, and that exponential."""
    shift, times = gain * np.eye(5, k=1), np.array([0, 1, 5, 20])
    powers = [np.linalg.matrix_power(shift, k) / math.factorial(k) for k in range(5)]
    flows = [math.exp(-t) * sum(t**k * power for k, power in enumerate(powers)) for t in times]
    return shift - np.eye(5), times, np.array(flows)


@pytest.mark.parametrize("method", [None, "propagator"])
def test_steps_take_over_where_squaring_would_cancel(method):
    generator, times, flows = cascade(8)
    # Any basis that mixes the levels will do. This change and its inverse are exact in binary.
    change, inverse = np.tri(5), np.eye(5) - np.eye(5, k=-1)
    hamiltonian = tensor(1j * change @ generator @ inverse)
    case = problem(schroedinger(hamiltonian), tensor(change[:, -1:]), times)
    _, states = solve(case, method=method)
    for state, expected in zip(states, change @ flows[..., -1:], strict=True):
        assert distance(state, expected) < 1e-6 * abs(expected).max()


def test_growth_that_does_not_cancel_keeps_the_propagator():
    generator, times, flows = cascade(64)
    case = problem(schroedinger(tensor(1j * generator)), tensor(np.eye(5)), times)
    _, states = solve(case, monitor := Monitor())
    assert monitor.methods == {"propagator"}
    assert distance(states, flows) < 1e-12 * flows.max()


def test_the_choice_follows_the_cost():
    def chosen(case):
        solve(case, monitor := Monitor())
        return monitor.methods

    large = destroy(25)
    assert chosen(rabi([0, 1000])) == {"propagator"}
    assert chosen(rabi([0, 1])) == {"taylor"}
    assert chosen(
        problem(lindblad(large.mH @ large, [large], storage=sparse), vacuum(25), [0, 2])
    ) == {"taylor"}


@pytest.mark.parametrize(
    ("case", "settings", "reason"),
    [
        (random_problem(), {}, "depends on time"),
        (rabi([0, 1]), {"max_step": 0.1}, "max_step"),
        (rabi([0, 1]), {"atol": 1e-15}, "atol"),
        (rabi([0, 1e12]), {}, "rounding"),
        (rabi([0, 1], math.nan), {}, "rounding"),
        (
            problem(schroedinger(destroy(1100), storage=sparse), vacuum(1100)[:, :1], [0, 1]),
            {},
            "large",
        ),
    ],
)
def test_naming_it_where_it_cannot_run_is_an_error(case, settings, reason):
    with pytest.raises(ValueError, match=f"cannot be used.*{reason}"):
        solve(case, method="propagator", **settings)


def test_it_has_no_adjoint():
    case = problem(lindblad(SX, [LOWER]), projector(GROUND), [0, 1])
    with pytest.raises(ValueError, match="no adjoint"):
        engine.record(case, [True] * 5, Settings(method="propagator"), Monitor())
