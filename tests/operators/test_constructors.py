"""What holds for every constructor: QuTiP's numbers, storage, precision, device and refusals."""

import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq

SPARSE = [
    ("fock_dm", (4, 2)),
    ("fock_dm", ([2, 3], [2, 4], [1, 2])),
    ("projection", (4, 1, 3)),
    ("projection", ([2, 3], [1, 2], [2, 3], [1, 1])),
    ("qeye", (1,)),
    ("qeye", (2 * 1.5 + 1,)),
    ("fock_dm", ([2.0, 3], [1, 1])),
    ("qeye", ([2, 3],)),
    ("identity", (3,)),
    ("maximally_mixed_dm", ([2, 3],)),
    ("thermal_dm", (6, 0)),
    ("thermal_dm", (6, 1.5)),
    ("thermal_dm", (6, 1.5, "analytic")),
    *[
        (name, args)
        for name in ("destroy", "create", "num", "position", "momentum")
        for args in ((2,), (5,), (np.int64(4), 3))
    ],
    *[(f"sigma{axis}", ()) for axis in "xyzpm"],
    *[("jmat", (j, which)) for j in (0.5, 1, 3.5) for which in "xyz+-"],
    *[(name, (3, site)) for name in ("fdestroy", "fcreate") for site in range(3)],
    ("spin_state", (1.5, -0.5, "dm")),
    *[(f"spin_J{which}", (1.5,)) for which in "xyzpm"],
    ("qeye", ([[2, 3], [2, 3]],)),
    *[("qzero", args) for args in (([[2], [2]],), ([2, 3], [4]), (3,))],
    ("qdiags", ([1, 0, 3j],)),
    ("qdiags", (np.array([1, 2]), [-2])),
    ("qdiags", ([[1, 2, 3]], 1, [[2, 2], [2, 2]])),
    ("qdiags", ([range(3), [4, 5], np.ones(2)], [0, 1, -1])),
    ("qdiags", (np.array([[1, 2], [4, 5]]), [1, 1])),
    ("qdiags", ([[1, 2], [3]], [1, -1], None, (2, 4))),
    *[("charge", args) for args in ((2,), (-1, -3), (1, -2, 0.5))],
    *[("tunneling", args) for args in ((3, 0), (3, 3), (5, 2), (4,))],
    ("swap", (2, 3)),
]
DENSE = [
    ("basis", (3,)),
    ("basis", (5, 3, 2)),
    ("basis", ([2, 3], [1, 2])),
    ("fock", ([2, 3], [2, 2], [1, 2])),
    ("coherent", (8, 1 - 0.5j)),
    ("coherent", (8, -1.5, 0, "analytic")),
    ("coherent", (8, 0, 0, "analytic")),
    ("coherent", (8, 2j, 3)),
    ("coherent_dm", (8, 0.3 + 1j)),
    ("coherent_dm", (8, 0.3 + 1j, 2)),
    *[(name, (7, size)) for name in ("displace", "squeeze") for size in (0, 0.004, 0.4 - 0.9j)],
    ("displace", (7, 0.5j, 2)),
    ("squeeze", (7, 0.5j, 2)),
    ("squeeze", (2, 0.5)),
    ("phase", (6,)),
    ("phase", (5, 0.7)),
    ("qft", ([2, 3],)),
    ("spin_state", (1, -1)),
    ("spin_state", (2.5, 0.5, "bra")),
    *[("spin_coherent", (2.5, 0.7, -1.2, kind)) for kind in ("ket", "bra", "dm")],
    *[("spin_coherent", (1.5, theta, 0.4)) for theta in (0, np.pi, 5.0, -1.0)],
    *[("bell_state", (label,)) for label in ("00", "01", "10", "11")],
    ("singlet_state", ()),
    *[
        (name, args)
        for name in ("ket", "bra")
        for args in (("geudHV",), ("12", 3), ([11, "e"], [12, 2]))
    ],
    *[("zero_ket", (dims,)) for dims in ([[2], [2]], [2, 3])],
    *[(name, (qubits,)) for name in ("w_state", "ghz_state") for qubits in (1, 4)],
]
RANDOM = [("rand_ket", (4,)), ("rand_dm", (4,)), ("rand_unitary", (4,)), ("rand_herm", (4, 0.5))]


def cases(rows):
    return pytest.mark.parametrize(("name", "args"), rows, ids=str)


