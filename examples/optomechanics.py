"""A driven cavity with a vibrating mirror, counter-rotating terms included.

No rotating frame removes the drive's time dependence, so the photon number keeps oscillating.
`steadystate_fourier` finds the periodic state that it approaches, without any time evolution.
"""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchquantum_open as tq

CUTOFFS = 10, 7  # of the cavity and of the mirror
CAVITY_FREQUENCY, MIRROR_FREQUENCY = 1.0, 2.0
COUPLING = 0.05
CAVITY_DECAY, MIRROR_DECAY = 0.01, 0.01
DRIVE_AMPLITUDE, DRIVE_FREQUENCY = 0.1, 1.0
PERIOD = 2 * math.pi / DRIVE_FREQUENCY
TIMES = np.linspace(0, 5 / CAVITY_DECAY, 5000)


def model(cutoffs: tuple[int, int]) -> tuple[tq.Qobj, tq.Qobj, list[tq.Qobj], tq.Qobj]:
    """H0 and V of H = H0 + V cos ωt, the collapse operators, and the photon number."""
    a = tq.tensor(tq.destroy(cutoffs[0]), tq.qeye(cutoffs[1]))
    b = tq.tensor(tq.qeye(cutoffs[0]), tq.destroy(cutoffs[1]))
    field, displacement = a + a.dag(), b + b.dag()
    free = CAVITY_FREQUENCY * a.dag() * a + MIRROR_FREQUENCY * b.dag() * b
    H0 = free + COUPLING / 2 * field**2 * displacement
    c_ops = [CAVITY_DECAY**0.5 * a, MIRROR_DECAY**0.5 * b]
    return H0, DRIVE_AMPLITUDE * field, c_ops, a.dag() * a


def evolve(cutoffs: tuple[int, int], times: np.ndarray) -> np.ndarray:
    """The photon number, from the vacuum."""
    H0, V, c_ops, number = model(cutoffs)
    H = [H0, [V, lambda t: math.cos(DRIVE_FREQUENCY * t)]]
    vacuum = tq.fock(list(cutoffs), [0, 0])
    return tq.mesolve(H, vacuum, times, c_ops, e_ops=[number]).expect[0].numpy()


def settle(cutoffs: tuple[int, int], harmonics: int) -> tuple[float, np.ndarray]:
    """The photon number in the periodic state Σ ρₙ exp(inωt): its mean, and its value at TIMES."""
    H0, V, c_ops, number = model(cutoffs)
    rho = tq.steadystate_fourier(H0, c_ops, V, DRIVE_FREQUENCY, harmonics, components=True)
    parts = {n: complex(tq.expect(number, rho[n])) for n in rho}
    curve = sum(part * np.exp(1j * n * DRIVE_FREQUENCY * TIMES) for n, part in parts.items())
    return parts[0].real, curve.real


def main(
    output: Path, cutoffs: tuple[int, int] = CUTOFFS, harmonics: int = 8
) -> tuple[float, np.ndarray]:
    """Save the figure in the folder `output`, and return what `settle` does."""
    photons = evolve(cutoffs, TIMES)
    late_mean = photons[TIMES[-1] - TIMES < PERIOD].mean()
    print(f"Driven optomechanics at {len(TIMES)} times, up to t = {TIMES[-1]:.0f}")
    print(f"  photon number peaks at {photons.max():.4f}; last period's mean {late_mean:.4f}")
    mean, periodic = settle(cutoffs, harmonics)
    print(f"  the periodic steady state's mean is {mean:.4f}, with {harmonics} harmonics")
    plot(photons, periodic, mean, output / "optomechanics.png")
    return mean, periodic


def plot(photons: np.ndarray, periodic: np.ndarray, mean: float, path: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    whole, end = figure.subplots(1, 2, width_ratios=[2, 1])
    late = TIMES[-1] - TIMES < 2 * PERIOD
    whole.plot(TIMES, photons, linewidth=0.7, label="From the vacuum (mesolve)")
    end.plot(TIMES[late], photons[late])
    end.plot(TIMES[late], periodic[late], color="tab:orange", label="Periodic steady state")
    end.axhline(mean, linestyle="--", color="tab:orange", label="Its mean")
    whole.axhline(mean, linestyle="--", color="tab:orange")
    whole.set(title="Driven optomechanics", xlim=(0, TIMES[-1]))
    whole.set(xlabel="Time", ylabel=r"$\langle a^\dagger a \rangle$")
    end.set(title="The last two drive periods", xlabel="Time", xlim=TIMES[late][[0, -1]])
    end.locator_params(axis="x", nbins=3)
    figure.legend(loc="outside lower center", ncols=3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
