"""Energy level diagrams."""

from itertools import accumulate
from typing import Any

import numpy as np

from torchquantum_open.core.forms import is_qobj
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import checks
from torchquantum_open.plot import values
from torchquantum_open.plot.canvas import Axes, Figure, canvas, one_each, pyplot

__all__ = ["plot_energy_levels"]

# Half the width of a level, where columns are 1 apart.
_REACH = 1 / 3
# Levels closer than this share of the largest energy get one label.
_DEGENERATE = 1e-9


def plot_energy_levels(
    H_list: Any,
    h_labels: Any = None,
    energy_levels: Any = None,
    N: int = 0,
    *,
    fig: Figure | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Draw the lowest `N` levels (0 for all) of H₀, H₀ + H₁, ... for the terms in `H_list`.

    Dotted lines join levels of equal rank. `h_labels` names the columns, and `energy_levels` the
    distinct levels of the first, from the bottom.
    """
    pyplot()  # Its absence should show before the work.
    terms = _terms(H_list)
    count = min(checks.integer(N, "N", minimum=0), terms[0].shape[0])
    if h_labels is not None:
        h_labels = one_each(h_labels, len(terms), "h_labels", "terms")
    spectra = np.array([_energies(H, k, count) for k, H in enumerate(accumulate(terms))])
    if energy_levels is not None:
        gaps = np.diff(spectra[0], prepend=-np.inf)
        distinct = spectra[0][gaps > _DEGENERATE * abs(spectra[0]).max()]
        energy_levels = one_each(energy_levels, len(distinct), "energy_levels", "distinct levels")

    figure, axes = canvas(fig, ax)
    for k, energies in enumerate(spectra):
        axes.hlines(energies, k - _REACH, k + _REACH, color="tab:blue", linewidth=2)
        if k:
            axes.plot([k - 1 + _REACH, k - _REACH], spectra[k - 1 : k + 1], ":", color="gray")
    axes.set(ylabel="Energy", xlim=(-0.5, len(terms) - 0.5))
    axes.set_xticks([] if h_labels is None else range(len(terms)), h_labels)
    if energy_levels is not None:
        axes.set_yticks(distinct, energy_levels)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _terms(H_list: Any) -> list[Qobj]:
    terms = [H_list] if is_qobj(H_list) else H_list
    if not isinstance(terms, list | tuple) or not terms:
        raise TypeError(f"H_list must be a list of operators, got {H_list!r:.60}")
    return [values.unbatched(term, f"H_list[{k}]") for k, term in enumerate(terms)]


def _energies(H: Qobj, last: int, count: int) -> np.ndarray:
    if not (H.isoper and H.isherm):
        raise ValueError(
            f"the sum of H_list up to H_list[{last}] must be a Hermitian operator; "
            "give a term and its adjoint as one entry"
        )
    return values.array(H.eigenenergies(eigvals=count), "the energies")
