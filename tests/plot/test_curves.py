import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

import torchquantum_open as tq

T = np.linspace(0, 2, 6)
UP, SX, SZ = tq.basis(2, 0), tq.sigmax(), tq.sigmaz()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_panel_for_each_operator_and_a_line_for_each_member_and_part():
    rates = torch.tensor([0.5, 1.0], requires_grad=True)
    result = tq.sesolve(rates * SX, UP, T, e_ops={"z": SZ, "tilted": (1 + 2j) * SZ})
    top, bottom = tq.plot_expectation_values(result)[1]
    z = np.cos([T, 2 * T])
    assert_allclose([line.get_xdata() for line in top.lines], [T, T])
    assert_allclose([line.get_ydata() for line in top.lines], z, atol=1e-5)
    assert_allclose([line.get_ydata() for line in bottom.lines[2:]], [z[1], 2 * z[1]], atol=1e-5)
    assert legend(bottom) == ["[0] (Re)", "[0] (Im)", "[1] (Re)", "[1] (Im)"]
    assert (top.get_ylabel(), bottom.get_ylabel(), bottom.get_xlabel()) == ("z", "tilted", "Time")
    assert not top.collections


@pytest.mark.parametrize("form", [lambda result: result, tq.TrajectoryResult.numpy])
def test_the_band_is_the_binomial_standard_error(form):
    problem = (0 * SZ, UP, T, [tq.sigmam()])
    runs = tq.mcsolve(*problem, e_ops=[UP.proj()], ntraj=40, seed=0)
    exact = tq.mesolve(*problem, e_ops=[UP.proj()])
    (ax,) = tq.plot_expectation_values([form(runs), exact], ["Population"])[1]
    p = runs.expect[0].numpy()
    error = np.sqrt(abs(p * (1 - p)) / 40)
    (band,) = ax.collections
    x, y = band.get_paths()[0].vertices.T
    assert_allclose([y[x == t].min() for t in T], p - error, atol=1e-8)
    assert_allclose([y[x == t].max() for t in T], p + error, atol=1e-8)
    assert (legend(ax), ax.get_ylabel()) == (["mcsolve #0", "mesolve #1"], "Population")


def test_one_ax_holds_all_operators():
    ax = plt.subplot()
    tq.plot_expectation_values(tq.sesolve(SX, UP, T, e_ops=[SZ, SX]), ax=ax)
    assert legend(ax) == ["e_ops[0]", "e_ops[1]"]


def line_network():
    network = nn.Linear(1, 1)
    nn.init.constant_(network.weight, 2)
    nn.init.zeros_(network.bias)
    return network


@pytest.mark.parametrize(
    "pulse",
    [
        "w * t",
        lambda t: 2 * math.fabs(t),
        lambda t, w: w * t,
        lambda p, t: p[0] * t,
        2 * T,
        list(2 * T),
        torch.tensor(2 * T, requires_grad=True),
        tq.CubicSpline(T, nn.Parameter(torch.tensor(2 * T))),
        line_network(),
        [SZ, [SX, 2 * T]],
        [SX, "w * t"],
        tq.QobjEvo([SZ, [SX, "v * t"]], args={"v": 2}),
    ],
)
def test_every_form_of_pulse(pulse):
    w = torch.tensor(2.0, requires_grad=True)
    (line,) = tq.plot_pulses(pulse, T, args={"w": w}, params=[2])[1].lines
    t, drawn = line.get_data()
    assert (t[0], t[-1]) == (0, 2)
    assert len(t) > 1000
    assert_allclose(drawn, 2 * t, atol=1e-6)


def test_a_models_steps_are_upright_and_span_their_edges():
    class Model(tq.Module):
        def forward(self):
            return [SZ, [SX, tq.PiecewiseConstant([1, 1.2345, 3], [2, 1j])]]

    ax = tq.plot_pulses(Model())[1]
    areas = [np.trapezoid(line.get_ydata(), line.get_xdata()) for line in ax.lines]
    assert_allclose(areas, [2 * 0.2345, 3 - 1.2345], rtol=1e-13)
    assert legend(ax) == ["term 1 (Re)", "term 1 (Im)"]


def test_pulses_are_named_by_key_position_or_label():
    assert legend(tq.plot_pulses({"I": "t", "Q": 1.0}, [0, 1])[1]) == ["I", "Q"]
    assert legend(tq.plot_pulses(["t", np.cos], [0, 1])[1]) == ["pulse 0", "pulse 1"]
    assert legend(tq.plot_pulses("t", [0, 1], "ramp")[1]) == ["ramp"]


def test_bad_input():
    with pytest.raises(ValueError, match="give the solver e_ops"):
        tq.plot_expectation_values(tq.sesolve(SX, UP, T))
    with pytest.raises(TypeError, match="solver's result"):
        tq.plot_expectation_values(T)
    with pytest.raises(ValueError, match="axes must have one entry"):
        tq.plot_expectation_values(tq.sesolve(SX, UP, T, e_ops=[SZ]), axes=plt.subplots(2)[1])
    with pytest.raises(ValueError, match="tlist is needed"):
        tq.plot_pulses(np.cos)
    with pytest.raises(ValueError, match="nothing that depends on time"):
        tq.plot_pulses(SX, T)
    with pytest.raises(ValueError, match="t -> Qobj"):
        tq.plot_pulses(tq.QobjEvo(lambda t: t * SX), T)
    with pytest.raises(ValueError, match="labels"):
        tq.plot_pulses("t", T, ["a", "b"])
