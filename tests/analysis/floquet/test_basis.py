"""Quasi-energies and modes, against closed forms and QuTiP."""

import math
import pickle

import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose
from scipy.special import j0, j1

import torchquantum_open as tq

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

sx, sy, sz = tq.sigmax(), tq.sigmay(), tq.sigmaz()


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def circular(rabi, w, w0=1.3):
    return [
        w0 / 2 * sz,
        [rabi / 2 * sx, lambda t: torch.cos(w * t)],
        [rabi / 2 * sy, lambda t: torch.sin(w * t)],
    ]


def circular_energy(rabi, w, w0=1.3):
    """The upper quasi-energy, while the generalised Rabi frequency is below w."""
    return (w - (rabi**2 + (w0 - w) ** 2) ** 0.5) / 2


def qutrit(q):
    a = q.destroy(3)
    return [0.9 * q.num(3) ** 2, [a + a.dag(), lambda t: 0.8 * np.cos(2 * t + 0.3)]]


def test_circular_drive_over_a_batch_with_gradients(backend):
    rabi, w = leaf([0.0, 0.4, 0.9]), leaf(2.0)
    H = tq.QobjEvo(circular(rabi, w)).to(backend.device)
    found = tq.FloquetBasis(H, 2 * math.pi / w, engine=backend.engine).e_quasi.cpu()
    exact = circular_energy(rabi, w)
    assert_allclose(found.detach(), torch.stack([-exact, exact], -1).detach(), atol=1e-11)
    slopes = (torch.autograd.grad(e.sum(), [rabi, w]) for e in (found[:, 1], exact))
    for ours, theirs in zip(*slopes, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


def test_derivatives_of_modes_in_both_modes():
    def polarisation(x):
        rabi, w, t = x
        basis = tq.FloquetBasis(circular(rabi, w), 2 * math.pi / w)
        return tq.expect(sx, basis.mode(t)[0])

    def exact(x):
        rabi, w, t = x
        return rabi / torch.hypot(rabi, 1.3 - w) * torch.cos(w * t)

    x = torch.tensor([0.4, 2.0, -7.7], dtype=torch.float64)
    slopes = torch.func.grad(exact)(x)
    assert_allclose(torch.func.grad(polarisation)(x), slopes, atol=1e-8)
    value, tangent = torch.func.jvp(polarisation, (x,), (x,))
    assert_allclose([value, tangent], [exact(x), slopes @ x], atol=1e-8)


def test_a_fast_drive_scales_tunnelling_by_a_bessel_function():
    gap, amplitude = 1e-4, leaf([0.0, 1.0, 2.3, 3.5])
    H = [gap / 2 * sx, [amplitude / 2 * sz, "cos(t)"]]
    ratio = tq.FloquetBasis(H, 2 * math.pi).e_quasi.diff()[:, 0] / gap
    ratio.sum().backward()
    x = amplitude.detach().numpy()
    assert_allclose(ratio.detach(), np.abs(j0(x)), atol=1e-7)
    assert_allclose(amplitude.grad, -np.sign(j0(x)) * j1(x), atol=1e-7)


@pytest.mark.parametrize("t", [0, 0.7, math.pi, -1.0, 11.3])
def test_against_qutip(t):
    theirs = qutip.FloquetBasis(qutrit(qutip), math.pi, options={"rtol": 1e-13, "atol": 1e-13})
    ours = tq.FloquetBasis(qutrit(tq), math.pi, precompute=[0.7, 2.0])
    assert_allclose(ours.e_quasi, theirs.e_quasi, atol=1e-10)
    assert_allclose(ours.evecs, theirs.evecs.to_array(), atol=1e-9)
    assert_allclose(ours.U(t, 0.4).full(), theirs.U(t, 0.4).full(), atol=1e-9)
    for name in ("mode", "state"):
        expected = getattr(theirs, name)(t, data=True).to_array()
        assert_allclose(getattr(ours, name)(t, data=True), expected, atol=1e-9)
        assert_allclose(np.hstack([k.full() for k in getattr(ours, name)(t)]), expected, atol=1e-9)
    for name in ("to_floquet_basis", "from_floquet_basis"):
        for state in (qutip.rand_ket(3, seed=1), qutip.rand_dm(3, seed=2)):
            expected, method = getattr(theirs, name)(state, t).full(), getattr(ours, name)
            assert_allclose(method(state, t).full(), expected, atol=1e-9)
            assert_allclose(method(torch.tensor(state.full()), t), expected, atol=1e-9)


def test_every_form_of_the_hamiltonian():
    class Model(tq.Module):
        def forward(self):
            return circular(0.4, 2.0)

    def function(t):
        return 0.65 * sz + 0.2 * (math.cos(2 * t) * sx + math.sin(2 * t) * sy)

    times = np.linspace(0, math.pi, 401)
    samples = [0.65 * sz, [0.2 * sx, np.cos(2 * times)], [0.2 * sy, np.sin(2 * times)]]
    strings = [0.65 * sz, [tq.sigmap(), "g * exp(-2j*t)"], [tq.sigmam(), "g * exp(2j*t)"]]
    single = [[op.to(torch.complex64), f] for op, f in [[0.65 * sz, 1], *strings[1:]]]
    for H, keywords in [
        (Model(), {}),
        (function, {"rtol": 1e-9}),
        (samples, {"times": times}),
        (tq.QobjEvo(samples, tlist=times), {}),
        (strings, {"args": {"g": 0.2}}),
        (single, {"args": {"g": 0.2}}),
    ]:
        energies = tq.FloquetBasis(H, math.pi, **keywords).e_quasi
        tolerance = 1e-9 if energies.dtype == torch.float64 else 2e-7
        assert abs(energies[1] - circular_energy(0.4, 2.0)) < tolerance
    assert energies.dtype == torch.float32


def test_degenerate_modes_are_orthonormal_and_have_no_derivative():
    drive, Q = leaf(0.0), tq.rand_unitary(4, seed=3)
    H0 = Q * tq.Qobj(np.diag([0.3, 1.3, -0.7, 0.1])) * Q.dag()
    basis = tq.FloquetBasis([H0, [drive * tq.rand_dm(4, seed=1), "cos(t)"]], 2 * math.pi)
    assert_allclose(basis.e_quasi.detach(), [0.1, 0.3, 0.3, 0.3], atol=1e-11)
    V = basis.evecs.detach()
    assert_allclose(V.mH @ V, np.eye(4), atol=1e-14)
    assert abs(torch.autograd.grad(basis.e_quasi[1:].sum(), drive, retain_graph=True)[0]) < 1e-9
    for part in (basis.e_quasi[1], basis.evecs[0, 1].real):
        with pytest.raises(RuntimeError, match="degenerate"):
            part.backward(retain_graph=True)


def test_the_zone_includes_its_lower_edge_only():
    levels = torch.tensor([1, 1 + 1e-14, 1 - 1e-14, 3, 0.99], dtype=torch.float64)
    energies = tq.FloquetBasis(levels * sz, math.pi).e_quasi
    assert_allclose(energies, [[-1, -1]] * 4 + [[-0.99, 0.99]], atol=1e-11)
    level = leaf(1.0)
    basis = tq.FloquetBasis(level * tq.num(2), math.pi)
    assert_allclose(torch.autograd.grad(basis.e_quasi[0], level)[0], 1, atol=1e-9)


def test_unsorted_energies_stay_with_their_modes():
    H = tq.Qobj(np.diag([0.9, -0.9, 0.7]))
    basis = tq.FloquetBasis(H, math.pi, sort=False)
    assert_allclose(tq.expect(H, basis.mode(0.3)), basis.e_quasi, atol=1e-11)


def test_a_basis_survives_pickling_without_its_functions():
    basis = tq.FloquetBasis(qutrit(tq), math.pi)
    assert pickle.loads(pickle.dumps(basis)).state(7.7) == basis.state(7.7)


def test_a_stale_basis_is_refused_and_one_without_gradients_is_a_snapshot():
    values = torch.nn.Parameter(torch.tensor([0.3, -0.5], dtype=torch.float64))
    H = [sz, [sx, tq.PiecewiseConstant([0, 0.5, 1], values)]]
    basis = tq.FloquetBasis(H, 1)
    with torch.no_grad():
        snapshot = tq.FloquetBasis(H, 1, precompute=[])
    before = basis.mode(0.777, data=True).detach()
    basis.e_quasi[0].backward()
    torch.optim.SGD([values], lr=1).step()
    for use in (lambda: basis.mode(0), lambda: tq.fsesolve(basis, tq.basis(2, 0), [0, 1])):
        with pytest.raises(RuntimeError, match="make a new one"):
            use()
    assert_allclose(snapshot.mode(0.777, data=True), before, atol=1e-11)


@pytest.mark.parametrize(
    "H",
    [sx + 1e-8j * sz, [sz, [tq.sigmam(), "exp(2j*t)"]], lambda t: sx + 1j * math.cos(2 * t) * sz],
)
def test_a_hamiltonian_that_is_not_hermitian_is_refused(H):
    with pytest.raises(ValueError, match="Hermitian"):
        tq.FloquetBasis(H, math.pi, rtol=1e-4)


@pytest.mark.parametrize(
    "H", [[sz, [sx, "cos(2.001*t)"]], [sz, [1e-7 * sx, "t"]], lambda t: sz + math.cos(t) * sx]
)
def test_a_wrong_period_warns(H):
    with pytest.warns(UserWarning, match="not periodic"):
        tq.FloquetBasis(H, math.pi, rtol=1e-4)


def test_a_period_that_does_not_follow_the_frequency_warns():
    def energy(w):
        return tq.FloquetBasis(circular(0.4, w), math.pi).e_quasi[1]

    w = leaf(2.0)
    for run in (
        lambda: energy(w),
        lambda: torch.func.grad(energy)(w.detach()),
        lambda: torch.func.jvp(energy, (w.detach(),), (w.detach(),)),
        lambda: tq.FloquetBasis(circular(0.4, 2.0), leaf(math.pi)),
    ):
        with pytest.warns(UserWarning, match="not both alike"):
            run()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"T": 0}, ValueError, "T must be one positive"),
        ({"T": [1, 2]}, ValueError, "shared by a batch"),
        ({"sparse": True}, ValueError, "sparse"),
        ({"saveat": [0]}, TypeError, "saveat does not apply"),
        ({"rtoll": 1e-9}, TypeError, "did you mean 'rtol'"),
        ({"H": tq.liouvillian(sz)}, TypeError, "superoperator"),
        ({"H": [sx, np.ones(5)]}, ValueError, "times="),
        ({"H": [sx, np.ones(2)], "times": [0, 0.5]}, ValueError, "cover the period"),
        ({"H": tq.qeye(10**6)}, ValueError, "GiB.*sesolve"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        tq.FloquetBasis(**{"H": sz, "T": 1} | changes)
