"""A qubit in a Drude-Lorentz bath, by the Lindblad, Bloch-Redfield and hierarchical equations.

The first two assume a weak coupling and a bath without memory. The hierarchy assumes neither, so
the three agree in a weak, fast bath and part in a strong, slow one.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchquantum_open as tq

TEMPERATURE, PADE_TERMS, DEPTH = 0.5, 3, 14
# Each bath's lam and gamma.
BATHS = {"Weak, fast bath": (0.02, 2.0), "Strong, slow bath": (0.3, 0.25)}
TIMES = np.linspace(0, 40, 401)


def lindblad_operators(H: tq.Qobj, bath: tq.BosonicBath) -> list[tq.Qobj]:
    """Emission, absorption and dephasing, at the rates of the golden rule."""
    (low, high), (ground, excited) = H.eigenstates()
    lowering = ground.proj() * bath.Q * excited.proj()
    parts = [(high - low, lowering), (low - high, lowering.dag())]
    parts.append((0.0, bath.Q - lowering - lowering.dag()))
    return [bath.power_spectrum(w, exact=True).sqrt() * part for w, part in parts]


def solve(lam: float, gamma: float, times: np.ndarray, depth: int) -> dict[str, np.ndarray]:
    """⟨σz⟩ by each method."""
    H, up, e_ops = 0.25 * tq.sigmaz() + 0.5 * tq.sigmax(), tq.basis(2, 0), [tq.sigmaz()]
    bath = tq.DrudeLorentzPadeBath(tq.sigmaz(), lam, gamma, TEMPERATURE, PADE_TERMS)
    a_ops = [(bath.Q, lambda w: bath.power_spectrum(w, exact=True))]
    L = tq.liouvillian(H) + bath.terminator()[1]
    results = {
        "Lindblad": tq.mesolve(H, up, times, lindblad_operators(H, bath), e_ops=e_ops),
        "Bloch-Redfield": tq.brmesolve(H, up, times, a_ops, sec_cutoff=-1, e_ops=e_ops),
        "HEOM": tq.heomsolve(L, bath, depth, up, times, e_ops=e_ops),
    }
    return {name: result.numpy().expect[0] for name, result in results.items()}


def main(output: Path, times: np.ndarray = TIMES, depth: int = DEPTH) -> dict[str, dict]:
    """Save the figure in the folder `output`, and return each bath's curves."""
    curves = {name: solve(*parameters, times, depth) for name, parameters in BATHS.items()}
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    print("Largest difference of ⟨σz⟩ from HEOM")
    for axes, (name, found) in zip(figure.subplots(1, 2, sharey=True), curves.items(), strict=True):
        for (method, values), style in zip(found.items(), (":", "--", "-"), strict=True):
            axes.plot(times, values, style, label=method)
            if method != "HEOM":
                print(f"  {name}, {method}: {np.abs(values - found['HEOM']).max():.3f}")
        axes.set(title=name, xlabel="Time", ylabel=r"$\langle \sigma_z \rangle$")
        axes.legend()
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := output / "spin_boson.png", dpi=150)
    print(f"Saved {path}")
    return curves


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
