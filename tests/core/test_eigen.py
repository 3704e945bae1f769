import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq


def ising(spins, field):
    sites, x, z = [2] * spins, tq.sigmax(), tq.sigmaz()
    bonds = [tq.multisite_operator(sites, (i, z), ((i + 1) % spins, z)) for i in range(spins)]
    return -sum(bonds) - field * sum(tq.multisite_operator(sites, (i, x)) for i in range(spins))


def cavity(n):
    return tq.liouvillian(0.7 * tq.num(n), [tq.destroy(n)])


def residual(Q, values, kets):
    return max((Q * ket - value * ket).data.norm() for value, ket in zip(values, kets, strict=True))


@pytest.mark.parametrize("sort", ["low", "high"])
@pytest.mark.parametrize("skew", [0, 0.3j])
def test_against_qutip(sort, skew):
    theirs = qutip.rand_herm([2, 3], density=1, seed=1) + skew * qutip.rand_herm([2, 3], seed=2)
    ours, keywords = tq.Qobj(theirs), {"sort": sort, "eigvals": 4, "phase_fix": 1}
    values, kets = ours.eigenstates(**keywords)
    expected, expected_kets = theirs.eigenstates(**keywords)
    assert values.is_complex() == bool(skew)
    np.testing.assert_allclose(values, expected, atol=1e-13)
    np.testing.assert_allclose(tq.eigvals(ours, False, sort, 4), expected, atol=1e-13)
    for ket, reference in zip(kets, expected_kets, strict=True):
        assert ket.dims == reference.dims
        np.testing.assert_allclose(ket.full(), reference.full(), atol=1e-12)
    columns = tq.eigen(ours, output_type="oper", **keywords)[1]
    reference = theirs.eigenstates(output_type="oper", **keywords)[1]
    assert columns.dims == reference.dims
    np.testing.assert_allclose(columns.full(), reference.full(), atol=1e-12)


def test_phase_is_fixed_even_where_entries_tie_or_vanish():
    kets = tq.sigmay().eigenstates()[1]
    np.testing.assert_allclose(kets[0].full().ravel() * 2**0.5, [1, -1j], atol=1e-15)
    assert tq.num(3).eigenstates(phase_fix=0)[1] == [tq.basis(3, k).to_dense() for k in range(3)]


@pytest.mark.parametrize(
    ("n", "keywords"),
    [(5, {}), (10, {"sparse": True}), (10, {"sparse": True, "sigma": 0})],
)
def test_modes_of_a_damped_cavity(n, keywords):
    L = cavity(n)
    values, kets = tq.eigsolve(L, sort="high", eigvals=4, **keywords)
    expected = [0, -0.5 + 0.7j, -0.5 - 0.7j, -1 if "sigma" in keywords else -1 + 1.4j]
    np.testing.assert_allclose(values, expected, atol=1e-10)
    assert kets[0].isoperket
    assert residual(L, values, kets) < 1e-10


@pytest.mark.parametrize("twist", [0, 0.4])
@pytest.mark.parametrize("keywords", [{}, {"sort": "high"}, {"sigma": 0.3}, {"sigma": 0}])
def test_sparse_finds_every_copy(keywords, twist):
    H = ising(5, 0.8) + twist * tq.multisite_operator([2] * 5, (0, tq.sigmay()))
    H = tq.tensor(H, tq.qeye(4))
    values, columns = H.eigenstates(sparse=True, eigvals=8, output_type="oper", **keywords)
    expected = H.eigenenergies(sparse=False, eigvals=8, **keywords)
    torch.testing.assert_close(values, expected, rtol=0, atol=1e-12)
    V = columns.full()
    np.testing.assert_allclose(V.conj().T @ V, np.eye(8), atol=1e-12)
    np.testing.assert_allclose(H.full() @ V, V * values.numpy(), atol=1e-10)


