"""How the photon number of a driven, damped oscillator changes with the drive's frequency.

Each frequency is one member of a batch, so one solve and one backward pass give the whole curve.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchquantum_open as tq

CUTOFF = 20  # most of the remaining error comes from here
CAVITY_FREQUENCY = 5.0
DRIVE_AMPLITUDE = 1.0
DECAY_RATE = 1.0
DURATION = 40.0  # long enough to reach the steady state


def solved_photons(frequencies: Tensor) -> Tensor:
    a = tq.destroy(CUTOFF)
    drive = tq.QobjEvo(a, lambda t: DRIVE_AMPLITUDE * torch.exp(1j * frequencies * t))
    H = CAVITY_FREQUENCY * a.dag() * a + drive + drive.dag()
    c_ops = [DECAY_RATE**0.5 * a]
    result = tq.mesolve(H, tq.fock(CUTOFF, 0), [0, DURATION], c_ops, e_ops=[a.dag() * a])
    return result.expect[0][:, -1]


def formula(frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """The steady photon number, which is a Lorentzian, and its derivative."""
    detunings = CAVITY_FREQUENCY - frequencies
    denominator = detunings**2 + DECAY_RATE**2 / 4
    return DRIVE_AMPLITUDE**2 / denominator, 2 * DRIVE_AMPLITUDE**2 * detunings / denominator**2


def main(output: Path, points: int = 41) -> tuple[Tensor, Tensor]:
    """Save the figure in the folder `output`, and return the frequencies and the derivatives."""
    frequencies = torch.linspace(3, 7, points, dtype=torch.float64, requires_grad=True)

    photons = solved_photons(frequencies)
    # A member depends on its own frequency alone, so the gradient of the sum holds every slope.
    (slopes,) = torch.autograd.grad(photons.sum(), frequencies)

    frequencies, photons = frequencies.detach(), photons.detach()
    error = (slopes - formula(frequencies)[1]).abs().max()
    print(f"Driven oscillator at {points} drive frequencies")
    print(f"  derivative of the photon number peaks at {slopes.max():.4f}, error {error:.0e}")
    plot(frequencies, photons, slopes, output / "oscillator_derivative.png")
    return frequencies, slopes


def plot(frequencies: Tensor, photons: Tensor, slopes: Tensor, path: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    fine = torch.linspace(frequencies[0], frequencies[-1], 400)
    panels = (left, right), formula(fine), (photons, slopes), ("mesolve", "Autograd")
    for axes, exact, found, label in zip(*panels, strict=True):
        axes.plot(fine, exact, color="gray", label="Formula")
        axes.plot(frequencies, found, "o", markersize=4, label=label)
        axes.set(xlabel=r"Drive frequency $\omega_d$")
        axes.legend()
    left.set(title="Steady photon number", ylabel=r"$\langle a^\dagger a \rangle$")
    right.set(title="Its derivative", ylabel=r"$d \langle a^\dagger a \rangle / d \omega_d$")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
