import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq

U = qutip.rand_unitary([2, 2], seed=1)
KETS = [U * qutip.basis([2, 2], list(n)) for n in np.ndindex(2, 2)]
KET = qutip.rand_ket([2, 2], seed=2)
OPERATOR = qutip.destroy(2) & qutip.sigmay()


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("inpt", [U, U.full(), KETS, U.eigenstates()[1]])
@pytest.mark.parametrize("theirs", [KET, KET.dag(), OPERATOR])
def test_matches_qutip(theirs, inpt, inverse):
    assert tq.Qobj(theirs).transform(inpt, inverse) == tq.Qobj(theirs.transform(inpt, inverse))


def test_a_batch_of_eigenbases_has_a_gradient():
    x = torch.tensor([0.0, 0.3, 2.0], dtype=torch.float64, requires_grad=True)
    kets = (tq.sigmaz() + x * tq.sigmax()).eigenstates()[1]
    upper = tq.sigmax().transform(kets)[1, 1].real
    torch.testing.assert_close(upper, x / (1 + x**2) ** 0.5)
    torch.testing.assert_close(torch.autograd.grad(upper.sum(), x)[0], (1 + x**2) ** -1.5)


@pytest.mark.parametrize(
    ("q", "inpt", "error", "message"),
    [
        (OPERATOR, KETS[:3], ValueError, "whole basis"),
        (OPERATOR, qutip.sigmax(), ValueError, "inpt must have the shape"),
        (OPERATOR, "x", TypeError, "inpt"),
        (qutip.spre(qutip.sigmax()), U, TypeError, "sprepost"),
    ],
)
def test_bad_input(q, inpt, error, message):
    with pytest.raises(error, match=message):
        tq.Qobj(q).transform(inpt)


def test_isunitary():
    assert tq.Qobj(U).isunitary
    assert (-1j * torch.tensor([0.1, 2.0]) * tq.sigmay()).expm().isunitary
    assert not (torch.tensor([1.0, 1.000001], dtype=torch.float64) * tq.sigmay()).isunitary
    assert not tq.basis(2, 0).isunitary
