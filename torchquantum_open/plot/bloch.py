"""The Bloch sphere."""

from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from torchquantum_open.core.forms import is_qobj
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.plot import values
from torchquantum_open.plot.canvas import Axes, Figure, canvas, new_figure, one_each, pyplot

__all__ = ["Bloch"]


def _kets(*names: str) -> list[str]:
    return [rf"$|{name}\rangle$" for name in names]


_CONVENTIONS = {
    "original": (["$x$", ""], ["$y$", ""], _kets("0", "1")),
    "xyz": (["$x$", ""], ["$y$", ""], ["$z$", ""]),
    "sx sy sz": (["$s_x$", ""], ["$s_y$", ""], ["$s_z$", ""]),
    "01": (["", ""], ["", ""], _kets("0", "1")),
    "polarization jones letters": (_kets("D", "A"), _kets("L", "R"), _kets("H", "V")),
}


class Bloch:
    """A sphere on which a qubit's state is the point (⟨σx⟩, ⟨σy⟩, ⟨σz⟩).

    Add things, set any attributes of style, then call `render`, `show` or `save`. `axes`, or `ax`,
    must have been made with projection="3d". `view` is the azimuth and elevation in degrees.
    """

    def __init__(
        self,
        fig: Figure | None = None,
        axes: Axes | None = None,
        view: Any = None,
        figsize: Any = None,
        background: bool = False,
        *,
        ax: Axes | None = None,
    ) -> None:
        if ax is not None and axes is not None:
            raise TypeError("ax and axes mean the same; pass only one")
        self.fig: Any = fig
        self.axes: Any = axes if ax is None else ax
        self.view = [-60, 30] if view is None else view
        self.figsize = [5, 5] if figsize is None else figsize
        self.background = background

        self.sphere_color, self.sphere_alpha = "#dce6f2", 0.2
        self.frame_color, self.frame_alpha, self.frame_width = "gray", 0.2, 1
        self.font_color, self.font_size = "black", 16
        self.set_label_convention("original")
        self.xlpos, self.ylpos, self.zlpos = [1.25, -1.25], [1.2, -1.2], [1.25, -1.35]
        # Lists of styles are cycled through, one entry for each thing added.
        self.vector_default_color = ["tab:green", "tab:orange", "tab:blue", "tab:red"]
        self.vector_color: Any = []
        self.vector_width, self.vector_style, self.vector_mutation = 3, "-|>", 20
        self.point_default_color = ["tab:blue", "tab:red", "tab:green", "tab:orange"]
        self.point_color: Any = None
        self.point_size, self.point_marker = [25, 32, 35, 45], ["o", "s", "d", "^"]

        self.savenum = 0
        self._own_figure: Any = None
        self.clear()

    def clear(self) -> None:
        """Forget all that was added. The style stays."""
        self.vectors: list[np.ndarray] = []
        self.points: list[np.ndarray] = []
        self.annotations: list[dict[str, Any]] = []
        # As in QuTiP, these gain an entry with each thing added, and may be changed afterwards.
        self.vector_alpha: list[float] = []
        self.point_alpha: list[float] = []
        self.point_style: list[str] = []
        self._vector_styles: list[tuple[Any, dict[str, Any]]] = []
        self._point_styles: list[tuple[Any, dict[str, Any]]] = []
        self._curves: list[tuple[np.ndarray, str, dict[str, Any]]] = []

    def set_label_convention(self, convention: str) -> None:
        """Name the axes: "original", "xyz", "sx sy sz", "01" or "polarization jones letters"."""
        if convention not in _CONVENTIONS:
            raise ValueError(
                f"convention must be one of {list(_CONVENTIONS)}, got {convention!r}; "
                "for other labels, set xlabel, ylabel and zlabel"
            )
        self.xlabel, self.ylabel, self.zlabel = map(list, _CONVENTIONS[convention])

    def add_states(
        self,
        state: Any,
        kind: str = "vector",
        colors: Any = None,
        alpha: Any = 1.0,
        **kwargs: Any,
    ) -> None:
        """Add a state, or those in a list, a batch or a result.

        Each is a "vector" or a "point"; or `kind="line"` joins them into a trajectory.
        """
        if kind not in ("vector", "point", "line"):
            raise ValueError(f"kind must be 'vector', 'point' or 'line', got {kind!r}")
        vectors = np.array([_bloch_vector(one, "state") for one in values.states(state, "state")])
        if kind == "vector":
            self.add_vectors(vectors, colors, alpha, **kwargs)
        elif kind == "line":
            self.add_points(vectors.T, "l", colors, alpha, **kwargs)
        else:
            styles = _colors(colors, len(vectors)), _alphas(alpha, len(vectors))
            for vector, color, opacity in zip(vectors, *styles, strict=True):
                self.add_points(vector, "s", color, opacity, **kwargs)

    def add_vectors(
        self, vectors: Any, colors: Any = None, alpha: Any = 1.0, **kwargs: Any
    ) -> None:
        """Add arrows from the centre, of shape (3,) or (n, 3). `kwargs` go to `FancyArrowPatch`."""
        tips = np.atleast_2d(values.real_array(vectors, "vectors"))
        if tips.shape[1:] != (3,):
            raise ValueError(f"vectors must have shape (3,) or (n, 3), got {tips.shape}")
        styles = [(color, kwargs) for color in _colors(colors, len(tips))]
        self.vector_alpha += _alphas(alpha, len(tips))
        self._vector_styles += styles
        self.vectors += list(tips)

    def add_points(
        self, points: Any, meth: str = "s", colors: Any = None, alpha: Any = 1.0, **kwargs: Any
    ) -> None:
        """Add points [x, y, z], of shape (3,) or (3, *batch, n); each member is a set of its own.

        A set has a single colour ("s") or many ("m"), or is joined by a line ("l").
        """
        if meth not in ("s", "m", "l"):
            raise ValueError(f"meth must be 's', 'm' or 'l', got {meth!r}")
        xyz = values.real_array(points, "points")
        if xyz.shape[:1] != (3,) or not xyz.size:
            raise ValueError(f"points must have shape (3,) or (3, n), got {xyz.shape}")
        count = xyz.shape[-1] if xyz.ndim > 1 else 1
        sets = list(xyz.reshape(3, -1, count).swapaxes(0, 1))
        if meth == "m":
            by_set = [colors if colors is None else _colors(colors, count)] * len(sets)
        else:
            by_set = _colors(colors, len(sets))
        self.point_alpha += _alphas(alpha, len(sets))
        self.point_style += [meth] * len(sets)
        self._point_styles += [(color, kwargs) for color in by_set]
        self.points += sets

    def add_annotation(self, state_or_vector: Any, text: str, **kwargs: Any) -> None:
        """Write `text` at a state or at a position. `kwargs` go to `Axes.text`."""
        position = _position(state_or_vector, "state_or_vector")
        self.annotations.append({"position": position, "text": text, "opts": kwargs})

    def add_line(self, start: Any, end: Any, fmt: str = "k", **kwargs: Any) -> None:
        """Add the straight line between two states or positions."""
        ends = np.column_stack([_position(start, "start"), _position(end, "end")])
        self._curves.append((ends, fmt, kwargs))

    def add_arc(
        self, start: Any, end: Any, fmt: str = "b", steps: int | None = None, **kwargs: Any
    ) -> None:
        """Add the shortest arc between two states or positions at one radius, in `steps` points."""
        first, last = _position(start, "start"), _position(end, "end")
        radius, other = np.linalg.norm(first), np.linalg.norm(last)
        if not np.isclose(radius, other):
            raise ValueError(f"start and end must have one radius, got {radius:g} and {other:g}")
        across = np.linalg.norm(np.cross(first, last))
        if across <= 1e-9 * radius**2:
            raise ValueError("start and end are in line with the centre, so they define no arc")
        angle = np.arctan2(across, first @ last)
        turned = np.linspace(0, angle, 100 if steps is None else steps)
        arc = np.outer(first, np.sin(angle - turned)) + np.outer(last, np.sin(turned))
        self._curves.append((arc / np.sin(angle), fmt, kwargs))

    def render(self) -> None:
        """Draw everything anew. Afterwards `fig` and `axes` hold the picture."""
        self._prepare_axes()
        self._draw_sphere()
        self._draw_points()
        for curve, fmt, style in self._curves:
            self.axes.plot(*curve, fmt, **style)
        self._draw_vectors()
        self._draw_text()

    make_sphere = render

    def show(self) -> None:
        """Render, and call `pyplot.show`."""
        self.render()
        pyplot().show()

    def save(
        self, name: Any = None, format: str = "png", dirc: Any = None, dpin: int | None = None
    ) -> None:
        """Render to the file `name`, or else to `dirc`/bloch_<savenum>.<format>, at `dpin` dpi."""
        if name is None:
            folder = Path(dirc or ".")
            folder.mkdir(parents=True, exist_ok=True)
            name = folder / f"bloch_{self.savenum}.{format}"
        self._write(name, dpi=dpin)
        self.savenum += 1

    def _repr_png_(self) -> bytes:
        picture = BytesIO()
        self._write(picture, format="png")
        return picture.getvalue()

    def _write(self, target: Any, **options: Any) -> None:
        was_open = self._is_open()
        self.render()
        self.fig.savefig(target, **options)
        # Otherwise a loop that saves frames would fill pyplot with windows.
        if self.fig is self._own_figure and not was_open:
            pyplot().close(self.fig)

    def _is_open(self) -> bool:
        """Whether pyplot still has the figure that we made. Numbers of closed ones are reused."""
        own, plt = self._own_figure, pyplot()
        return own is not None and plt.fignum_exists(own.number) and plt.figure(own.number) is own

    def _prepare_axes(self) -> None:
        if self.fig is not None and self.fig is self._own_figure and not self._is_open():
            self.fig = self.axes = None
        if self.fig is None and self.axes is None:
            self.fig = self._own_figure = new_figure(self.figsize)
        self.fig, self.axes = canvas(self.fig, self.axes, three_d=True)
        title = self.axes.get_title()
        self.axes.clear()
        self.axes.set(title=title, xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
        self.axes.set_box_aspect((1, 1, 1), zoom=1 if self.background else 1.3)
        # QuTiP counts the azimuth from the y axis.
        self.axes.view_init(azim=self.view[0] + 90, elev=self.view[1])
        if not self.background:
            self.axes.set_axis_off()

    def _draw_sphere(self) -> None:
        azimuth, polar = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, np.pi, 25))
        x, y, z = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)
        frame = {"color": self.frame_color, "linewidth": self.frame_width}
        self.axes.plot_surface(
            x, y, z, color=self.sphere_color, alpha=self.sphere_alpha, linewidth=0, shade=False
        )
        self.axes.plot_wireframe(x, y, z, rstride=4, cstride=6, alpha=self.frame_alpha, **frame)
        # The equator alone, at full strength.
        self.axes.plot(x[12], y[12], z[12], **frame)
        for direction in np.eye(3):
            self.axes.plot(*np.outer(direction, [-1, 1]), **frame)

    def _draw_points(self) -> None:
        palette = _palette(self.point_color, self.point_default_color)
        added = zip(self.points, self._point_styles, strict=True)
        for index, (xyz, (color, style)) in enumerate(added):
            method = _cycled(self.point_style, index)
            style = {"alpha": _cycled(self.point_alpha, index), **style}
            if color is None and method == "m":
                color = [_cycled(palette, k) for k in range(xyz.shape[1])]
            elif color is None:
                color = _cycled(palette, index)
            if method == "l":
                self.axes.plot(*xyz, **{"color": color} | _spelled_out(style, pyplot().Line2D))
            else:
                size, marker = _cycled(self.point_size, index), _cycled(self.point_marker, index)
                usual = {"s": size, "marker": marker, "depthshade": False}
                usual |= {} if "c" in style else {"color": color}
                self.axes.scatter(*xyz, **usual | style)

    def _draw_vectors(self) -> None:
        from torchquantum_open.plot.arrow import Arrow

        palette = _palette(self.vector_color, self.vector_default_color)
        added = zip(self.vectors, self._vector_styles, strict=True)
        for index, (tip, (color, style)) in enumerate(added):
            usual = {
                "color": _cycled(palette, index) if color is None else color,
                "alpha": _cycled(self.vector_alpha, index),
                "linewidth": self.vector_width,
                "arrowstyle": self.vector_style,
                "mutation_scale": self.vector_mutation,
            }
            self.axes.add_artist(Arrow(tip, **usual | _spelled_out(style, Arrow)))

    def _draw_text(self) -> None:
        usual = {
            "color": self.font_color,
            "fontsize": self.font_size,
            "horizontalalignment": "center",
            "verticalalignment": "center",
        }
        labels = zip(
            (self.xlabel, self.ylabel, self.zlabel),
            (self.xlpos, self.ylpos, self.zlpos),
            strict=True,
        )
        for direction, (texts, distances) in zip(np.eye(3), labels, strict=True):
            for text, distance in zip(texts, distances, strict=True):
                self.axes.text(*distance * direction, text, **usual)
        for note in self.annotations:
            style = usual | _spelled_out(note["opts"], pyplot().Text)
            self.axes.text(*note["position"], note["text"], **style)


