import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
import torch
from matplotlib.colors import to_rgba, to_rgba_array
from numpy.testing import assert_allclose

import torchquantum_open as tq

UP, DOWN = tq.basis(2, 0), tq.basis(2, 1)


def last_line(sphere):
    sphere.render()
    return np.array(sphere.axes.lines[-1].get_data_3d())


def test_states_become_arrows_of_their_pauli_expectations():
    weight = torch.tensor(0.25, requires_grad=True)
    mixed = weight * UP.proj() + (1 - weight) * DOWN.proj()
    sphere = tq.Bloch()
    sphere.add_states(
        [(UP + DOWN).unit(), (UP + 1j * DOWN).unit().dag(), mixed], colors=list("rgb")
    )
    sphere.render()
    arrows = sphere.axes.patches
    assert_allclose([arrow.tip for arrow in arrows], np.diag([1, 1, -0.5]), atol=1e-15)
    assert [arrow.get_edgecolor() for arrow in arrows] == [to_rgba(name) for name in "rgb"]


def test_x_points_to_the_lower_left_y_to_the_right_and_z_up():
    sphere = tq.Bloch()
    sphere.add_vectors(np.eye(3), lw=1)
    sphere.render()
    sphere.fig.canvas.draw()
    x, y, z = (np.diff(arrow._posA_posB, axis=0)[0] for arrow in sphere.axes.patches)
    assert (x < 0).all()
    assert y[0] > abs(y[1])
    assert z[1] > 100 * abs(z[0])


def test_a_trajectory_from_states_or_from_expectation_values():
    t = np.linspace(0, 2, 9)
    circle = [0 * t, -np.sin(2 * t), np.cos(2 * t)]
    paulis = [tq.sigmax(), tq.sigmay(), tq.sigmaz()]
    result = tq.sesolve(tq.sigmax(), UP, t, e_ops=paulis, saveat=t)
    sphere = tq.Bloch()
    for states in (result, tq.Qobj(result.states)):
        sphere.add_states(states, kind="line")
        assert_allclose(last_line(sphere), circle, atol=1e-5)
        sphere.clear()
    sphere.add_points(result.expect, "l")
    assert_allclose(last_line(sphere), circle, atol=1e-5)


def test_each_member_of_a_batch_of_points_is_a_line():
    runs = np.arange(24).reshape(3, 2, 4) / 50
    sphere = tq.Bloch()
    sphere.add_points(runs, "l", colors=["red", "blue"])
    assert_allclose(last_line(sphere), runs[:, 1])
    assert [line.get_color() for line in sphere.axes.lines[-2:]] == ["red", "blue"]


def test_points_are_copied_and_take_the_style():
    points = torch.eye(3, requires_grad=True)
    sphere = tq.Bloch()
    sphere.add_points(points, "m")
    sphere.point_color, sphere.point_size = to_rgba_array(["r", "g"]), [7]
    points.data.zero_()
    sphere.render()
    dots = sphere.axes.collections[-1]
    assert_allclose(dots._offsets3d, np.eye(3))
    assert_allclose(dots._facecolors, to_rgba_array(["r", "g", "r"]))
    assert dots.get_sizes() == [7]


def test_qutip_states_and_matplotlib_keywords_are_taken():
    sphere = tq.Bloch()
    sphere.add_states(qutip.basis(2, 1), "point", c=[0.5], cmap="plasma")
    sphere.add_points(np.eye(3), "l", c="red")
    sphere.render()
    dot = sphere.axes.collections[-1]
    assert_allclose(np.ravel(dot._offsets3d), [0, 0, -1])
    assert (dot.get_array(), sphere.axes.lines[-1].get_color()) == ([0.5], "red")


def test_arcs_lines_and_annotations():
    sphere = tq.Bloch()
    sphere.add_arc(UP, [1, 0, 0], steps=4)
    angles = np.radians([0, 30, 60, 90])
    assert_allclose(last_line(sphere), [np.sin(angles), 0 * angles, np.cos(angles)], atol=1e-15)
    sphere.add_line(DOWN, [0, 1, 0])
    sphere.add_annotation(DOWN, "ground", size=5)
    sphere.set_label_convention("xyz")
    assert_allclose(last_line(sphere).T, [[0, 0, -1], [0, 1, 0]])
    *labels, note = sphere.axes.texts
    assert (note.get_text(), note.get_position_3d(), note.get_size()) == ("ground", (0, 0, -1), 5)
    assert labels[4].get_text() == "$z$"


def test_rendering_again_replaces_the_picture():
    sphere = tq.Bloch()
    sphere.add_states(UP)
    sphere.render()
    sphere.render()
    assert (len(plt.get_fignums()), len(sphere.axes.patches)) == (1, 1)
    sphere.clear()
    sphere.render()
    assert not sphere.axes.patches


def test_saving_numbers_the_files_and_leaves_no_window(tmp_path):
    sphere = tq.Bloch(figsize=[2, 2])
    sphere.save(dirc=tmp_path / "frames", dpin=30)
    other = plt.figure()
    sphere.add_states(UP, "point")
    sphere.save(dirc=tmp_path / "frames", dpin=30)
    first, second = (plt.imread(tmp_path / "frames" / f"bloch_{n}.png") for n in range(2))
    assert first.shape[:2] == (60, 60)
    assert (first != second).any()
    assert sphere._repr_png_().startswith(b"\x89PNG")
    assert plt.get_fignums() == [other.number]
    assert not other.axes


def test_show_opens_a_new_figure_once_the_last_is_closed(monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: (shown.append(plt.gca().name), plt.close()))
    sphere = tq.Bloch()
    sphere.show()
    sphere.show()
    assert shown == ["3d", "3d"]


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("add_states", [tq.basis(3, 0)], "one qubit"),
        ("add_states", [tq.sigmam()], "not Hermitian"),
        ("add_states", [UP, "arrow"], "kind"),
        ("add_vectors", [[1, 0]], r"\(n, 3\)"),
        ("add_vectors", [[1j, 0, 0]], "real"),
        ("add_vectors", [np.eye(3), ["r", "g"]], "colors"),
        ("add_points", [np.zeros((5, 3))], r"\(3, n\)"),
        ("add_points", [[0, 0, 1], "x"], "meth"),
        ("add_arc", [UP, DOWN], "no arc"),
        ("add_arc", [UP, [0.5, 0, 0]], "one radius"),
        ("set_label_convention", ["abc"], "convention"),
    ],
)
def test_bad_input(method, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(tq.Bloch(), method)(*arguments)


def test_opacities_and_point_styles_are_lists_as_in_qutip():
    sphere = tq.Bloch()
    states = np.empty(2, dtype=object)
    states[0], states[1] = tq.basis(2, 0), tq.basis(2, 1)
    sphere.add_states(states, alpha=[0.5, 1])
    sphere.add_points([[0, 1], [0, 0], [1, 0]], alpha=0.25)
    sphere.vector_alpha[1], sphere.point_style = 0.75, ["l"]
    sphere.render()
    assert [arrow.get_alpha() for arrow in sphere.axes.patches] == [0.5, 0.75]
    assert sphere.axes.lines[-1].get_alpha() == 0.25
