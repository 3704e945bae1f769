"""Evolution over many periods, against closed forms, `sesolve` and QuTiP."""

import math

import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose

import torchquantum_open as tq
from torchquantum_open.analysis.floquet import period

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

sx, sy, sz, up = tq.sigmax(), tq.sigmay(), tq.sigmaz(), tq.basis(2, 0)
TIGHT = {"rtol": 1e-12, "atol": 1e-13}
DRIVEN = [0.7 * sz, [sx, "cos(2*t)"]]


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def circular(rabi, w, w0):
    return [
        w0 / 2 * sz,
        [rabi / 2 * sx, lambda t: torch.cos(w * t)],
        [rabi / 2 * sy, lambda t: torch.sin(w * t)],
    ]


def inversion(rabi, w, w0, t):
    squared = rabi**2 + (w0 - w) ** 2
    return 1 - 2 * rabi**2 / squared * torch.sin(squared**0.5 * t / 2) ** 2


def test_a_million_periods_take_the_steps_of_one(backend):
    def solve(periods):
        t = torch.tensor([0, 0.3, periods * math.pi + 1], dtype=torch.float64)
        result = backend.fsesolve(circular(0.4, 2.0, 1.3), up, t, math.pi, e_ops=[sz])
        assert_allclose(result.expect[0], inversion(0.4, 2.0, 1.3, t), atol=periods * 1e-12)
        assert abs(result.final_state.norm() - 1) < 1e-11
        return result.stats

    few, many = solve(10), solve(10**6)
    assert (many["steps"], many["engine"]) == (few["steps"], backend.engine)


# The quasi-energies are apart; equal at zero drive; and cross at the centre and edge of the zone.
@pytest.mark.parametrize(("rabi", "w0"), [(0.4, 1.3), (0.0, 4.0), (1.2, 3.6), (4.0, 2.0)])
def test_gradients_also_at_degenerate_quasi_energies(backend, rabi, w0):
    x = leaf([rabi, 2.0, w0, 40.3])
    rabi, w, w0, t = x
    start = (up + 0.5j * tq.basis(2, 1)).unit()
    found = backend.fsesolve(circular(rabi, w, w0), start, [0, t], 2 * math.pi / w, e_ops=sx)
    exact = (-0.5j * w * t * sz).expm() * (-0.5j * t * ((w0 - w) * sz + rabi * sx)).expm() * start
    values = found.expect[0][-1], tq.expect(sx, exact)
    assert abs(values[0] - values[1]) < 1e-10
    assert_allclose(*(torch.autograd.grad(v, x, retain_graph=True)[0] for v in values), atol=1e-7)


def test_forward_mode_and_second_derivatives():
    def found(x):
        H = circular(x[0], x[1], 3.6)
        return tq.fsesolve(H, up, [0, 9.0], 2 * math.pi / x[1], e_ops=sz).expect[0][-1]

    def exact(x):
        return inversion(x[0], x[1], 3.6, 9.0)

    x = torch.tensor([1.2, 2.0], dtype=torch.float64)
    assert_allclose(*(torch.func.jvp(f, (x,), (x,))[1] for f in (found, exact)), atol=1e-8)
    detuning, curvatures = leaf(0.0), []
    H = detuning * sz + sx  # U(T) = −1
    ours = tq.fsesolve(H, up, [0, 9.0], math.pi, e_ops=sz, gradient="backprop").expect[0][-1]
    for value in (ours, inversion(2, 0, 2 * detuning, 9.0)):
        (slope,) = torch.autograd.grad(value, detuning, create_graph=True)
        curvatures += torch.autograd.grad(slope, detuning)
    assert_allclose(*curvatures, rtol=1e-8)


def test_steps_that_move_with_the_period():
    T = leaf(1.3)
    H = [sz, [sx, tq.PiecewiseConstant([0 * T, T / 2, T], [1.0, -0.4])]]
    found = tq.fsesolve(H, up, [0, 4.2], T, e_ops=sz).expect[0][-1]
    A, B = -1j * (sz + sx), -1j * (sz - 0.4 * sx)
    whole = (B * T / 2).expm() * (A * T / 2).expm()
    exact = tq.expect(sz, (A * (4.2 - 3 * T)).expm() * whole**3 * up)
    assert abs(found - exact) < 1e-11
    assert_allclose(*(torch.autograd.grad(value, T)[0] for value in (found, exact)), atol=1e-8)


def test_the_derivative_to_a_loss_that_is_zero():
    loss = leaf(0.0)
    H = [*DRIVEN, -1j * loss * up.proj()]
    results = tq.fsesolve(H, up, [1, 12], math.pi), tq.sesolve(H, up, [1, 12], **TIGHT)
    slopes = (torch.autograd.grad(r.final_state.norm(), loss, retain_graph=True) for r in results)
    assert_allclose(*slopes, atol=1e-8)


