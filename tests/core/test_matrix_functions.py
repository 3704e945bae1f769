"""Values and derivatives of matrix functions and norms, above all where spectra are degenerate."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import jacfwd, jacrev

import torchquantum_open as tq
from tests.core.samples import random_array, random_tensor

EYE = torch.eye(3, dtype=torch.complex128)
UNITARY = torch.linalg.qr(random_tensor(0, 3, 3)).Q
ZERO = torch.zeros((), dtype=torch.float64)


def with_spectrum(*values, basis=UNITARY):
    return basis @ torch.tensor(values, dtype=EYE.dtype).diag() @ basis.inverse()


INVERTIBLE = {
    "identity": EYE,
    "degenerate": with_spectrum(1, 1, 2),
    "nearly degenerate": with_spectrum(1, 1 + 1e-11, 2),
    "non-normal degenerate": with_spectrum(1j, 1j, 2, basis=EYE + 0.3 * random_tensor(1, 3, 3)),
    "defective": UNITARY @ (EYE + torch.ones(2).diag(1)) @ UNITARY.mH,
    "general": random_tensor(2, 3, 3),
}
INVERTIBLE["batch"] = torch.stack([INVERTIBLE["degenerate"], INVERTIBLE["defective"]])
SINGULAR = {"pure": with_spectrum(1, 0, 0), "zero": 0 * EYE}


def check_gradient(function, *inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    assert gradcheck(function, inputs, atol=1e-7, rtol=1e-6, check_forward_ad=True, fast_mode=True)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("norm", [0, 1e-9, 1e-3, 0.04, 0.3, 1.99, 2.01, 30, 500])
def test_expm_over_norms(norm):
    a = random_array(0, 5, 5)
    for generator in (a, a - a.conj().T, np.triu(a)):
        generator = generator * norm / np.linalg.norm(generator, 1)
        expected = scipy.linalg.expm(generator)
        error = np.abs(tq.Qobj(generator).expm().full() - expected).max()
        assert error <= 2e-15 * max(1, norm) * np.abs(expected).max()


def test_a_large_member_does_not_blunt_a_small_one():
    angles = np.array([0.3, 1e6])
    rotations = (1j * angles * tq.Qobj([[0, 1], [1, 0]])).expm()
    assert abs(rotations[0, 0][0] - np.cos(0.3)) < 3e-16
    assert abs(rotations[0, 0][1] - np.cos(1e6)) < 1e-9


@pytest.mark.parametrize("name", ["expm", "sinm", "cosm", "sqrtm", "logm", "inv"])
@pytest.mark.parametrize("point", INVERTIBLE)
def test_value_and_gradient(name, point):
    a = INVERTIBLE[point]
    expected = [getattr(scipy.linalg, name)(member) for member in a.reshape(-1, 3, 3).numpy()]
    value = getattr(tq, name)(tq.Qobj(a)).full()
    np.testing.assert_allclose(value, np.reshape(expected, a.shape), rtol=0, atol=1e-12)
    check_gradient(lambda x: getattr(tq, name)(tq.Qobj(x)).data, a)


@pytest.mark.parametrize("name", ["expm", "sinm", "cosm"])
@pytest.mark.parametrize("point", SINGULAR)
def test_gradient_at_singular_matrices(name, point):
    check_gradient(lambda x: getattr(tq, name)(tq.Qobj(x)).data, SINGULAR[point])


@pytest.mark.parametrize("name", ["expm", "sqrtm", "logm"])
@pytest.mark.parametrize("point", ["degenerate", "batch"])
def test_second_derivative(name, point):
    a = INVERTIBLE[point].clone().requires_grad_()
    assert gradgradcheck(
        lambda x: getattr(tq, name)(tq.Qobj(x)).data, a, check_fwd_over_rev=True, fast_mode=True
    )


@pytest.mark.parametrize("outer", [jacfwd, jacrev])
@pytest.mark.parametrize("inner", [jacfwd, jacrev])
def test_derivatives_of_a_root_in_closed_form(outer, inner):
    """tr(σx √ρ) = (√(1 + ε) − √(1 − ε))/√2 for ρ = (1 + εσx)/2."""
    sx = tq.Qobj([[0, 1], [1, 0]]).to_sparse()

    def f(epsilon):
        return (sx * ((1 + epsilon * sx) / 2).sqrtm()).tr()

    assert inner(f)(ZERO).item() == pytest.approx(2**-0.5, rel=1e-13)
    assert outer(outer(inner(f)))(ZERO).item() == pytest.approx(0.75 * 2**-0.5, rel=1e-12)


def test_root_of_a_pure_state():
    """√(|ψ⟩⟨φ|) = |ψ⟩⟨φ|/√⟨φ|ψ⟩."""

    def root(psi, phi):
        return (tq.Qobj(psi) * tq.Qobj(phi).dag()).sqrtm().data

    psi = random_tensor(3, 4)
    for phi in (psi, psi + 0.3 * random_tensor(4, 4)):
        expected = torch.outer(psi, phi.conj()) / phi.vdot(psi).sqrt()
        torch.testing.assert_close(root(psi, phi), expected, rtol=0, atol=1e-14)
        check_gradient(root, psi, phi)
    with pytest.raises(RuntimeError, match="second derivative"):
        jacrev(jacrev(lambda x: root(psi + x, psi + x)[0, 0].real))(ZERO)


@pytest.mark.parametrize("seed", range(5))
def test_root_of_a_product_of_low_rank_states(seed):
    rho, sigma = (tq.Qobj(random_array(seed + k, 40, 3)) for k in (0, 100))
    product = rho * rho.dag() * sigma * sigma.dag()
    assert product.sqrtm() ** 2 == product
    overlap = tq.norm(rho.dag() * sigma, 1)
    assert product.sqrtm().tr().item() == pytest.approx(overlap.item(), rel=1e-12)


def test_principal_branch_and_tiny_diagonal_entries():
    a = with_spectrum(-4, 1, 9)
    torch.testing.assert_close(tq.Qobj(a).sqrtm().data, with_spectrum(2j, 1, 3), rtol=0, atol=1e-13)
    assert tq.Qobj(np.diag([1, 1e-40])).logm()[1, 1].item() == pytest.approx(np.log(1e-40))


@pytest.mark.parametrize("p", ["tr", "fro", 3])
@pytest.mark.parametrize("point", [*INVERTIBLE, "pure"])
def test_gradient_of_norms(p, point):
    a = {**INVERTIBLE, **SINGULAR}[point]
    inputs = a.clone().requires_grad_()
    # At a kink the central difference is right only to first order in its step.
    tolerance = 1e-5 if point == "pure" else 1e-7
    assert gradcheck(
        lambda x: tq.Qobj(x).norm(p), inputs, atol=tolerance, check_forward_ad=True, fast_mode=True
    )


def test_equal_singular_values_share_their_derivative():
    def values(x):
        return tq.svdvals(tq.Qobj(with_spectrum(2, 1, 1) + x * with_spectrum(7, 1, 5)))

    for mode in (jacfwd, jacrev):
        assert mode(values)(ZERO).tolist() == pytest.approx([7, 3, 3], rel=1e-12)
        with pytest.raises(RuntimeError, match="second derivatives"):
            mode(mode(values))(ZERO)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_gradients_of_the_algebra_at_zero_entries(storage):
    fixed = tq.Qobj(random_array(5, 4, 4, density=0.4), dims=[2, 2]).to_sparse()

    def results(entries, amplitudes, weights):
        A = tq.Qobj(entries, dims=[2, 2]).to(storage)
        k = tq.Qobj(amplitudes, dims=[2, 2]).to(storage)
        B = weights * fixed + A * fixed + weights
        objects = [B.dag() * B, B * k, A & fixed, B.ptrace(0), k.ptrace(1), k.unit()]
        objects += [B.permute([1, 0]), tq.partial_transpose(B, [1, 0]), tq.mat2vec(B)]
        numbers = [B[1, 2], (B + 1j).tr(), tq.variance(B + 1j, k), tq.expect(B + 1j, k.proj())]
        parts = [q.to_dense().data for q in objects] + numbers
        return torch.view_as_real(torch.cat([part.flatten() for part in parts]))

    fixed_inputs = torch.zeros(4, 4, dtype=EYE.dtype), torch.eye(4, dtype=EYE.dtype)[0]
    weights = torch.tensor([0.0, 1.0], dtype=torch.float64)
    check_gradient(results, *fixed_inputs, weights)
    forward, reverse = (mode(partial(results, *fixed_inputs))(weights) for mode in (jacfwd, jacrev))
    torch.testing.assert_close(forward, reverse, rtol=0, atol=1e-12)
