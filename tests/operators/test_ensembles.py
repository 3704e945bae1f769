import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq

NAMES = ["rand_ket", "rand_dm", "rand_unitary"]


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        *[(name, {}) for name in NAMES],
        ("rand_dm", {"rank": 2}),
        ("rand_dm", {"distribution": "hs"}),
    ],
)
@pytest.mark.parametrize("seed", [int, np.random.SeedSequence, np.random.default_rng])
def test_a_seed_gives_qutips_numbers(name, keywords, seed):
    ours = getattr(tq, name)([2, 3], seed=seed(5), **keywords)
    theirs = getattr(qutip, name)([2, 3], seed=seed(5), **keywords)
    assert ours.dims == theirs.dims
    np.testing.assert_allclose(ours.full(), theirs.full(), rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", NAMES)
def test_torch_seed_governs_when_none_is_given(name):
    draw = getattr(tq, name)
    torch.manual_seed(3)
    first, second = draw(4).full(), draw(4).full()
    torch.manual_seed(3)
    draw(4, seed=1)
    np.testing.assert_array_equal(draw(4).full(), first)
    assert not np.allclose(first, second)


@pytest.mark.parametrize("distribution", ["haar", "fill"])
@pytest.mark.parametrize(("density", "count"), [(0, 1), (0.3, 6), (1, 20)])
def test_kets_are_normalised_and_filled_as_asked(distribution, density, count):
    ket = tq.rand_ket(20, density, distribution, seed=0).full()
    assert np.linalg.norm(ket) == pytest.approx(1, abs=1e-14)
    assert np.count_nonzero(ket) == count


def test_large_kets_have_porter_thomas_statistics():
    scaled = 2**16 * abs(tq.rand_ket([2] * 16, seed=0).full()) ** 2
    assert np.mean(scaled**2) == pytest.approx(2, abs=0.04)


@pytest.mark.parametrize("distribution", ["haar", "exp"])
@pytest.mark.parametrize("density", [0, 0.2, 0.75, 1])
def test_unitaries_are_unitary_and_filled_as_asked(distribution, density):
    matrix = tq.rand_unitary(30, density, distribution, seed=0).full()
    np.testing.assert_allclose(matrix @ matrix.conj().T, np.eye(30), rtol=0, atol=1e-13)
    assert np.mean(matrix != 0) == pytest.approx(density, abs=0.04)


@pytest.mark.parametrize(
    ("keywords", "rank", "filled"),
    [
        ({"rank": 3}, 3, 1),
        ({"distribution": "pure"}, 1, 0.75),
        ({"distribution": "herm", "density": 0.5}, 20, 0.5),
        ({"distribution": "eigen", "eigenvalues": [0.7, 0.3] + [0] * 18, "density": 1}, 2, 1),
    ],
)
def test_density_matrices_are_physical(keywords, rank, filled):
    rho = tq.rand_dm(20, seed=0, **keywords).full()
    spectrum = np.linalg.eigvalsh(rho)
    np.testing.assert_array_equal(rho, rho.conj().T)
    assert spectrum.sum() == pytest.approx(1, abs=1e-14)
    assert spectrum.min() > -1e-14
    assert np.sum(spectrum > 1e-12) == rank
    assert np.mean(rho != 0) == pytest.approx(filled, abs=0.04)


def test_purity_is_differentiable_in_the_eigenvalues():
    spectrum = torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64, requires_grad=True)
    rho = tq.rand_dm(3, distribution="eigen", eigenvalues=spectrum, seed=0).data
    (rho @ rho).trace().real.backward()
    np.testing.assert_allclose(spectrum.grad, [1.0, 0.6, 0.4], rtol=1e-13)


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        *[(name, {"distribution": "flat"}, "distribution must be one of") for name in NAMES],
        ("rand_ket", {"density": 1.5}, "density must be"),
        ("rand_unitary", {"seed": -1}, "seed must be at least 0"),
        ("rand_dm", {"density": 0.5}, "density=0.5 has no effect"),
        ("rand_herm", {"distribution": "flat"}, "distribution must be one of"),
        ("rand_herm", {"eigenvalues": [1, 0]}, "go together"),
        ("rand_dm", {"rank": 3}, "rank must be at most"),
        ("rand_dm", {"rank": 1, "distribution": "hs"}, "rank needs"),
        ("rand_dm", {"eigenvalues": [1, 0]}, "go together"),
        ("rand_dm", {"distribution": "eigen"}, "go together"),
        ("rand_dm", {"distribution": "eigen", "eigenvalues": [1]}, "must have 2 entries"),
        ("rand_dm", {"distribution": "eigen", "eigenvalues": [1, 1]}, "must sum to 1"),
        ("rand_dm", {"distribution": "eigen", "eigenvalues": [2, -1]}, "must not be negative"),
    ],
)
def test_bad_input_is_refused_by_name(name, keywords, message):
    with pytest.raises(ValueError, match=message):
        getattr(tq, name)(2, **keywords)


def test_qutips_defaults_may_be_spelled_out():
    assert tq.rand_dm(3, 0.75, "hs", eigenvalues=(), seed=1) == tq.rand_dm(3, seed=1)


@pytest.mark.parametrize("name", ["rand_ket", "rand_dm", "rand_unitary", "rand_herm"])
def test_the_dims_of_an_operator_are_a_space(name):
    assert getattr(tq, name)([[2], [2]], seed=1).dims == getattr(qutip, name)([[2], [2]]).dims


@pytest.mark.parametrize("density", [0.1, 0.49, 0.5, 1])
def test_hermitian_operators_have_the_density_and_spread_of_qutips(density):
    H = tq.rand_herm([10, 20], density, seed=1)
    assert (H.dims, H.issparse) == ([[10, 20], [10, 20]], density < 0.5)
    matrix = H.full()
    np.testing.assert_array_equal(matrix, matrix.conj().T)
    assert (matrix != 0).mean() == pytest.approx(density, abs=1e-3)
    # The mean of two uniform numbers has the variance 1/6, in each part.
    assert (abs(matrix[matrix != 0]) ** 2).mean() == pytest.approx(1 / 3, rel=0.05)
    assert tq.rand_herm([10, 20], density, seed=1) == H


def test_hermitian_operators_may_be_positive_or_have_a_given_spectrum():
    assert tq.rand_herm(30, 1, "pos_def", seed=1).eigenenergies()[0] > 1
    levels = torch.tensor([-2.0, 0, 0, 5], dtype=torch.float64, requires_grad=True)
    H = tq.rand_herm(4, 1, "eigen", eigenvalues=levels, seed=1)
    np.testing.assert_allclose(np.linalg.eigvalsh(H.full()), [-2, 0, 0, 5], atol=1e-14)
    assert H.full().all()
    (H * H).tr().backward()
    np.testing.assert_allclose(levels.grad, [-4, 0, 0, 10], atol=1e-13)


def test_a_large_sparse_hermitian_operator_is_never_dense():
    assert tq.rand_herm(10**5, 1e-7, seed=1)._matrix.pattern.nnz == 1000
