import math
import tracemalloc

import numpy as np
import pytest
import torch
from torch import nn

from tests.core.coefficients.tables import breaks_of, error_of, integral, table_of
from torchquantum_open.core.coefficients import as_coefficient, tabulate


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("strength", [1, 50])
def test_error_meets_the_tolerance_with_few_pieces(tolerance, strength):
    table = table_of(lambda t: 0.1 * np.cos(t), 0, 500, tolerance, strength)
    assert strength * error_of(table, lambda t: 0.1 * np.cos(t)) < tolerance
    longest = 4 * (40320 / 2 * tolerance / (50 * strength)) ** (1 / 8)
    assert len(table.edges) < 1.7 * 500 / longest
    assert table.polynomials.dtype == torch.float64
    assert not len(breaks_of(table))


@pytest.mark.parametrize(
    ("function", "degree"),
    [(lambda t: 2, 0), (lambda t: 1 + 0j, 0), (lambda t: 0.1 * t - 3, 1), (lambda t: t**3, 3)],
)
def test_a_polynomial_is_one_real_piece_of_its_own_degree(function, degree):
    polynomials = table_of(function, -1, 7).polynomials
    assert polynomials.shape == (1, 1, degree + 1)
    assert polynomials.dtype == torch.float64


@pytest.mark.parametrize("begin", [0, 50, 99.95, *np.random.default_rng(2).uniform(0, 99, 8)])
def test_a_narrow_box_is_found_exactly(begin):
    end = begin + 0.04
    table = table_of(lambda t: 1.5 if begin <= t < end else 0, 0, 100)
    expected = [edge for edge in (begin, end) if edge > 0]
    np.testing.assert_allclose(table.edges[1:-1], expected, rtol=0, atol=1e-13)
    assert table.sharp.all()
    assert table.polynomials.shape[-1] == 1


@pytest.mark.parametrize("centre", np.random.default_rng(3).uniform(1, 99, 6))
@pytest.mark.parametrize("height", [1, 1e-5])
def test_narrow_pulses_on_a_background(centre, height):
    box = table_of(lambda t: np.cos(3 * t) + height * (abs(t - centre) < 0.02), 0, 100)
    assert integral(box).item() == pytest.approx(np.sin(300) / 3 + 0.04 * height, abs=1e-9)
    np.testing.assert_allclose(breaks_of(box), [centre - 0.02, centre + 0.02], rtol=0, atol=1e-8)
    bell = table_of(
        lambda t: np.cos(3 * t) + height * np.exp(-(((t - centre) / 0.01) ** 2)), 0, 100
    )
    area = 0.01 * height * math.sqrt(math.pi)
    assert integral(bell).item() == pytest.approx(np.sin(300) / 3 + area, abs=1e-9)


def test_resolution_finds_narrower_pulses():
    pulse = as_coefficient(lambda t: 1.0 * (abs(t - 37.1) < 5e-4), "pulse")
    table = tabulate([pulse], [1], 0, 100, 1e-9, resolution=1e-3)
    assert integral(table).item() == pytest.approx(1e-3, rel=1e-9)


def test_a_value_seen_once_is_never_forgotten():
    times = []
    table_of(lambda t: times.append(float(t)) or 0, 0, 1)
    seen = sorted(times)[1234]
    table = table_of(lambda t: 1.0 if abs(t - seen) < 1e-7 else 0, 0, 1)
    assert integral(table).item() == pytest.approx(2e-7, rel=1e-7)


@pytest.mark.parametrize("periods", [2048, 4096])
def test_no_aliasing_with_the_probes(periods):
    def exact(t):
        return np.cos(2 * np.pi * t)

    assert error_of(table_of(exact, 0, periods, 1e-4), exact) < 1e-4


def test_kinks_are_located_and_sharp():
    table = table_of(lambda t: abs(math.sin(t)), 0, 20)
    np.testing.assert_allclose(breaks_of(table), np.pi * np.arange(1, 7), rtol=0, atol=1e-11)
    assert error_of(table, lambda t: np.abs(np.sin(t))) < 1e-9


def test_many_steps_give_one_piece_each():
    heights = np.random.default_rng(4).normal(size=200)
    table = table_of(lambda t: heights[int(20 * t)], 0, 10)
    np.testing.assert_allclose(table.edges, np.linspace(0, 10, 201), rtol=0, atol=1e-13)
    np.testing.assert_array_equal(table.polynomials[:, 0, 0], heights)


