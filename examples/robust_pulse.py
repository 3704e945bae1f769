"""A pulse that flips a qubit whose frequency is only roughly known.

The drive's strength is fixed and its phase is trained, on a batch of detunings at once. A pulse of
constant phase works only on resonance; the trained one takes four times as long, and covers a band.
"""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchquantum_open as tq

RABI_FREQUENCY = 1.0
PI_PULSE_DURATION = math.pi / RABI_FREQUENCY
DURATION, SEGMENTS = 4 * PI_PULSE_DURATION, 24
MAX_DETUNING, DETUNINGS = 0.5, 11


def flip_error(phases: Tensor, duration: float, detunings: Tensor) -> Tensor:
    """The population left in the ground state, for each detuning."""
    edges = torch.linspace(0, duration, len(phases) + 1, dtype=torch.float64)
    pulse = tq.PiecewiseConstant(edges, RABI_FREQUENCY / 2 * torch.exp(1j * phases))
    drive = tq.QobjEvo(tq.sigmam(), pulse)
    H = detunings / 2 * tq.sigmaz() + drive + drive.dag()
    ground = tq.basis(2, 1)
    return tq.sesolve(H, ground, [0, duration], e_ops=[ground.proj()]).expect[0][:, -1]


def train() -> Tensor:
    """The phases that minimise the mean error over the batch."""
    detunings = torch.linspace(-MAX_DETUNING, MAX_DETUNING, DETUNINGS)
    # A parabola in the phase sweeps the drive's frequency through all the resonances.
    phases = nn.Parameter(2 * torch.linspace(-1, 1, SEGMENTS, dtype=torch.float64) ** 2)
    optimiser = torch.optim.LBFGS([phases], max_iter=40, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        mean_error = flip_error(phases, DURATION, detunings).mean()
        mean_error.backward()
        return mean_error

    optimiser.step(loss)
    return phases.detach()


def main(output: Path) -> Tensor:
    """Save the figure in the folder `output`, and return the trained phases."""
    phases = train()

    # Most of these detunings were not trained on.
    detunings = torch.linspace(-2 * MAX_DETUNING, 2 * MAX_DETUNING, 201, dtype=torch.float64)
    errors = {
        "Plain π pulse": flip_error(torch.zeros(1), PI_PULSE_DURATION, detunings),
        "Trained pulse": flip_error(phases, DURATION, detunings),
    }
    print(f"Worst error of a qubit flip, for detunings within ±{MAX_DETUNING}")
    for name, error in errors.items():
        print(f"  {name}: {error[detunings.abs() <= MAX_DETUNING].max():.1e}")
    plot(phases, detunings, errors, output / "robust_pulse.png")
    return phases


def plot(phases: Tensor, detunings: Tensor, errors: dict[str, Tensor], path: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    edges = torch.linspace(0, DURATION, SEGMENTS + 1)
    left.stairs(phases, edges, baseline=None, color="tab:orange", linewidth=1.5)
    left.set(title="Trained pulse", xlabel="Time", ylabel="Phase (rad)", xlim=(0, DURATION))
    for name, error in errors.items():
        right.semilogy(detunings, error, label=name)
    right.axvspan(-MAX_DETUNING, MAX_DETUNING, color="0.92", zorder=0, label="Trained range")
    right.set(title="Error of the flip", xlabel="Detuning", ylabel="Ground-state population")
    right.set(xlim=(-2 * MAX_DETUNING, 2 * MAX_DETUNING), ylim=(1e-7, 1))
    figure.legend(loc="outside right center")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
