"""Quantum jumps of an atom in a lossy cavity: one trajectory, and the mean of many."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchquantum_open as tq

CUTOFF = 10
CAVITY_FREQUENCY = ATOM_FREQUENCY = 1.0
COUPLING = 0.1
DECAY_RATE = 0.01  # of the cavity and of the atom
TIMES = np.linspace(0, 10 * np.pi / COUPLING, 1000)
SEED = 1


def main(output: Path, ntraj: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """Save the figure in the folder `output`. Return the mean photon number and the jump times."""
    a = tq.tensor(tq.destroy(CUTOFF), tq.qeye(2))
    sm = tq.tensor(tq.qeye(CUTOFF), tq.sigmam())
    sz = tq.tensor(tq.qeye(CUTOFF), tq.sigmaz())
    photons = a.dag() * a
    exchange = a * sm.dag() + a.dag() * sm
    H = CAVITY_FREQUENCY * photons + ATOM_FREQUENCY / 2 * sz + COUPLING * exchange
    c_ops = [DECAY_RATE**0.5 * a, DECAY_RATE**0.5 * sm]
    psi0 = tq.tensor(tq.fock(CUTOFF, 0), tq.basis(2, 0))  # no photon, the atom excited

    result = tq.mcsolve(
        H, psi0, TIMES, c_ops, e_ops=[photons], ntraj=ntraj, seed=SEED, keep_runs_results=True
    )
    mean = result.expect[0].numpy()
    exact = tq.mesolve(H, psi0, TIMES, c_ops, e_ops=[photons]).expect[0].numpy()

    # There is one excitation to lose, so a trajectory jumps once at most.
    jumps = np.array([float(times[0]) if len(times) else np.inf for times in result.col_times])
    shown = int(abs(jumps - 200).argmin())
    print(f"{np.isfinite(jumps).sum()} of {ntraj} trajectories jump before t = {TIMES[-1]:.0f}")
    print(f"  their mean is within {abs(mean - exact).max():.3f} of the master equation")
    single = result.runs_expect[0][shown].numpy()
    plot(single, jumps[shown], mean, exact, ntraj, output / "quantum_jumps.png")
    return mean, jumps


def plot(
    single: np.ndarray, jump: float, mean: np.ndarray, exact: np.ndarray, ntraj: int, path: Path
) -> None:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(TIMES, single, "--", color="skyblue", label=f"One run, jumping at t = {jump:.0f}")
    axes.plot(TIMES, mean, label=f"Mean of {ntraj} runs")
    axes.plot(TIMES, exact, ":", color="black", label="Master equation")
    axes.set(xlabel="Time", ylabel=r"$\langle a^\dagger a \rangle$", xlim=(0, TIMES[-1]))
    figure.legend(loc="outside upper center", ncols=3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