@pytest.mark.parametrize(("start", "unit"), [(0, 1e-9), (0, 1e9), (1e6, 1), (-3e-6, 1e-9)])
def test_units_and_origin_do_not_matter(start, unit):
    def pulse(x):
        return np.cos(3 * x) * (x > 7.3) + np.exp(-(((x - 3) / 0.02) ** 2))

    table = table_of(lambda t: pulse((t - start) / unit) / unit, start, start + 40 * unit, 1e-7)
    assert len(table.edges) == pytest.approx(len(table_of(pulse, 0, 40, 1e-7).edges), rel=0.1)
    area = (np.sin(120) - np.sin(21.9)) / 3 + 0.02 * math.sqrt(math.pi)
    assert integral(table).item() == pytest.approx(area, abs=1e-8)


def test_singular_ends_and_no_call_outside():
    table = table_of(lambda t: math.sqrt(t - 0.1) + math.sqrt(1.1 - t), 0.1, 1.1)
    assert integral(table).item() == pytest.approx(4 / 3, abs=1e-10)
    assert len(table.edges) < 80


def test_an_interval_of_a_few_rounding_steps():
    table = table_of(lambda t: t, 1, 1 + 4e-16)
    assert table.polynomials.sum().item() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: torch.cos(t.float()),
        lambda t: torch.cos(t.float()) * (1 + 1e-12 * t),
        lambda t: math.cos(np.float32(t)),
    ],
)
def test_single_precision_is_not_refined_for_ever(function):
    table = table_of(function, 0, 50, 1e-12)
    assert len(table.edges) < 150
    assert error_of(table, np.cos) < 50 * 2e-6


def test_a_weak_fast_tone_is_not_taken_for_noise():
    def exact(t):
        return 1 + 1e-7 * np.cos(3000 * t)

    assert error_of(table_of(exact, 0, 1, 1e-11), exact) < 1e-11


def test_pure_rounding_error_is_harmless():
    table = table_of(lambda t: np.sin(t) ** 2 + np.cos(t) ** 2 - 1, 0, 10)
    assert len(table.edges) < 100
    assert error_of(table, np.zeros_like) < 1e-14


@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])
@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 2e-6), (torch.float64, 1e-9)])
def test_networks(activation, dtype, bound):
    torch.manual_seed(0)
    layers = nn.Linear(1, 16), activation(), nn.Linear(16, 16), activation(), nn.Linear(16, 1)
    network = nn.Sequential(*layers).to(dtype)
    table = table_of(network, 0, 10)
    network.double()
    assert len(table.edges) < 100
    assert (
        error_of(table, lambda t: network(torch.tensor(t)[:, None])[:, 0].detach().numpy()) < bound
    )


def test_a_float32_module_is_not_called_outside():
    seen = []
    network = nn.Linear(1, 1)
    network.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs[0].ravel().tolist()))
    table_of(network, 0.7, 1.1)
    assert 0.7 <= min(seen) < max(seen) <= 1.1


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: np.random.default_rng().normal() + t, "different values"),
        (nn.Sequential(nn.Linear(1, 64), nn.Dropout()), "different values"),
        (lambda t: np.sin(1e13 * t), "noisy, or too fast"),
        (lambda t: np.sqrt(0.5 - t), r"the drive must be finite, got nan at t = 0\.500"),
        (lambda t: math.inf if t > 0.5 else 0, r"the drive must be finite, got inf at t = 0\.500"),
        (lambda t: math.sqrt(0.5 - t), "the drive has no finite value at t = "),
        (lambda t: 1 / t, "without bound near t = 0"),
        (lambda t: np.ones(2 + (t > 0.5)), "one shape"),
    ],
)
def test_hopeless_functions_are_explained(function, message):
    with pytest.raises(ValueError, match=message):
        table_of(function, 0, 1)


def test_a_long_batch_is_fitted_in_a_few_times_the_memory_of_its_table():
    rates = np.linspace(1.8, 2.2, 48)
    tracemalloc.start()
    try:
        table = table_of(lambda t: np.cos(rates * t), 0, 1000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6 * table.polynomials.nbytes
    assert error_of(table, lambda t: np.cos(rates[:, None] * t)) < 1e-9


def test_a_large_batch_keeps_a_narrow_pulse_that_alone_is_complex():
    rates = np.linspace(1.8, 2.2, 200)
    table = table_of(lambda t: np.cos(rates * t) + (1j if 70 < t < 70.05 else 0), 0, 100)
    np.testing.assert_allclose(breaks_of(table), [70, 70.05], atol=1e-11)
    np.testing.assert_allclose(integral(table), np.sin(100 * rates) / rates + 0.05j, atol=1e-9)
