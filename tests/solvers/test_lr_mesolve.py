import math

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchquantum_open as tq

EXACT = {"rtol": 1e-10, "atol": 1e-12}
TIMES = np.linspace(0, 1.5, 4)
a, n = tq.destroy(16), tq.num(16)
vacuum = tq.basis(16, 0)


def real(value, requires_grad=False):
    return torch.tensor(value, dtype=torch.float64, requires_grad=requires_grad)


def chain(spins, rate=0.005, field=1.0):
    def each(operator):
        return [tq.multisite_operator([2] * spins, (site, operator)) for site in range(spins)]

    z = each(tq.sigmaz())
    H = sum(z[k] * z[k + 1] for k in range(spins - 1)) + field * sum(each(tq.sigmax()))
    return H, tq.basis([2] * spins), TIMES, [rate**0.5 * c for c in each(tq.sigmam())]


def distances(result, *problem):
    exact = tq.mesolve(*problem, **EXACT).states
    pairs = zip(result.states, exact, strict=True)
    return torch.stack([(ours.to_qobj() - rho).norm() for ours, rho in pairs], -1)


LATE = tq.PiecewiseConstant([0, 50, 51, 100], [0, 0.2, 0])
PROBLEMS = {
    "chain": chain(6, rate=0.003),
    "kerr": (0.1 * n * n + a + a.dag(), vacuum, TIMES, [0.5 * a]),
    "late drive": ([n, [a + a.dag(), lambda t: 50 <= t < 51]], vacuum, [0, 52], [0.1 * a]),
    "late loss": (n, tq.basis(16, 3), [0, 100], [[a, LATE]]),
    "cross terms": (0 * a, vacuum, TIMES, [[a, [-tq.qeye(16), lambda t: np.exp(1j * t)]]]),
    "light part decays fast": (0 * a, tq.fock_dm(16, 1), [0, 3], [[a, lambda t: t]]),
    "not normalised": (n, 2 * tq.fock_dm(16, 2) + tq.coherent_dm(16, 1j), TIMES, [0.2 * a]),
    "not hermitian": ((1 - 0.1j) * n, tq.coherent(16, 1), TIMES, [0.1 * n]),
}


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_the_error_is_within_its_estimate_and_that_within_tol(problem):
    result = tq.lr_mesolve(*problem)
    errors = distances(result, *problem) / result.states[0].tr()
    assert (errors <= 1.1 * result.error + 1e-6).all()
    assert result.error[-1] < 1e-3
    assert result.rank.tolist() == [state.rank for state in result.states]
    assert result.rank.max() < problem[1].shape[0] / 2


def test_a_damped_coherent_state_stays_pure_in_any_frame(backend):
    H, start, loss = 3 * n, tq.coherent(16, 1), 0.2 * a
    result = backend.lr_mesolve(H, start, [0, 0.1], [loss], e_ops={"a": a, "n": n}, tol=1e-5)
    alpha = torch.exp((-3j - 0.02) * result.times)
    torch.testing.assert_close(result.expect["a"], alpha, rtol=0, atol=1e-5)
    torch.testing.assert_close(result.expect["n"], alpha.abs() ** 2, rtol=0, atol=1e-5)
    assert result.rank.tolist() == [1, 1]


@pytest.mark.parametrize("keywords", [{"tol": 1e-7}, {"rank": 16}])
def test_at_full_rank_it_is_mesolve(keywords):
    problem = chain(4, rate=0.1)
    result = tq.lr_mesolve(*problem, **keywords, **EXACT)
    assert result.rank[-1] == 16
    assert distances(result, *problem).max() < 1e-7
    factor = result.final_state.factor
    assert (factor * factor.dag() - result.final_state.to_qobj()).norm() < 1e-8


@pytest.mark.parametrize("name", ["rank", "max_rank"])
def test_too_small_a_rank_shows_in_the_estimate_and_warns(name):
    with pytest.warns(UserWarning, match=f"{name}=3 is too small"):
        result = tq.lr_mesolve(*chain(5), **{name: 3})
    assert result.rank.tolist() == [1, 3, 3, 3]
    torch.testing.assert_close(result.error, distances(result, *chain(5)), rtol=0.05, atol=1e-9)


def test_a_start_that_exceeds_the_rank_warns():
    with pytest.warns(UserWarning, match="rank=1 is too small"):
        result = tq.lr_mesolve(n, 0.7 * vacuum.proj() + 0.3 * tq.fock_dm(16, 1), [0], rank=1)
    assert result.error.item() == pytest.approx(0.3)


