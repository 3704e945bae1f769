import numpy as np
import pytest
import torch
from matplotlib import colormaps
from mpl_toolkits.mplot3d import Axes3D
from numpy.testing import assert_allclose

import torchquantum_open as tq

M = np.array([[1, 0.5j, 0], [-2, 0.25, -1 - 1j]])


@pytest.fixture
def bars(monkeypatch):
    """What was passed to `bar3d`: the centre, signed height and colour of each bar."""
    drawn, draw = {}, Axes3D.bar3d

    def record(ax, x, y, z, dx, dy, dz, **style):
        drawn.update(x=x + dx / 2, y=y + dy / 2, height=2 * z + dz, color=style["color"])
        return draw(ax, x, y, z, dx, dy, dz, **style)

    monkeypatch.setattr(Axes3D, "bar3d", record)
    return drawn


@pytest.mark.parametrize(
    ("style", "part"), [("real", np.real), ("img", np.imag), ("abs", abs), ("phase", np.angle)]
)
def test_rows_run_along_x(bars, style, part):
    entries = tq.Qobj(torch.tensor(M, requires_grad=True))
    ax = tq.matrix_histogram(entries, ["a", "b"], bar_style=style)[1]
    assert_allclose([bars["x"], bars["y"]], np.indices(M.shape).reshape(2, -1), atol=1e-15)
    assert_allclose(bars["height"], part(M).ravel())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]


def test_options_and_limits_take_effect(bars):
    options = {"threshold": 0.6, "cbar_to_z": True, "azim": 10, "zticks": [0, 1], "stick": True}
    fig, ax = tq.matrix_histogram(M, limits=[-2, 2], options=options, cmap="gray", colorbar=False)
    assert_allclose(bars["height"], [1, -2, -1])
    assert_allclose(bars["color"], colormaps["gray"]([0.75, 0.0, 0.25]))
    assert (ax.get_zlim(), ax.azim, list(ax.get_zticks())) == ((-2, 2), 10, [0, 1])
    assert_allclose(ax.get_xlim(), [-0.4, 1.4])
    assert fig.axes == [ax]


def test_a_restricted_space_is_labelled_by_its_occupations():
    rho = tq.enr_thermal_dm([2, 2], 1, 0.5)
    expected = [rf"$|{n}\rangle$" for n in ("00", "01", "10")]
    for axis in (tq.matrix_histogram(rho)[1].xaxis, tq.hinton(rho)[1].yaxis):
        assert [label.get_text() for label in axis.get_ticklabels()] == expected
    with pytest.raises(ValueError, match="enr_ptrace"):
        tq.plot_fock_distribution(rho)
    heights = [
        bar.get_height() for bar in tq.plot_fock_distribution(tq.enr_ptrace(rho, 0))[1].patches
    ]
    assert_allclose(heights, [0.8, 0.2])


@pytest.mark.parametrize("draw", [tq.matrix_histogram, tq.hinton])
def test_a_matrix_too_large_to_draw_is_refused(draw):
    with pytest.raises(ValueError, match=r"iB.*draw a part"):
        draw(tq.qzero([2] * 22))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"M": np.ones(3)}, "M must be one matrix"),
        ({"M": M * np.nan}, "M must be finite"),
        ({"bar_style": "imag"}, "bar_style must be one of"),
        ({"options": {"bar_alpha": 1}}, "options must be one of.*'bar_alpha'"),
        ({"limits": [1, 0]}, "limits must be"),
        ({"y_basis": ["a", "b"]}, "3 columns"),
        ({"color_limits": [0, 1], "options": {"cbar_to_z": True}}, "pass only one"),
    ],
)
def test_bad_input_is_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        tq.matrix_histogram(**{"M": M} | keywords)
