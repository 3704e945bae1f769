"""A strongly driven Kerr cavity with an atom: 74 photons in a basis of 13 levels that moves."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import torchquantum_open as tq

CUTOFF, FULL_CUTOFF = 13, 200
ATOM_DETUNING, KERR, COUPLING, DRIVE = -0.3, -0.002, 3.0, 5.0  # the cavity is on resonance
CAVITY_LOSS, ATOM_LOSS = 1.0, 0.01
TIMES = np.linspace(0, 15, 301)


def hamiltonian(op_list: list[tq.Qobj], sm: tq.Qobj) -> tq.Qobj:
    (a,) = op_list
    push, pairs = (COUPLING * sm.dag() + DRIVE) * a, a * a
    return ATOM_DETUNING * sm.dag() * sm + KERR * pairs.dag() * pairs + push + push.dag()


def losses(op_list: list[tq.Qobj], sm: tq.Qobj) -> list[tq.Qobj]:
    return [CAVITY_LOSS**0.5 * op_list[0], ATOM_LOSS**0.5 * sm]


def photons(op_list: list[tq.Qobj], sm: tq.Qobj) -> list[tq.Qobj]:
    return [op_list[0].dag() * op_list[0]]


def space(cutoff: int) -> tuple[list[tq.Qobj], tq.Qobj, tq.Qobj]:
    """The cavity's operator in a list, the atom's, and the ground state."""
    a, sm = tq.tensor(tq.destroy(cutoff), tq.qeye(2)), tq.tensor(tq.qeye(cutoff), tq.sigmam())
    return [a], sm, tq.tensor(tq.fock(cutoff, 0), tq.basis(2, 1))


def shifted(cutoff: int, times: np.ndarray, **keywords: Any) -> tq.Result:
    op_list, sm, psi0 = space(cutoff)
    return tq.dsf_mesolve(
        hamiltonian, psi0, times, losses, op_list, dsf_params=sm, e_ops=photons, **keywords
    )


def full(cutoff: int, times: np.ndarray, **keywords: Any) -> tq.Result:
    op_list, sm, psi0 = space(cutoff)
    H, c_ops, e_ops = (build(op_list, sm) for build in (hamiltonian, losses, photons))
    return tq.mesolve(H, psi0, times, c_ops, e_ops=e_ops, **keywords)


def main(output: Path, times: np.ndarray = TIMES, full_cutoff: int = FULL_CUTOFF) -> float:
    """Save the figure in the folder `output`, and return the error over the peak photon number.

    The solver warns of its cutoff, and rightly: 13 levels give about 1 %, and 25 give six digits.
    """
    result = shifted(CUTOFF, times, saveat=times[-1] * np.array([0.1, 0.25, 1])).numpy()
    exact = full(full_cutoff, times).expect[0].numpy()
    error = abs(result.expect[0] - exact).max() / exact.max()
    print(f"{len(result.alpha_times)} frames at cutoff {CUTOFF}: within {error:.1%} of the peak")
    plot(result, exact, full_cutoff, output / "shifted_jaynes_cummings.png")
    return error


def plot(result: tq.Result, exact: np.ndarray, full_cutoff: int, path: Path) -> None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.subplot_mosaic("nnn;012")
    axes["n"].plot(result.times, exact, label=f"mesolve, cutoff {full_cutoff}")
    axes["n"].plot(result.times, result.expect[0], "--", label=f"dsf_mesolve, cutoff {CUTOFF}")
    axes["n"].set(xlabel="Time", ylabel=r"$\langle a^\dagger a \rangle$")
    axes["n"].legend(title="Dashed circles: the reach of the moving basis")
    x, y = np.linspace(-11, 13, 161), np.linspace(-19, 5, 161)
    origins = np.sqrt(2) * result.alpha[0]
    for index, time in enumerate(result.state_times):
        panel, centre = axes[str(index)], np.sqrt(2) * result.alpha_at(time)[0]
        values = result.wigner(x, y, index=index)
        panel.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-values.max(), vmax=values.max())
        panel.plot(origins.real, origins.imag, color="gray", linewidth=0.7)
        reach = np.sqrt(2 * CUTOFF)
        panel.add_patch(Circle((centre.real, centre.imag), reach, fill=False, ls="--", color="C1"))
        panel.set(title=f"t = {time:g}", xlabel="x", ylabel="p", aspect="equal")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
