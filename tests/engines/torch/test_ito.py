"""Euler's, Milstein's and the SRK scheme, through the solvers that offer them."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import torchquantum_open as tq
from torchquantum_open.engines.draws import Draws
from torchquantum_open.solvers.monitoring.steps import warn_if_coarse

METHODS = ("euler", "milstein", "srk")
X, Y, Z, LOWER = tq.sigmax(), tq.sigmay(), tq.sigmaz(), tq.sigmam()
UP = tq.basis(2, 0)
PLUS = (UP + tq.basis(2, 1)).unit()
sse, sme, me = (partial(f, progress_bar=False) for f in (tq.ssesolve, tq.smesolve, tq.mesolve))

each_method = pytest.mark.parametrize("method", METHODS)
each_solver = pytest.mark.parametrize("solve", [sse, sme], ids=["sse", "sme"])
coarse = pytest.mark.filterwarnings("ignore:.*biased")


def wiener(shape, steps, duration):
    return np.random.default_rng(1).normal(size=(*shape, steps)) * math.sqrt(duration / steps)


def along(solve, H, start, noise, duration, **keywords):
    """The final Bloch vectors, of shape (3, trajectories)."""
    times = np.linspace(0, duration, noise.shape[-1] + 1)
    keywords.update(noise=noise, e_ops=[X, Y, Z], keep_runs_results=True)
    return np.array([runs[..., -1] for runs in solve(H, start, times, **keywords).runs_expect])


def coarsened(noise, steps):
    return noise.reshape(*noise.shape[:-1], steps, -1).sum(-1)


def slope(counts, errors):
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


def real(value):
    return torch.tensor(value, dtype=torch.float64)


@coarse
@each_solver
def test_euler_is_the_textbook_recursion_on_an_uneven_grid(solve):
    times, noise = np.array([0, 0.01, 0.04, 0.045, 0.07]), wiener((2,), 4, 0.07)
    H, sc_ops = [Z, [X, lambda t: 1 + 5 * t]], [[LOWER, lambda t: 1 + 2j * t], 0.5 * Z]
    result = solve(
        H, PLUS, times, sc_ops=sc_ops, noise=noise, method="euler", store_measurement=True
    )
    x, z, lower, psi = (np.asarray(q.full()) for q in (X, Z, LOWER, PLUS))
    rho, currents = psi @ psi.conj().T, []
    for t, h, increments in zip(times, np.diff(times), noise.T, strict=False):
        K, means = -1j * h * (z + (1 + 5 * t) * x), []
        change = K @ rho - rho @ K
        for S, dW in zip(((1 + 2j * t) * lower, 0.5 * z), increments, strict=True):
            Sd = S.conj().T
            means.append(e := np.trace((S + Sd) @ rho).real)
            change += h * (S @ rho @ Sd - (Sd @ S @ rho + rho @ Sd @ S) / 2)
            change += dW * (S @ rho + rho @ Sd - e * rho)
            K += dW * (S - e / 2 * np.eye(2)) - h / 2 * (Sd @ S - e * S + e**2 / 4 * np.eye(2))
        psi = (psi + K @ psi) / np.linalg.norm(psi + K @ psi)
        rho = rho + change if solve is sme else psi @ psi.conj().T
        currents.append(means + increments / h)
    np.testing.assert_allclose(result.average_final_state.full(), rho, atol=1e-9)
    np.testing.assert_allclose(result.measurement[0], np.transpose(currents), atol=1e-8)


@coarse
@pytest.mark.parametrize(
    ("solve", "sc_ops", "heterodyne", "orders"),
    [
        # Given noise does not hold the ∫W dt that SRK needs for more than order 1.
        (sme, [LOWER], False, (0.5, 1, 1)),
        (sse, [LOWER], True, (0.5, 1, 1)),
        (sme, [0.6 * X, 0.6 * Z], False, (0.5, 0.5, 0.5)),
    ],
    ids=["homodyne", "heterodyne", "non-commuting"],
)
def test_strong_order_on_a_fixed_noise_path(solve, sc_ops, heterodyne, orders):
    torch.manual_seed(0)
    noise, counts = wiener((96, len(sc_ops), *[2] * heterodyne), 512, 0.25), (8, 32)
    run = partial(along, solve, X + Z, PLUS, duration=0.25, sc_ops=sc_ops, heterodyne=heterodyne)
    exact = run(noise, engine="native")
    for method, order in zip(METHODS, orders, strict=True):
        errors = [np.abs(run(coarsened(noise, n), method=method) - exact).mean() for n in counts]
        assert slope(counts, errors) == pytest.approx(order, abs=0.2), method


@coarse
def test_srk_has_order_three_halves_with_the_areas_of_the_path(monkeypatch):
    noise, counts, errors = wiener((48, 1), 2048, 0.5), (4, 16), []
    H = [Z, [X, lambda t: np.cos(3 * t)]]
    run = partial(along, sme, H, PLUS, duration=0.5, sc_ops=[[LOWER, lambda t: 1 - t]])
    exact = run(noise, engine="native")
    for count in counts:
        parts = noise.reshape(48, count, -1)
        heights = (parts.cumsum(-1) - parts / 2).mean(-1) - parts.sum(-1) / 2
        bridges = math.sqrt(12) * heights[..., None]
        monkeypatch.setattr(Draws, "aside", lambda self, b=bridges: Draws(self.seeds, b))
        errors.append(np.abs(run(coarsened(noise, count), method="srk") - exact).mean())
    assert slope(counts, errors) == pytest.approx(1.5, abs=0.2)


@pytest.mark.filterwarnings("ignore:dt gives")
def test_a_trajectory_depends_on_its_seed_alone():
    run = partial(sse, X, UP, [0, 0.04], [LOWER, Z], e_ops=[Z], dt=0.02, keep_runs_results=True)
    state = torch.get_rng_state()
    among, alone = (
        run(method="srk", seeds=[4, 5, 6], ntraj=3),
        run(method="srk", seeds=[6], ntraj=1),
    )
    torch.testing.assert_close(among.runs_expect[0][2], alone.runs_expect[0][0], rtol=0, atol=1e-14)
    assert torch.equal(torch.get_rng_state(), state)


@each_method
def test_binned_currents_match_the_splitting_scheme(method):
    run = partial(sme, X, PLUS, [0, 0.004, 0.01], [Z], [LOWER], True, eta=0.7, dt=0.002, seed=2)
    found, other = (run(ntraj=3, store_measurement=True, method=m) for m in (method, "splitting"))
    torch.testing.assert_close(found.dW, other.dW)
    torch.testing.assert_close(found.measurement, other.measurement, rtol=0, atol=0.05)


@each_method
def test_batches_stacking_and_single_precision(method):
    def run(H, S=LOWER, start=UP, Z=Z):
        keywords = {"e_ops": [Z], "dt": 0.002, "ntraj": 2, "seed": 3, "method": method}
        return sme(H, start, [0, 0.004], sc_ops=[[S, lambda t: 1 + t], Z], **keywords).expect[0]

    amplitudes = real([0.5, 2.0])
    singles = torch.stack([run(a * X) for a in amplitudes])
    batch = amplitudes * X
    with torch.device("meta"):
        batched = run(batch)
    torch.testing.assert_close(batched, singles, rtol=0, atol=1e-13)
    torch.testing.assert_close(run(tq.liouvillian(2 * X)), singles[1], rtol=0, atol=1e-13)
    low = run(*(q.to(torch.complex64) for q in (2 * X, LOWER, UP, Z)))
    assert low.dtype == torch.float32
    torch.testing.assert_close(low.double(), singles[1], rtol=0, atol=1e-5)


@each_method
def test_no_channels_and_output_times_a_sliver_apart(method):
    times = np.array([0, 0.02, 0.02 + 1e-15, 0.05 - 1e-15, 0.05])
    result = sse(X, UP, times, [], e_ops=[Y], dt=0.002, ntraj=1, method=method)
    np.testing.assert_allclose(result.expect[0], -np.sin(2 * times), atol=1e-6)


def _loss(solve, method, p):
    H, sc_ops = [p[0] * Z, [X, lambda t: p[1] * torch.cos(9 * t)]], [p[2] * LOWER, 0.3 * X]
    keywords = {"dt": 0.01, "ntraj": 2, "seed": 5, "store_measurement": True, "method": method}
    result = solve(H, PLUS, [0, 0.02], sc_ops=sc_ops, e_ops=[Y + Z], **keywords)
    return result.expect[0][-1] + 0.01 * result.measurement.sum()


@coarse
@pytest.mark.parametrize(("solve", "method"), [(sse, "euler"), (sme, "milstein"), (sme, "srk")])
def test_derivatives_match_differences_in_every_mode(solve, method):
    loss, point, way = partial(_loss, solve, method), real([0.7, 0.0, 0.9]), real([0.3, 1.0, -0.6])
    expected = (loss(point + 1e-5 * way) - loss(point - 1e-5 * way)) / 2e-5
    (gradient,) = torch.autograd.grad(loss(leaf := point.clone().requires_grad_()), leaf)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(loss(forward_ad.make_dual(point, way))).tangent
    for found in (gradient @ way, tangent):
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=0)


@coarse
def test_transforms_and_second_derivatives():
    loss, point = partial(_loss, sse, "milstein"), real([0.7, 0.4, 0.9])
    gradient = torch.autograd.functional.jacobian(loss, point)
    for transform in (torch.func.grad, torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(transform(loss)(point), gradient)
    way = real([1.0, 0.0, 1.0])
    above, below = (torch.func.grad(loss)(point + step * way) for step in (1e-5, -1e-5))
    curvature = torch.autograd.functional.vhp(loss, point, way)[1]
    torch.testing.assert_close(curvature, (above - below) / 2e-5, rtol=1e-5, atol=1e-9)


def test_a_long_run_saves_no_more_for_its_gradient():
    def saved(steps):
        sizes, angle = [], real(1.0).requires_grad_()
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(1) or t, lambda t: t):
            result = sme(angle * X, UP, [0, steps * 1e-3], None, [], e_ops=[Y], **keywords)
        result.expect[0][-1].backward()
        assert angle.grad == pytest.approx(-2e-3 * steps * math.cos(2e-3 * steps), rel=1e-3)
        return len(sizes)

    keywords = {"dt": 1e-3, "ntraj": 1, "method": "euler"}
    assert saved(150) == saved(5)


def _pulse(height, start, stop):
    knots = torch.stack([torch.as_tensor(t, dtype=torch.float64) for t in (-1, start, stop, 1)])
    return [[X, tq.PiecewiseConstant(knots, height * real([0.0, 1.0, 0.0]))]]


@each_method
def test_a_pulse_narrower_than_dt_acts(method):
    H, keywords = _pulse(200, 0.0512, 0.0513), {"ntraj": 1, "method": method, "e_ops": [Y]}
    result = sse(H, UP, [0, 0.1], [], dt=0.02, **keywords)
    assert result.expect[0][-1] == pytest.approx(-math.sin(0.04), rel=1e-3)


@coarse
@pytest.mark.parametrize("height", [200.0, real(0.0).requires_grad_()], ids=["high", "trainable"])
def test_a_pulse_within_a_step_of_given_noise_is_refused(height):
    run = partial(sse, _pulse(height, 0.0512, 0.0513), UP, np.linspace(0, 0.1, 11), [Z], e_ops=[Y])
    with pytest.raises(ValueError, match=r"miss a pulse within the step from t = 0\.05 to 0\.06"):
        run(noise=np.zeros(10), method="srk").expect[0][-1].backward()


@coarse
@each_method
@pytest.mark.parametrize(
    "steps", [{"dt": 0.01, "ntraj": 1}, {"noise": np.zeros(4)}], ids=["dt", "noise"]
)
def test_derivative_to_the_end_of_a_pulse(method, steps):
    stop = real(0.025).requires_grad_()
    times, H = np.linspace(0, 0.04, 5), _pulse(1.0, -0.5, stop)
    sse(H, UP, times, [0 * Z], e_ops=[Y], method=method, **steps).expect[0][-1].backward()
    assert stop.grad == pytest.approx(-2 * math.cos(0.05), rel=1e-3)


@coarse
@each_solver
@each_method
@pytest.mark.parametrize(("H", "S"), [(30 * X, 0.1 * Z), (X, 6 * Z)], ids=["drive", "measurement"])
def test_divergence_is_an_error(solve, method, H, S):
    with pytest.raises(tq.SolverError, match=r"step 0\.1 is so long"):
        solve(H, (UP + PLUS).unit(), [0, 0.5], sc_ops=[S], dt=0.1, ntraj=8, seed=0, method=method)


@pytest.mark.parametrize(("method", "duration"), [("euler", 0.4), ("milstein", 0.25), ("srk", 2.5)])
def test_the_default_step_biases_the_mean_by_about_a_thousandth(method, duration):
    # With blind detectors there is no noise, and the mean does not depend on what they see.
    H, times = [0.3 * Z, [X, lambda t: np.cos(2 * t)]], np.linspace(0, duration, 7)
    keywords = {"e_ops": [X, Y, Z], "eta": 0.0, "ntraj": 1, "method": method}
    found = sme(H, UP, times, sc_ops=[0.5 * LOWER, 0.3 * X], **keywords).expect
    exact = me(H, UP, times, [0.5 * LOWER, 0.3 * X], e_ops=[X, Y, Z]).expect
    assert 2e-5 < max((a - b).abs().max() for a, b in zip(found, exact, strict=True)) < 1.5e-3


def test_a_step_that_suits_only_the_splitting_scheme_is_coarse(monkeypatch):
    seen = []
    monkeypatch.setattr(
        "torchquantum_open.solvers.monitoring.run.warn_if_coarse",
        lambda process, *_, **__: seen.append(process),
    )
    sme(X, UP, [0, 1], sc_ops=[0.1 * Z], dt=0.05, ntraj=1, engine="torch")
    warn_if_coarse(seen[0], "dt", "lower it", "splitting")
    with pytest.warns(UserWarning, match=r"dt gives a step of 0\.05"):
        warn_if_coarse(seen[0], "dt", "lower it", "euler")


def test_a_long_run_of_weak_measurement():
    keywords = {"e_ops": [X], "dt": 0.04, "ntraj": 64, "seed": 0, "method": "euler"}
    result = sme(0 * Z, PLUS, [0, 20], sc_ops=[0.1 * Z], **keywords)
    assert abs(result.expect[0][-1] - math.exp(-0.4)) < 3 * result.std_expect[0][-1] / 8
