"""Homodyne detection of the light that leaves a cavity, without other losses and with them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import torchquantum_open as tq

CUTOFF, AMPLITUDE = 20, 2.0
CAVITY_FREQUENCY = ATOM_FREQUENCY = 5.0
COUPLING = 0.1
CAVITY_DECAY, ATOM_DECAY, CAVITY_DEPHASING = 1.0, 2.0, 0.3
TIMES = np.linspace(0, 10 * np.pi / CAVITY_FREQUENCY, 400)
SEED = 0


class Panel(NamedTuple):
    """Means over the trajectories, and the master equation's value of the quadrature."""

    current: np.ndarray
    quadrature: np.ndarray
    exact: np.ndarray
    sampling_error: float  # of the quadrature, at its largest


def main(output: Path, ntraj: int = 500) -> dict[str, Panel]:
    """Save the figure in the folder `output`, and return the curves of each panel."""
    a = tq.tensor(tq.destroy(CUTOFF), tq.qeye(2))
    sm = tq.tensor(tq.qeye(CUTOFF), tq.sigmam())
    sz = tq.tensor(tq.qeye(CUTOFF), tq.sigmaz())
    photons = a.dag() * a
    exchange = a * sm.dag() + a.dag() * sm
    H = CAVITY_FREQUENCY * photons + ATOM_FREQUENCY / 2 * sz + COUPLING * exchange
    psi0 = tq.tensor(tq.coherent(CUTOFF, AMPLITUDE), tq.basis(2, 0))
    monitored = CAVITY_DECAY**0.5 * a
    losses = [ATOM_DECAY**0.5 * sm, CAVITY_DEPHASING**0.5 * photons]
    X = monitored + monitored.dag()

    def panel(result: tq.TrajectoryResult, c_ops: list[tq.Qobj]) -> Panel:
        exact = tq.mesolve(H, psi0, TIMES, [*c_ops, monitored], e_ops=[X]).expect[0]
        current = result.measurement[:, 0].mean(0)
        error = result.std_expect[0].max().item() / ntraj**0.5
        return Panel(current.numpy(), result.expect[0].numpy(), exact.numpy(), error)

    shared = {"e_ops": [X], "ntraj": ntraj, "seed": SEED, "store_measurement": True}
    pure = tq.ssesolve(H, psi0, TIMES, [monitored], **shared)
    mixed = tq.smesolve(H, psi0, TIMES, losses, [monitored], **shared)
    panels = {
        "All loss detected (ssesolve)": panel(pure, []),
        "With atom decay and dephasing (smesolve)": panel(mixed, losses),
    }

    print(f"Largest distance of the mean of {ntraj} trajectories from the master equation")
    for title, curves in panels.items():
        distance = abs(curves.quadrature - curves.exact).max()
        print(f"  {title}: {distance:.4f}, with a sampling error of {curves.sampling_error:.4f}")
    plot(panels, output / "homodyne.png")
    return panels


def plot(panels: dict[str, Panel], path: Path) -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    # Each value of the current is its average over one interval.
    midpoints = (TIMES[:-1] + TIMES[1:]) / 2
    for axes, (title, curves) in zip((left, right), panels.items(), strict=True):
        axes.plot(midpoints, curves.current, color="skyblue", label="Current $J_x$")
        axes.plot(TIMES, curves.quadrature, label=r"$\langle X \rangle$")
        axes.plot(TIMES, curves.exact, ":", color="black", label="Master equation")
        axes.set(title=title, xlabel="Time", xlim=(0, TIMES[-1]))
    left.set(ylabel="Mean over trajectories")
    right.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