def test_no_tensor_is_near_the_size_of_the_density_matrix():
    sizes = []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            found = function(*args, **(kwargs or {}))
            sizes.append(found.numel() if isinstance(found, torch.Tensor) else 0)
            return found

    size = 500
    b, start = tq.destroy(size), tq.basis(size, 2).to_sparse().proj()
    with Sizes():
        result = tq.lr_mesolve(0 * b, start, [0, 0.1], [0.1 * b], e_ops=[b.dag() * b])
    assert max(sizes) < 20 * size
    assert result.expect[0][-1] == pytest.approx(2 * math.exp(-0.001), abs=1e-4)


def test_factors_go_in_and_come_out():
    H, up, _, c_ops = chain(5, rate=0.001)
    kets = [0.6 * up, 0.8 * tq.rand_ket([2] * 5, seed=1)]
    observable = tq.QobjEvo(H, lambda t: t)
    e_ops = [observable, lambda t, state: state.tr()]
    half = tq.lr_mesolve(H, tq.LowRankState(kets), [0, 0.3], c_ops, saveat=[0.17])
    rest = tq.lr_mesolve(H, half.final_state, [0.3, 0.5, 0.5], c_ops, e_ops=e_ops).numpy()
    exact = tq.mesolve(H, sum(ket.proj() for ket in kets), [0, 0.17, 0.5], c_ops).states
    assert (half.states[0].to_qobj() - exact[1]).norm() < 1e-3
    assert (rest.final_state.ptrace([0, 3]) - exact[2].ptrace([0, 3])).norm() < 2e-3
    assert rest.expect[0][-1] == pytest.approx(0.5 * tq.expect(H, exact[2]).item(), abs=5e-3)
    np.testing.assert_allclose(rest.expect[1], 1, atol=2e-3)
    assert isinstance(rest.rank, np.ndarray)
    assert isinstance(rest.error, np.ndarray)


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_each_member_of_a_batch_meets_the_tolerance(dtype):
    H, loss = real([0.0, 0.5]) * (a + a.dag()) + 0.1 * n * n, real([[0.0], [0.3]]) * a
    problem = H.to(dtype), tq.basis(16, 1).to(dtype), TIMES, [loss.to(dtype)]
    with torch.device("meta"):
        result = tq.lr_mesolve(*problem)
    assert result.error.shape == (2, 2, 4)
    assert result.final_state.factor.dtype == dtype
    assert distances(result, H, tq.basis(16, 1), TIMES, [loss]).max() < 1e-3


def spin_signal(solver, x, **keywords):
    H, up, _, c_ops = chain(5, rate=0.003, field=x[1])
    flip, lower = (tq.multisite_operator([2] * 5, (0, op)) for op in (tq.sigmax(), tq.sigmam()))
    H, start = [H, [flip, lambda t: x[2] * t]], up + x[3] * flip * up
    c_ops, e_ops = [x[0].sqrt() * lower, c_ops[1]], [lower.dag() * lower]
    return solver(H, start, [0, 0.5], c_ops, e_ops=e_ops, **keywords).expect[0][1]


@pytest.mark.parametrize("point", [[0.003, 1, 0.3, 0.2], [1e-6, 1, 0, 0]])
def test_gradients_are_those_of_mesolve(point):
    x = real(point, requires_grad=True)
    (ours,) = torch.autograd.grad(spin_signal(tq.lr_mesolve, x, max_rank=24), x)
    (exact,) = torch.autograd.grad(spin_signal(tq.mesolve, x, **EXACT), x)
    torch.testing.assert_close(ours, exact, rtol=0, atol=1e-3)


def test_a_rank_that_hides_a_trained_channel_warns():
    rate = real(1e-6, requires_grad=True)
    with pytest.warns(UserWarning, match="derivative to it is inaccurate"):
        tq.lr_mesolve(0 * n, tq.basis(16, 1), [0, 1], [rate.sqrt() * a], rank=1)


def test_all_modes_of_differentiation_agree_with_finite_differences():
    def signal(x):
        H, loss = 0.2 * n * n + x * (a + a.dag()), 0.3 * x * a
        return tq.lr_mesolve(H, tq.basis(16, 1), [0, 0.5], [loss], e_ops=[n], rank=3).expect[0][1]

    x, shift = real(0.7), 1e-2
    backward, (_, forward) = torch.func.grad(signal)(x), torch.func.jvp(signal, (x,), (x**0,))
    assert abs(forward - backward) < 1e-6
    assert abs((signal(x + shift) - signal(x - shift)) / (2 * shift) - forward) < 1e-4


def test_a_derivative_is_resolved_while_the_state_rests():
    def signal(solver):
        x, b = real(0.0, requires_grad=True), tq.destroy(4)
        H = 25 * tq.fock_dm(4, 1) + x * (b + b.dag()) + 0.005j * (b.dag() - b)
        result = solver(H, tq.basis(4, 0), [0, 1], [0.1 * (b + 1)], e_ops=[b + b.dag()])
        return torch.autograd.grad(result.expect[0][1], x)[0]

    assert abs(signal(tq.lr_mesolve) / signal(tq.mesolve) - 1) < 1e-3


