"""Estimating a qubit's Rabi frequency from one homodyne record, by maximum likelihood.

The likelihood has several local maxima. A batch of candidates finds the highest, and its gradient
refines the estimate.
"""

from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchquantum_open as tq

TRUTH, MEASUREMENT_RATE, EFFICIENCY = 3.0, 0.25, 0.8
CANDIDATES = torch.linspace(1, 5, 41, dtype=torch.float64)
STEP, SEED = 0.02, 0


def solve(rabi_frequency: float | Tensor, times: Tensor, **keywords: Any) -> tq.TrajectoryResult:
    """A driven qubit whose σz is monitored, from the ground state."""
    H, monitored = rabi_frequency / 2 * tq.sigmax(), MEASUREMENT_RATE**0.5 * tq.sigmaz()
    start = tq.basis(2, 1)
    return tq.smesolve(
        H, start, times, [], [monitored], eta=EFFICIENCY, e_ops=[tq.sigmaz()], **keywords
    )


def fit(times: Tensor, record: Tensor, guess: Tensor) -> tuple[float, float]:
    """The most likely frequency near `guess`, and its standard error."""
    frequency = nn.Parameter(guess.clone())
    optimiser = torch.optim.LBFGS([frequency], tolerance_grad=1e-2, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        misfit = -solve(frequency, times, record=record).log_likelihood
        misfit.backward()
        return misfit

    optimiser.step(loss)
    best, shift = frequency.item(), 0.01
    nearby = best + shift * torch.tensor([-1, 0, 1], dtype=torch.float64)
    curvature = solve(nearby, times, record=record).log_likelihood.diff(n=2).item() / shift**2
    return best, (-curvature) ** -0.5


def main(output: Path, duration: float = 100.0) -> tuple[float, float]:
    """Save the figure in the folder `output`, and return the estimate and its standard error."""
    times = STEP * torch.arange(round(duration / STEP) + 1, dtype=torch.float64)
    experiment = solve(TRUTH, times, ntraj=1, seed=SEED, store_measurement=True)
    record = experiment.measurement[0]

    scan = solve(CANDIDATES, times, record=record).log_likelihood
    best, error = fit(times, record, CANDIDATES[scan.argmax()])

    print(f"Fit to one record of {record.numel()} samples")
    print(f"  Rabi frequency {best:.3f} ± {error:.3f}  (true value {TRUTH:.3f})")
    states = experiment.expect[0], solve(best, times, record=record).expect[0]
    plot(times, record[0], states, scan, (best, error), output / "fit_record.png")
    return best, error


def plot(
    times: Tensor,
    current: Tensor,
    states: tuple[Tensor, Tensor],
    scan: Tensor,
    estimate: tuple[float, float],
    path: Path,
) -> None:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    end = float(times[-1])
    window = {"xlabel": "Time", "xlim": (max(0, end - 15), end)}
    left.plot(times[1:], current, color="skyblue", linewidth=0.5)
    left.set(title="The end of the record", ylabel="Current", **window)
    best, error = estimate
    middle.plot(CANDIDATES, scan - scan.max(), ".-")
    middle.axvspan(best - error, best + error, color="C1", alpha=0.4, label="Estimate")
    middle.axvline(TRUTH, linestyle=":", color="black", label="Truth")
    middle.set(title="Log-likelihood", xlabel="Rabi frequency")
    middle.legend()
    right.plot(times, states[1], color="C1", label="From the record")
    right.plot(times, states[0], ":", color="black", label="Truth")
    right.set(title=r"$\langle \sigma_z \rangle$", ylim=(-1.1, 1.5), **window)
    right.legend(loc="upper center", ncols=2)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
