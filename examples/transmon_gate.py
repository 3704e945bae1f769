"""A fast X gate on a transmon that does not leak into its third level.

The pulse is so short that a Gaussian drives the transition from level 1 to level 2 as well. Both
quadratures are trained on the propagator of the closed system, and the result is judged with loss.
Times are in ns and frequencies in rad/ns, in the frame of the drive.
"""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchquantum_open as tq

ANHARMONICITY = -2 * math.pi * 0.2
DURATION, HARMONICS = 8.0, 4
T1, T_PHI = 50e3, 100e3

a = tq.destroy(3)
LOSS = [T1**-0.5 * a, (2 / T_PHI) ** 0.5 * tq.num(3)]
# From the three levels to the two of the qubit.
QUBIT = tq.Qobj(torch.eye(2, 3))


class Transmon(nn.Module):
    """A Gaussian π pulse, plus a trainable series of sines in each quadrature."""

    def __init__(self) -> None:
        super().__init__()
        self.sines = nn.Parameter(torch.zeros(2, HARMONICS, dtype=torch.float64))

    def pulse(self, t: Tensor, quadrature: int) -> Tensor:
        orders = torch.arange(1, HARMONICS + 1)
        series = torch.sin(math.pi / DURATION * t[..., None] * orders) @ self.sines[quadrature]
        return series + gaussian(t) if quadrature == 0 else series

    def forward(self) -> list:
        return [
            ANHARMONICITY / 2 * a.dag() ** 2 * a**2,
            [(a + a.dag()) / 2, lambda t: self.pulse(t, 0)],
            [1j * (a.dag() - a) / 2, lambda t: self.pulse(t, 1)],
        ]


def gaussian(t: Tensor) -> Tensor:
    """Cut off at two standard deviations, lowered to start from zero, and of area π."""
    sigma, edge = DURATION / 4, math.exp(-2)
    area = sigma * (math.sqrt(2 * math.pi) * math.erf(math.sqrt(2)) - 4 * edge)
    return math.pi / area * (torch.exp(-((t / sigma - 2) ** 2) / 2) - edge)


def judge(model: Transmon, c_ops: list | None = None) -> tuple[Tensor, Tensor]:
    """The fidelity to an X gate and the leakage, each a mean over all states of the qubit."""
    U = tq.to_super(tq.propagator(model, DURATION, c_ops, rtol=1e-9, atol=1e-11))
    gate = tq.to_super(QUBIT) * U * tq.to_super(QUBIT.dag())
    leakage = 1 - gate(tq.qeye(2) / 2).tr().real
    # The usual formula assumes that nothing leaks, and so is too high by leakage/(d + 1).
    return tq.average_gate_fidelity(gate, tq.sigmax()) - leakage / 3, leakage


def train(model: Transmon, steps: int) -> None:
    optimiser = torch.optim.Adam(model.parameters(), lr=0.03, betas=(0.8, 0.999))
    for _ in range(steps):
        optimiser.zero_grad()
        (1 - judge(model)[0]).backward()
        optimiser.step()


def main(output: Path, steps: int = 150) -> Transmon:
    """Save the figure in the folder `output`, and return the trained model."""
    models = {"Gaussian": Transmon(), "Trained": Transmon()}
    train(models["Trained"], steps)

    print(f"An X gate in {DURATION:g} ns     Fidelity    Leakage")
    with torch.no_grad():
        for name, model in models.items():
            for case, c_ops in {"no loss": None, "with loss": LOSS}.items():
                fidelity, leakage = judge(model, c_ops)
                print(f"  {f'{name}, {case}':20}{fidelity:.7f}   {leakage:.1e}")
        plot(models, output / "transmon_gate.png")
    return models["Trained"]


def plot(models: dict[str, Transmon], path: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    times = torch.linspace(0, DURATION, 201, dtype=torch.float64)
    megahertz = 1e3 / (2 * math.pi)
    for name, model in models.items():
        (line,) = left.plot(times, megahertz * model.pulse(times, 0), label=f"{name}, in phase")
        if model.sines.any():
            quadrature = megahertz * model.pulse(times, 1)
            left.plot(times, quadrature, "--", color=line.get_color(), label=f"{name}, quadrature")
        U = tq.Qobj(tq.propagator(model, times, rtol=1e-9, atol=1e-11))
        right.semilogy(times, (U[2, :2].abs() ** 2).mean(-1))
    left.set(title="Drive", xlabel="Time (ns)", ylabel="Rabi frequency (MHz)", xlim=(0, DURATION))
    right.set(title="Leakage", xlabel="Time (ns)", ylabel="Mean population of level 2")
    right.set(xlim=(0, DURATION), ylim=(1e-8, 1))
    figure.legend(loc="outside right center")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
