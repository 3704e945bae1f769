"""ssesolve and smesolve by the splitting scheme."""

import math
from itertools import product

import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq
from tests.solvers.sampling import array, assert_within_sampling_error, close

E, G = tq.basis(2, 0), tq.basis(2, 1)
PLUS, TILTED = (E + G).unit(), (E + (0.5 + 0.6j) * G).unit()
SX, SY, SZ, SM = tq.sigmax(), tq.sigmay(), tq.sigmaz(), tq.sigmam()
PAULI, ZERO = [SX, SY, SZ], 0 * SZ
TIMES = np.linspace(0, 1, 5)


def solve(backend, solver, H, start, times, sc_ops, heterodyne=False, **keywords):
    lost = [[]] if solver == "smesolve" else []
    return getattr(backend, solver)(H, start, times, *lost, sc_ops, heterodyne, **keywords)


def wiener(shape, step, seed=0):
    return np.random.default_rng(seed).normal(0, step**0.5, shape)


both = pytest.mark.parametrize("solver", ["ssesolve", "smesolve"])


@both
@pytest.mark.parametrize(("heterodyne", "eta"), [(False, None), (True, [0.3, 1])])
def test_the_mean_is_that_of_mesolve(backend, solver, heterodyne, eta):
    H, sc_ops = [SZ, [SX, "cos(t)"]], [0.8 * SM, [SZ, "0.4*exp(1j*t)"]]
    keywords = {"e_ops": [SX, SM], "eta": eta, "ntraj": 1000, "seed": 0, "dt": 0.05}
    result = solve(backend, solver, H, TILTED, TIMES, sc_ops, heterodyne, **keywords)
    exact = tq.mesolve(H, TILTED, TIMES, sc_ops, e_ops=[SX, SM])
    assert_within_sampling_error(result, exact.expect, bias=1e-3)


@pytest.mark.parametrize("heterodyne", [False, True])
def test_a_trajectory_and_its_current_are_qutips_on_the_same_noise(heterodyne):
    def model(q):
        a = q.destroy(6)
        return a.dag() ** 2 * a**2 * 0.2 + a + a.dag(), q.coherent(6, 0.5j), 0.3 * a.dag() * a, a

    times = np.linspace(0, 0.5, 1001)
    H, start, c, a = model(qutip)
    options = {"dt": times[1], "store_measurement": "start", "progress_bar": False}
    sc_ops, c_ops = [0.6**0.5 * a], [c, 0.4**0.5 * a]
    theirs = qutip.smesolve(
        H, start, times, c_ops, sc_ops, heterodyne, e_ops=[a], ntraj=1, seeds=1, options=options
    )
    H, start, c, a = model(tq)
    keywords = {"eta": 0.6, "noise": np.array(theirs.dW), "store_measurement": True}
    ours = tq.smesolve(H, start, times, [c], [a], heterodyne, e_ops=[a], **keywords)
    close(ours.expect[0], theirs.expect[0], 3e-4)
    close(ours.wiener_process, theirs.wiener_process, 1e-12)
    # One step's noise is 45 in these units; the two differ in terms of order √dt.
    close(ours.measurement, np.real(theirs.measurement), 0.03)


@both
def test_a_quantum_nondemolition_measurement_follows_bayes_rule(backend, solver):
    keywords = {"store_measurement": True, "keep_runs_results": True, "ntraj": 6, "seed": 1}
    result = solve(backend, solver, ZERO, PLUS, TIMES, [0.7 * SZ], e_ops=[SZ], **keywords)
    signal = array(result.measurement)[:, 0].cumsum(-1) * TIMES[1]
    close(result.runs_expect[0][:, 1:], np.tanh(1.4 * signal), 1e-7)


@both
@pytest.mark.filterwarnings("ignore:dt gives")
def test_currents_have_the_documented_mean_and_variance(backend, solver):
    a, alpha, count = tq.destroy(10), 0.6 + 0.3j, 1500
    H = 0.5j * (alpha * a.dag() - alpha.conjugate() * a)
    keywords = {"eta": 0.49, "store_measurement": True, "ntraj": count, "seed": 0, "dt": 0.25}
    result = solve(backend, solver, H, tq.coherent(10, alpha), [0, 0.5], [a], True, **keywords)
    assert result.measurement.shape == result.dW.shape == (count, 1, 2, 1)
    signal = result.measurement - 2**0.5 * result.dW / 0.5
    close(signal[:, 0, :, 0], np.tile([0.7 * 1.2, 0.7 * 0.6], (count, 1)), 2e-3)
    close(result.dW.var(0).flatten(), [0.5, 0.5], 4 * 0.5 * (2 / count) ** 0.5)


