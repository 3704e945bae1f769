import math

import numpy as np
import pytest
import torch
from torch import nn

import torchquantum_open as tq

SZ = tq.sigmaz()


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def final(e_op, rate=1.0, stop=0.5):
    """The state has ⟨σz⟩ = −cos(2·rate·t)."""
    result = tq.sesolve(rate * tq.sigmax(), tq.basis(2, 1), [0, 0.1, 0.2, stop], e_ops=[e_op])
    return result.expect[0][-1].real


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: final(lambda t, r: math.cos(t) * tq.expect(SZ, r), stop=x),
        lambda x: final(lambda t, r: np.cos(t) * tq.expect(SZ, r), stop=x),
        lambda x: final(lambda t, r: float(tq.expect(SZ, r)), rate=x),
        lambda x: final(lambda t, r: tq.expect(SZ, r).item() if t == 0.1 else 0, rate=x),
        lambda x: final(lambda t, r: torch.tensor([tq.expect(SZ, r)]).sum(), rate=x),
        lambda x: final(lambda t, r: math.cos(x) * tq.expect(SZ, r)),
    ],
)
@pytest.mark.parametrize(
    "differentiate",
    [
        lambda loss, x: loss(nn.Parameter(x)),
        lambda loss, x: torch.func.grad(loss)(x),
        lambda loss, x: torch.func.jvp(loss, (x,), (double(1),)),
    ],
)
def test_a_function_that_would_drop_a_gradient_is_refused(loss, differentiate):
    with pytest.raises(ValueError, match=r"e_ops\[0\] passes a tensor that needs a gradient"):
        differentiate(loss, double(0.5))


@pytest.mark.parametrize(
    "weighted",
    [
        lambda t, r: torch.cos(t) * tq.expect(SZ, r),
        lambda t, r: tq.expect(tq.QobjEvo(SZ, torch.cos)(t), r.unit()),
        tq.QobjEvo(SZ, "cos(t)"),
    ],
)
def test_the_gradient_to_time_passes_through_a_function(weighted):
    slope = torch.func.grad(lambda x: final(weighted, stop=x))(double(0.5))
    expected = math.sin(0.5) * math.cos(1) + 2 * math.cos(0.5) * math.sin(1)
    assert slope.item() == pytest.approx(expected, abs=1e-5)


def test_a_gradient_may_be_dropped_on_purpose():
    x, expected = nn.Parameter(double(1)), pytest.approx(math.sin(0.5) ** 2, abs=1e-5)
    assert final(lambda t, r: abs(r.full()[0, 0]) ** 2, x).item() == expected
    assert final(lambda t, r: abs(r[0, 0].detach().item()) ** 2, x).item() == expected
    with torch.no_grad():
        assert final(lambda t, r: abs(r[0, 0].item()) ** 2 * float(x), x).item() == expected
