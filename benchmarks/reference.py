"""Tight reference answers, from closed forms, SciPy and QuTiP; stored, since some take minutes.

`python -m benchmarks.reference [ROW ...]` computes them again. This library has no part in them.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import qutip
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import expm_multiply, spsolve

from benchmarks import with_qutip
from benchmarks.models import CAT_AMPLITUDE, PEER_STEP, PROBLEMS, Model, Picture, Problem
from benchmarks.timing import ALLOWED_SAMPLING_ERRORS, Target

FOLDER = Path(__file__).parent / "references"
# Balances the truncation error of central differences against that of the integration, near 1e-7.
DIFFERENCE_STEP = 3e-4
LARGEST_MASTER_EQUATION = 1024
TIGHT = {"rtol": 1e-11, "atol": 1e-13}
TIGHT_JUMPS = {"method": "vern7", "rtol": 1e-9, "atol": 1e-12, "norm_tol": 1e-8, "norm_t_tol": 1e-9}
# QuTiP's default search for jumps leaves about 1e-3, and one wrong jump about 1.
ALLOWED_ON_THE_SAME_SEED = 1e-2


def load(name: str) -> np.ndarray:
    return np.load(FOLDER / f"{name}.npy")


def target(name: str) -> Target:
    problem, stored = PROBLEMS[name], load(name)
    if isinstance(problem, Picture) or problem.ntraj is None:
        return Target(stored)
    if stored.ndim == 2:
        return Target(stored, allowed=ALLOWED_ON_THE_SAME_SEED)
    mean, spread = stored
    # At the start the runs hardly differ, and their mean is far from Gaussian.
    spread = np.maximum(spread, spread.mean(-1, keepdims=True))
    return Target(mean, ALLOWED_SAMPLING_ERRORS, spread / np.sqrt(problem.ntraj))


def compute(problem: Problem | Picture) -> np.ndarray:
    if isinstance(problem, Picture):
        return cat_wigner(CAT_AMPLITUDE, *problem.axes())
    if np.isinf(problem.duration):
        return _steady(problem.build(with_qutip.library("csr")))
    if problem.ntraj is not None:
        return _trajectories(problem)
    q, times, centre = with_qutip.library("csr"), problem.times(), problem.parameters
    if centre is None:
        return _evolution(problem, times)
    shifts = DIFFERENCE_STEP * np.eye(len(centre))
    points = np.vstack([centre, centre + shifts, centre - shifts])
    if problem.build(q, centre).drives:
        # The parameters are those of the drives, which can take all the points at once.
        values = _driven(problem.build(q, points.T), times)[:, -1]
    else:
        values = np.array([_constant(problem.build(q, point), times)[-1] for point in points])
    above, below = np.split(values[1:], 2)
    return np.append(values[0], (above - below) / (2 * DIFFERENCE_STEP))


def cat_wigner(amplitude: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The closed form for |α⟩ + |−α⟩ with a real α and no cutoff: two peaks and their fringes."""
    centre, y = np.sqrt(2) * amplitude, y[:, None]
    peaks = np.exp(-((x - centre) ** 2)) + np.exp(-((x + centre) ** 2))
    fringes = 2 * np.exp(-(x**2)) * np.cos(2 * centre * y)
    return np.exp(-(y**2)) * (peaks + fringes) / (2 * np.pi * (1 + np.exp(-(centre**2))))


def _evolution(problem: Problem, times: np.ndarray) -> np.ndarray:
    model = problem.build(with_qutip.library("csr"))
    if model.sweep:
        operator, factors = model.sweep
        return np.array(
            [_propagated(replace(model, H=model.H + f * operator), times) for f in factors]
        )
    if problem.dense:
        return _as_matrices(model, times).squeeze()
    if model.drives:
        solve = _driven
    elif problem.stiff:
        solve = _propagated
    else:
        solve = _constant if model.c_ops or model.bath else _closed
    return np.squeeze([solve(replace(model, observable=e_op), times) for e_op in model.e_ops])


def _closed(model: Model, times: np.ndarray) -> np.ndarray:
    H, observable = (op.data_as("csr_matrix") for op in (model.H, model.observable))
    kets = expm_multiply(-1j * H, model.psi0.full().ravel(), 0, times[-1], len(times))
    return np.array([np.vdot(ket, observable @ ket).real for ket in kets])


