"""An event refills a leaking cavity whenever its photon number falls too low.

In `mesolve` it watches the ensemble's mean, so it fires like a clock. In `mcsolve` it watches each
trajectory, and fires at the jump that leaves one photon.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchquantum_open as tq

FULL, LOW = 4, 1.5  # photons
DECAY_RATE = 1.0
TIMES = np.linspace(0, 5, 501)
PERIOD = np.log(FULL / LOW) / DECAY_RATE
# A trajectory holds n photons for a mean time proportional to 1/n.
HELD = np.arange(np.ceil(LOW), FULL + 1)
STATIONARY_MEAN = len(HELD) / (1 / HELD).sum()


def main(output: Path, ntraj: int = 100) -> tuple[tq.Result, tq.TrajectoryResult]:
    """Save the figure in the folder `output`, and return the results of both solvers."""
    a, full = tq.destroy(FULL + 1), tq.fock(FULL + 1, FULL)
    photons = a.dag() * a
    refill = tq.Event(photons, lambda t, state: full, level=LOW, direction=-1, name="refill")
    problem = photons, full, TIMES, [DECAY_RATE**0.5 * a]

    mean = tq.mesolve(*problem, e_ops=[photons], events=refill)
    options = {"keep_runs_results": True}
    runs = tq.mcsolve(
        *problem, e_ops=[photons], events=refill, ntraj=ntraj, seed=1, options=options
    )

    late = runs.average_expect[0][len(TIMES) // 2 :].mean()
    print(f"mesolve: first refill at t = {mean.events[0].time:.6f}, exactly {PERIOD:.6f}")
    print(f"mcsolve: {late:.2f} photons at late times, exactly {STATIONARY_MEAN:.2f}")
    plot(mean, runs, output / "feedback.png")
    return mean, runs


def plot(mean: tq.Result, runs: tq.TrajectoryResult, path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    left.plot(TIMES, mean.expect[0])
    left.set(title="Feedback on the mean (mesolve)", ylabel=r"$\langle a^\dagger a \rangle$")
    right.step(TIMES, runs.runs_expect[0][0], where="post", color="0.7", label="One trajectory")
    right.plot(TIMES, runs.average_expect[0], label="Mean")
    right.axhline(STATIONARY_MEAN, linestyle=":", color="black", label="Stationary mean")
    right.set(title="Feedback on each trajectory (mcsolve)")
    for axes, firings in ((left, mean.events), (right, runs.events[0])):
        times = [float(firing.time) for firing in firings]
        axes.axhline(LOW, linestyle="--", color="C1", linewidth=1)
        axes.plot(times, [LOW] * len(times), "^", color="C1", label="Refill")
        axes.set(xlabel="Time", xlim=(0, TIMES[-1]), ylim=(0.5, FULL + 0.2))
        axes.legend(loc="lower center", ncols=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