def _bloch_vector(state: Qobj, name: str) -> np.ndarray:
    if state.shape[0] != 2 or (len(state.dims[0]) > 1 and state._dims.is_restricted):
        raise ValueError(
            f"{name} must be of one qubit, got dims {state.dims}; reduce it with ptrace first"
        )
    rho = (state.proj() if state.isket else state).full()
    parts = np.array([np.trace(pauli @ rho) for pauli in values.PAULI.values()])
    if values.has_imaginary_part(parts):
        raise ValueError(f"{name} must be a ket or a density matrix, but is not Hermitian")
    return parts.real[1:]


def _position(value: Any, name: str) -> np.ndarray:
    if is_qobj(value):
        return _bloch_vector(values.state(value, name), name)
    position = values.real_array(value, name)
    if position.shape != (3,):
        raise ValueError(f"{name} must be a state or three numbers, got shape {position.shape}")
    return position


def _colors(colors: Any, count: int) -> list:
    """One colour for each of `count` things, from none, one for all, or one each."""
    if colors is None or pyplot().matplotlib.colors.is_color_like(colors):
        return [colors] * count
    if isinstance(colors, str):
        raise ValueError(f"colors must be a matplotlib colour or a list of them, got {colors!r}")
    return list(colors) * count if len(colors) == 1 else one_each(colors, count, "colors", "items")


def _alphas(alpha: Any, count: int) -> list:
    """One opacity for each of `count` things, from one for all, or one each."""
    return one_each(alpha, count, "alpha", "items") if np.ndim(alpha) else [alpha] * count


def _palette(chosen: Any, default: Any) -> Any:
    return default if chosen is None or not len(chosen) else chosen


def _cycled(styles: Any, index: int) -> Any:
    return styles if np.isscalar(styles) else styles[index % len(styles)]


def _spelled_out(style: dict[str, Any], artist: type) -> dict[str, Any]:
    """`style` with `linewidth` for `lw` and so on, so that it can override our own."""
    return pyplot().matplotlib.cbook.normalize_kwargs(style, artist)
