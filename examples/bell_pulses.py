"""Pulse shaping with Adam: a Bell state from two qubits that decay while they are driven.

A Hadamard gate and then a CNOT make the state, but slowly. Training finds pulses that leave the
qubits in the ground state, which does not decay, until near the end.
"""

import math
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchquantum_open as tq

DURATION = 100.0
DECAY_RATE = 0.01
KNOTS, KNOT_BOUND = 100, 5.0  # between knots, a spline may overshoot the bound a little
TARGET_FIDELITY, MAX_STEPS = 0.942, 300


class Gates(tq.Module):
    """Two pulses. At height 1 for half of the duration, each performs its gate."""

    def __init__(self, hadamard_pulse: Callable, cnot_pulse: Callable) -> None:
        super().__init__()
        one, sx, sz = tq.qeye(2), tq.sigmax(), tq.sigmaz()
        self.hadamard = math.pi / (math.sqrt(2) * DURATION) * tq.tensor(sx - sz, one)
        self.cnot = math.pi / (2 * DURATION) * tq.tensor(one + sz, one - sx)
        self.hadamard_pulse, self.cnot_pulse = hadamard_pulse, cnot_pulse

    def forward(self) -> list:
        return [[self.hadamard, self.hadamard_pulse], [self.cnot, self.cnot_pulse]]


def plain_gates() -> Gates:
    halves = [0, DURATION / 2, DURATION]
    return Gates(tq.PiecewiseConstant(halves, [1, 0]), tq.PiecewiseConstant(halves, [0, 1]))


def trainable_pulse() -> tq.CubicSpline:
    knots = torch.full((KNOTS,), 0.1, dtype=torch.float64)
    knots[[0, -1]] = 0
    return tq.CubicSpline(torch.linspace(0, DURATION, KNOTS), nn.Parameter(knots))


def bell_fidelity(gates: Gates) -> Tensor:
    """⟨Φ⁺|ρ|Φ⁺⟩ at the end, with both qubits starting in the ground state."""
    one, decay = tq.qeye(2), DECAY_RATE**0.5 * tq.sigmam()
    c_ops = [tq.tensor(decay, one), tq.tensor(one, decay)]
    ground, bell = tq.basis([2, 2], [1, 1]), tq.bell_state("00").proj()
    return tq.mesolve(gates, ground, [0, DURATION], c_ops, e_ops=[bell]).expect[0][-1]


def train(gates: Gates) -> list[float]:
    """Improve `gates` in place, and return the fidelity at the start and after each step."""
    optimiser = torch.optim.Adam(gates.parameters(), lr=0.2, maximize=True)
    fidelity = bell_fidelity(gates)
    history = [fidelity.item()]
    while fidelity < TARGET_FIDELITY and len(history) <= MAX_STEPS:
        optimiser.zero_grad()
        fidelity.backward()
        optimiser.step()
        with torch.no_grad():
            for knots in gates.parameters():
                knots.clamp_(-KNOT_BOUND, KNOT_BOUND)
                knots[[0, -1]] = 0
        fidelity = bell_fidelity(gates)
        history.append(fidelity.item())
    return history


def main(output: Path) -> Gates:
    """Save the figure in the folder `output`, and return the trained model."""
    plain, shaped = plain_gates(), Gates(trainable_pulse(), trainable_pulse())
    baseline, history = bell_fidelity(plain).item(), train(shaped)

    print(f"Bell-state fidelity, with a decay rate of {DECAY_RATE} for a time of {DURATION:.0f}")
    print(f"  plain gates:   {baseline:.4f}")
    print(f"  shaped pulses: {history[-1]:.4f}, after {len(history) - 1} steps of Adam")
    plot(plain, shaped, baseline, history, output / "bell_pulses.png")
    return shaped


@torch.no_grad()
def plot(plain: Gates, shaped: Gates, baseline: float, history: list[float], path: Path) -> None:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.plot(history, color="black", label=f"Shaped pulses: {history[-1]:.3f}")
    left.axhline(baseline, linestyle="--", color="gray", label=f"Plain gates: {baseline:.3f}")
    left.set(title="Training", xlabel="Step", ylabel="Fidelity", ylim=(0.5, 1))
    left.legend(loc="lower right")
    times = torch.linspace(0, DURATION, 1000)
    for axes, gates, title in ((middle, plain, "Plain gates"), (right, shaped, "Shaped pulses")):
        for name, pulse in (("Hadamard", gates.hadamard_pulse), ("CNOT", gates.cnot_pulse)):
            axes.plot(times, pulse(times), label=name)
            axes.fill_between(times, pulse(times), alpha=0.2)
        axes.set(title=title, xlabel="Time", ylabel="Amplitude")
    middle.sharey(right)
    middle.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
