"""`propagator`, against closed forms and QuTiP."""

import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose
from scipy.linalg import expm

import torchquantum_open as tq
from tests.conftest import moved

SX, SY, SZ, SM = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()
TIGHT = {"rtol": 1e-10, "atol": 1e-12, "nsteps": 10**5}
GRID = np.linspace(-2, 2, 9)
DRIVEN = [SZ, [SM, lambda t, w: np.exp(1j * w * t) * t], [SM.dag(), "exp(-1j * w * t) * t"]]


@pytest.fixture
def propagator(backend):
    def solve(*arguments, **keywords):
        arguments = moved(arguments, backend.device) if backend.device != "cpu" else arguments
        return moved(tq.propagator(*arguments, engine=backend.engine, **keywords), "cpu")

    return solve


def real(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("t", [1.5, -1.5, 0, [0.5, 1, 1, 2], [1, 0, -1.5], [-2, -1]], ids=str)
@pytest.mark.parametrize("c_ops", [None, [0.5 * SM, [SZ, lambda t: 0.3 + 0.2j * t]]])
def test_times(propagator, t, c_ops):
    H = [*DRIVEN[:2], [SM.dag(), lambda t, w: np.exp(-1j * w * t) * t]]
    expected = qutip.propagator(H, t, c_ops, {"w": 2}, TIGHT)
    found = propagator(DRIVEN, t, c_ops, {"w": 2}, TIGHT)
    assert isinstance(found, list) == isinstance(t, list)
    pairs = zip(found, expected, strict=True) if isinstance(t, list) else [(found, expected)]
    for ours, theirs in pairs:
        assert ours.dims == theirs.dims
        assert_allclose(ours.full(), theirs.full(), rtol=0, atol=2e-8)


def test_one_listed_time_gives_the_identity(propagator):
    assert propagator(SX, [3.0]) == [tq.qeye(2)]


@pytest.mark.parametrize("t", [0.7, -0.7])
def test_liouvillian_with_further_collapse_operators(propagator, t):
    L, extra = qutip.liouvillian(SX & SZ, [SM & SY]), 0.5 * (SZ & SM)
    U = propagator(L, t, extra, options=TIGHT)
    assert U.dims == L.dims
    assert_allclose(U.full(), expm(t * (L + qutip.lindblad_dissipator(extra)).full()), atol=1e-9)


def test_non_hermitian_hamiltonian_loses_norm(propagator):
    H = SX - 0.5j * qutip.num(2)
    assert_allclose(propagator(H, 2, [], options=TIGHT).full(), expm(-2j * H.full()), atol=1e-9)


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("t", [[-0.9, 0.2, 2.4], [1.3, -1.1]], ids=str)
def test_samples_have_their_own_times(propagator, order, t):
    H, rates = [SZ, [SX, np.sin(2 * GRID)]], 0.2 * GRID
    evo = qutip.QobjEvo(H, tlist=GRID, order=order)
    # QuTiP would square the samples before it joins them.
    rate = qutip.coefficient(rates, tlist=GRID, order=order)
    expected = qutip.propagator(evo, t, [[SM, lambda s: rate(s)]], options=TIGHT)[-1]
    found = propagator(H, t, [[SM, rates]], options=TIGHT, tlist=GRID, order=order)[-1]
    assert_allclose(found.full(), expected.full(), atol=5e-8)


@pytest.mark.parametrize("t", [100, -100])
def test_narrow_pulse_is_not_missed(propagator, t):
    U = propagator([[SX, lambda s: 1.0 if 50 <= abs(s) < 51 else 0.0]], t)
    assert_allclose(U.full(), expm(-1j * np.sign(t) * SX.full()), atol=1e-6)


def test_batches_broadcast(propagator):
    w, rates = torch.tensor([[0.5], [1.0], [2.0]]), torch.tensor([0.0, 0.25])
    U = propagator(w * tq.sigmax(), 1.0, [rates * tq.sigmam()], options=TIGHT)
    assert U.batch_shape == (3, 2)
    expected = expm(qutip.liouvillian(2 * SX, [0.25 * SM]).full())
    assert_allclose(U.batch[2, 1].full(), expected, atol=1e-9)


@pytest.mark.parametrize(("start", "stop"), [(0.3, 1.4), (1.4, -0.3), (0.5, 0.5)])
@pytest.mark.parametrize("strength", [0.0, 0.8])
def test_gradients_reach_parameters_and_both_times(propagator, start, stop, strength):
    def found(x):
        H = [SX, [SX, lambda t: x[2] * t]]
        return propagator(H, x[:2], options=TIGHT)[-1][0, 1].imag

    def exact(x):
        return -torch.sin(x[1] - x[0] + x[2] * (x[1] ** 2 - x[0] ** 2) / 2)

    x = real([start, stop, strength])
    (expected,) = torch.autograd.grad(exact(x), x)
    assert_allclose(torch.autograd.grad(found(x), x)[0], expected, atol=1e-8)
    direction = torch.tensor([1.0, -2.0, 3.0], dtype=torch.float64)
    slope = torch.func.jvp(found, (x.detach(),), (direction,))[1]
    assert_allclose(slope, expected @ direction, atol=1e-8)


@pytest.mark.parametrize(("time", "rate"), [(1.5, 0.4), (-1.5, 0.4), (0.0, 0.4), (1.5, 0.0)])
def test_gradients_of_an_open_propagator(propagator, time, rate):
    t, gamma = real(time), real(rate)
    U = propagator(SZ, t, [gamma * tq.lindblad_dissipator(SM)], options=TIGHT)
    expected = -np.exp(-rate * time) * np.array([rate, time])
    assert_allclose(torch.autograd.grad(U[0, 0].real, [t, gamma]), expected, atol=1e-9)


def test_gradient_to_a_jump_that_is_crossed_backwards(propagator):
    edges = real([-1.5, -0.6, 0.5])
    U = propagator([[SX, tq.PiecewiseConstant(edges, [2.0, 0.5])]], -2, options=TIGHT)
    area = 2 * 0.9 + 0.5 * 0.6
    assert U[0, 1].imag.item() == pytest.approx(np.sin(area), abs=1e-9)
    expected = np.cos(area) * np.array([-2, 1.5, 0])
    assert_allclose(torch.autograd.grad(U[0, 1].imag, edges)[0], expected, atol=1e-8)


def test_single_precision_stays():
    assert tq.propagator(tq.sigmax(dtype=torch.complex64), 1).dtype == torch.complex64


def test_failure_names_the_true_time():
    with pytest.raises(tq.SolverError) as caught:
        tq.propagator([SZ, [SX, "t"]], [-1, -200], options={"nsteps": 3})
    assert -200 < caught.value.time <= -1


def test_too_large_is_refused_with_its_size():
    a = tq.destroy(2000)
    with pytest.raises(ValueError, match=r"\(4000000, 4000000\).* GiB"):
        tq.propagator(a.dag() * a, 1.0, [a])


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((SX, []), {}, "t is empty"),
        ((SX, [0, 2, 1]), {}, "t must rise or fall"),
        ((SX, [[0, 1]]), {}, "t must be a flat sequence"),
        ((SX, 1j), {}, "t must be a flat sequence of real"),
        ((SX, np.nan), {}, "t has a NaN"),
        (([[SX, np.ones(2)]], 1), {}, "pass tlist="),
        ((SX, 1, [qutip.destroy(3)]), {}, r"c_ops\[0\] has dims"),
        ((qutip.to_choi(SX), 1), {}, "to_super"),
        ((SX, 1), {"piecewise_t": [0.5]}, "piecewise_t"),
        ((SX, 1), {"e_ops": [SX]}, "e_ops"),
        ((SX, 1), {"saveat": [0.5]}, "saveat"),
        ((SX, 1), {"events": []}, "events"),
        ((SX, 1), {"options": {"store_states": False}}, "store_states"),
        ((SX, 1), {"rtoll": 1e-3}, "did you mean 'rtol'"),
    ],
)
def test_bad_arguments(arguments, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tq.propagator(*arguments, **keywords)
