import subprocess
import sys

import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq

A = qutip.rand_unitary([2, 3], seed=1)
MODES = qutip.enr_destroy([3, 2, 3], 2)
OBJECTS = {
    "dense": A,
    "csr": qutip.sigmay() & qutip.destroy(3).to("csr"),
    "dia": qutip.destroy(4),
    "ket": qutip.rand_ket([2, 3], seed=2),
    "bra": qutip.rand_ket([3, 2], seed=3).dag(),
    "scalar": qutip.Qobj([[2j]]),
    "rectangular": qutip.basis(3, 1) & qutip.sigmay(),
    "operator-ket": qutip.operator_to_vector(A),
    "operator-bra": qutip.operator_to_vector(A).dag(),
    "super": qutip.spre(A),
    "rectangular super": qutip.to_super(qutip.basis(3, 1) & qutip.sigmay()),
    "product of supers": qutip.tensor(qutip.spre(qutip.sigmay()), qutip.spost(qutip.num(3))),
    "choi": qutip.to_choi(A),
    "chi": qutip.to_chi(qutip.sigmay()),
    "restricted": MODES[0],
    "restricted ket": qutip.enr_fock([3, 2, 3], 2, [1, 0, 1]),
    "restricted product": MODES[1] & qutip.sigmay(),
    "restricted super": qutip.spre(MODES[2]),
}


@pytest.mark.parametrize("theirs", OBJECTS.values(), ids=OBJECTS)
def test_round_trip(theirs):
    ours = tq.Qobj(theirs)
    assert (ours.dims, ours.type, ours.superrep) == (theirs.dims, theirs.type, theirs.superrep)
    assert ours.issparse == (theirs.dtype is not qutip.data.Dense)
    back = ours.to_qutip()
    assert back == theirs
    assert (back.dims, back.superrep) == (theirs.dims, theirs.superrep)
    assert (back.dtype is qutip.data.CSR) == ours.issparse
    np.testing.assert_array_equal(back.full(), theirs.full())
    assert tq.Qobj(back) == ours


def test_a_large_sparse_operator_stays_sparse():
    theirs = tq.tensor([tq.sigmay()] + [tq.qeye(2)] * 17).to_qutip()
    assert theirs.data_as("csr_matrix").nnz == 2**18


def test_the_copy_is_double_and_its_own():
    entries = torch.nn.Parameter(torch.eye(2, dtype=torch.complex64))
    theirs = tq.Qobj(entries).to_qutip()
    with torch.no_grad():
        entries += 1
    assert theirs == qutip.qeye(2)


def test_a_batch_is_refused():
    with pytest.raises(ValueError, match=r"batch\[0\]"):
        (torch.ones(3) * tq.sigmax()).to_qutip()


def test_a_missing_qutip_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "qutip", None)
    with pytest.raises(ImportError, match="pip install qutip"):
        tq.sigmax().to_qutip()


def test_only_to_qutip_imports_qutip():
    code = (
        "import sys, torchquantum_open as tq; q = tq.Qobj(tq.sigmax().full()); "
        "assert 'qutip' not in sys.modules; q.to_qutip(); assert 'qutip' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
