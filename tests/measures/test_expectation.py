import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq
from tests.core.samples import assert_same, reference

SZ = tq.Qobj(np.diag([1, -1])).to_sparse()


@pytest.mark.parametrize("name", ["expect", "variance"])
@pytest.mark.parametrize("oper_kind", ["herm", "oper"])
@pytest.mark.parametrize("state_kind", ["ket", "dm", "oper"])
@pytest.mark.parametrize("oper_storage", ["dense", "sparse"])
@pytest.mark.parametrize("state_storage", ["dense", "sparse"])
def test_against_qutip(name, oper_kind, state_kind, oper_storage, state_storage):
    oper, state = reference(oper_kind, 1), reference(state_kind, 2)
    ours = getattr(tq, name)(tq.Qobj(oper).to(oper_storage), tq.Qobj(state).to(state_storage))
    assert_same(ours, getattr(qutip, name)(oper, state))


def test_lists():
    opers, states = [reference("herm"), reference("oper")], [reference("ket"), reference("dm")]
    for state in (states, states[0]):
        for ours, theirs in zip(tq.expect(opers, state), qutip.expect(opers, state), strict=True):
            assert_same(ours, theirs)
    assert tq.expect(SZ, []).shape == (0,)


def test_batches_and_gradient():
    angles = torch.linspace(0, 1, 3, dtype=torch.float64, requires_grad=True)
    up, down = tq.Qobj([1, 0]), tq.Qobj([0, 1])
    psi = angles.cos() * up + angles.sin() * down
    values = tq.expect(np.array([[1], [2]]) * SZ, [psi, psi.proj(), down])
    assert values.shape == (2, 3, 3)
    torch.testing.assert_close(values[1, :, 1], 2 * (2 * angles).cos(), rtol=0, atol=1e-15)
    (slope,) = torch.autograd.grad(tq.variance(SZ, psi).sum(), angles)
    torch.testing.assert_close(slope, 2 * (4 * angles).sin(), rtol=0, atol=1e-14)


def test_bad_input():
    ket = tq.Qobj([1, 0])
    with pytest.raises(ValueError, match=r"oper\[1\] has dims"):
        tq.expect([SZ, SZ & SZ], ket)
    with pytest.raises(TypeError, match="oper must be an operator"):
        tq.expect(ket, SZ)
    with pytest.raises(TypeError, match="state must be a ket"):
        tq.expect(SZ, ket.dag())
    with pytest.raises(TypeError, match="state must be a Qobj"):
        tq.variance(SZ, np.ones(2))