@pytest.mark.parametrize("first", [0, 1.0, math.pi, -7.5])
@pytest.mark.parametrize("from_basis", [False, True])
def test_the_start_holds_at_the_first_time(first, from_basis, monkeypatch):
    monkeypatch.setattr(period, "HELD", 16)  # several chunks
    tlist = first + np.array([0, 0, 0.1, 1, math.pi, 4, 2 * math.pi, 9, 15.5, 20])
    H = tq.FloquetBasis(DRIVEN, math.pi) if from_basis else DRIVEN
    results = tq.fsesolve(H, up, tlist, math.pi), tq.sesolve(DRIVEN, up, tlist, **TIGHT)
    assert_allclose(*([state.full() for state in r.states] for r in results), atol=1e-10)


@pytest.mark.parametrize("start", [qutip.rand_ket(2, seed=0), qutip.rand_dm(2, seed=0)])
@pytest.mark.parametrize("T", [0.0, math.pi])
def test_against_qutip(start, T):
    H = [0.7 * qutip.sigmaz(), [qutip.sigmax(), lambda t, w: np.cos(w * t)]]
    tlist, e_ops = np.linspace(0, 8, 9), [qutip.sigmaz(), qutip.sigmam()]
    basis = qutip.FloquetBasis(H, T or 8, {"w": 2}, TIGHT)
    theirs = qutip.fsesolve(basis, start, tlist, e_ops=e_ops)
    ours = tq.fsesolve(H, start, tlist, T, e_ops=e_ops, args={"w": 2})
    assert [values.is_complex() for values in ours.expect] == [False, True]
    assert_allclose(ours.numpy().expect, theirs.expect, atol=1e-9)


@pytest.mark.parametrize(
    "keywords", [{}, {"saveat": [-1e-9, 4.5]}, {"options": {"store_states": True}}]
)
def test_results_and_batches_are_those_of_sesolve(keywords):
    H = [0.7 * sz, [torch.tensor([0.0, 0.5, 1.0]) * sx, "cos(2*t)"]]
    start = tq.Qobj([up, tq.basis(2, 1)]).batch[:, None]
    e_ops = {"z": sz, "f": lambda t, state: t * tq.expect(sx, state), "g": tq.QobjEvo(sy, "t")}
    ours = tq.fsesolve(H, start, [0, 2, 7], math.pi, e_ops=e_ops, **keywords)
    theirs = tq.sesolve(H, start, [0, 2, 7], e_ops=e_ops, **keywords, **TIGHT)
    assert_allclose(ours.state_times, theirs.state_times)
    for key in e_ops:
        assert_allclose(ours.expect[key], theirs.expect[key], atol=1e-10, strict=True)
    states = ([s.full() for s in [*r.states, r.final_state]] for r in (ours, theirs))
    assert_allclose(*states, atol=1e-10)


def test_samples_lie_on_tlist():
    t = np.linspace(0, 8, 801)
    found = tq.fsesolve([0.7 * sz, [sx, np.cos(2 * t)]], up, t, math.pi).final_state
    assert_allclose(found.full(), tq.sesolve(DRIVEN, up, t, **TIGHT).final_state.full(), atol=1e-8)


def test_a_drive_must_last_only_as_long_as_tlist():
    H = [sz, tq.QobjEvo(sx, "cos(2*t)") * tq.QobjEvo(tq.qeye(2), tq.PiecewiseConstant([0, 8], [1]))]
    results = tq.fsesolve(H, up, [0, 8], math.pi), tq.sesolve(H, up, [0, 8], **TIGHT)
    assert_allclose(*(result.final_state.full() for result in results), atol=1e-10)
    with pytest.warns(UserWarning, match="not periodic"):
        tq.fsesolve(H, up, [0, 30], math.pi)


def test_warnings():
    with pytest.warns(UserWarning, match="not periodic"):
        tq.fsesolve([sz, [sx, "cos(2*t) * exp(-(t/1e5)**2)"]], up, [0, 1e5], math.pi)
    with pytest.warns(UserWarning, match="adds up"):
        result = tq.fsesolve(DRIVEN, up, [0, 1e7], math.pi, options={"rtol": 1e-6})
    assert abs(result.final_state.norm() - 1) < 1e-5


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"events": []}, TypeError, "events"),
        ({"psi0": up.dag()}, TypeError, "psi0"),
        ({"psi0": tq.basis(3, 0)}, ValueError, "psi0 has dims"),
        ({"tlist": [-2, 0], "T": 0}, ValueError, "T is needed"),
        ({"tlist": [0, 1e30]}, ValueError, "too far"),
        ({"H": "basis", "T": 2}, ValueError, "omit T"),
        ({"H": "basis", "args": {"w": 1}}, ValueError, "args cannot change"),
        ({"H": "basis", "options": {"rtol": 1e-3}}, ValueError, "rtol cannot change"),
    ],
)
def test_bad_arguments(changes, error, message):
    H = tq.FloquetBasis(sz, 1) if "H" in changes else sz
    with pytest.raises(error, match=message):
        tq.fsesolve(**{"psi0": up, "tlist": [0, 1], "T": 1} | changes | {"H": H})