def assert_same(ours, theirs):
    assert (ours.dims, ours.type) == (theirs.dims, theirs.type)
    np.testing.assert_allclose(ours.full(), theirs.full(), rtol=0, atol=1e-13)


@cases(SPARSE + DENSE)
def test_equals_qutip(name, args):
    assert_same(getattr(tq, name)(*args), getattr(qutip, name)(*args))


@cases([("jmat", (1.5,)), ("triplet_states", ()), ("spin_J_set", (1,)), ("qutrit_basis", ())])
def test_families_equal_qutip(name, args):
    for ours, theirs in zip(getattr(tq, name)(*args), getattr(qutip, name)(*args), strict=True):
        assert_same(ours, theirs)


@cases(SPARSE)
def test_pattern_holds_exactly_the_non_zeros(name, args):
    operator = getattr(tq, name)(*args)
    assert operator.issparse
    pattern = operator._matrix.pattern
    np.testing.assert_array_equal((pattern.rows, pattern.cols), np.nonzero(operator.full()))


@cases(DENSE + RANDOM)
def test_kets_and_full_matrices_are_dense(name, args):
    assert not getattr(tq, name)(*args).issparse


@cases(dict(SPARSE + DENSE + RANDOM).items())
def test_precision_and_device(name, args):
    def make(**keywords):
        torch.manual_seed(0)
        return getattr(tq, name)(*args, **keywords)

    with torch.device("meta"):
        double, single = make(), make(dtype=torch.complex64)
    assert (double.dtype, double.device.type) == (torch.complex128, "cpu")
    assert single.dtype == torch.complex64
    np.testing.assert_allclose(single.full(), double.full(), rtol=0, atol=1e-6)
    if name not in ("displace", "squeeze"):  # The exponential reads values, which meta lacks.
        assert make(device="meta").device.type == "meta"


@cases(dict(SPARSE + DENSE + RANDOM).items())
@pytest.mark.parametrize("storage", ["dense", "CSR", "dia"])
def test_dtype_may_name_a_storage(name, args, storage):
    seed = {"seed": 1} if name.startswith("rand") else {}
    stored = getattr(tq, name)(*args, **seed, dtype=storage)
    assert (stored.issparse, stored.dtype) == (storage != "dense", torch.complex128)
    assert stored == getattr(tq, name)(*args, **seed)


def test_lattice_operators_take_a_storage():
    H, c_ops = tq.DissipativeIsing(1, 0, 0, 0, 0, 1, 1, tq.Lattice(2, 1), dtype="dense")
    assert not any(operator.issparse for operator in (H, *c_ops))
    single = tq.multisite_operator([2, 2], (0, tq.sigmax(dtype=torch.complex64)), dtype="dense")
    assert (single.issparse, single.dtype) == (False, torch.complex64)


def test_dims_split_a_basis_state():
    assert_same(tq.fock(6, 4, dims=(2, 3)), qutip.basis([2, 3], [1, 1]))
    assert_same(tq.fock_dm(6, 4, dims=(2, 3)), qutip.fock_dm([2, 3], [1, 1]))


def test_levels_may_be_tuples_arrays_or_tensors():
    assert_same(tq.basis(np.array([2, 3]), torch.tensor([1, 2])), qutip.basis([2, 3], [1, 2]))
    assert_same(tq.eye((2, 3)), qutip.qeye([2, 3]))


def test_operators_on_one_level_vanish():
    for operator in (*tq.jmat(0), tq.destroy(1), tq.position(1), tq.num(1)):
        assert operator.full().tolist() == [[0]]


def test_fermions_anticommute():
    for i in range(4):
        for j in range(4):
            c, d = tq.fdestroy(4, i).full(), tq.fcreate(4, j).full()
            np.testing.assert_array_equal(c @ d + d @ c, np.eye(16) * (i == j))


