import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import poisson

import torchquantum_open as tq


def texts(labels):
    return [label.get_text() for label in labels]


@pytest.mark.parametrize("form", [tq.to_dense, tq.ket2dm, tq.dag, tq.to_sparse])
def test_a_coherent_state_has_poissonian_bars(form):
    alpha = torch.tensor(1.2j, dtype=torch.complex128, requires_grad=True)
    ax = tq.plot_fock_distribution(form(tq.coherent(25, alpha)))[1]
    assert_allclose(
        [bar.get_height() for bar in ax.patches], poisson.pmf(range(25), 1.44), atol=1e-12
    )
    assert ax.get_ylim() == (0, 1)


def test_bars_take_an_offset_and_labels():
    ax = tq.plot_fock_distribution(tq.qeye(2) / 2, ["g", "e"], "red", False, 5)[1]
    assert_allclose([bar.get_center() for bar in ax.patches], [[5, 0.25], [6, 0.25]])
    assert texts(ax.get_xticklabels()) == ["g", "e"]
    assert ax.get_ylim()[1] < 0.6


def drawn(ax, shape):
    """The area and the colour value of the square at each row and column."""
    (squares,) = ax.collections
    areas, shades = np.zeros(shape), np.zeros(shape)
    for path, shade in zip(squares.get_paths(), squares.get_array(), strict=True):
        corners = path.vertices[:4]
        column, row = corners.mean(0).round().astype(int)
        areas[row, column], shades[row, column] = np.ptp(corners, axis=0).prod(), shade
    return areas / areas.max(), shades


MATRIX = np.array([[2, -1, 0], [0.5j, 0, 0.6 - 0.8j]])


@pytest.mark.parametrize(
    ("style", "expected", "limit"),
    [
        ("scaled", [[2, -1, 0], [0.5, 0, 1]], 2),
        ("threshold", [[1, -1, 0], [1, 0, 1]], 1),
        ("phase", np.angle(MATRIX), np.pi),
    ],
)
def test_squares_show_magnitude_by_area(style, expected, limit):
    ax = tq.hinton(tq.Qobj(torch.tensor(MATRIX, requires_grad=True)), color_style=style)[1]
    areas, shades = drawn(ax, (2, 3))
    assert_allclose(areas, abs(MATRIX) / 2)
    assert_allclose(shades, expected)
    assert ax.collections[0].get_clim() == (-limit, limit)
    assert ax.yaxis_inverted()


def test_states_are_drawn_as_density_matrices_in_their_basis():
    ket = tq.fock([2, 3], [1, 0])
    for form in (ket, ket.dag(), tq.operator_to_vector(ket.proj())):
        ax = tq.hinton(form, x_basis=list("abcdef"))[1]
        assert_allclose(drawn(ax, (6, 6))[1], ket.proj().full())
        assert texts(ax.get_yticklabels())[3] == r"$|10\rangle$"
        assert texts(ax.get_xticklabels()) == list("abcdef")


def test_a_channel_is_drawn_in_the_pauli_basis():
    gate = tq.tensor(tq.qeye(2), tq.Qobj(np.diag([1, 1j])))  # X → Y and Y → −X on the second
    ax = tq.hinton(tq.sprepost(gate, gate.dag()))[1]
    second = [[1, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    assert_allclose(drawn(ax, (16, 16))[1], np.kron(np.eye(4), second), atol=1e-14)
    assert texts(ax.get_xticklabels())[:5] == ["II", "IX", "IY", "IZ", "XI"]


def test_a_zero_matrix_has_no_squares():
    figure, ax = tq.hinton(0 * tq.qeye(2))
    figure.canvas.draw()
    assert not ax.collections[0].get_paths()


def test_bad_input():
    with pytest.raises(ValueError, match="color_style"):
        tq.hinton(tq.sigmax(), color_style="bright")
    with pytest.raises(ValueError, match="y_basis"):
        tq.hinton(tq.sigmax(), y_basis=["one"])
    with pytest.raises(ValueError, match="act on qubits"):
        tq.hinton(tq.spre(tq.qeye(3)))
    with pytest.raises(ValueError, match="ket or a density matrix"):
        tq.plot_fock_distribution(tq.spre(tq.qeye(2)))
    with pytest.raises(TypeError, match="rho must be a Qobj"):
        tq.plot_fock_distribution(np.eye(2))


def test_hinton_takes_an_array():
    ax = tq.hinton(np.array([[1], [-2]]))[1]
    assert_allclose(ax.collections[0].get_array(), [1, -2])
    assert texts(ax.get_yticklabels()) == ["0", "1"]
