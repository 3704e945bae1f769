"""Reaching matplotlib, and finding the axes to draw on."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = Any

# Blue below zero, white at zero, red above.
DIVERGING = "RdBu_r"


def pyplot() -> Any:
    """`matplotlib.pyplot`. Call this before any other import from matplotlib."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib; install it with `pip install matplotlib`, "
            "or install this package with its [plot] extra"
        ) from error
    return matplotlib.pyplot


def new_figure(size: Any = None) -> Figure:
    return pyplot().figure(figsize=size, layout="constrained")


def canvas(fig: Any, ax: Any, *, three_d: bool = False) -> tuple[Figure, Any]:
    """`ax` and its figure. Without `ax`, new axes in `fig` or in a new figure."""
    axes_class = pyplot().Axes
    if ax is None:
        fig = new_figure() if fig is None else fig
        return fig, fig.add_subplot(projection="3d" if three_d else None)
    if not isinstance(ax, axes_class):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    if (ax.name == "3d") != three_d:
        raise ValueError(
            f"ax must be made {'with' if three_d else 'without'} projection='3d' for this plot, "
            f"got {ax.name} axes"
        )
    if fig is not None and fig.figure is not ax.figure.figure:
        raise ValueError("ax belongs to another figure than fig; pass ax alone")
    return ax.figure.figure if fig is None else fig, ax


def centred_on_zero(limit: float) -> Any:
    """A colour scale from −limit to limit."""
    return pyplot().Normalize(-(limit or 1), limit or 1)


def one_each(labels: Any, count: int, name: str, things: str) -> list:
    """`labels` as a list, checked to have one for each of `count` things."""
    labels = [labels] if isinstance(labels, str) else list(labels)
    if len(labels) != count:
        raise ValueError(
            f"{name} must have one entry for each of {count} {things}, got {len(labels)}"
        )
    return labels
