"""The entries of a state or operator: Fock distributions and Hinton diagrams."""

from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from torchquantum_open.core.conversions import vector_to_operator
from torchquantum_open.core.dims import require_plain_form
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import room
from torchquantum_open.plot import values
from torchquantum_open.plot.basis_labels import basis_labels, set_labels
from torchquantum_open.plot.canvas import (
    DIVERGING,
    Axes,
    Figure,
    canvas,
    centred_on_zero,
    one_each,
)

__all__ = ["hinton", "plot_fock_distribution"]

_DRAW_LESS = "draw a part of rho, such as one from ptrace"


def plot_fock_distribution(
    rho: Qobj,
    fock_numbers: Any = None,
    color: Any = "green",
    unit_y_range: bool = True,
    offset: int = 0,
    *,
    fig: Figure | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Draw a bar of height ⟨n|ρ|n⟩ for each n from `offset` up, labelled by `fock_numbers`."""
    rho = values.state(rho, "rho")
    if rho._dims.is_restricted and len(rho.dims[0]) > 1:
        raise ValueError(
            f"rho must be of one mode, got the restricted dims {rho._dims}; choose the mode with "
            "enr_ptrace"
        )
    room.require(rho.shape[0], copies=600, advice=_DRAW_LESS)  # a bar takes about 10 kB
    if rho.isket:
        heights = abs(rho.full()[:, 0]) ** 2
    else:
        heights = values.real_array(rho.diag(), "the diagonal of rho")
    numbers = offset + np.arange(len(heights))
    if fock_numbers is not None:
        fock_numbers = one_each(fock_numbers, len(heights), "fock_numbers", "levels")

    figure, axes = canvas(fig, ax)
    axes.bar(numbers, heights, color=color, alpha=0.7)
    axes.set(xlabel="Fock number", ylabel="Probability", xlim=(offset - 0.5, numbers[-1] + 0.5))
    if fock_numbers is None:
        axes.locator_params(axis="x", integer=True)
    else:
        axes.set_xticks(numbers, fock_numbers)
    if unit_y_range:
        axes.set_ylim(0, 1)
    return figure, axes


def hinton(
    rho: Any,
    x_basis: Any = None,
    y_basis: Any = None,
    color_style: str = "scaled",
    label_top: bool = True,
    *,
    cmap: Any = None,
    colorbar: bool = True,
    fig: Figure | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Draw each entry as a square whose area is proportional to its magnitude, row 0 at the top.

    The colour shows the magnitude with the sign of the real part ("scaled"), that sign alone
    ("threshold"), or the "phase". `rho` may be an array. A ket is drawn as |ψ⟩⟨ψ|, and a
    superoperator S on n qubits as tr(Pᵢ S(Pⱼ)) / 2ⁿ, for products P of Pauli matrices.
    """
    matrix, rows, columns = _labelled_matrix(values.matrix(rho, "rho"))
    if x_basis is not None:
        columns = one_each(x_basis, len(columns), "x_basis", "columns")
    if y_basis is not None:
        rows = one_each(y_basis, len(rows), "y_basis", "rows")
    shades, limit, meaning = _shades(matrix, color_style)
    if cmap is None:
        cmap = "twilight" if color_style == "phase" else DIVERGING

    figure, axes = canvas(fig, ax)
    squares = _squares(matrix)
    squares.set(array=shades[matrix != 0], cmap=cmap, norm=centred_on_zero(limit))
    axes.add_collection(squares)
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5), aspect="equal")
    axes.set(xlabel="Column", ylabel="Row", facecolor="0.75")
    set_labels(axes.xaxis, columns)
    set_labels(axes.yaxis, rows)
    axes.tick_params(axis="x", labelrotation=90 if len(columns) > 8 else 0)
    axes.xaxis.set_ticks_position("top" if label_top else "bottom")
    axes.xaxis.set_label_position("top" if label_top else "bottom")
    if colorbar:
        figure.colorbar(squares, ax=axes, label=meaning, shrink=0.8)
    return figure, axes


def _shades(matrix: np.ndarray, style: str) -> tuple[np.ndarray, float, str]:
    """The number that colours each entry, the end of its scale, and its name."""
    signs = np.where(matrix.real < 0, -1.0, 1.0)
    if style == "scaled":
        return signs * abs(matrix), abs(matrix).max(), "Magnitude × sign of the real part"
    if style == "threshold":
        return signs, 1, "Sign of the real part"
    if style == "phase":
        return np.angle(matrix), np.pi, "Phase (rad)"
    raise ValueError(f"color_style must be 'scaled', 'threshold' or 'phase', got {style!r}")


def _squares(matrix: np.ndarray) -> Any:
    from matplotlib.collections import PolyCollection

    row, column = matrix.nonzero()
    sides = 0.9 * np.sqrt(abs(matrix[row, column]) / abs(matrix).max())
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    centres = np.column_stack([column, row])
    return PolyCollection(list(centres[:, None] + sides[:, None, None] * corners), linewidths=0)


def _labelled_matrix(obj: Qobj | np.ndarray) -> tuple[np.ndarray, list[str], list[str]]:
    """The matrix to draw, and the names of its rows and of its columns."""
    if isinstance(obj, np.ndarray):
        return _entries(Qobj(obj)), *basis_labels(obj)
    if obj.issuper:
        return _in_pauli_basis(obj)
    if obj.isoperket or obj.isoperbra:
        obj = vector_to_operator(obj if obj.isoperket else obj.dag())
    elif obj.isket or obj.isbra:
        obj = obj.proj()
    return _entries(obj), *basis_labels(obj)


def _entries(obj: Qobj) -> np.ndarray:
    # Matplotlib keeps a path for each square.
    squares = obj._matrix.values.numel()
    room.require(max(25 * squares, 5 * obj.shape[0] * obj.shape[1]), copies=1, advice=_DRAW_LESS)
    return values.finite(obj.full(), "rho")


def _in_pauli_basis(superoperator: Qobj) -> tuple[np.ndarray, list[str], list[str]]:
    require_plain_form(superoperator._dims, "rho")
    sizes = superoperator._dims.rows[0]
    if set(sizes) != {2} or superoperator._dims != ((sizes, sizes),) * 2:
        raise ValueError(
            f"a superoperator rho must act on qubits, got dims {superoperator._dims}; "
            "for its raw entries, pass Qobj(rho.full())"
        )
    matrix = _entries(superoperator)
    names = ["".join(letters) for letters in product(values.PAULI, repeat=len(sizes))]
    products = (reduce(np.kron, [values.PAULI[letter] for letter in name]) for name in names)
    basis = np.column_stack([pauli.ravel("F") for pauli in products])
    return basis.conj().T @ matrix @ basis / 2 ** len(sizes), names, names
