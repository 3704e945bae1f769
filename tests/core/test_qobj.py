import copy
import pickle
from fractions import Fraction

import numpy as np
import pytest
import qutip
import scipy.sparse
import torch
from torch import nn

import torchquantum_open as tq
from tests.core.samples import random_array, random_tensor, reference
from torchquantum_open.core.arguments import as_number

ENTRIES = [[0, 1], [2, 0]]
X = tq.Qobj([[0, 1], [1, 0]]).to_sparse()
EYE = tq.Qobj(np.eye(2)).to_sparse()
KET = tq.Qobj([0.6, 0.8j])


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    ("make", "sparse"),
    [
        (lambda: ENTRIES, False),
        (lambda: [[0, Fraction(1)], [2, 0]], False),
        (lambda: np.array(ENTRIES, dtype=np.float32), False),
        (lambda: np.array(ENTRIES[::-1])[::-1], False),
        (lambda: torch.tensor(ENTRIES, dtype=torch.float32), False),
        (lambda: [[0, torch.tensor(1.0)], [2 + 0j, 0]], False),
        (lambda: torch.tensor(ENTRIES).to_sparse(), True),
        (lambda: torch.tensor(ENTRIES).double().to_sparse_csr(), True),
        (lambda: scipy.sparse.csc_matrix(ENTRIES), True),
        (lambda: scipy.sparse.coo_array(([1, 1, 1], ([1, 0, 1], [0, 1, 0]))), True),
        (lambda: qutip.Qobj(ENTRIES), False),
        (lambda: qutip.Qobj(ENTRIES).to("dia"), True),
        (lambda: tq.Qobj(ENTRIES), False),
    ],
)
def test_every_kind_of_input(make, sparse):
    q = tq.QuantumObject(make())
    assert (q.dtype, q.issparse, q.data.is_sparse) == (torch.complex128, sparse, sparse)
    np.testing.assert_array_equal(np.asarray(q), ENTRIES)
    np.testing.assert_array_equal(q.data.to_dense(), ENTRIES)


@pytest.mark.parametrize(
    ("shape", "arguments", "dims"),
    [
        ((2, 2), {"dims": 2, "type": "oper"}, [[2], [2]]),
        ((6,), {"dims": (2, 3)}, [[2, 3], [1]]),
        ((6, 1), {"dims": [[2, 3], [1, 1]]}, [[2, 3], [1]]),
        ((4, 4), {"type": "super"}, [[[2], [2]], [[2], [2]]]),
        ((4,), {"dims": 2, "type": "operator-ket"}, [[[2], [2]], [1]]),
        ((1, 4), {"type": "operator-bra"}, [[1], [[2], [2]]]),
    ],
)
def test_forms_of_dims(shape, arguments, dims):
    assert tq.Qobj(np.ones(shape), **arguments).dims == dims


def test_input_and_output_are_copies():
    for data in (np.eye(2, dtype=complex), torch.eye(2, dtype=torch.complex128)):
        q = tq.Qobj(data)
        data[0, 0] = q.full()[1, 1] = q.diag()[0] = q.dims[0][0] = 5
        assert q == EYE