def two_step_bias(backend, solver, sc_ops, step):
    """The mean after two steps, by Gauss quadrature over all their noise, less the exact one."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    picks = np.array(list(product(range(5), repeat=2 * len(sc_ops))))
    noise = nodes[picks].reshape(-1, len(sc_ops), 2) * step**0.5
    J = tq.jmat(1)
    H, start, times = [J[2] ** 2, [J[0], "1+t"]], tq.spin_coherent(1, 1.0, 0.5), [0, step, 2 * step]
    keywords = {"e_ops": list(J), "atol": 1e-13, "rtol": 1e-11}
    result = solve(
        backend, solver, H, start, times, sc_ops, noise=noise, keep_runs_results=True, **keywords
    )
    exact = tq.mesolve(H, start, times, sc_ops, **keywords)
    shares = (weights / weights.sum())[picks].prod(-1)
    pairs = zip(result.runs_expect, exact.expect, strict=True)
    return max(abs(shares @ array(runs[:, -1]) - float(mean[-1])) for runs, mean in pairs)


@both
@pytest.mark.parametrize("channels", [1, 2])
def test_the_weak_order_is_two(backend, solver, channels):
    sc_ops = [[tq.jmat(1, "-"), "0.7+t"], 0.8 * tq.jmat(1, "x")][:channels]
    coarse, fine = (two_step_bias(backend, solver, sc_ops, step) for step in (0.004, 0.002))
    assert math.log2(coarse / fine) == pytest.approx(3, abs=0.15)


@both
@pytest.mark.parametrize(
    ("sc_ops", "heterodyne", "order"),
    [([SM], False, 1), ([SM], True, 1), ([SX, SZ], False, 0.5)],
    ids=["homodyne", "heterodyne", "not commuting"],
)
def test_the_strong_order_on_a_fixed_noise_path(solver, sc_ops, heterodyne, order):
    shape = (150, len(sc_ops), *[2] * heterodyne)
    noise = wiener((*shape, 1024), 1 / 1024)

    def final(steps):
        coarse, times = noise.reshape(*shape, steps, -1).sum(-1), np.linspace(0, 1, steps + 1)
        keywords = {"e_ops": PAULI, "noise": coarse, "keep_runs_results": True}
        result = solve(tq, solver, 0.5 * SX, PLUS, times, sc_ops, heterodyne, **keywords)
        return np.array([array(runs[:, -1]) for runs in result.runs_expect])

    reference = final(1024)
    coarse, fine = (np.linalg.norm(final(steps) - reference, axis=0).mean() for steps in (16, 128))
    assert math.log(coarse / fine, 8) == pytest.approx(order, abs=0.15)


def test_states_stay_normalised_and_positive_at_a_long_step(backend):
    a = tq.destroy(5)
    arguments = (a + a.dag(), tq.basis(5, 1), np.linspace(0, 1, 11), [0.01 * a.dag()], [a])
    result = backend.smesolve(*arguments, dt=0.1, ntraj=5, seed=0, keep_runs_results=True)
    states = np.array([[state.full() for state in run] for run in result.runs_states])
    close(np.einsum("...ii", states), np.ones((5, 11)), 1e-13)
    assert np.linalg.eigvalsh(states).min() > -1e-8


def test_a_long_run():
    keywords = {"e_ops": [SX], "dt": 1e-3, "ntraj": 40, "seed": 0}
    result = tq.smesolve(ZERO, PLUS, [0, 20], [], [0.1 * SZ], **keywords)
    assert result.stats["steps"] == 40 * 20_000
    assert_within_sampling_error(result, [[1, math.exp(-0.4)]])


@both
def test_a_narrow_pulse_is_not_stepped_over_even_by_a_long_step(backend, solver):
    H = [[SX, lambda t: math.pi / 2 if 50 <= t < 51 else 0.0]]
    keywords = {"e_ops": [SZ], "dt": 5, "ntraj": 1, "seed": 0}
    with pytest.warns(UserWarning, match="dt gives a step of 5"):
        result = solve(backend, solver, H, G, [0, 100], [1e-5 * SZ], **keywords)
    close(result.expect[0], [-1, 1], 1e-6)


@both
def test_the_engines_and_batches_give_the_same_trajectories(backend, solver):
    def runs(backend, drive, eta):
        H, sc_ops = [SZ, [drive * SX, "cos(t)"]], [SM, [SZ, "0.5*t"]]
        keywords = {"ntraj": 3, "seed": 2, "dt": 0.05, "eta": eta, "store_measurement": True}
        return solve(backend, solver, H, TILTED, TIMES, sc_ops, True, e_ops=[SM], **keywords)

    batch = runs(backend, torch.tensor([[1.0], [2.0]]), torch.tensor([[0.25], [0.5], [0.75]]))
    single = runs(tq, 2.0, 0.5)
    assert batch.measurement.shape == (2, 3, 3, 2, 2, 4)
    close(batch.expect[0][1, 1], single.expect[0], 1e-7)
    close(batch.measurement[1, 1], single.measurement, 1e-6)


def test_kets_density_matrices_and_liouvillians_agree(backend):
    keywords = {"e_ops": [SM], "ntraj": 3, "seed": 0, "dt": 0.05}
    ket = backend.ssesolve(SX, TILTED, TIMES, SM, **keywords)
    for H in (SX, tq.liouvillian(SX)):
        matrix = backend.smesolve(H, TILTED, TIMES, None, SM, **keywords)
        close(matrix.expect[0], ket.expect[0], 1e-7)
        close(matrix.final_state.full(), ket.final_state.full(), 1e-7)


def test_with_nothing_seen_it_is_mesolve(backend):
    exact = tq.mesolve(SX, E, TIMES, [SM], e_ops=[SY]).expect[0]
    for c_ops, sc_ops, eta in (([SM], [], None), ([], [SM], 0)):
        result = backend.smesolve(SX, E, TIMES, c_ops, sc_ops, eta=eta, e_ops=[SY], ntraj=2)
        close(result.expect[0], exact, 1e-7)


@both
@pytest.mark.parametrize("times", [[0], [0, 0], [0, 1, 1]])
def test_repeated_times(backend, solver, times):
    result = solve(backend, solver, [[SX, "1+0*t"]], E, times, [0 * SM], e_ops=[SZ], ntraj=2)
    close(result.expect[0], np.cos(2 * np.array(times)), 1e-7)


def test_a_saved_time_that_is_one_of_tlist_but_for_rounding(backend):
    keywords = {"e_ops": [SZ], "ntraj": 2, "seed": 0, "dt": 0.1, "store_measurement": True}
    result = backend.smesolve(SX, E, [0, 0.3, 1], [], [SM], saveat=[0.1 + 0.2], **keywords)
    close(tq.expect(SZ, result.states[0]), result.expect[0][1], 1e-12)


@both
@pytest.mark.filterwarnings("ignore:dt gives")
def test_a_step_so_long_that_the_scheme_diverges(backend, solver):
    with pytest.raises(tq.SolverError, match=r"step 0\.5 is so long.*Pass a dt"):
        solve(backend, solver, SX, E, [0, 5], [10 * SM], dt=0.5, ntraj=4, seed=0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"eta": 1.1}, r"eta must lie in \[0, 1\]"),
        ({"eta": -0.1}, "eta must lie"),
        ({"eta": math.nan}, "eta must lie"),
        ({"eta": [0.5, 0.5]}, "eta must be one number"),
        ({"dt": 0}, "dt must be positive"),
        ({"dt": -1}, "dt must be"),
        ({"options": {"dt": 0.1}, "dt": 0.1}, "dt is given both"),
        ({"options": {"store_measurement": "start"}}, "store_measurement must be"),
        ({"method": "platen"}, "method 'platen'"),
        ({"record": np.zeros(5)}, r"record must end in the shape \(1, 4\)"),
        ({"record": np.zeros((1, 4)), "heterodyne": True}, r"shape \(1, 2, 4\)"),
        ({"record": np.full(4, np.nan)}, "record must hold finite"),
        ({"record": np.zeros(4), "ntraj": 3}, "ntraj cannot be used with record"),
        ({"record": np.zeros(4), "saveat": [0.3]}, "saveat and events must be among tlist"),
        ({"noise": np.zeros((3, 1, 4)), "ntraj": 2}, "noise must have"),
        ({"noise": np.zeros((3, 1, 4)), "dt": 0.1}, "dt cannot be used with noise"),
    ],
)
def test_bad_input_is_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        tq.smesolve(SX, E, TIMES, [], [SM], **keywords)
