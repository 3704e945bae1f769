"""The Wigner function, still and animated."""

import math
from typing import Any

import numpy as np

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.measures.phase_space.distributions import wigner
from torchquantum_open.plot import values
from torchquantum_open.plot.canvas import DIVERGING, Axes, Figure, canvas, centred_on_zero, pyplot
from torchquantum_open.solvers.result import Result

__all__ = ["anim_wigner", "plot_wigner"]


def plot_wigner(
    rho: Qobj,
    xvec: Any = None,
    yvec: Any = None,
    method: str = "clenshaw",
    projection: str = "2d",
    g: float = math.sqrt(2),
    sparse: bool = False,
    parfor: bool = False,
    offset: int = 0,
    *,
    cmap: Any = None,
    colorbar: bool = False,
    fig: Figure | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Draw `wigner(rho, xvec, yvec)` as a map, or as a surface with `projection="3d"`.

    The colour scale is centred on zero. A grid that is left out has 200 points from −7.5 to 7.5.
    """
    options = {"method": method, "g": g, "sparse": sparse, "parfor": parfor, "offset": offset}
    film = _Film([values.state(rho, "rho")], xvec, yvec, projection, options)
    return film.start(cmap, colorbar, fig, ax)


def anim_wigner(
    rhos: Any,
    xvec: Any = None,
    yvec: Any = None,
    method: str = "clenshaw",
    projection: str = "2d",
    g: float = math.sqrt(2),
    sparse: bool = False,
    parfor: bool = False,
    *,
    cmap: Any = None,
    colorbar: bool = False,
    fig: Figure | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Any]:
    """Animate `plot_wigner` over a result, a list or a batch of states, on one colour scale.

    Returns the figure and a matplotlib animation, which plays only while a variable holds it.
    """
    options = {"method": method, "g": g, "sparse": sparse, "parfor": parfor}
    film = _Film(values.states(rhos, "rhos"), xvec, yvec, projection, options)
    times = values.array(rhos.state_times, "rhos") if isinstance(rhos, Result) else None
    figure, axes = film.start(cmap, colorbar, fig, ax)

    def show(index: int) -> tuple[()]:
        film.show(index)
        if times is not None:
            axes.set_title(f"t = {times[index]:.4g}")
        return ()

    from matplotlib.animation import FuncAnimation

    return figure, FuncAnimation(figure, show, frames=len(film.frames), interval=50)


class _Film:
    """Wigner functions on one grid, of which one at a time is on the axes."""

    def __init__(
        self, states: list[Qobj], xvec: Any, yvec: Any, projection: str, options: dict[str, Any]
    ) -> None:
        pyplot()  # Its absence should show before the work.
        if projection not in ("2d", "3d"):
            raise ValueError(f"projection must be '2d' or '3d', got {projection!r}")
        self.three_d = projection == "3d"
        default = np.linspace(-7.5, 7.5, 200)
        self.x = default if xvec is None else values.grid(xvec, "xvec")
        self.y = default if yvec is None else values.grid(yvec, "yvec")
        self.frames = [values.array(wigner(rho, self.x, self.y, **options), "W") for rho in states]
        # As α = g (x + ip) / 2, the axes are the parts of α only for g = 2.
        self.labels = (r"Re $\alpha$", r"Im $\alpha$") if options["g"] == 2 else ("$x$", "$p$")

    def start(self, cmap: Any, colorbar: bool, fig: Any, ax: Any) -> tuple[Figure, Axes]:
        """Prepare the axes, and draw the first frame."""
        fig, self.ax = canvas(fig, ax, three_d=self.three_d)
        scale = centred_on_zero(max(abs(frame).max() for frame in self.frames))
        self.style = {"cmap": DIVERGING if cmap is None else cmap, "norm": scale}
        self.artist = self._draw(self.frames[0])
        self.ax.set(xlabel=self.labels[0], ylabel=self.labels[1])
        if self.three_d:
            self.ax.set(zlabel="$W$", zlim=(scale.vmin, scale.vmax))
        else:
            self.ax.set(aspect="equal", xlim=self.x[[0, -1]], ylim=self.y[[0, -1]])
        if colorbar:
            fig.colorbar(self.artist, ax=self.ax, label="$W$", pad=0.12 if self.three_d else 0.04)
        return fig, self.ax

    def show(self, index: int) -> None:
        self.artist.remove()
        self.artist = self._draw(self.frames[index])

    def _draw(self, frame: np.ndarray) -> Any:
        if self.three_d:
            x, y = np.meshgrid(self.x, self.y)
            return self.ax.plot_surface(
                x, y, frame, rcount=100, ccount=100, antialiased=False, **self.style
            )
        return self.ax.pcolormesh(self.x, self.y, frame, rasterized=True, **self.style)
