"""The light of a strongly driven atom: the Mollow triplet, and photons that come one at a time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchquantum_open as tq

RABI_FREQUENCY = 6.0
DECAY_RATE = 1.0
DETUNINGS = np.linspace(-12, 12, 481)  # of the emitted light from the drive
DELAYS = np.linspace(0, 6, 301)


def main(output: Path) -> tuple[np.ndarray, np.ndarray]:
    """Save the figure in the folder `output`. Return the incoherent spectrum and g⁽²⁾(τ)."""
    sm, sp = tq.sigmam(), tq.sigmap()
    H = RABI_FREQUENCY / 2 * tq.sigmax()  # on resonance, in the frame of the drive
    c_ops = [DECAY_RATE**0.5 * sm]

    steady = tq.steadystate(H, c_ops)
    excited = tq.expect(sp * sm, steady)
    spectrum = tq.spectrum(H, DETUNINGS, c_ops, sp, sm).numpy()
    pairs = tq.correlation_3op_1t(H, steady, DELAYS, c_ops, sp, sp * sm, sm)
    g2 = (pairs.real / excited**2).numpy()

    outer = DETUNINGS > RABI_FREQUENCY / 2
    sideband = DETUNINGS[outer][spectrum[outer].argmax()]
    print(f"Resonance fluorescence at a Rabi frequency of {RABI_FREQUENCY:g}")
    print(f"  excited population {excited:.4f}; sidebands at ±{sideband:.2f}; g2(0) = {g2[0]:.3f}")
    plot(spectrum, g2, output / "resonance_fluorescence.png")
    return spectrum, g2


def plot(spectrum: np.ndarray, g2: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(DETUNINGS, spectrum)
    for side in (-1, 1):
        left.axvline(side * RABI_FREQUENCY, linestyle=":", color="gray")
    left.set(title="Mollow triplet", xlim=DETUNINGS[[0, -1]], ylim=(0, None))
    left.set(xlabel=r"Detuning $\omega$ from the drive", ylabel=r"$S(\omega)$")
    right.plot(DELAYS, g2)
    right.axhline(1, linestyle=":", color="gray", label="Coherent light")
    right.set(title="Antibunching", xlim=DELAYS[[0, -1]], ylim=(0, None))
    right.set(xlabel=r"Delay $\tau$", ylabel=r"$g^{(2)}(\tau)$")
    right.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
