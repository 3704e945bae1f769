import numpy as np
import pytest
import torch
from torch.func import grad, jacfwd, jacrev, jvp

import torchquantum_open as tq

SPARSE = {"sparse": True, "eigvals": 2}


def real(value, **keywords):
    return torch.tensor(value, dtype=torch.float64, **keywords)


def oscillator(n, x, loss):
    a = tq.destroy(n)
    drive = (x[0] + 1j * x[1]) * a
    return (
        (1 - 1j * loss * x[0]) * tq.num(n) + drive + drive.dag() + 0.1 * x[1] * (a + a.dag()) ** 2
    )


def doublet(x, n=40):
    """Levels 0, then 1 ± x, then others."""
    return tq.Qobj(np.diag([0, 1, 1, *range(2, n)])) + x * (
        tq.projection(n + 1, 1, 2) + tq.projection(n + 1, 2, 1) + tq.qeye(n + 1)
    )


def differences(f, x, h=1e-5):
    steps = h * torch.eye(len(x), dtype=x.dtype)
    return torch.stack([(f(x + step) - f(x - step)) / (2 * h) for step in steps], -1)


@pytest.mark.parametrize("loss", [0, 0.5])
@pytest.mark.parametrize(
    ("n", "keywords"), [(4, {}), (70, SPARSE), (70, SPARSE | {"sigma": 2.4, "phase_fix": 1})]
)
def test_values_and_vectors_in_both_modes(n, keywords, loss):
    def f(x):
        values, kets = oscillator(n, x, loss).eigenstates(**keywords)
        return torch.view_as_real(torch.cat([values[:2], kets[1].data[:2, 0]]))

    x = real([0.3, 0.2])
    expected = differences(f, x)
    for jacobian in (jacrev, jacfwd):
        torch.testing.assert_close(jacobian(f)(x), expected, rtol=0, atol=2e-8)


@pytest.mark.parametrize("hermitian", [True, False])
def test_every_direction_of_a_batch(hermitian):
    """Also the directions in which a Hermitian matrix stops being so."""
    A = torch.randn(2, 3, 3, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    A = (A + A.mH if hermitian else A).requires_grad_()

    def f(A):
        values, columns = tq.Qobj(A * 1).eigenstates(output_type="oper")
        return values.real, columns.data

    assert torch.autograd.gradcheck(f, A, check_forward_ad=True, atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("factor", [1, 1 + 0.5j])
@pytest.mark.parametrize("sparse", [False, True])
def test_at_a_degeneracy(sparse, factor):
    def solve(x, count=3):
        return (factor * doublet(x, 80)).eigenstates(sparse=sparse, eigvals=count)

    zero = real(0.0)
    assert grad(lambda x: solve(x)[0][1:].real.sum())(zero).item() == pytest.approx(2, abs=1e-9)
    assert grad(lambda x: solve(x, 2)[0][0].real)(zero).item() == pytest.approx(1, abs=1e-9)
    for count in (2, 3):
        with pytest.raises(RuntimeError, match="whole multiplet"):
            grad(lambda x, count=count: solve(x, count)[0][1].real)(zero)
    with pytest.raises(RuntimeError, match="eigenvector of a degenerate"):
        grad(lambda x: solve(x)[1][1].data.real.sum())(zero)
    slopes = jacfwd(lambda x: solve(x)[0].real)(zero)
    torch.testing.assert_close(slopes, real([1, torch.nan, torch.nan]), equal_nan=True)


def test_vector_of_a_simple_level_below_a_multiplet():
    def f(x):
        H = doublet(0, 3) + x * tq.position(4) * 2**0.5
        return H.eigenstates()[1][0].data.real[:, 0]

    for jacobian in (jacrev, jacfwd):
        torch.testing.assert_close(jacobian(f)(real(0.0)), real([0, -1, 0, 0]))


def test_forward_mode_follows_a_multiplet_that_stays_whole():
    slopes = jacfwd(lambda x: tq.eigvals(x * tq.tensor(tq.sigmax(), tq.qeye(2))))(real(0.5))
    torch.testing.assert_close(slopes, real([-1, -1, 1, 1]))


def test_a_spectral_sum_at_zero_is_refused():
    x = real(0.0, requires_grad=True)
    values, kets = (x * tq.sigmax()).eigenstates()
    total = (values * tq.expect(tq.sigmax(), kets)).sum()
    with pytest.raises(RuntimeError, match="eigenvector of a degenerate"):
        total.backward()


@pytest.mark.parametrize("H", [tq.sigmax() + 1j * tq.sigmaz(), tq.sigmap()])
def test_exceptional_point_is_refused(H):
    with pytest.raises(RuntimeError, match=r"exceptional point|whole multiplet"):
        grad(lambda x: tq.eigvals(H + x * tq.sigmax())[0].real)(real(0.0))
    assert jacfwd(lambda x: tq.eigvals(H + x * tq.sigmax()).real)(real(0.0)).isnan().all()


@pytest.mark.parametrize(("n", "keywords"), [(4, {}), (25, {"sigma": 0})])
def test_liouvillian_gap(n, keywords):
    def gap(rate):
        L = tq.liouvillian(tq.num(n), [rate.sqrt() * tq.destroy(n)])
        return tq.eigvals(L, sort="high", eigvals=2, **keywords)[1].real

    assert grad(gap)(real(1.5)).item() == pytest.approx(-0.5, abs=1e-9)


@pytest.mark.parametrize("outer", [jacrev, jacfwd])
@pytest.mark.parametrize("inner", [jacrev, jacfwd])
def test_second_derivatives_are_refused(outer, inner):
    def energy(x):
        return tq.groundstate(tq.sigmaz() + x * tq.sigmax())[0]

    assert jvp(energy, (real(0.75),), (real(1.0),))[1].item() == pytest.approx(-0.6)
    with pytest.raises(RuntimeError, match="second derivatives"):
        outer(inner(energy))(real(0.75))
