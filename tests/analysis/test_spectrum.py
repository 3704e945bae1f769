import math

import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq

sm, sp, sx, sz = tq.sigmam(), tq.sigmap(), tq.sigmax(), tq.sigmaz()
W = np.array([0, -5, -1, 1e-9, 0.3, 2, 5])
each_solver = pytest.mark.parametrize("solver", ["es", "solve"])


def real(value, requires_grad=False):
    return torch.tensor(value, dtype=torch.float64, device="cpu", requires_grad=requires_grad)


def close(found, expected, rtol=1e-9, atol=1e-13):
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found.detach(), expected, rtol=rtol, atol=atol)


def mollow(rabi, w):
    """The incoherent spectrum of resonance fluorescence, for a decay rate of 1."""
    square, population = rabi**2, rabi**2 / (1 + 2 * rabi**2)
    sidebands = (0.5 + square - w**2) ** 2 + 2.25 * w**2
    return population * square * (1 + square / 2 + w**2) / ((0.25 + w**2) * sidebands)


@pytest.mark.parametrize(("solver", "levels"), [("es", 40), ("solve", 150)])
def test_thermal_cavity_is_lorentzian(solver, levels):
    a, n = tq.destroy(levels), 0.5
    c_ops = [math.sqrt(1 + n) * a, math.sqrt(n) * a.dag()]
    close(tq.spectrum(2 * a.dag() * a, W, c_ops, a.dag(), a, solver), n / ((W - 2) ** 2 + 0.25))


@each_solver
@pytest.mark.parametrize(
    "rabi", [5, 0.25, 0.25 + 1e-10, 0], ids=["triplet", "defective", "near", "degenerate"]
)
def test_mollow_spectrum_and_its_derivatives(solver, rabi):
    def solved(x):
        return tq.spectrum(x[0] / 2 * sx, real(W) + x[1], [sm], sp, sm, solver)

    def exact(x):
        return mollow(x[0], real(W) + x[1])

    x, f = real([rabi, 0]), torch.func
    close(solved(x), exact(x))
    for derive in f.jacrev, f.jacfwd, f.hessian, lambda g: f.jacrev(f.jacrev(g)):
        close(derive(solved)(x), derive(exact)(x), atol=1e-11)


@each_solver
def test_a_cascade_of_equal_rates_has_no_eigenbasis(solver):
    a, b = tq.destroy(2) & tq.qeye(2), tq.qeye(2) & tq.destroy(2)
    H = 0.5j * (a.dag() * b - b.dag() * a)
    # ⟨b(τ) a†(0)⟩ = −τ exp(−τ/2)
    close(tq.spectrum(H, W, [a + b], b, a.dag(), solver), (-2 / (0.5 + 1j * W) ** 2).real)


@pytest.mark.parametrize("solver", ["es", "pi", "solve"])
def test_against_qutip_with_a_complex_coherent_part(solver):
    h, c, a, b = (qutip.rand_unitary([2, 2], seed=k) for k in range(4))
    H, c_ops = h + h.dag(), [c + a]
    expected = qutip.spectrum(H, W, c_ops, a, b)
    close(tq.spectrum(H, W, c_ops, a, b, solver), expected)
    close(tq.spectrum(qutip.liouvillian(H), W, c_ops, a, b, solver), expected)


def test_a_system_large_enough_for_iteration():
    def solved(solver):
        drive, modes = real([0.4, 0.6], True), [tq.qeye(3)] * 3
        a, b, c = (tq.tensor(*modes[:k], tq.destroy(3), *modes[k + 1 :]) for k in range(3))
        H = drive * a * a + a.dag() * b + b.dag() * c + c.dag() * a
        S = tq.spectrum(H + H.dag(), [0, 1], [a, b, c], a.dag(), b, solver)
        return S.detach(), torch.autograd.grad(S.sum(), drive)[0]

    for found, expected in zip(solved("solve"), solved("pi"), strict=True):
        close(found, expected, rtol=1e-8)


def test_frequencies_in_several_groups():
    w = np.linspace(-8, 8, 50_001)
    close(tq.spectrum(sx, w, [sm], sp, sm), mollow(2, w))