def test_phase_spectrum_starts_at_a_negative_angle():
    spectrum = np.linalg.eigvalsh(tq.phase(8, -np.pi).full())
    np.testing.assert_allclose(spectrum, np.pi * (np.arange(8) / 4 - 1), rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "args", "keywords", "error", "message"),
    [
        ("destroy", (2.0,), {}, TypeError, "N must be an integer"),
        ("destroy", (0,), {}, ValueError, "N must be at least 1"),
        ("num", (3, -1), {}, ValueError, "offset must be at least 0"),
        ("qeye", (2.5,), {}, TypeError, "dimensions must be an integer"),
        ("qeye", ([],), {}, ValueError, "dimensions must have an entry"),
        ("qeye", ([[2], 2],), {}, TypeError, r"dimensions\[0\] must be an integer"),
        ("basis", (3, 3), {}, ValueError, "n must lie in 0, ..., 2"),
        ("basis", (3, -1), {}, ValueError, "n must lie in 0, ..., 2"),
        ("basis", (3, 0, 1), {}, ValueError, "n must lie in 1, ..., 3"),
        ("basis", ([2, 2], 1), {}, ValueError, "n must have an entry for each"),
        ("basis", ([2, 2], [1, 1], 1), {}, ValueError, "offset must have an entry for each"),
        ("fock", (6, 0), {"dims": [2, 2]}, ValueError, "dims must multiply"),
        ("projection", (3, 0, 5), {}, ValueError, "m must lie in"),
        ("coherent", (3, np.nan), {}, ValueError, "alpha must be finite"),
        ("coherent", (3, "1"), {}, TypeError, "alpha"),
        ("coherent", (3, 1, 1, "operator"), {}, ValueError, "needs offset=0"),
        ("coherent", (3, 1), {"method": "exact"}, ValueError, "method must be one of"),
        ("squeeze", (3, np.inf), {}, ValueError, "z must be finite"),
        ("thermal_dm", (3, -0.1), {}, ValueError, "n must not be negative"),
        ("thermal_dm", (3, 1j), {}, TypeError, "n must be real"),
        ("thermal_dm", (3, 0, "exact"), {}, ValueError, "method must be one of"),
        ("jmat", (0.3,), {}, ValueError, "j must be a multiple of 1/2"),
        ("jmat", (-0.5,), {}, ValueError, "j must not be negative"),
        ("jmat", ("x",), {}, TypeError, "j must be one real number"),
        ("jmat", (1, "w"), {}, ValueError, "which must be one of"),
        ("spin_state", (1, 0.5), {}, ValueError, "m must be one of"),
        ("spin_state", (1, 2), {}, ValueError, "m must be one of"),
        ("spin_coherent", (1, 0, 0, "oper"), {}, ValueError, "type must be one of"),
        ("spin_coherent", (1, np.ones(2), np.ones(3)), {}, ValueError, "theta and phi"),
        ("fdestroy", (3, 3), {}, ValueError, "site must be below n_sites"),
        ("bell_state", ("02",), {}, ValueError, "state must be one of"),
        ("w_state", (0,), {}, ValueError, "N_qubit must be at least 1"),
        ("sigmax", (), {"dtype": "coo"}, ValueError, "dtype"),
        ("sigmax", (), {"dtype": torch.int64}, TypeError, "dtype"),
        ("ket", ("1x",), {}, ValueError, "seq must hold digits"),
        ("ket", ("12",), {}, ValueError, "seq must lie in 0, ..., 1"),
        ("ket", ("01", [2]), {}, ValueError, "seq must have an entry for each"),
        ("qzero", (2, [0]), {}, ValueError, "dims_right"),
        ("qdiags", ([[1, 2], [3, 4]],), {}, ValueError, "diagonals and offsets must have equal"),
        ("qdiags", ([[1, 2], [3, 4]], [0, 1]), {}, ValueError, "offset 1 .* must have 1 entries"),
        ("qdiags", ([1, 2], 0, [[2], [3]]), {}, ValueError, "dims"),
        ("qdiags", ([1, 2], 0, None, 2), {}, ValueError, "shape must be"),
        ("qdiags", (1,), {}, TypeError, "diagonals must be an array"),
        ("charge", (1, 2), {}, ValueError, "Nmin must be at most"),
        ("charge", (1.5,), {}, TypeError, "Nmax must be an integer"),
        ("tunneling", (3, 4), {}, ValueError, "m must be at most"),
        ("n_thermal", (1, -1), {}, ValueError, "w_th must not be negative"),
        ("n_thermal", ([1, 2], [1, 2, 3]), {}, ValueError, "w and w_th must broadcast"),
    ],
)
def test_bad_input_is_refused_by_name(name, args, keywords, error, message):
    with pytest.raises(error, match=message):
        getattr(tq, name)(*args, **keywords)
