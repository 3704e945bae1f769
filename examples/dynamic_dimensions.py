"""A cavity is filled by a pulse and empties again, while its Fock cutoff follows."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import torchquantum_open as tq

DECAY_RATE = 1.0
DRIVE = 3.0
PULSE_START, PULSE_END = 2.0, 8.0
TIMES = np.linspace(0, 24, 481)


def hamiltonian(dims: list[int], drive: float) -> list:
    a = tq.destroy(dims[0])
    return [[drive * (a + a.dag()), lambda t: (t >= PULSE_START) * (t < PULSE_END) * 1.0]]


def losses(dims: list[int], drive: float) -> list[tq.Qobj]:
    return [DECAY_RATE**0.5 * tq.destroy(dims[0])]


def observables(dims: list[int], drive: float) -> list[tq.Qobj]:
    return [tq.num(dims[0])]


def exact_photons(drive: float) -> np.ndarray:
    driven, since = TIMES.clip(PULSE_START, PULSE_END) - PULSE_START, (TIMES - PULSE_END).clip(0)
    amplitude = 2 * drive / DECAY_RATE * (1 - np.exp(-DECAY_RATE * driven / 2))
    return amplitude**2 * np.exp(-DECAY_RATE * since)


def main(output: Path, drive: float = DRIVE) -> tuple[float, torch.Tensor]:
    """Save the figure in the folder `output`. Return the relative error and the cutoffs."""
    result = tq.dfd_mesolve(
        hamiltonian, tq.fock(2, 0), TIMES, losses, [200], drive, e_ops=observables
    )
    photons, exact, cutoffs = result.expect[0].numpy(), exact_photons(drive), result.dims[:, 0]
    error = abs(photons - exact).max() / exact.max()
    print(f"Pulsed cavity: up to {photons.max():.1f} photons, relative error {error:.0e}")
    print(f"  cutoffs: {[dims[0] for _, dims in result.dims_history]}")
    plot(photons, exact, cutoffs.numpy(), output / "dynamic_dimensions.png")
    return error, cutoffs


def plot(photons: np.ndarray, exact: np.ndarray, cutoffs: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.axvspan(PULSE_START, PULSE_END, color="0.92", label="Drive on")
    axes.step(TIMES, cutoffs, where="post", color="C1", label="Cutoff")
    axes.plot(TIMES, photons, color="C0", label=r"$\langle a^\dagger a \rangle$")
    axes.plot(TIMES, exact, ":", color="black", label="Closed form")
    axes.set(title="The cutoff follows the state (dfd_mesolve)", xlim=(0, TIMES[-1]))
    axes.set(xlabel="Time", ylabel="Photons")
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
