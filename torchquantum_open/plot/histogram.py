"""The entries of a matrix as bars in three dimensions."""

from typing import Any

import numpy as np

from torchquantum_open.operators import checks, room
from torchquantum_open.plot import values
from torchquantum_open.plot.basis_labels import basis_labels, set_labels
from torchquantum_open.plot.canvas import (
    DIVERGING,
    Axes,
    Figure,
    canvas,
    centred_on_zero,
    one_each,
    pyplot,
)

__all__ = ["matrix_histogram"]

_PARTS: dict[str, tuple[Any, str]] = {
    "real": (np.real, "Real part"),
    "img": (np.imag, "Imaginary part"),
    "abs": (np.abs, "Magnitude"),
    "phase": (np.angle, "Phase (rad)"),
}
_OPTIONS: dict[str, Any] = {
    "zticks": None,
    "bars_spacing": 0.2,
    "bars_alpha": 1.0,
    "bars_lw": 0.5,
    "bars_edgecolor": "k",
    "shade": True,
    "azim": -35,
    "elev": 35,
    "stick": False,
    "cbar_pad": 0.1,
    "cbar_to_z": False,
    "threshold": None,
}


def matrix_histogram(
    M: Any,
    x_basis: Any = None,
    y_basis: Any = None,
    limits: Any = None,
    bar_style: str = "real",
    color_limits: Any = None,
    color_style: str = "real",
    options: dict[str, Any] | None = None,
    *,
    cmap: Any = None,
    colorbar: bool = True,
    fig: Figure | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Draw entry (i, j) of an object or array as a bar at x = i, y = j.

    `bar_style` and `color_style` choose what the height and the colour show: "real", "img", "abs"
    or "phase". `limits` and `color_limits` are the ends of their scales. `options` may hold zticks,
    bars_spacing, bars_alpha, bars_lw, bars_edgecolor, shade, azim, elev, cbar_pad, stick (no margin
    round the bars), cbar_to_z (colours span `limits`) and threshold (shorter bars are left out).
    """
    checks.choice(bar_style, "bar_style", _PARTS)
    checks.choice(color_style, "color_style", _PARTS)
    for key in options or {}:
        checks.choice(key, "each key of options", _OPTIONS)
    style = _OPTIONS | (options or {})
    matrix, rows, columns = _labelled_matrix(M)
    if x_basis is not None:
        rows = one_each(x_basis, len(rows), "x_basis", "rows")
    if y_basis is not None:
        columns = one_each(y_basis, len(columns), "y_basis", "columns")
    heights, shades = (_PARTS[part][0](matrix) for part in (bar_style, color_style))
    span = _span(heights, bar_style) if limits is None else _ends(limits, "limits")
    if style["cbar_to_z"] and color_limits is not None:
        raise ValueError("color_limits and cbar_to_z both set the colour scale; pass only one")
    colors = _colors(shades, color_style, span if style["cbar_to_z"] else color_limits, cmap)

    figure, axes = canvas(fig, ax, three_d=True)
    _draw_bars(axes, heights, colors.to_rgba(shades, style["bars_alpha"]), style)
    margin = (1 - style["bars_spacing"]) / 2 if style["stick"] else 0.6
    axes.set(xlim=(-margin, len(rows) - 1 + margin), ylim=(-margin, len(columns) - 1 + margin))
    set_labels(axes.xaxis, rows)
    set_labels(axes.yaxis, columns)
    if style["zticks"] is not None:
        axes.set_zticks(values.real_array(style["zticks"], "zticks"))
    axes.set(zlim=span, zlabel=_PARTS[bar_style][1])
    # Axes that were passed in keep their view, unless one is asked for.
    view = style if ax is None else {"azim": axes.azim, "elev": axes.elev} | (options or {})
    axes.view_init(azim=view["azim"], elev=view["elev"])
    if colorbar:
        label = _PARTS[color_style][1]
        figure.colorbar(colors, ax=axes, label=label, shrink=0.7, pad=style["cbar_pad"])
    return figure, axes


def _labelled_matrix(M: Any) -> tuple[np.ndarray, list[str], list[str]]:
    source = values.matrix(M, "M")
    # Matplotlib keeps six faces for each bar.
    room.require(*source.shape, copies=400, advice="draw a part of M, or use hinton")
    return values.finite(np.asarray(source), "M"), *basis_labels(source)


def _span(heights: np.ndarray, part: str) -> tuple[float, float]:
    if part == "phase":
        return -np.pi, np.pi
    return (min(heights.min(), 0), max(heights.max(), 0)) if heights.any() else (0, 1)


def _ends(limits: Any, name: str) -> tuple[float, float]:
    ends = values.finite(values.real_array(limits, name), name)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(f"{name} must be [lowest, highest], got {limits!r:.60}")
    return ends[0], ends[1]


def _colors(shades: np.ndarray, part: str, limits: Any, cmap: Any) -> Any:
    """The map from `shades` to colours."""
    plt = pyplot()
    if limits is not None:
        scale = plt.Normalize(*_ends(limits, "color_limits"))
    elif part in ("abs", "phase"):
        scale = plt.Normalize(*_span(shades, part))
    else:
        scale = centred_on_zero(abs(shades).max())
    usual = {"abs": "Reds", "phase": "twilight"}.get(part, DIVERGING)
    return plt.cm.ScalarMappable(scale, usual if cmap is None else cmap)


def _draw_bars(ax: Any, heights: np.ndarray, colors: np.ndarray, style: dict[str, Any]) -> None:
    x, y = np.nonzero(abs(heights) >= (style["threshold"] or 0))
    if not len(x):
        return
    width, tips = 1 - style["bars_spacing"], heights[x, y]
    # A negative height would turn the faces inside out, and so their shading.
    corners = x - width / 2, y - width / 2, np.minimum(tips, 0)
    edges = {"edgecolor": style["bars_edgecolor"], "linewidth": style["bars_lw"]}
    ax.bar3d(*corners, width, width, abs(tips), color=colors[x, y], shade=style["shade"], **edges)