def _propagated(model: Model, times: np.ndarray) -> np.ndarray:
    """By the dense exponential over one interval, whose cost hardly depends on the rates."""
    generator, start, readout = _vectorised(model)
    propagator, states = expm(times[1] * generator.toarray()), [start]
    for _ in times[1:]:
        states.append(propagator @ states[-1])
    return (np.array(states) @ readout).real


def _as_matrices(model: Model, times: np.ndarray) -> np.ndarray:
    """Without the Liouvillian, which for dense operators has N⁴ entries."""
    start, jumps = model.psi0.proj().full(), [c.full() for c in model.c_ops]
    constant = -1j * model.H.full() - sum(c.conj().T @ c for c in jumps) / 2
    drives = [(-1j * operator.full(), f) for operator, f in model.drives]

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        rho, drift = flat.reshape(start.shape), constant + sum(f(t) * term for term, f in drives)
        gain = sum(c @ rho @ c.conj().T for c in jumps)
        return (drift @ rho + rho @ drift.conj().T + gain).ravel()

    solution = solve_ivp(slope, times[[0, -1]], start.ravel(), "DOP853", times, **TIGHT)
    return np.real([e_op.full().T.ravel() @ solution.y for e_op in model.e_ops])


def _steady(model: Model) -> np.ndarray:
    """By sparse LU, with the unit trace in place of the first equation, which the others imply."""
    generator, size = _liouvillian(model.H, model.c_ops), model.psi0.shape[0]
    trace = sparse.csr_array(np.eye(size).reshape(1, -1))
    state = spsolve(sparse.vstack([trace, generator[1:]], "csc"), np.eye(size**2, 1))
    return state.reshape(size, size, order="F")


def _trajectories(problem: Problem) -> np.ndarray:
    """The master equation's answer, stacked on the spread of single runs in QuTiP.

    Where the master equation is too large, it is the mean of QuTiP's runs on the common seed.
    """
    model, times = problem.build(with_qutip.library("dia")), problem.times()
    if model.psi0.shape[0] > LARGEST_MASTER_EQUATION:
        return np.real(with_qutip.ensemble(problem, model, times, TIGHT_JUMPS).expect)
    options = {"method": "euler", "dt": PEER_STEP} if problem.monitored else {"method": "diag"}
    spread = with_qutip.ensemble(problem, model, times, options).std_expect
    mean = [_constant(replace(model, observable=e_op), times) for e_op in model.e_ops]
    return np.real([mean, spread])


def euler_mean(model: Model, times: np.ndarray, step: float) -> np.ndarray:
    """The exact mean of Euler-Maruyama runs, which is Euler's solution of the master equation."""
    generator, state, readout = _vectorised(model)
    values = [state @ readout]
    for interval in np.diff(times):
        for _ in range(round(interval / step)):
            state = state + step * (generator @ state)
        values.append(state @ readout)
    return np.real(values)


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
    solution = solve_ivp(slope, times[[0, -1]], starts, "DOP853", times, **TIGHT)
    return np.tensordot(readout, solution.y.reshape(-1, variants, len(times)), 1).real


def _vectorised(model: Model) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """The constant generator, the start and the observable's functional, columns stacked."""
    start, readout = model.psi0.proj().full().ravel(order="F"), model.observable.full().ravel()
    if model.bath is None:
        return _liouvillian(model.H, model.c_ops), start, readout
    generator = sparse.csr_array(with_qutip.hierarchy(model, {}).rhs(0).data_as("csr_matrix"))
    auxiliary = (0, generator.shape[0] - len(start))
    return generator, np.pad(start, auxiliary), np.pad(readout, auxiliary)


def _liouvillian(H: qutip.Qobj | None, c_ops: list[qutip.Qobj]) -> sparse.csr_array:
    return sparse.csr_array(qutip.liouvillian(H, c_ops).to("csr").data_as("csr_matrix"))


if __name__ == "__main__":
    for name in sys.argv[1:] or PROBLEMS:
        np.save(FOLDER / f"{name}.npy", compute(PROBLEMS[name]))
        print(f"stored {name}", flush=True)
