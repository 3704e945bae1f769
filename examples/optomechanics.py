"""A driven cavity with a vibrating mirror, counter-rotating terms included.

No rotating frame removes the drive's time dependence, so the photon number keeps oscillating.
"""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchquantum_open as tq

CAVITY_CUTOFF, MIRROR_CUTOFF = 10, 7
CAVITY_FREQUENCY, MIRROR_FREQUENCY = 1.0, 2.0
COUPLING = 0.05
CAVITY_DECAY, MIRROR_DECAY = 0.01, 0.01
DRIVE_AMPLITUDE, DRIVE_FREQUENCY = 0.1, 1.0


def drive(t: float) -> float:
    return DRIVE_AMPLITUDE * math.cos(DRIVE_FREQUENCY * t)


def main(output: Path) -> float:
    """Save the figure in the folder `output`, and return the photon number's late mean."""
    a = tq.tensor(tq.destroy(CAVITY_CUTOFF), tq.qeye(MIRROR_CUTOFF))
    b = tq.tensor(tq.qeye(CAVITY_CUTOFF), tq.destroy(MIRROR_CUTOFF))
    field, displacement = a + a.dag(), b + b.dag()
    H0 = CAVITY_FREQUENCY * a.dag() * a + MIRROR_FREQUENCY * b.dag() * b
    H = [H0 + COUPLING / 2 * field**2 * displacement, [field, drive]]
    c_ops = [CAVITY_DECAY**0.5 * a, MIRROR_DECAY**0.5 * b]
    vacuum = tq.fock([CAVITY_CUTOFF, MIRROR_CUTOFF], [0, 0])
    times = np.linspace(0, 5 / CAVITY_DECAY, 5000)

    photons = tq.mesolve(H, vacuum, times, c_ops, e_ops=[a.dag() * a]).expect[0].numpy()

    last_period = times > times[-1] - 2 * math.pi / DRIVE_FREQUENCY
    mean = photons[last_period].mean()
    print(f"Driven optomechanics at {len(times)} times, up to t = {times[-1]:.0f}")
    print(f"  photon number peaks at {photons.max():.4f}; last period's mean {mean:.4f}")
    plot(times, photons, mean, output / "optomechanics.png")
    return mean


def plot(times: np.ndarray, photons: np.ndarray, mean: float, path: Path) -> None:
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(times, photons, linewidth=0.7)
    axes.axhline(mean, linestyle="--", color="tab:orange", label="Mean over the last drive period")
    axes.set(title="Driven optomechanics (mesolve)", xlim=(0, times[-1]))
    axes.set(xlabel="Time", ylabel=r"$\langle a^\dagger a \rangle$")
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