def test_an_operator_that_is_zero_has_no_spectrum():
    close(tq.spectrum(sx, W, [sm], tq.Qobj(np.zeros((2, 2))), sm), 0 * W)


@each_solver
def test_derivatives_to_every_operator(solver):
    def f(x, z):
        A, B = tq.Qobj(z), sm + x[2] * sz
        return tq.spectrum(x[0] * sx + x[1] * sz, [0, 1], [sm, x[3] * sp], A, B, solver)

    z = torch.tensor([[0, 1], [0.5j, 0]], dtype=torch.complex128, requires_grad=True)
    inputs = real([0.6, 0, 0, 0.3], True), z
    assert torch.autograd.gradcheck(f, inputs, check_forward_ad=True, fast_mode=True)


def test_forward_mode_twice_is_refused():
    with pytest.raises(RuntimeError, match="second derivatives"):
        torch.func.jacfwd(torch.func.jacfwd(lambda x: tq.spectrum(sx, [x], [sm], sp, sm)))(real(1))


@each_solver
def test_batches_broadcast(solver):
    rabi, scale = real([[0.25], [3]], True), real([1, 2, 3])
    found = tq.spectrum(rabi / 2 * sx, W, [sm], sp, scale * sm, solver)
    expected = scale[:, None] * mollow(rabi[..., None], real(W))
    close(found, expected.detach())
    close(*(torch.autograd.grad(s.sum(), rabi)[0] for s in (found, expected)))


@each_solver
def test_single_precision_whatever_the_default_device(solver):
    x, p, m = (q.to(torch.complex64) for q in (sx, sp, sm))
    with torch.device("meta"):
        found = tq.spectrum(x, W, [m], p, m, solver)
    assert found.dtype == torch.float32
    close(found, mollow(2, W), rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@each_solver
def test_units_do_not_matter(solver, unit):
    found = tq.spectrum(unit * sx, unit * W, [math.sqrt(unit) * sm], sp, sm, solver)
    close(unit * found, mollow(2, W))


@pytest.mark.parametrize("count", [8, 9])
@pytest.mark.parametrize("inverse", [False, True])
def test_fft_against_qutip(count, inverse):
    t, y = np.linspace(1, 3, count), np.random.default_rng(0).random((2, count, 2)) @ [1, 1j]
    w, S = tq.spectrum_correlation_fft(t, y, inverse)
    for member, samples in zip(S, y, strict=True):
        expected = qutip.spectrum_correlation_fft(t, samples, inverse)
        close(w, expected[0])
        close(member, expected[1])


def test_fft_of_a_correlation_is_the_spectrum():
    tau = torch.linspace(0, 40, 4001, dtype=torch.float32)
    c_ops = [sm, 0.5 * sp]
    y = tq.correlation_2op_1t(sz, None, tau, c_ops, sp, sm)
    w, S = tq.spectrum_correlation_fft(tau, y)
    close(S - 0.01 * y[0].real, tq.spectrum(sz, w, c_ops, sp, sm), atol=1e-5)


def test_fft_is_differentiable():
    def f(end, y):
        return tq.spectrum_correlation_fft(end * real([0, 1, 2]), y)

    inputs = real(0.5, True), real([1, 0.3, -2], True)
    assert torch.autograd.gradcheck(f, inputs, check_forward_ad=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": [[sx, "t"]]}, "H depends on time"),
        ({"a_op": tq.qeye(3)}, "a_op has dims"),
        ({"wlist": [1j]}, "wlist must be"),
        ({"wlist": [math.nan]}, "wlist has a NaN"),
        ({"solver": "me"}, "solver must be"),
        ({"H": sz, "c_ops": [sz]}, "unique"),
        ({"H": sx - 0.1j * sp * sm}, "trace"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        tq.spectrum(**{"H": sx, "wlist": W, "c_ops": [sm], "a_op": sp, "b_op": sm} | change)


@pytest.mark.parametrize("tlist", [[0, 1e-9, 3e-9], [2, 1, 0], [0, 1]])
def test_fft_refuses_bad_times(tlist):
    with pytest.raises(ValueError, match="tlist"):
        tq.spectrum_correlation_fft(tlist, [1, 2, 3])
