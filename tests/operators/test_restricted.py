"""Excitation-number-restricted spaces, against QuTiP and against the full space."""

from itertools import product

import numpy as np
import pytest
import qutip
import torch
from scipy.linalg import expm

import torchquantum_open as tq

spaces = pytest.mark.parametrize(
    ("dims", "limit"), [([3, 2, 4], 3), ([2, 1, 2, 2], 1), ([2, 3], 9), ([5], 2)], ids=str
)


def assert_same(ours, theirs):
    assert ours.dims == theirs.dims
    np.testing.assert_allclose(ours.full(), theirs.full(), rtol=0, atol=1e-14)


def embedding(dims, limit):
    """The isometry into the full space."""
    return np.eye(np.prod(dims))[:, [sum(n) <= limit for n in product(*map(range, dims))]]


def random(like, seed):
    entries = np.random.default_rng(seed).normal(size=(*like.shape, 2)) @ [1, 1j]
    return tq.Qobj(entries, dims=like._dims)


@spaces
def test_states_are_numbered_as_in_qutip(dims, limit):
    count, indices, labels = tq.enr_state_dictionaries(dims, limit)
    assert (count, indices, labels) == qutip.enr_state_dictionaries(dims, limit)
    assert tq.enr_nstates(dims, limit) == count
    for state in indices:
        assert_same(tq.enr_fock(dims, limit, state), qutip.enr_fock(dims, limit, state))


def test_product_states_are_numbered_lexicographically():
    dims = [2, 1, 3, 2]
    states = list(product(*map(range, dims)))
    assert list(tq.state_number_enumerate(dims)) == states
    assert [tq.state_number_index(dims, state) for state in states] == list(range(12))
    assert [tq.state_index_number(dims, index) for index in range(12)] == states
    assert tq.state_index_number([2] * 80, 2**80 - 1) == (1,) * 80


@spaces
def test_operators_equal_qutips(dims, limit):
    means = np.linspace(0, 2, len(dims))
    ours, theirs = (
        [
            *lib.enr_destroy(dims, limit),
            lib.enr_identity(dims, limit),
            lib.enr_thermal_dm(dims, limit, 0.4),
            lib.enr_thermal_dm(dims, limit, means),
        ]
        for lib in (tq, qutip)
    )
    for operator, expected in zip(ours, theirs, strict=True):
        assert_same(operator, expected)
        assert operator.issparse
        assert tq.Qobj(expected) == operator


def test_a_thermal_state_leaves_the_vacuum_with_unit_slope():
    n = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    a, _ = tq.enr_destroy([3, 3], 2)
    tq.expect(a.dag() * a, tq.enr_thermal_dm([3, 3], 2, n)).backward()
    np.testing.assert_allclose(n.grad, [1, 0], rtol=0, atol=1e-15)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("sel", [[2, 0], [1], [0, 1, 2], [3], [1, 3], []], ids=str)
def test_partial_trace_is_that_of_the_full_space(storage, sel):
    dims, like = [3, 2, 4], tq.enr_fock([3, 2, 4], 2, [0, 0, 0]) & tq.basis(2)
    into = np.kron(embedding(dims, 2), np.eye(2))
    modes = [dims[k] for k in sorted(sel) if k < 3]
    back = np.kron(embedding(modes, 2) if modes else 1, np.eye(2 if 3 in sel else 1))
    psi, operator = random(like, 1), random(like.proj(), 2)
    for obj, rho in ((psi, psi.proj()), (psi.dag(), psi.proj()), (operator, operator)):
        full = tq.Qobj(into @ rho.full() @ into.T, dims=[*dims, 2]).ptrace(sel)
        reduced = tq.enr_ptrace(obj.to(storage), sel)
        assert (reduced.dims, reduced.issparse) == (full.dims, storage == "sparse")
        np.testing.assert_allclose(reduced.full(), back.T @ full.full() @ back, atol=1e-13)


def test_partial_trace_equals_qutips():
    rho = random(tq.enr_identity([3, 2, 4], 2), 1)
    assert tq.enr_ptrace(rho, [2, 0]) == tq.Qobj(
        qutip.enr_ptrace(rho.to_sparse().to_qutip(), [2, 0])
    )


@pytest.mark.parametrize("limit", [None, 2, 3, 9])
@pytest.mark.parametrize("form", [tq.to_dense, tq.dag, tq.ket2dm])
def test_tensor_product_is_that_of_the_full_space(limit, form):
    parts = [([3, 2], 2), ([2], 1), ([2, 3], 1)]
    likes = [form(tq.enr_fock(dims, most, [0] * len(dims))) for dims, most in parts]
    factors = [random(like, seed) for seed, like in enumerate(likes)]
    first, second, third = (embedding(*part) for part in parts)
    change = embedding([3, 2, 2, 2, 3], limit or 1).T @ np.kron(np.kron(first, second), third)
    expected = tq.tensor(factors).full()
    expected = expected if form is tq.dag else change @ expected
    expected = expected if form is tq.to_dense else expected @ change.T
    ours = tq.enr_tensor(factors, newexcitations=limit, truncate=True, verbose=False)
    np.testing.assert_allclose(ours.full(), expected, rtol=0, atol=1e-13)


