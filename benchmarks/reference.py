"""Tight reference answers, integrated by SciPy and stored, since the largest take minutes.

`python -m benchmarks.reference [ROW ...]` computes them again. This library has no part in them.
"""

import sys
from pathlib import Path

import numpy as np
import qutip
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import expm_multiply

from benchmarks import with_qutip
from benchmarks.models import PROBLEMS, Model, Problem

FOLDER = Path(__file__).parent / "references"
# Balances the truncation error of central differences against that of the integration, near 1e-7.
DIFFERENCE_STEP = 3e-4


def load(name: str) -> np.ndarray:
    return np.load(FOLDER / f"{name}.npy")


def compute(problem: Problem) -> np.ndarray:
    q, times, centre = with_qutip.library("csr"), problem.times(), problem.parameters
    if centre is None:
        model = problem.build(q)
        return _driven(model, times)[0] if model.drives else _constant(model, times)
    shifts = DIFFERENCE_STEP * np.eye(len(centre))
    points = np.vstack([centre, centre + shifts, centre - shifts])
    if problem.build(q, centre).drives:
        # The parameters are those of the drives, which can take all the points at once.
        values = _driven(problem.build(q, points.T), times)[:, -1]
    else:
        values = np.array([_constant(problem.build(q, point), times)[-1] for point in points])
    above, below = np.split(values[1:], 2)
    return np.append(values[0], (above - below) / (2 * DIFFERENCE_STEP))


def _constant(model: Model, times: np.ndarray) -> np.ndarray:
    generator, start, readout = _vectorised(model)
    # Blocks of the generator that start empty stay empty.
    _, blocks = connected_components(abs(generator))
    live = np.isin(blocks, blocks[start != 0])
    states = expm_multiply(generator[live][:, live], start[live], 0, times[-1], len(times))
    return (states @ readout[live]).real


def _driven(model: Model, times: np.ndarray) -> np.ndarray:
    """The observable, of shape (variants, times). Each drive returns a value for each variant."""
    generator, start, readout = _vectorised(model)
    drives = [(_liouvillian(operator, []), f) for operator, f in model.drives]
    variants = np.size(drives[0][1](0.0))

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        states = flat.reshape(-1, variants)
        return (generator @ states + sum(f(t) * (term @ states) for term, f in drives)).ravel()

    starts = np.repeat(start, variants)
    solution = solve_ivp(slope, times[[0, -1]], starts, "DOP853", times, rtol=1e-11, atol=1e-13)
    return np.tensordot(readout, solution.y.reshape(-1, variants, len(times)), 1).real


def _vectorised(model: Model) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """The constant generator, the start and the observable's functional, columns stacked."""
    start = model.psi0.proj().full().ravel(order="F")
    return _liouvillian(model.H, model.c_ops), start, model.observable.full().ravel()


def _liouvillian(H: qutip.Qobj | None, c_ops: list[qutip.Qobj]) -> sparse.csr_array:
    return sparse.csr_array(qutip.liouvillian(H, c_ops).to("csr").data_as("csr_matrix"))


if __name__ == "__main__":
    for name in sys.argv[1:] or PROBLEMS:
        np.save(FOLDER / f"{name}.npy", compute(PROBLEMS[name]))
        print(f"stored {name}", flush=True)
