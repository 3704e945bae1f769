"""Vacuum Rabi oscillations of an atom in a cavity, without loss and with it."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchquantum_open as tq

CUTOFF = 10
CAVITY_FREQUENCY = ATOM_FREQUENCY = 1.0
COUPLING = 0.1
DECAY_RATE = 0.01  # of the cavity and of the atom


def main(output: Path) -> dict[str, float]:
    """Save the figure in the folder `output`, and return each solver's largest error."""
    a = tq.tensor(tq.destroy(CUTOFF), tq.qeye(2))
    sm = tq.tensor(tq.qeye(CUTOFF), tq.sigmam())
    sz = tq.tensor(tq.qeye(CUTOFF), tq.sigmaz())
    photons = a.dag() * a
    exchange = a * sm.dag() + a.dag() * sm
    H = CAVITY_FREQUENCY * photons + ATOM_FREQUENCY / 2 * sz + COUPLING * exchange
    c_ops = [DECAY_RATE**0.5 * a, DECAY_RATE**0.5 * sm]
    psi0 = tq.tensor(tq.fock(CUTOFF, 0), tq.basis(2, 0))  # no photon, the atom excited
    times = np.linspace(0, 10 * np.pi / COUPLING, 1000)

    closed = tq.sesolve(H, psi0, times, e_ops=[photons]).expect[0].numpy()
    lossy = tq.mesolve(H, psi0, times, c_ops, e_ops=[photons]).expect[0].numpy()

    # On resonance, and with equal decay rates, both curves are known exactly.
    rabi, envelope = np.sin(COUPLING * times) ** 2, np.exp(-DECAY_RATE * times)
    errors = {"sesolve": abs(closed - rabi).max(), "mesolve": abs(lossy - envelope * rabi).max()}
    print(f"Jaynes-Cummings model at {len(times)} times, up to t = {times[-1]:.0f}")
    for solver, curve in (("sesolve", closed), ("mesolve", lossy)):
        print(f"  {solver}: photon number peaks at {curve.max():.4f}, error {errors[solver]:.0e}")
    plot(times, closed, lossy, envelope, output / "jaynes_cummings.png")
    return errors


def plot(
    times: np.ndarray, closed: np.ndarray, lossy: np.ndarray, envelope: np.ndarray, path: Path
) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    left.plot(times, closed)
    left.set(title="No loss (sesolve)", xlabel="Time", ylabel=r"$\langle a^\dagger a \rangle$")
    right.plot(times, lossy)
    right.plot(times, envelope, "--", color="gray", label=r"$e^{-\kappa t}$")
    right.set(title="Cavity and atom decay (mesolve)", xlabel="Time", xlim=(0, times[-1]))
    right.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
