"""Lattice operators against dense Kronecker products, with the bonds written out."""

from functools import reduce

import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LOWER = np.array([[0, 0], [1, 0]])
COUPLINGS = (0.3, -0.7, 1.1, 0.2, 0.5, -0.9)
SQUARE, SQUARE_BONDS = tq.Lattice(2, 2), "01 23 02 13"


def on_sites(n, matrix, sites):
    return reduce(np.kron, [matrix if k in sites else np.eye(2) for k in range(n)])


def terms(n, bonds):
    """The six operators that the couplings multiply. A bond is written as two digits."""
    pairs = [tuple(map(int, bond)) for bond in bonds.split()]
    singles = [(k,) for k in range(n)]
    return np.array(
        [sum(on_sites(n, p, g) for g in groups) for groups in (pairs, singles) for p in PAULIS]
    )


def assert_equal(actual, expected):
    np.testing.assert_allclose(np.asarray(actual), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("shape", "boundary", "order", "bonds"),
    [
        ((3, 2), "open", 1, "01 12 34 45 03 14 25"),
        ((2, 3), "open_bc", 1, "01 23 45 02 24 13 35"),
        ((3, 2), "periodic", 1, "01 12 20 34 45 53 03 14 25"),
        ((2, 3), "periodic_bc", 1, "01 23 45 02 24 40 13 35 51"),
        ((2, 2), "periodic", 1, SQUARE_BONDS),
        ((4, 1), "periodic", 1, "01 12 23 30"),
        ((1, 4), "periodic", 1, "01 12 23 30"),
        ((4, 1), "periodic", 2, "02 13"),
        ((5, 1), "periodic", 2, "02 13 24 30 41"),
        ((5, 1), "open", 3, "03 14"),
        ((3, 2), "open", 2, "02 35"),
    ],
)
def test_the_model_has_the_listed_bonds(shape, boundary, order, bonds):
    lattice = tq.Lattice(*shape)
    H, c_ops = tq.DissipativeIsing(*COUPLINGS, 0.49, lattice, boundary, order)
    assert H.issparse
    assert H.dims == [[2] * lattice.N] * 2
    assert_equal(H, np.tensordot(COUPLINGS, terms(lattice.N, bonds), 1))
    assert_equal(c_ops, [0.7 * on_sites(lattice.N, LOWER, [k]) for k in range(lattice.N)])


def test_sixteen_spins_store_only_the_terms_that_are_there():
    lattice = tq.Lattice(Nx=4, Ny=4)
    H, c_ops = tq.DissipativeIsing(0, 0, 1, 0.2, 0, 0, 1, lattice, boundary_condition="periodic_bc")
    assert H.data._nnz() == 17 * 2**16
    assert [c.data._nnz() for c in c_ops] == [2**15] * 16
    spins = (1 - 2 * (np.arange(2**16)[:, None] >> np.arange(16) & 1)).reshape(-1, 4, 4)
    energies = (spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2))).sum((1, 2))
    assert_equal(H.diag(), energies)


def test_a_single_site_takes_fields():
    H, _ = tq.DissipativeIsing(0, 0, 0, 1, 2, 3, 1, tq.Lattice(1, 1))
    assert_equal(H, np.tensordot([1, 2, 3], PAULIS, 1))


@pytest.mark.parametrize("jacobian", [torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.parametrize("point", [COUPLINGS, (0,) * 6])
def test_each_coupling_has_its_term_as_derivative(jacobian, point):
    def entries(couplings):
        return torch.view_as_real(tq.DissipativeIsing(*couplings, 1, SQUARE)[0].to_dense().data)

    slopes = jacobian(entries)(torch.tensor(point, dtype=torch.float64)).movedim(-1, 0)
    assert_equal(torch.view_as_complex(slopes.contiguous()), terms(4, SQUARE_BONDS))


def test_gradients_pass_through_a_solve():
    hz, gamma = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.0, 0.6))
    lattice = tq.Lattice(2, 1)
    H, c_ops = tq.DissipativeIsing(0, 0, 0, 0, 0, hz, gamma, lattice)
    plus = tq.Qobj([1, 1]).unit()
    e_ops = [tq.multisite_operator(lattice, (1, op)) for op in (tq.sigmax(), tq.sigmay())]
    x, y = tq.mesolve(H, plus & plus, [0, 1], c_ops, e_ops=e_ops, progress_bar=False).expect
    # ⟨σx⟩ + i⟨σy⟩ = exp(2i hz t − γt/2)
    slopes = torch.autograd.grad(x[-1] + y[-1], (hz, gamma))
    np.testing.assert_allclose(slopes, np.exp(-0.3) * np.array([2, -0.5]), rtol=1e-6)


def test_a_rate_of_zero_has_a_value_but_no_derivative():
    gamma = torch.zeros((), requires_grad=True)
    with torch.no_grad():
        assert_equal(tq.DissipativeIsing(*COUPLINGS, gamma, SQUARE)[1], 0)
    with pytest.raises(ValueError, match=r"gamma must be positive.*lindblad_dissipator"):
        tq.DissipativeIsing(*COUPLINGS, gamma, SQUARE)


