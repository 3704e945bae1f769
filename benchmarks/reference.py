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
    q, point = with_qutip.library("csr"), problem.parameters
    if point is None:
        return _expect(problem.build(q), problem.times())

    def last_value(parameters: np.ndarray) -> float:
        return _expect(problem.build(q, parameters), problem.times())[-1]

    shifts = DIFFERENCE_STEP * np.eye(len(point))
    rises = np.array([last_value(point + shift) - last_value(point - shift) for shift in shifts])
    return np.append(last_value(point), rises / (2 * DIFFERENCE_STEP))


def _expect(model: Model, times: np.ndarray) -> np.ndarray:
    generator = _liouvillian(model.H, model.c_ops)
    start = model.psi0.proj().full().ravel(order="F")
    readout = model.observable.full().ravel()
    if not model.drives:
        # Blocks of the generator that start empty stay empty.
        _, blocks = connected_components(abs(generator))
        live = np.isin(blocks, blocks[start != 0])
        states = expm_multiply(generator[live][:, live], start[live], 0, times[-1], len(times))
        return (states @ readout[live]).real
    drives = [(_liouvillian(operator, []), f) for operator, f in model.drives]

    def slope(t: float, state: np.ndarray) -> np.ndarray:
        return generator @ state + sum(f(t) * (term @ state) for term, f in drives)

    solution = solve_ivp(slope, times[[0, -1]], start, "DOP853", times, rtol=1e-11, atol=1e-13)
    return (readout @ solution.y).real


def _liouvillian(H: qutip.Qobj | None, c_ops: list[qutip.Qobj]) -> sparse.csr_array:
    return sparse.csr_array(qutip.liouvillian(H, c_ops).to("csr").data_as("csr_matrix"))


if __name__ == "__main__":
    for name in sys.argv[1:] or PROBLEMS:
        np.save(FOLDER / f"{name}.npy", compute(PROBLEMS[name]))
        print(f"stored {name}", flush=True)
