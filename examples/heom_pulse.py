"""A pulse that flips a qubit in a slow bath, trained through the hierarchical equations.

The bath shifts the qubit's frequency, and remembers what the qubit did. The drive's strength is
fixed and its phase is trained, so that the pulse undoes much of the noise that it meets.
"""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchquantum_open as tq

RABI_FREQUENCY = 1.0
PI_PULSE_DURATION = math.pi / RABI_FREQUENCY
DURATION, SEGMENTS, DEPTH = 2.5 * PI_PULSE_DURATION, 16, 6
BATH = tq.DrudeLorentzPadeBath(tq.sigmaz(), lam=0.015, gamma=0.02, T=0.5, Nk=1)


def ground_population(phases: Tensor, times: Tensor, depth: int) -> Tensor:
    """Under a pulse that lasts until the last of `times`."""
    edges = torch.linspace(0, times[-1], len(phases) + 1, dtype=torch.float64)
    pulse = tq.PiecewiseConstant(edges, RABI_FREQUENCY / 2 * torch.exp(1j * phases))
    drive, ground = tq.QobjEvo(tq.sigmam(), pulse), tq.basis(2, 1)
    L = tq.liouvillian(drive + drive.dag()) + BATH.terminator()[1]
    return tq.heomsolve(L, BATH, depth, ground, times, e_ops=[ground.proj()]).expect[0]


def train(iterations: int, depth: int) -> Tensor:
    phases = nn.Parameter(2 * torch.linspace(-1, 1, SEGMENTS, dtype=torch.float64) ** 2)
    optimiser = torch.optim.LBFGS([phases], max_iter=iterations, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        error = ground_population(phases, grid(DURATION, 2), depth)[-1]
        error.backward()
        return error

    optimiser.step(loss)
    return phases.detach()


def grid(duration: float, points: int) -> Tensor:
    return torch.linspace(0, duration, points, dtype=torch.float64)


def main(output: Path, iterations: int = 40, depth: int = DEPTH) -> tuple[float, ...]:
    """Save the figure in the folder `output`; return the plain and the trained pulse's errors."""
    phases = train(iterations, depth)
    pulses = {
        "Plain π pulse": (torch.zeros(1), grid(PI_PULSE_DURATION, 100)),
        "Trained pulse": (phases, grid(DURATION, 250)),
    }
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.stairs(
        phases, grid(DURATION, SEGMENTS + 1), baseline=None, color="tab:orange", linewidth=1.5
    )
    left.set(title="Trained pulse", xlabel="Time", ylabel="Phase (rad)")
    errors = []
    for name, (shape, times) in pulses.items():
        # A deeper hierarchy shows whether training has only exploited the truncation.
        population = ground_population(shape, times, 2 * depth)
        right.semilogy(times, population, label=name)
        errors.append(population[-1].item())
        print(f"{name}: the flip's error is {errors[-1]:.4f}")
    right.set(title="The flip", xlabel="Time", ylabel="Ground-state population")
    right.legend()
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := output / "heom_pulse.png", dpi=150)
    print(f"Saved {path}")
    return tuple(errors)


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
