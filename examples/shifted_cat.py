"""A bright mode pumps pairs of photons into another, which becomes a cat.

Only the pump is shifted. A fixed basis for both would have some 7,000 states, so the check is a
larger moving one.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import torchquantum_open as tq

PUMP_CUTOFFS, CAT_CUTOFF = (4, 6), 40
DRIVE, DETUNING, KERR, COUPLING = 7.0, 0.5, 0.05, 0.05
PUMP_LOSS, PAIR_LOSS = 1.0, 0.01
TIMES = np.linspace(0, 15, 301)


def hamiltonian(op_list: list[tq.Qobj], b: tq.Qobj) -> tq.Qobj:
    (a,), pairs = op_list, b * b
    push = (COUPLING * pairs.dag() + DRIVE) * a
    return DETUNING * (a.dag() * a + b.dag() * b) - KERR * pairs.dag() * pairs + push + push.dag()


def losses(op_list: list[tq.Qobj], b: tq.Qobj) -> list[tq.Qobj]:
    return [PUMP_LOSS**0.5 * op_list[0], PAIR_LOSS**0.5 * b * b]


def photons(op_list: list[tq.Qobj], b: tq.Qobj) -> list[tq.Qobj]:
    return [mode.dag() * mode for mode in (*op_list, b)]


def evolve(pump_cutoff: int, cat_cutoff: int, times: np.ndarray) -> tq.Result:
    a = tq.tensor(tq.destroy(pump_cutoff), tq.qeye(cat_cutoff))
    b = tq.tensor(tq.qeye(pump_cutoff), tq.destroy(cat_cutoff))
    vacuum = tq.tensor(tq.fock(pump_cutoff, 0), tq.fock(cat_cutoff, 0))
    return tq.dsf_mesolve(
        hamiltonian, vacuum, times, losses, [a], dsf_params=b, e_ops=photons, saveat=times[[0, -1]]
    ).numpy()


def main(output: Path, times: np.ndarray = TIMES, cat_cutoff: int = CAT_CUTOFF) -> list[tq.Result]:
    """Save the figure in the folder `output`, and return a result for each pump cutoff."""
    small, large = results = [evolve(cutoff, cat_cutoff, times) for cutoff in PUMP_CUTOFFS]
    for name, rough, fine in zip(("pump", "cat"), small.expect, large.expect, strict=True):
        gap = abs(rough - fine).max() / fine.max()
        print(
            f"The {name} ends with {fine[-1]:.2f} photons; cutoffs differ by {gap:.0e} of the peak"
        )
    plot(small, large, output / "shifted_cat.png")
    return results


def plot(small: tq.Result, large: tq.Result, path: Path) -> None:
    figure = Figure(figsize=(11, 6), layout="constrained")
    pump, cat = figure.subplots(2, 3, width_ratios=(1.6, 1, 1))
    for k, (panel, name) in enumerate(((pump[0], "shifted pump"), (cat[0], "unshifted mode"))):
        panel.plot(large.times, large.expect[k], label=f"Pump cutoff {PUMP_CUTOFFS[1]}")
        panel.plot(small.times, small.expect[k], "--", label=f"Pump cutoff {PUMP_CUTOFFS[0]}")
        panel.set(xlabel="Time", ylabel=f"Photons in the {name}")
    pump[0].legend(loc="lower right")
    wide, narrow = np.linspace(-17, 5, 161), np.linspace(-9, 9, 201)
    for index, time in enumerate(small.state_times):
        pictures = (
            (pump, wide, small.wigner(wide, index=index)),
            (cat, narrow, tq.wigner(small.states[index].ptrace(1), narrow).numpy()),
        )
        for row, x, values in pictures:
            panel, top = row[1 + index], abs(values).max()
            panel.pcolormesh(x, x, values, cmap="RdBu_r", vmin=-top, vmax=top)
            panel.set(title=f"t = {time:g}", xlabel="x", ylabel="p", aspect="equal")
        centre, reach = np.sqrt(2) * small.alpha_at(time)[0], np.sqrt(2 * PUMP_CUTOFFS[0])
        basis = Circle((centre.real, centre.imag), reach, fill=False, ls="--", color="C1")
        pump[1 + index].add_patch(basis)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(__file__).parent / "output")