def test_a_derivative_may_raise_the_rank_of_a_density_matrix():
    p = real(0.0, requires_grad=True)
    start = (1 - p) * vacuum.proj() + p * tq.fock_dm(16, 1)
    tq.lr_mesolve(n, start, [0, 1], [a], e_ops=[n]).expect[0][1].backward()
    assert p.grad == pytest.approx(math.exp(-1), abs=1e-6)
    with pytest.raises(ValueError, match="density matrix with a derivative"):
        tq.lr_mesolve(n, start, [0, 1], [a], max_rank=4)


def test_a_second_derivative_is_refused():
    def signal(x):
        keywords = {"e_ops": [n], "gradient": "backprop"}
        return tq.lr_mesolve(0 * n, tq.basis(16, 1), [0, 1], [x * a], **keywords).expect[0][1]

    x = real(0.0, requires_grad=True)
    (slope,) = torch.autograd.grad(signal(x), x, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives"):
        slope.backward()


def test_a_failure_holds_the_results_so_far():
    with pytest.raises(tq.SolverError, match="Raise tol") as caught:
        tq.lr_mesolve(n, tq.basis(16, 1), [0, 1], [a], e_ops=[n], tol=1e-18)
    assert caught.value.result.rank.tolist() == [1]


moving_edge = tq.PiecewiseConstant(real([0, 0.5, 1], requires_grad=True), [0.1, 0.3])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"rank": 2, "max_rank": 3}, ValueError, "only one"),
        ({"rank": 0}, ValueError, "rank must be at least 1"),
        ({"max_rank": 2.5}, TypeError, "max_rank must be a whole number"),
        ({"tol": 0}, ValueError, "tol must be above 0"),
        ({"events": tq.Event(times=[0.5])}, TypeError, "does not support events"),
        ({"saveat": real([0.5], requires_grad=True)}, ValueError, "no derivative to saveat"),
        ({"tlist": real([0, 1], requires_grad=True)}, ValueError, "no derivative to tlist"),
        ({"c_ops": [[a, moving_edge]]}, ValueError, "time at which a coefficient"),
        ({"H": tq.liouvillian(n)}, TypeError, "H is a superoperator"),
        ({"state0": a}, ValueError, "must be Hermitian"),
        ({"state0": n - 1}, ValueError, "must be positive"),
        ({"state0": [vacuum]}, TypeError, "LowRankState"),
        ({"state0": vacuum.dag()}, TypeError, "state0 must be a ket"),
        ({"state0": tq.basis(3, 0)}, ValueError, "state0 has dims"),
        ({"e_ops": [tq.num(3)]}, ValueError, r"e_ops\[0\] has dims"),
    ],
)
def test_bad_input_is_refused_by_name(change, error, message):
    with pytest.raises(error, match=message):
        tq.lr_mesolve(**{"H": n, "state0": vacuum, "tlist": [0, 1], "c_ops": [a]} | change)


def test_a_loss_that_acts_only_between_two_steps_is_found():
    """A packet runs down a chain and back, and leaks only while it touches the far end."""
    sites, inner = 60, np.arange(1, 60)
    hops = np.diag(np.append(np.sqrt(inner * (sites - inner)) * np.pi / 10, 0), 1)
    sink = tq.basis(sites + 1, sites)
    leak = 0.3 * sink * tq.basis(sites + 1, sites - 1).dag()
    arguments = (tq.Qobj(hops + hops.T), tq.basis(sites + 1, 0), [0, 40], [leak])
    found, exact = (
        solve(*arguments, e_ops=[sink.proj()]).expect[0][-1]
        for solve in (tq.lr_mesolve, tq.mesolve)
    )
    assert exact > 0.1
    assert abs(found - exact) < 1e-3


@pytest.mark.parametrize("kind", ["population", "squeezing"])
def test_a_derivative_that_a_light_component_carries(kind):
    a, vacuum = tq.destroy(24), tq.basis(24, 0)

    def slope(solve):
        p = torch.tensor(
            1e-5 if kind == "population" else 1e-2, dtype=torch.float64, requires_grad=True
        )
        H, start = 0.1 * a.dag() ** 2 * a**2, vacuum
        if kind == "population":
            start = tq.LowRankState([(1 - p).sqrt() * vacuum, p.sqrt() * tq.basis(24, 3)])
            start = start if solve is tq.lr_mesolve else start.to_qobj()
        else:
            H = H + p * (a**2 + a.dag() ** 2)
        result = solve(H, start, [0, 1], [0.5 * a], e_ops=[a.dag() * a])
        return torch.autograd.grad(result.expect[0][-1], p)[0]

    assert abs(slope(tq.lr_mesolve) - slope(tq.mesolve)) < 2e-3