def test_batches_broadcast_even_if_they_hold_zeros():
    Jz, hx, gamma = np.array([0.0, 2.0]), torch.zeros(3, 1), [0, 4]
    H, c_ops = tq.DissipativeIsing(0, 0, Jz, hx, 0, 0, gamma, SQUARE)
    assert (H.batch_shape, c_ops[1].batch_shape) == ((3, 2), (2,))
    assert_equal(H.batch[2], Jz[:, None, None] * terms(4, SQUARE_BONDS)[2])
    assert_equal(c_ops[1], np.multiply.outer([0, 2], on_sites(4, LOWER, [1])))


@pytest.mark.parametrize(
    ("Jz", "keywords", "device", "dtype"),
    [
        (torch.tensor(1.0), {}, "cpu", torch.complex128),
        ([1, 2], {"dtype": torch.complex64}, "cpu", torch.complex64),
        (1, {"device": "meta"}, "meta", torch.complex128),
        (torch.ones(2, device="meta"), {}, "meta", torch.complex128),
    ],
)
def test_device_and_precision(Jz, keywords, device, dtype):
    with torch.device("meta"):
        H, c_ops = tq.DissipativeIsing(0, 0, Jz, 0.2, 0, 0, 1, SQUARE, **keywords)
    assert {(q.device.type, q.dtype) for q in (H, *c_ops)} == {(device, dtype)}


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"lattice": (2, 2)}, TypeError, "lattice must be a Lattice"),
        ({"boundary_condition": "closed"}, ValueError, "boundary_condition must be one of"),
        ({"order": 0}, ValueError, "order must be at least 1"),
        ({"order": 2}, ValueError, "Jz would have no effect"),
        ({"order": 3, "lattice": tq.Lattice(4, 1)}, ValueError, "order = 3 apart"),
        ({"hy": 1j}, TypeError, "hy must be real"),
        ({"Jx": np.nan}, ValueError, "Jx must be finite"),
        ({"gamma": -1}, ValueError, "gamma must not be negative"),
        ({"hx": [1, 2], "gamma": [1, 2, 3]}, ValueError, "must broadcast.*hx.*gamma"),
        ({"hx": torch.ones(2), "hz": torch.ones(2, device="meta")}, ValueError, "one device"),
    ],
)
def test_a_bad_model_is_refused_by_name(changes, error, message):
    good = {"Jx": 0, "Jy": 0, "Jz": 1, "hx": 1, "hy": 0, "hz": 0, "gamma": 1, "lattice": SQUARE}
    with pytest.raises(error, match=message):
        tq.DissipativeIsing(**good | changes)


def test_a_lattice_needs_whole_positive_sides():
    assert tq.Lattice(np.int64(3), Ny=2) == tq.Lattice(3, 2)
    with pytest.raises(ValueError, match="Ny must be at least 1"):
        tq.Lattice(2, 0)
    with pytest.raises(TypeError, match="Nx must be an integer"):
        tq.Lattice(2.0, 2)


def test_operators_go_to_their_sites_in_any_order():
    a, b = qutip.rand_unitary(4, seed=0), qutip.rand_unitary(2, seed=1)
    result = tq.multisite_operator([2, 3, 4], (2, tq.Qobj(a.full())), (0, b))
    assert result.issparse
    assert result == tq.Qobj(qutip.tensor(b, qutip.qeye(3), a))


def test_the_sites_of_a_lattice_have_the_size_of_the_operators():
    hop = tq.multisite_operator(tq.Lattice(3, 1), (0, tq.create(3)), (2, tq.destroy(3)))
    assert hop == tq.Qobj(qutip.tensor(qutip.create(3), qutip.qeye(3), qutip.destroy(3)))


def test_a_site_operator_keeps_its_batch_gradient_and_precision():
    entries = torch.zeros(3, 2, 2, requires_grad=True)
    result = tq.multisite_operator(SQUARE, (1, tq.Qobj(entries, dtype=torch.complex64)))
    assert (result.batch_shape, result.dtype) == ((3,), torch.complex64)
    result.to_dense().data.real.sum().backward()
    assert_equal(entries.grad, 8)
    moved = tq.multisite_operator(SQUARE, (1, tq.sigmax()), device="meta", dtype=torch.complex64)
    assert (moved.device.type, moved.dtype) == ("meta", torch.complex64)


X = tq.sigmax()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((SQUARE,), TypeError, "at least one"),
        ((SQUARE, 0, X), TypeError, r"one \(site, operator\) pair"),
        ((SQUARE, [(0, X), (1, X)]), TypeError, "unpack"),
        ((SQUARE, (4, X)), ValueError, "sites count from 0"),
        ((SQUARE, (-1, X)), ValueError, "sites count from 0"),
        ((SQUARE, (1.0, X)), TypeError, "site must be an integer"),
        ((SQUARE, (1, X), (1, X)), ValueError, "site 1 is given twice"),
        ((SQUARE, (1, np.eye(2))), TypeError, "site 1 must be a Qobj"),
        ((SQUARE, (1, tq.basis(2, 0))), ValueError, "site 1 must have dims"),
        ((SQUARE, (1, X & X)), ValueError, "site 1 must have dims"),
        (([2, 3], (1, X)), ValueError, "site 1 must have dims"),
        ((4, (1, X)), TypeError, r"pass \[2\] \* n"),
    ],
)
def test_a_bad_placement_is_refused_by_name(arguments, error, message):
    with pytest.raises(error, match=message):
        tq.multisite_operator(*arguments)
