import copy
import math
import pickle
from functools import partial

import pytest
import torch
from torch import nn

import torchquantum_open as tq
from tests.core.coefficients.tables import double, table_of


def drive(model, t):
    return model.gain * t


def drive_by_name(t, model):
    return model.gain * t


class Owner(nn.Module):
    def __init__(self, form):
        super().__init__()
        self.gain = nn.Parameter(double(0.5))
        self.H = {
            "method": lambda: tq.QobjEvo(tq.sigmax(), self.pulse),
            "operator": lambda: tq.QobjEvo(self.operator),
            "partial": lambda: tq.QobjEvo(tq.sigmax(), partial(drive, self)),
            "params": lambda: tq.QobjEvo(tq.sigmax(), drive, params=self),
            "args": lambda: tq.QobjEvo(tq.sigmax(), drive_by_name, args={"model": self}),
            "itself": lambda: tq.QobjEvo(tq.sigmax(), self),
        }[form]()

    def pulse(self, t):
        return self.gain * t

    def forward(self, t):
        return self.gain * t

    def operator(self, t):
        return self.gain * t * tq.sigmax()


@pytest.mark.parametrize("form", ["method", "operator", "partial", "params", "args", "itself"])
def test_a_module_may_hold_a_coefficient_that_refers_to_it(form):
    model = Owner(form).eval().train().to("cpu").double()
    assert [key for key in model.state_dict() if "gain" in key] == ["gain"]
    assert "Owner" in repr(model)
    for clone in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        clone.load_state_dict({**model.state_dict(), "gain": double(0.75)})
        result = tq.sesolve(clone.H, tq.basis(2, 1), [0, 1], e_ops=[tq.sigmaz()])
        result.expect[0][-1].backward()
        assert clone.gain.grad.item() == pytest.approx(math.sin(0.75), abs=1e-5)
    assert model.gain.item() == 0.5
    assert model.gain.grad is None


def test_the_owner_of_a_method_is_listed_from_outside():
    model = Owner("method")
    assert [p is model.gain for p in tq.QobjEvo(tq.sigmax(), model.pulse).parameters()] == [True]


def test_autocast_does_not_reach_a_network():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).float()
    H = tq.QobjEvo(tq.sigmax(), network)
    with torch.autocast("cpu"):
        table, value = table_of(network, 0, 2), H(0.3)
        assert torch.is_autocast_enabled("cpu")
    assert torch.equal(table.polynomials, table_of(network, 0, 2).polynomials)
    assert value == H(0.3)
