import numpy as np
import pytest
import scipy.interpolate
import torch
from torch import nn

import torchquantum_open as tq
from tests.core.coefficients.tables import breaks_of, double, error_of, table_of
from torchquantum_open.core.coefficients import Piecewise, as_coefficient, tabulate


def random_spline(count):
    random = np.random.default_rng(count)
    times = np.cumsum(np.exp(random.uniform(-2, 1, count)))
    values = random.normal(size=(2, count)) + 1j * random.normal(size=(2, count))
    reference = scipy.interpolate.CubicSpline(times, values, axis=1)
    return times, values, lambda t: reference(t.clip(times[0], times[-1]))


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6, 100, 201, 100_000])
@pytest.mark.parametrize("tracked", [False, True])
def test_spline_is_scipys_and_holds_its_ends(count, tracked):
    times, values, exact = random_spline(count)
    spline = tq.CubicSpline(double(times, requires_grad=tracked), values)
    probes = np.linspace(times[0] - 1, times[-1] + 1, 60).reshape(3, 20)
    np.testing.assert_allclose(spline(probes).detach(), exact(probes), atol=1e-11)
    table = table_of(spline, times[0] - 1, times[-1] + 1)
    assert table.polynomials.shape == (2, count + 1, 1, 4)
    np.testing.assert_array_equal(breaks_of(table), times[[0, -1]])
    assert error_of(table, exact) < 1e-13 * count


@pytest.mark.parametrize("window", [(3, 3.01), (2, 7), (-5, -4), (100, 101)])
def test_any_window_of_a_spline(window):
    times, values, exact = random_spline(12)
    table = table_of(values, *window, tlist=times)
    assert tuple(table.edges[[0, -1]]) == window
    assert error_of(table, exact) < 1e-13


def test_steps():
    steps = tq.PiecewiseConstant([0, 0.1, 0.3], [2, 1j])
    assert steps([-1, 0, 0.05, 0.1, 0.3, 0.4]).tolist() == [0, 2, 2, 1j, 1j, 0]
    table = table_of(steps, -1, 1)
    assert table.edges.tolist() == [-1, 0, 0.1, 0.3, 1]
    assert table.sharp.all()
    assert table.polynomials.ravel().tolist() == [0, 2, 1j, 0]


def test_products_stay_exact():
    times, values, exact = random_spline(9)
    spline, steps = tq.CubicSpline(times, values), tq.PiecewiseConstant([0, 2, 3], [1, -2])
    table = table_of(spline * spline.conj() * steps, 1, 4)
    assert table.polynomials.dtype == torch.float64
    assert table.polynomials.shape[-1] == 7
    assert (
        error_of(table, lambda t: abs(exact(t)) ** 2 * ((t < 2) - 2 * (abs(t - 2.5) < 0.5))) < 1e-12
    )


def test_a_column_of_a_table_is_a_coefficient():
    table = table_of("sin(t)", 0, 9)
    column = Piecewise(table.edges, table.polynomials[..., 0, :], table.sharp)
    assert error_of(table_of(column, 2, 5), np.sin) < 1e-9
    assert column(4.0).item() == pytest.approx(np.sin(4), abs=1e-9)


@pytest.mark.parametrize("cosine", [torch.cos, np.cos])
def test_a_spline_within_a_function(cosine):
    times, values, exact = random_spline(6)
    spline = tq.CubicSpline(times, nn.Parameter(torch.tensor(values)))
    assert (
        error_of(table_of(lambda t: spline(t) * cosine(t), 0, 4), lambda t: exact(t) * np.cos(t))
        < 1e-9
    )


def test_values_are_read_anew():
    values = nn.Parameter(torch.zeros(4))
    spline = tq.CubicSpline([0, 1, 2, 3], values)
    assert list(spline.parameters()) == [values]
    table_of(spline, 0, 3)
    values.data += 2
    assert error_of(table_of(spline, 0, 3), lambda t: 2) == 0


@pytest.mark.parametrize("kind", [tq.CubicSpline, tq.PiecewiseConstant])
@pytest.mark.parametrize("wrap", [nn.Parameter, torch.clone])
@pytest.mark.parametrize(
    "convert", [nn.Module.float, nn.Module.double, lambda m: m.to(torch.float32)]
)
def test_precision_spares_times_and_imaginary_parts(kind, wrap, convert):
    times = 1e6 + double([0, 0.01, 0.02])
    values = nn.Parameter(torch.full((3 if kind is tq.CubicSpline else 2,), 1j))
    model = convert(nn.Sequential(kind(wrap(times.clone()), values)))
    assert model(1e6 + 0.015).item() == 1j
    with torch.no_grad():
        np.testing.assert_array_equal(table_of(model[0], 1e6, 1e6 + 0.02).edges, times)


def test_times_follow_a_move_and_values_are_not_moved_silently():
    spline = tq.CubicSpline([0, 1], [1, 2])
    with pytest.raises(ValueError, match=r"is on cpu, but is needed on meta"):
        tabulate([spline], [1], 0, 1, 1e-9, device=torch.device("meta"))
    spline.to("meta", torch.float32)
    assert (spline.times.device.type, spline.times.dtype) == ("meta", torch.float64)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tq.CubicSpline([0, 1, 1], [1, 2, 3]), "strictly increasing"),
        (lambda: tq.CubicSpline([0], [1]), "at least two"),
        (lambda: tq.CubicSpline([0, np.nan], [1, 2]), "finite"),
        (lambda: tq.PiecewiseConstant([0, 1], [1, 2]), r"shape \(\*batch, 1\)"),
        (lambda: table_of(tq.PiecewiseConstant([0, 1, 2], [1, np.nan]), 0, 2), "nan at t = 1"),
        (lambda: as_coefficient([1, 2], "c")._bind(tlist=[0, 1, 2]), "one sample for each"),
    ],
)
def test_bad_knots_and_values(make, message):
    with pytest.raises(ValueError, match=message):
        make()
