"""Quantum trajectories of a decaying Ising lattice, shared among the workers of a Dask cluster.

The cluster is two processes on this machine; a Client of any other takes its place unchanged.
It needs the `distributed` extra. The lattice is 3×3, or 4×4 with `--large`.
"""

import argparse
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster
from matplotlib.figure import Figure

import torchquantum_open as tq

COUPLING, FIELD, DECAY_RATE = 1.0, 0.2, 1.0
SMALL, LARGE = tq.Lattice(Nx=3, Ny=3), tq.Lattice(Nx=4, Ny=4)
TIMES = np.linspace(0, 10, 100)
WORKERS, SEED = 2, 0


def simulate(lattice: tq.Lattice, ntraj: int, executor: Client | None) -> np.ndarray:
    """The means of Σσx, Σσy and Σσz from all spins up, stacked on their standard errors."""
    H, c_ops = tq.DissipativeIsing(
        0, 0, COUPLING, FIELD, 0, 0, DECAY_RATE, lattice, boundary_condition="periodic"
    )
    totals = [
        sum(tq.multisite_operator(lattice, (site, pauli)) for site in range(lattice.N))
        for pauli in (tq.sigmax(), tq.sigmay(), tq.sigmaz())
    ]
    all_up = tq.basis([2] * lattice.N)
    result = tq.mcsolve(
        H, all_up, TIMES, c_ops, e_ops=totals, ntraj=ntraj, seed=SEED, executor=executor
    ).numpy()
    return np.array([result.expect, np.array(result.std_expect) / np.sqrt(ntraj)])


def main(output: Path, lattice: tq.Lattice = SMALL, ntraj: int = 200) -> np.ndarray:
    """Save the figure in the folder `output`, and return the means and their standard errors."""
    cluster = LocalCluster(
        n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        curves = simulate(lattice, ntraj, client)

    title = f"{lattice.Nx}×{lattice.Ny} spins, {ntraj} trajectories"
    print(f"{title} on {WORKERS} workers; at t = {TIMES[-1]:g}")
    for component, mean, error in zip("xyz", *curves[..., -1], strict=True):
        print(f"  Σσ{component} = {mean:.3f} ± {error:.3f}")
    plot(*curves, title, output / "lattice_cluster.png")
    return curves


def plot(means: np.ndarray, errors: np.ndarray, title: str, path: Path) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True)
    for axes, component, mean, error in zip(panels, "xyz", means, errors, strict=True):
        axes.plot(TIMES, mean, label="Mean")
        axes.fill_between(TIMES, mean - error, mean + error, alpha=0.3, label="Standard error")
        ylabel = rf"$\sum_i \langle \sigma^{component}_i \rangle$"
        axes.set(xlabel="Time", ylabel=ylabel, xlim=(0, TIMES[-1]))
    panels[-1].legend()
    figure.suptitle(title)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


# Workers import this file, so the guard is what keeps each from starting a cluster of its own.
if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="4×4: seconds for each trajectory")
    parser.add_argument("--ntraj", type=int, default=200)
    options = parser.parse_args()
    main(Path(__file__).parent / "output", LARGE if options.large else SMALL, options.ntraj)
