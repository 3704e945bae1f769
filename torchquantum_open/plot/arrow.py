"""An arrow on 3D axes whose head faces the viewer. Importing this imports matplotlib."""

from typing import Any

import numpy as np
from matplotlib.patches import FancyArrowPatch
from mpl_toolkits.mplot3d.proj3d import proj_transform  # type: ignore[import-untyped]


class Arrow(FancyArrowPatch):
    """From the origin to `tip`."""

    def __init__(self, tip: np.ndarray, **style: Any) -> None:
        super().__init__((0, 0), (0, 0), shrinkA=0, shrinkB=0, **style)
        self.tip = tip

    def do_3d_projection(self) -> float:
        """Matplotlib calls this before each drawing, and sorts by the depth that it returns."""
        axes: Any = self.axes
        x, y, depth = proj_transform(*np.outer(self.tip, [0, 1]), axes.M)
        self.set_positions((x[0], y[0]), (x[1], y[1]))
        return depth.min()