def test_precision():
    single = tq.Qobj([[1j]], dtype=torch.float32)
    assert single.dtype == tq.Qobj(single.data).dtype == torch.complex64
    assert (torch.ones(3, dtype=torch.float64) * single + 1).dtype == torch.complex64
    assert (single + tq.Qobj(1)).dtype == torch.complex128
    assert single.to(torch.float64).data.item() == 1j
    assert as_number([0.1, torch.tensor(1.0)], "x").tolist() == [0.1, 1.0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_parameter_is_never_stale(dtype):
    parameter = nn.Parameter(torch.eye(2, dtype=dtype))
    q = tq.Qobj(parameter).to("cpu")
    snapshot = q.trans()
    optimiser = torch.optim.SGD([parameter], lr=1)
    assert q._source is parameter
    assert q.isherm
    for step in (1, 2):
        optimiser.zero_grad()
        q[0, 1].real.backward()
        optimiser.step()
        assert q == tq.Qobj([[1, -step], [0, 1]])
    assert not q.isherm
    assert snapshot == EYE
    with pytest.raises(ValueError, match="parameter"):
        q.unit(inplace=True)


def test_history_survives_lists_sparse_tensors_and_copies():
    x = torch.tensor(0.0, requires_grad=True)
    q = tq.Qobj([[0, 3 * x], [1j, 0]]).to_sparse()
    for other in (q, tq.Qobj(q.data), q.copy(), copy.copy(q), copy.deepcopy(q), q.tidyup()):
        assert torch.autograd.grad(other[0, 1].real, x, retain_graph=True)[0] == 3
    for other in (pickle.loads(pickle.dumps(q)), q.detach()):
        assert other == q
        assert not other.requires_grad


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_stay_linked_to_the_copied_parameter(clone):
    parameter = nn.Parameter(torch.eye(2))
    new_parameter, q = clone((parameter, tq.Qobj(parameter)))
    assert q._source is new_parameter
    assert new_parameter is not parameter


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_comparisons_do_not_depend_on_units(storage, unit):
    H = unit * tq.Qobj(reference("herm")).to(storage)
    tilt = unit * tq.Qobj(np.eye(6, k=1), dims=[2, 3]).to(storage)
    assert (H + 1e-15 * tilt).isherm
    assert not (H + 1e-9 * tilt).isherm
    assert not tilt.isherm
    assert H + 1e-15 * tilt == H
    assert H + 1e-9 * tilt != H
    np.testing.assert_array_equal((unit * (X + 1e-16)).to(storage).tidyup(), (unit * X).full())


def test_batches():
    weights = np.array([1.0, 2.0, 3.0])
    for batch in (weights * X, torch.tensor(weights) * X, X * weights, X / (1 / weights)):
        assert (batch.batch_shape, batch.shape, len(batch.batch)) == ((3,), (2, 2), 3)
        assert list(batch.batch) == [w * X for w in weights]
        assert batch[0, 1].tolist() == [1, 2, 3]
    assert (batch.batch[:, None] + np.ones(4)).batch_shape == (3, 4)
    assert tq.Qobj(batch.data) == batch
    assert not (np.array([1e20, 1j]) * X).isherm
    with pytest.raises(IndexError, match="batch shape"):
        X.batch[0]


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_a_list_of_objects_is_a_batch(storage):
    x = torch.tensor(2.0, requires_grad=True)
    members = [X & EYE, (x * EYE & EYE).to(storage)]
    batch = tq.Qobj(members)
    assert list(batch.batch) == members
    assert batch.issparse == (storage == "sparse")
    assert torch.autograd.grad(batch.tr().sum(), x)[0] == 4


def test_only_inplace_changes_an_object():
    q = alias = 2 * KET
    q += KET
    assert alias.unit() == KET
    assert alias == 2 * KET
    assert tq.normalize(alias, inplace=True) is alias
    assert alias == KET
    assert tq.tidyup(alias, 0.7, inplace=True) == alias == tq.Qobj([0, 0.8j])


def test_sixteen_spins_stay_sparse():
    Z = tq.Qobj(np.diag([1, -1]))
    H = sum(tq.tensor([Z if k == site else EYE for k in range(16)]) for site in range(16))
    psi = tq.tensor([KET] * 16)
    assert H.issparse
    assert not psi.issparse
    assert tq.expect(H, psi).item() == pytest.approx(16 * (0.36 - 0.64), rel=1e-12)
    assert psi.ptrace(3) == KET.proj()
    assert H.ptrace(3) == 2**15 * Z
    assert H.permute(range(15, -1, -1)) == H == tq.partial_transpose(H, [1, 0] * 8)
    assert H.expm()[0, 0].item() == pytest.approx(np.exp(16), rel=1e-14)
    assert tq.tensor(*[Z] * 15, EYE).issparse
    assert len(repr(H)) < 600


def test_what_cannot_fit_is_refused_with_its_size():
    huge = tq.tensor([tq.Qobj([[0, 1], [0, 0]]).to_sparse()] * 24)
    for operation in (huge.full, huge.to_dense, huge.expm, huge.sqrtm, huge.inv, huge.norm):
        with pytest.raises(ValueError, match=r"16777216, 16777216.*GiB"):
            operation()
    with pytest.raises(ValueError, match="GiB"):
        tq.tensor([KET] * 20).proj()


def test_repr():
    assert repr(X) == (
        "Qobj: dims=[[2], [2]], shape=(2, 2), type='oper', sparse (nnz=2), complex128, "
        "isherm=True\n[[0. 1.]\n [1. 0.]]"
    )


def test_unsorted_selection_keeps_the_order_of_subsystems():
    psi = tq.Qobj(qutip.basis([2, 3, 4], [0, 1, 2]))
    for state in (psi, psi.to_sparse(), psi.proj(), psi.proj().to_sparse()):
        assert state.ptrace([2, 1]) == tq.Qobj(np.diag(np.eye(12)[6]), dims=[3, 4])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: tq.Qobj("x"), TypeError, "data must be"),
        (lambda: tq.Qobj([[1, 2], [3]]), ValueError, "rectangular"),
        (lambda: tq.Qobj([]), ValueError, "at least one"),
        (lambda: tq.Qobj([X, KET]), ValueError, "equal dims"),
        (lambda: tq.Qobj([[X, X]]), TypeError, "quantum object"),
        (lambda: as_number(X, "rate"), TypeError, "rate must be a number"),
        (lambda: tq.Qobj(ENTRIES, dims=3), ValueError, r"shape \(2, 2\)"),
        (lambda: tq.Qobj(ENTRIES, dims=[[2.0], [2]]), ValueError, "positive integers"),
        (lambda: tq.Qobj(ENTRIES, type="ket"), ValueError, "type is 'ket'"),
        (lambda: tq.Qobj(ENTRIES, dtype=torch.int64), TypeError, "dtype"),
        (lambda: X.to("floppy"), ValueError, "device"),
        (lambda: (X & X) + tq.Qobj(np.eye(4)), ValueError, "dims"),
        (lambda: KET * X, ValueError, "dims"),
        (lambda: KET + 1, TypeError, "operator"),
        (lambda: X * "a", TypeError, "multiply"),
        (lambda: X**0.5, TypeError, "integer"),
        (lambda: X(X), TypeError, "cannot be called"),
        (lambda: list(X), TypeError, "not iterable"),
        (lambda: np.ones(2) * X + np.ones(3) * X, ValueError, "broadcast"),
        (lambda: X + X.to("meta"), ValueError, "devices"),
        (lambda: torch.ones(2, device="meta") * X, ValueError, "move it"),
        (lambda: (X & X).ptrace(2), ValueError, "sel"),
        (lambda: (X & X).ptrace([0, 0]), ValueError, "sel"),
        (lambda: (X & X).permute([0]), ValueError, "order"),
        (lambda: tq.partial_transpose(X & X, [1]), ValueError, "mask"),
        (lambda: tq.tensor(X, tq.mat2vec(X)), TypeError, "mix"),
        (lambda: tq.tensor(X, np.eye(2)), TypeError, "factor 1"),
        (lambda: tq.ket2dm(X), TypeError, "ket2dm"),
        (lambda: tq.vec2mat(KET), TypeError, "vectorised"),
        (lambda: KET.norm("tr"), ValueError, "l2"),
        (lambda: (0 * KET).unit(), ValueError, "zero"),
        (lambda: KET.expm(), TypeError, "expm"),
        (lambda: (X + 1).inv(), ValueError, "singular"),
        (lambda: KET.proj().logm(), ValueError, "invertible"),
        (lambda: tq.Qobj(np.eye(3, k=1)).sqrtm(), ValueError, "not defined"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


def structural_results(A, k):
    """Operations that never look at a value."""
    objects = [A + A.dag() + 1, A * A, A**0, A * k, k.dag() * A, A & A, k & k, k.proj()]
    objects += [np.ones(2) * A, A.ptrace(0), k.ptrace(1), A.permute([1, 0]), tq.mat2vec(A)]
    objects += [tq.partial_transpose(A, [0, 1]), A.to_sparse(), A.to_dense()]
    return [q._matrix.values for q in objects] + [A[0, 1], k.dag() * k, k.norm(), A.norm("one")]


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_results_stay_on_the_device_and_in_the_precision_of_the_operands(storage):
    A, k = (tq.Qobj(reference(kind)).to(storage, "meta", torch.float32) for kind in ("oper", "ket"))
    for result in structural_results(A, k):
        assert result.is_meta
        assert result.dtype in (torch.complex64, torch.float32)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_the_default_device_is_never_used(storage):
    entries = random_array(0, 6, 6)
    jordan = torch.tensor([[1.0, 1.0], [0.0, 1.0]], requires_grad=True)
    with torch.device("meta"):
        A = tq.Qobj(entries, dims=[2, 3]).to(storage)
        k = tq.Qobj(random_tensor(1, 6), dims=[2, 3]).to(storage)
        objects = [A.expm(), A.sqrtm(), A.logm(), A.inv(), A.sinm(), A.unit(), A.tidyup(), A]
        results = [*structural_results(A, k), *(q.data for q in objects)]
        results += [A.tr(), tq.svdvals(A), tq.variance(A, [k, A]), tq.expect(A, [])]
        results += torch.autograd.grad(tq.Qobj(jordan).logm().norm(), jordan)
    assert all(result.device.type == "cpu" for result in results)
