"""A superposition of three coherent states loses photons, and with them its fringes.

The fringes between the legs α and β fade at the rate κ|α − β|²/2, long before the energy does.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchquantum_open as tq

CUTOFF = 35
LEGS = 2.5j * np.exp(2j * np.pi * np.arange(3) / 3)
DECAY_RATE = 1.0
TIMES = [0, 0.05, 0.15, 0.5]


def main(output: Path, points: int = 300) -> tuple[np.ndarray, np.ndarray]:
    """Save the figure in the folder `output`. Return the grid and the Wigner functions."""
    a = tq.destroy(CUTOFF)
    cat = tq.normalize(sum(tq.coherent(CUTOFF, alpha) for alpha in LEGS))
    # In the frame that rotates with the cavity, only the loss is left.
    states = tq.mesolve(0 * a.dag() * a, cat, TIMES, [DECAY_RATE**0.5 * a]).states

    grid = np.linspace(-6.5, 6.5, points)
    wigners = tq.wigner(tq.Qobj(states), grid, grid).numpy()
    negative_volumes = (-wigners).clip(min=0).sum((1, 2)) * (grid[1] - grid[0]) ** 2
    print("A three-legged cat in a lossy cavity")
    for time, state, volume in zip(TIMES, states, negative_volumes, strict=True):
        photons = tq.expect(a.dag() * a, state)
        print(f"  t = {time:4.2f}: {photons:.2f} photons, negative volume {volume:.4f}")
    plot(states, grid, abs(wigners).max(), output / "three_legged_cat.png")
    return grid, wigners


def plot(states: list[tq.Qobj], grid: np.ndarray, peak: float, path: Path) -> None:
    figure = Figure(figsize=(11, 3), layout="constrained")
    panels = figure.subplots(1, len(TIMES), sharey=True)
    for axes, time, state in zip(panels, TIMES, states, strict=True):
        tq.plot_wigner(state, grid, grid, ax=axes, colorbar=axes is panels[-1])
        axes.collections[0].set_clim(-peak, peak)  # one scale, so that the fading shows
        axes.set_title(rf"$\kappa t$ = {DECAY_RATE * time:g}")
        axes.label_outer()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
