"""Fitting a qubit's Hamiltonian and decay rate to noisy measurements of its Bloch vector.

Reverse mode drives the fit, and forward mode gives the Jacobian for the error bars.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchquantum_open as tq

NAMES = ("detuning", "Rabi frequency", "decay rate")
TRUTH = torch.tensor([0.8, 1.5, 0.2], dtype=torch.float64)
GUESS = torch.tensor([0.5, 1.2, 0.5], dtype=torch.float64)
TIMES = torch.linspace(0, 15, 60, dtype=torch.float64)
NOISE, SEED = 0.05, 0


def bloch_vector(parameters: Tensor, times: Tensor = TIMES) -> Tensor:
    """⟨σx⟩, ⟨σy⟩ and ⟨σz⟩ from the ground state, of shape (3, len(times))."""
    detuning, rabi_frequency, decay_rate = parameters
    H = detuning / 2 * tq.sigmaz() + rabi_frequency / 2 * tq.sigmax()
    # Unlike √rate · σ⁻, this stays smooth if the fit reaches a rate of zero.
    decay = decay_rate * tq.lindblad_dissipator(tq.sigmam())
    paulis = [tq.sigmax(), tq.sigmay(), tq.sigmaz()]
    return torch.stack(tq.mesolve(H, tq.basis(2, 1), times, [decay], e_ops=paulis).expect)


def fit(data: Tensor) -> tuple[Tensor, Tensor]:
    """The least-squares parameters and their standard errors."""
    parameters = nn.Parameter(GUESS.clone())
    optimiser = torch.optim.LBFGS([parameters], max_iter=50, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        misfit = (bloch_vector(parameters) - data).square().mean()
        misfit.backward()
        return misfit

    optimiser.step(loss)
    best = parameters.detach()
    jacobian = torch.func.jacfwd(bloch_vector)(best).flatten(end_dim=1)
    covariance = NOISE**2 * torch.linalg.inv(jacobian.T @ jacobian)
    return best, covariance.diag().sqrt()


def measure() -> Tensor:
    """Simulated data: the true curves plus Gaussian noise."""
    return torch.normal(bloch_vector(TRUTH), NOISE, generator=torch.Generator().manual_seed(SEED))


def main(output: Path) -> tuple[Tensor, Tensor]:
    """Save the figure in the folder `output`, and return the estimates and their errors."""
    data = measure()
    best, errors = fit(data)

    print(f"Fit to {data.numel()} measurements with a noise of {NOISE}")
    for name, value, error, truth in zip(NAMES, best, errors, TRUTH, strict=True):
        print(f"  {name:<14} {value:.3f} ± {error:.3f}  (true value {truth:.3f})")
    plot(data, best, output / "fit_qubit.png")
    return best, errors


def plot(data: Tensor, best: Tensor, path: Path) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    fine = torch.linspace(TIMES[0], TIMES[-1], 300)
    curves = data, bloch_vector(GUESS, fine), bloch_vector(best, fine)
    for axes, component, measured, guessed, fitted in zip(panels, "xyz", *curves, strict=True):
        axes.plot(TIMES, measured, "o", markersize=3, label="Data")
        axes.plot(fine, guessed, "--", color="gray", linewidth=1, label="First guess")
        axes.plot(fine, fitted, label="Fit")
        axes.set(title=rf"$\langle \sigma_{component} \rangle$", xlabel="Time")
    panels[0].set(ylabel="Expectation value")
    panels[0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
