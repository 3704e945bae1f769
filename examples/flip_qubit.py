"""The README's example and its picture: Adam shapes a pulse that flips a lossy qubit."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchquantum_open as tq

TIMES = torch.linspace(0, 5, 101, dtype=torch.float64)


def main(output: Path, steps: int = 40) -> tq.CubicSpline:
    """Save the figure in the folder `output`, and return the trained pulse."""
    knots = torch.nn.Parameter(torch.full((10,), 0.1))
    pulse = tq.CubicSpline(torch.linspace(0, 5, 10), knots)
    H = tq.QobjEvo([tq.sigmaz(), [tq.sigmax(), pulse]])
    optimiser = torch.optim.Adam(H.parameters(), lr=0.1)

    figure = Figure(figsize=(8, 2.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    for step in range(steps + 1):
        z = tq.mesolve(H, tq.basis(2, 1), TIMES, [0.1 * tq.sigmam()], e_ops=[tq.sigmaz()]).expect[0]
        ends = {0: {"color": "0.3", "label": "Start"}, steps: {"color": "C3", "label": "Trained"}}
        style = ends.get(step, {"color": "C0", "alpha": 0.15, "linewidth": 0.8})
        left.plot(TIMES, pulse(TIMES).detach(), **style)
        right.plot(TIMES, z.detach(), **style)
        if step < steps:
            optimiser.zero_grad()
            (-z[-1]).backward()
            optimiser.step()

    left.set(xlabel="Time", ylabel="Pulse", xlim=(0, 5))
    right.set(xlabel="Time", ylabel="⟨σz⟩", ylim=(-1.05, 1.05))
    right.legend(frameon=False)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "flip_qubit.png", dpi=110)
    print(f"⟨σz⟩ ends at {z[-1].item():.4f}. Saved {output / 'flip_qubit.png'}")
    return pulse


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
