"""A quench of a weakly damped Ising chain of 12 spins, by `lr_mesolve` and by `mcsolve`.

The density matrix would have 4096 columns. The state stays so pure that a few hundred are enough.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchquantum_open as tq

COUPLING, FIELD, DECAY_RATE = 1.0, 0.5, 0.002
TIMES = np.linspace(0, 3, 21)
TOLERANCE, SEED = 1e-3, 0


def chain(spins: int) -> tuple[tq.Qobj, list[tq.Qobj], tq.Qobj]:
    """The Hamiltonian, the collapse operators, and the mean of σz over the spins."""

    def each(operator: tq.Qobj) -> list[tq.Qobj]:
        return [tq.multisite_operator([2] * spins, (site, operator)) for site in range(spins)]

    z = each(tq.sigmaz())
    H = COUPLING * sum(z[site] * z[site + 1] for site in range(spins - 1))
    H += FIELD * sum(each(tq.sigmax()))
    return H, each(np.sqrt(DECAY_RATE) * tq.sigmam()), sum(z) / spins


def main(output: Path, spins: int = 12, ntraj: int = 2000) -> tuple[np.ndarray, ...]:
    """Save the figure in the folder `output`; return our curve, the mean and its standard error."""
    H, c_ops, magnetisation = chain(spins)
    all_up, e_ops = tq.basis([2] * spins), [magnetisation]
    result = tq.lr_mesolve(H, all_up, TIMES, c_ops, e_ops=e_ops, tol=TOLERANCE).numpy()
    sampled = tq.mcsolve(H, all_up, TIMES, c_ops, e_ops=e_ops, ntraj=ntraj, seed=SEED).numpy()
    closed = tq.sesolve(H, all_up, TIMES, e_ops=e_ops).numpy().expect[0]
    ours, mean, noise = result.expect[0], sampled.expect[0], sampled.std_expect[0] / np.sqrt(ntraj)

    print(f"{spins} spins; at t = {TIMES[-1]:g} the rank is {result.rank[-1]} of {2**spins}")
    print(f"  lr_mesolve: {ours[-1]:.4f} ± {result.error[-1]:.4f}")
    print(f"  mcsolve:    {mean[-1]:.4f} ± {noise[-1]:.4f}")
    print(f"  undamped:   {closed[-1]:.4f}")
    plot(result, closed, mean, noise, output / "low_rank.png")
    return ours, mean, noise


def plot(
    result: tq.LowRankResult, closed: np.ndarray, mean: np.ndarray, noise: np.ndarray, path: Path
) -> None:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    curve, effect, rank = figure.subplots(1, 3, sharex=True)
    ours, error = result.expect[0], result.error
    for axes, base in ((curve, 0), (effect, closed)):
        axes.plot(TIMES, ours - base, label="lr_mesolve")
        axes.fill_between(TIMES, ours - base - error, ours - base + error, alpha=0.3)
        axes.errorbar(TIMES, mean - base, noise, fmt=".", color="C1", label="mcsolve")
        axes.set(xlabel="Time")
    curve.set(ylabel=r"Mean $\langle \sigma^z \rangle$")
    curve.legend()
    effect.set(ylabel="Change due to damping")
    rank.plot(TIMES, result.rank)
    rank.set(xlabel="Time", ylabel="Rank")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
