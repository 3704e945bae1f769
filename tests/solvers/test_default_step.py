"""The bias of the default step, measured almost without sampling error.

From states along a few trajectories, Gauss quadrature over the noise gives the exact mean of one
step. Its gap to the master equation is that step's bias, which the master equation carries on.
"""

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from torchquantum_open.solvers.monitoring import run

E, G = tq.basis(2, 0), tq.basis(2, 1)
SX, SZ, SM = tq.sigmax(), tq.sigmaz(), tq.sigmam()
A, J = tq.destroy(12), tq.jmat(3, "-")
N, VACUUM, END = A.dag() * A, tq.basis(12, 0), 2

# H as pairs of an operator and a function or None, the start, and the monitored pair.
MODELS = {
    "fluorescence": ([(3 * SX, None)], G, (SM, None)),
    "decay": ([(0.1 * SX, None)], E, (2 * SM, None)),
    "zeno": ([(SX, None)], E, (2 * SZ, None)),
    "fast qubit": ([(10 * SZ, None), (2 * SX, lambda t: torch.cos(20 * t))], G, (0.7 * SX, None)),
    "pulse": ([(20 * SX, lambda t: torch.exp(-(((t - 1) / 0.05) ** 2)))], G, (SZ, None)),
    "modulated": ([(SX, None)], E, (SZ, lambda t: torch.cos(15 * t))),
    "kerr": ([(0.2 * N * N + 1.5 * (A + A.dag()), None)], VACUUM, (A, None)),
    "two photons": ([(0.5 * (A**2 + A.dag() ** 2), None)], VACUUM, (0.6 * A**2, None)),
    "superradiance": ([(0 * J, None)], tq.spin_state(3, 3), (0.5 * J, None)),
}


def term(operator, function, origin=0.0, length=1.0):
    return operator if function is None else [operator, lambda s: function(origin + length * s)]


def default_grid(solver, H, start, S, monkeypatch):
    grids, grid_for = [], run.grid_for
    with monkeypatch.context() as patch:
        patch.setattr(run, "grid_for", lambda *a: grids.append(grid_for(*a)) or grids[-1])
        solver([term(*h) for h in H], start, [0, END], sc_ops=[term(*S)], ntraj=1, seed=0)
    return grids[0]


def largest_bias(solver, H, start, S, grid, runs=3):
    """In trace distance, so it bounds the bias of any observable between 0 and 1."""
    noise = np.random.default_rng(0).normal(size=(runs, 1, len(grid) - 1)) * np.diff(grid) ** 0.5
    arguments = ([term(*h) for h in H], start, grid)
    visited = solver(*arguments, sc_ops=[term(*S)], noise=noise, keep_runs_results=True).runs_states
    states = torch.stack([torch.stack([state.data for state in run[:-1]]) for run in visited])

    # Each step becomes a batch member, on a clock that runs from 0 to 1.
    origin, length = torch.tensor(grid[:-1]), torch.tensor(np.diff(grid))
    H = [term(length * operator, f, origin, length) for operator, f in H]
    S, starts = [term(length.sqrt() * S[0], S[1], origin, length)], tq.Qobj(states)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    keywords = {"sc_ops": S, "noise": nodes[:, None, None], "keep_runs_results": True}
    ends = solver(H, starts, [0, 1], **keywords).runs_final_states
    mean = sum(w * (y.proj() if y.isket else y).full() for w, y in zip(weights, ends, strict=True))
    defects = (mean / weights.sum() - tq.mesolve(H, starts, [0, 1], S).final_state.full()).mean(0)

    bias, largest, size = 0 * defects[0], 0, len(defects[0])
    middles = tq.liouvillian(tq.QobjEvo(H), [tq.QobjEvo(S)])(0.5).to_sparse()
    for k, defect in enumerate(defects):
        generator, change = middles.batch[k].full(), bias.T.ravel()
        for order in range(1, 12):
            change = generator @ change / order
            bias = bias + change.reshape(size, size).T
        bias = bias + defect
        largest = max(largest, np.abs(np.linalg.eigvalsh(bias)).sum() / 2)
    return largest


@pytest.mark.filterwarnings("ignore:tlist gives")
@pytest.mark.parametrize(
    ("solver", "name"),
    [(tq.smesolve, name) for name in MODELS] + [(tq.ssesolve, "decay"), (tq.ssesolve, "kerr")],
)
def test_the_bias_is_below_a_thousandth(solver, name, monkeypatch):
    grid = default_grid(solver, *MODELS[name], monkeypatch)
    bias = largest_bias(solver, *MODELS[name], grid)
    assert len(grid) < 1500
    assert bias < 1e-3


@pytest.mark.filterwarnings("ignore:tlist gives")
def test_a_much_longer_step_has_more():
    assert largest_bias(tq.smesolve, *MODELS["fluorescence"], np.linspace(0, END, 11)) > 5e-3


def test_steps_are_short_only_where_a_pulse_is(monkeypatch):
    grid = default_grid(tq.smesolve, *MODELS["pulse"], monkeypatch)
    assert np.diff(grid)[np.abs(grid[1:] - 1) < 0.03].max() < np.diff(grid).max() / 3


def test_the_step_does_not_come_from_tlist():
    steps = [
        tq.smesolve(3 * SX, G, times, [], [SM], ntraj=1, seed=0).stats["dt"]
        for times in ([0, 8], np.linspace(0, 8, 9))
    ]
    assert steps[0] == pytest.approx(steps[1], rel=0.05)


def test_a_late_pulse_that_starts_a_cascade_is_seen():
    def flip(i, j):
        return 3 * tq.projection(4, i, j)

    H = [[flip(0, 1) + flip(1, 0), tq.PiecewiseConstant([0, 100, 102, 200], [0.0, 1.0, 0.0])]]
    arguments = (H, tq.basis(4, 0), [0, 200], [flip(2, 1), flip(0, 3)], [flip(3, 2)])
    assert tq.smesolve(*arguments, ntraj=1, seed=0).stats["dt"] < 0.03
