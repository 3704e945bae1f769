import numpy as np
import pytest
import qutip
import torch
from torch.func import grad, jacfwd, jacrev

import torchquantum_open as tq


def real(value):
    return torch.tensor(value, dtype=torch.float64)


def driven(q, n):
    a = q.destroy(n)
    return [
        0.3 * a.dag() ** 2 * a**2 + 0.4 * q.num(n),
        [a + a.dag(), lambda t: 0.5 * np.cos(3 * t)],
    ], [a]


@pytest.mark.parametrize("n", [4, 9])
@pytest.mark.parametrize("T", [1, np.pi / 5, 2 * np.pi / 5])
def test_constant_cavity_has_no_ambiguous_frequencies(n, T):
    H, c_ops = 5 * tq.num(n), [tq.destroy(n)]
    values, kets = tq.eigsolve_al(H, T, c_ops, eigvals=3)
    np.testing.assert_allclose(values, [0, -0.5 + 5j, -0.5 - 5j], atol=1e-8)
    L = tq.liouvillian(H, c_ops)
    for value, ket in zip(values, kets, strict=True):
        assert (L * ket - value * ket).data.norm() < 1e-7
    np.testing.assert_allclose(tq.eigsolve_al(L, T, eigvals=3)[0], values, atol=1e-8)


@pytest.mark.parametrize("n", [3, 9])
def test_periodic_against_qutip(n):
    T, (H, c_ops) = 2 * np.pi / 3, driven(qutip, n)
    U = qutip.propagator(H, T, c_ops, options={"rtol": 1e-11, "atol": 1e-13, "nsteps": 1e5}).full()
    H, c_ops = driven(tq, n)
    values, kets = tq.eigsolve_al(H, T, c_ops, eigvals=3)
    factors = (values * T).exp().numpy()
    np.testing.assert_allclose(abs(factors), np.sort(abs(np.linalg.eigvals(U)))[:-4:-1], atol=1e-8)
    for factor, ket in zip(factors, kets, strict=True):
        np.testing.assert_allclose(U @ ket.full(), factor * ket.full(), atol=1e-8)


def test_degenerate_copies_are_found():
    a, b = tq.destroy(3) & tq.qeye(3), tq.qeye(3) & tq.destroy(3)
    values, _ = tq.eigsolve_al(0 * a, 1, [a, b], eigvals=5)
    np.testing.assert_allclose(values, [0, -0.5, -0.5, -0.5, -0.5], atol=1e-8)


@pytest.mark.parametrize("n", [3, 9])
@pytest.mark.parametrize("periodic", [False, True])
def test_derivatives_in_both_modes(n, periodic):
    """The first mode of a cavity has the period's mean of −γ/2 + iω, whatever the period is."""

    def mode(x):
        frequency, rate, w = x
        H = [[tq.num(n), lambda t: frequency * torch.cos(w * t / 2) ** 2]]
        H = H if periodic else frequency / 2 * tq.num(n)
        values, _ = tq.eigsolve_al(H, 2 * np.pi / w, [rate.sqrt() * tq.destroy(n)], eigvals=2)
        return torch.view_as_real(values[1])

    for jacobian in (jacrev, jacfwd):
        found = jacobian(mode)(real([0.8, 1.2, 4.0]))
        torch.testing.assert_close(found, real([[0, -0.5, 0], [0.5, 0, 0]]), rtol=0, atol=1e-7)


@pytest.mark.parametrize("n", [2, 9])
def test_derivative_of_the_steady_mode(n):
    def occupation(x, solve):
        rho = tq.vec2mat(solve(x * tq.position(n), [tq.destroy(n)])[1][0])
        return ((tq.num(n) * rho).tr() / rho.tr()).real

    ours = grad(occupation)(real(0.4), lambda H, c: tq.eigsolve_al(H, 2, c))
    dense = grad(occupation)(real(0.4), lambda H, c: tq.eigen(tq.liouvillian(H, c), sort="high"))
    torch.testing.assert_close(ours, dense, rtol=0, atol=1e-7)


def test_batch_in_single_precision():
    rates = real([1.0, 2.0]).requires_grad_()
    H = [[tq.sigmaz(dtype=torch.complex64), "0.3 + cos(2 * pi * t)"]]
    c_ops = [rates.sqrt() * tq.sigmam(dtype=torch.complex64)]
    with torch.device("meta"):
        values, kets = tq.eigsolve_al(H, 1, c_ops, eigvals=2)
    assert (values.dtype, kets[1].dtype, kets[1].batch_shape) == (torch.complex64,) * 2 + ((2,),)
    np.testing.assert_allclose(values.detach(), [[0, -0.5 + 0.6j], [0, -1 + 0.6j]], atol=1e-6)
    np.testing.assert_allclose(torch.autograd.grad(values[:, 1].real.sum(), rates)[0], -0.5, 1e-6)


def test_failures_are_reported():
    H, c_ops = tq.sigmaz(), [tq.sigmam()]
    with pytest.raises(tq.SolverError, match="Shorten T"):
        tq.eigsolve_al(H, 100, c_ops, eigvals=2)
    with pytest.raises(tq.SolverError, match="Raise maxiter"):
        tq.eigsolve_al(tq.position(12), 0.01, [tq.destroy(12)], maxiter=1)
    with pytest.raises(ValueError, match="T must"):
        tq.eigsolve_al(H, 0, c_ops)
    with pytest.raises(ValueError, match="eigvals"):
        tq.eigsolve_al(H, 1, c_ops, eigvals=5)
    with pytest.raises(TypeError, match="saveat"):
        tq.eigsolve_al(H, 1, c_ops, saveat=[1])