@pytest.mark.parametrize("sigma", [0, 8])
def test_shift_on_a_large_multiplet(sigma):
    H, _ = tq.DissipativeIsing(1, 1, 1, 0, 0, 0, 0, tq.Lattice(8, 1))
    values, kets = H.eigenstates(sparse=True, eigvals=12, sigma=sigma)
    torch.testing.assert_close(values, H.eigenenergies(eigvals=12, sigma=sigma), rtol=0, atol=1e-12)
    assert residual(H, values, kets) < 1e-11


@pytest.mark.parametrize("sigma", [None, 0])
def test_sparse_keeps_exact_zeros_and_diagonal_multiplets(sigma):
    H = tq.tensor(tq.num(40), tq.qeye(3))
    values = H.eigenenergies(sparse=True, eigvals=5, sigma=sigma)
    np.testing.assert_allclose(values, [0, 0, 0, 1, 1], atol=1e-12)
    for level in (0, 1):
        values = (level * tq.qeye(100)).eigenenergies(sparse=True, eigvals=2, sigma=sigma)
        np.testing.assert_allclose(values, [level] * 2, atol=1e-12)


def test_sixteen_spins_match_free_fermions():
    field = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    momenta = (2 * torch.arange(16, dtype=torch.float64) + 1) * np.pi / 16
    exact = -(1 + field**2 - 2 * field * momenta.cos()).sqrt().sum()
    energy, ket = tq.groundstate(ising(16, field))
    assert ket.dims == [[2] * 16, [1]]
    torch.testing.assert_close(energy, exact, rtol=1e-13, atol=0)
    slopes = [torch.autograd.grad(value, field)[0] for value in (energy, exact)]
    torch.testing.assert_close(*slopes, rtol=1e-11, atol=0)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_batches_precision_and_default_device(sparse, dtype):
    fields = np.array([[0.9, 1.4]])
    H = ising(7, fields).to(dtype)
    with torch.device("meta"):
        values, kets = H.eigenstates(sparse=sparse, eigvals=2)
    assert (values.dtype, kets[0].dtype, kets[0].batch_shape) == (dtype.to_real(), dtype, (1, 2))
    expected = np.linalg.eigvalsh(ising(7, fields).full())[..., :2]
    np.testing.assert_allclose(values, expected, rtol=50 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("sparse", [False, True])
def test_degenerate_ground_state_warns(sparse):
    with pytest.warns(UserWarning, match="degenerate"):
        ising(7, 0).groundstate(sparse)
    assert ising(7, 0).groundstate(sparse, safe=False)[0].item() == pytest.approx(-7, abs=1e-12)


@pytest.mark.parametrize(
    ("keywords", "error"),
    [
        ({"sort": "up"}, ValueError),
        ({"eigvals": 3}, ValueError),
        ({"eigvals": 1.0}, TypeError),
        ({"sigma": 0}, ValueError),
        ({"sigma": [0, 1], "eigvals": 1}, ValueError),
        ({"tol": -1}, ValueError),
        ({"maxiter": 0}, ValueError),
        ({"phase_fix": 2}, ValueError),
        ({"sparse": "yes"}, TypeError),
        ({"output_type": "bras"}, ValueError),
    ],
)
def test_bad_arguments_are_named(keywords, error):
    with pytest.raises(error, match=next(iter(keywords))):
        tq.sigmax().eigenstates(**keywords)


def test_bad_operators_and_no_convergence():
    with pytest.raises(TypeError, match="got a ket"):
        tq.eigvals(tq.basis(2, 0))
    with pytest.raises(ValueError, match="NaN"):
        tq.eigvals(np.nan * tq.sigmax())
    with pytest.raises(RuntimeError, match="raise maxiter"):
        tq.eigvals(tq.position(400), sparse=True, eigvals=2, maxiter=1)


def test_purity_method():
    assert tq.Qobj([[0.25, 0.1j], [-0.1j, 0.75]]).purity().item() == pytest.approx(0.645)
    assert tq.coherent(8, 0.5j).dag().purity().item() == pytest.approx(1)
    with pytest.raises(TypeError, match="purity"):
        cavity(2).purity()
