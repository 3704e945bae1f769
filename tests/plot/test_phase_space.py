import numpy as np
import pytest
import torch
from matplotlib.animation import PillowWriter
from numpy.testing import assert_allclose
from PIL import Image

import torchquantum_open as tq

X, P = np.linspace(-3, 3, 13), np.array([-2, -0.5, 0, 0.3, 1, 2.5])


def gaussian(alpha):
    x, p = X - 2**0.5 * np.real(alpha), P[:, None] - 2**0.5 * np.imag(alpha)
    return np.exp(-(x**2) - p**2) / np.pi


def test_a_trainable_state_is_drawn_on_its_uneven_grid():
    alpha = torch.tensor(0.8 + 0.3j, dtype=torch.complex128, requires_grad=True)
    xvec = torch.tensor(X[::-1].copy(), requires_grad=True)
    figure, ax = tq.plot_wigner(tq.coherent(25, alpha), xvec, P, colorbar=True)
    (mesh,) = ax.collections
    assert_allclose(mesh.get_array(), gaussian(0.8 + 0.3j), atol=1e-9)
    assert_allclose(mesh.get_coordinates()[1:-1, 0, 1], (P[1:] + P[:-1]) / 2)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-3, 3), (-2, 2.5))
    assert figure.axes[1].get_ylabel() == "$W$"


def test_zero_is_white_and_the_signs_differ():
    (mesh,) = tq.plot_wigner(tq.fock(3, 1), X, P)[1].collections
    assert_allclose(mesh.get_clim(), [-1 / np.pi, 1 / np.pi])
    negative, zero, positive = mesh.to_rgba(np.array([-0.2, 0, 0.2]))
    assert zero.min() > 0.95
    assert negative[2] > negative[0]
    assert positive[0] > positive[2]


def test_g_scales_the_function_and_names_the_axes():
    ax = tq.plot_wigner(tq.fock(2, 0), X, P, g=2)[1]
    assert_allclose(ax.collections[0].get_array().max(), 2 / np.pi)
    assert "alpha" in ax.get_xlabel()
    assert tq.plot_wigner(tq.fock(2, 0), X, P)[1].get_xlabel() == "$x$"


def test_a_surface_is_coloured_by_its_height():
    ax = tq.plot_wigner(tq.coherent(20, 0.5), X, P, projection="3d")[1]
    W = gaussian(0.5)
    corners = (W[1:, 1:] + W[1:, :-1] + W[:-1, 1:] + W[:-1, :-1]) / 4
    assert_allclose(ax.collections[0].get_array(), corners.ravel(), atol=1e-9)


@pytest.mark.parametrize("projection", ["2d", "3d"])
def test_an_animation_plays_each_state_on_one_scale(projection, tmp_path):
    result = tq.sesolve(tq.num(20), tq.coherent(20, 1), [0, 0.5, 2])
    figure, animation = tq.anim_wigner(result, X, P, projection=projection)
    animation.save(tmp_path / "w.gif", PillowWriter(), dpi=20)
    with Image.open(tmp_path / "w.gif") as film:
        assert film.n_frames == 3
    (last,) = figure.axes[0].collections
    assert figure.axes[0].get_title() == "t = 2"
    peak = max(gaussian(np.exp(-1j * t)).max() for t in (0, 0.5, 2))
    assert_allclose(last.get_clim(), [-peak, peak], atol=1e-5)
    if projection == "2d":
        assert_allclose(last.get_array(), gaussian(np.exp(-2j)), atol=1e-5)


def test_bad_input():
    with pytest.raises(ValueError, match=r"rho\.batch\[i\]"):
        tq.plot_wigner(tq.coherent(5, [0.1, 0.2]))
    with pytest.raises(ValueError, match="projection"):
        tq.plot_wigner(tq.fock(2, 0), projection="4d")
    with pytest.raises(ValueError, match="xvec"):
        tq.plot_wigner(tq.fock(2, 0), [1.0])
    with pytest.raises(ValueError, match="no states"):
        tq.anim_wigner([])