def test_truncation_is_asked_for_and_reported(capsys):
    a, b = tq.enr_destroy([3, 3], 2)
    with pytest.raises(ValueError, match=r"8 entries .* truncate=True"):
        tq.enr_tensor(a, b)
    ours = tq.enr_tensor(a, b, truncate=True)
    assert "dropped 8 entries" in capsys.readouterr().out
    assert ours == tq.Qobj(qutip.enr_tensor(a.to_qutip(), b.to_qutip(), truncate=True))


def test_derivatives_and_batches_pass_through_products_and_traces():
    def reduced(n):
        parts = tq.enr_thermal_dm([2, 3], 2, n).to_dense(), tq.enr_thermal_dm([3], 1, n[0, :1])
        rho = tq.enr_tensor(*parts, newexcitations=2, truncate=True, verbose=False)
        return tq.enr_ptrace(rho, [1, 2]).diag()

    n = torch.tensor([[0.1, 0.5], [1, 2]], dtype=torch.float64, requires_grad=True)
    assert reduced(n).shape == (2, 6)
    assert torch.autograd.gradcheck(reduced, n, check_forward_ad=True)


def test_two_bosons_walk_on_thirty_modes():
    dims = [3] * 30
    a = tq.enr_destroy(dims, 2)
    hop = sum(a[k].dag() * a[k + 1] for k in range(29))
    start = tq.enr_fock(dims, 2, [2] + [0] * 29)
    psi = tq.sesolve(hop + hop.dag(), start, [0, 2], rtol=1e-10, atol=1e-12).final_state
    p = abs(expm(-2j * (np.eye(30, k=1) + np.eye(30, k=-1)))[3, 0]) ** 2
    binomial = [(1 - p) ** 2, 2 * p * (1 - p), p**2]
    np.testing.assert_allclose(tq.enr_ptrace(psi, 3).diag(), binomial, rtol=0, atol=1e-9)
    rho = psi.proj()
    assert tq.enr_tensor(rho, rho, truncate=True, verbose=False).shape == (1891, 1891)


def test_solvers_agree_with_the_full_space_beside_a_qubit():
    def model(a, b, one, start):
        a, b, qubit = a & tq.qeye(2), b & tq.qeye(2), one & tq.sigmax()
        H = a.dag() * b * qubit + b.dag() * a * qubit + (one & tq.sigmaz())
        return H, start & tq.basis(2), [0, 0.5, 1], [a, one & tq.sigmam()], [b.dag() * b, qubit]

    dims = [3, 3]
    ours = model(*tq.enr_destroy(dims, 2), tq.enr_identity(dims, 2), tq.enr_fock(dims, 2, [2, 0]))
    modes = (tq.expand_operator(tq.destroy(3), dims, k) for k in (0, 1))
    full = model(*modes, tq.qeye(dims), tq.ket("20", 3))
    tight = {"rtol": 1e-10, "atol": 1e-12}
    for solve, options in ((tq.mesolve, {}), (tq.mcsolve, {"ntraj": 8, "seed": 1})):
        found, expected = (solve(*m[:4], e_ops=m[4], **tight, **options) for m in (ours, full))
        np.testing.assert_allclose(found.expect, expected.expect, rtol=0, atol=1e-8)


def test_a_steady_state_is_thermal_by_detailed_balance():
    a, b = tq.enr_destroy([4, 3], 3)
    H = a.dag() * b + b.dag() * a
    rho = tq.steadystate(H, [1.5**0.5 * a, 0.5**0.5 * a.dag()])
    assert (rho - tq.enr_thermal_dm([4, 3], 3, 0.5)).norm() < 1e-10


A = tq.enr_destroy([2, 2], 1)[0]


@pytest.mark.parametrize(
    ("name", "args", "error", "message"),
    [
        ("enr_fock", ([3, 3], 2, [2, 1]), ValueError, "state must hold at most"),
        ("enr_fock", ([2, 3], 2, [2, 0]), ValueError, "state must lie in"),
        ("enr_destroy", ([3], -1), ValueError, "excitations must be at least 0"),
        ("enr_thermal_dm", ([3, 3], 2, [1, 2, 3]), ValueError, "n must be one number"),
        ("enr_ptrace", (tq.qeye([2, 2]), 0), ValueError, "use ptrace"),
        ("enr_ptrace", (A, 2), ValueError, "sel must name"),
        ("enr_ptrace", (tq.spre(A), 0), TypeError, "rho must be a ket"),
        ("enr_tensor", (A, tq.sigmax()), ValueError, "factor 1 must be in one restricted"),
        ("enr_tensor", (A, tq.enr_fock([2], 1, [0])), TypeError, "cannot mix"),
        ("expand_operator", (A, [3, 2], 0), ValueError, "restrict"),
        ("expand_operator", (A, [2, 2, 2], [0, 1]), ValueError, "restrict"),
        ("multisite_operator", (tq.Lattice(2, 1), (0, A)), ValueError, "restrict"),
        ("state_index_number", ([2, 2], 4), ValueError, "index must be below 4"),
    ],
)
def test_bad_input_is_refused_by_name(name, args, error, message):
    with pytest.raises(error, match=message):
        getattr(tq, name)(*args)
