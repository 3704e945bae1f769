import copy
import gc
import math
import pickle
import weakref

import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose
from torch import nn

import torchquantum_open as tq

T = 0.7
SX, SY, SZ = (op.full() for op in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()))


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def wave(t, w=2.0):
    return np.exp(1j * w * t)


def rotating(t, w=2.0):
    return tq.sigmaz() + wave(t, w) * tq.sigmax()


@pytest.mark.parametrize(
    "make",
    [
        lambda: tq.QobjEvo([tq.sigmaz(), [tq.sigmax(), wave]]),
        lambda: tq.QuantumObjectEvolution((tq.sigmaz(), (tq.sigmax(), wave))),
        lambda: tq.QobjEvo([qutip.sigmaz(), [qutip.sigmax(), wave]]),
        lambda: tq.QobjEvo([[tq.sigmaz(), 1], [tq.sigmax(), "exp(1j*w*t)"]], args={"w": 2}),
        lambda: tq.QobjEvo([tq.sigmaz(), [tq.sigmax(), "exp(1j*w*t)"]], {"w": 2}),
        lambda: tq.sigmaz() + tq.QobjEvo(tq.sigmax(), wave),
        lambda: tq.QobjEvo([tq.sigmax(), wave]) + qutip.sigmaz(),
        lambda: tq.QobjEvo([tq.sigmaz(), tq.QobjEvo(tq.sigmax(), wave)]),
        lambda: tq.QobjEvo([tq.sigmaz(), [tq.QobjEvo(tq.sigmax()), wave]]),
        lambda: tq.QobjEvo([tq.sigmaz(), [tq.sigmax(), lambda p, t: wave(t, p[0])]], params=[2]),
        lambda: tq.QobjEvo(rotating),
        lambda: tq.QobjEvo(lambda t, args: rotating(t, args["w"]), args={"w": 2}),
        lambda: tq.QobjEvo(lambda p, t: rotating(t, p), params=2),
        lambda: tq.QobjEvo([tq.sigmaz(), lambda t: torch.exp(2j * t) * tq.sigmax()]),
        lambda: tq.QobjEvo([tq.sigmaz(), lambda t, w: wave(t, w) * qutip.sigmax()], args={"w": 2}),
    ],
)
def test_every_form_gives_the_same_operator(make):
    H = make()
    assert_allclose(H(T).full(), SZ + wave(T) * SX, atol=1e-15)
    assert (H.dims, H.shape, H.type) == ([[2], [2]], (2, 2), "oper")
    assert (H.isoper, H.issuper, H.isket, H.isconstant) == (True, False, False, False)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_samples_match_qutip(order):
    tlist, values = np.array([0, 0.5, 1.2, 2, 3]), np.array([1, 2j, -1, 4, 3])
    ours = tq.QobjEvo([tq.sigmax(), values], tlist=tlist, order=order)
    theirs = qutip.QobjEvo([qutip.sigmax(), values], tlist=tlist, order=order)
    for t in (-1, 0, 0.5, 0.7, 2.9, 3, 9):
        assert_allclose(ours(t).full(), theirs(t).full(), atol=1e-12)


OPERATIONS = [
    lambda A, B, C: A + B,
    lambda A, B, C: A - B,
    lambda A, B, C: C - A,
    lambda A, B, C: sum([A, B, C]),
    lambda A, B, C: 2 - A,
    lambda A, B, C: A - 1j,
    lambda A, B, C: -A,
    lambda A, B, C: A * B,
    lambda A, B, C: C @ A @ C,
    lambda A, B, C: C * A * 2j,
    lambda A, B, C: np.float64(3) * A / 2j,
    lambda A, B, C: torch.tensor([1.0, 2.0]) * A + torch.tensor([[3.0], [4.0]]),
    lambda A, B, C: np.array([1, 2j]) * A / torch.tensor([2.0, 4.0]),
    lambda A, B, C: A**0,
    lambda A, B, C: A**3,
    lambda A, B, C: A & B,
    lambda A, B, C: C & A & C,
    lambda A, B, C: (1j * A * B).dag(),
    lambda A, B, C: A.conj() + B.trans(),
    lambda A, B, C: A * tq.basis(2, 0),
]


@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize("function", [False, True])
def test_algebra_commutes_with_evaluation(operation, function):
    A = tq.QobjEvo(rotating if function else [tq.sigmaz(), [tq.sigmam(), wave]])
    B = tq.QobjEvo([[tq.sigmay(), "1j*t"], [tq.sigmap(), torch.tensor(2 + 1j)]])
    C = tq.Qobj([[1, 2j], [3, 4]])
    found, expected = operation(A, B, C)(T), operation(A(T), B(T), C)
    assert found.dims == expected.dims
    assert_allclose(found.full(), expected.full(), atol=1e-14)


def test_a_bra_times_a_ket_is_a_scalar_object():
    ket = tq.QobjEvo(tq.basis(2, 0), "2j*t")
    assert_allclose((ket.dag() * ket)(T).full(), [[4 * T**2]])


def test_a_coefficient_multiplies():
    step = tq.PiecewiseConstant([0, 1], [3.0])
    assert_allclose((step * tq.QobjEvo(rotating))(T).full(), 3 * rotating(T).full())


def test_arguments_survive_a_sum_and_can_be_overridden():
    first, second = (tq.QobjEvo(tq.sigmax(), wave, args={"w": w}) for w in (1, 3))
    H = first + second + tq.QobjEvo(rotating, args={"w": 4})
    assert_allclose(H(T).full(), SZ + (wave(T, 1) + wave(T, 3) + wave(T, 4)) * SX)
    for value in (H(T, {"w": 5}), H(T, w=5), H(T, args={"w": 5}), tq.QobjEvo(H, args={"w": 5})(T)):
        assert_allclose(value.full(), SZ + 3 * wave(T, 5) * SX)
    assert_allclose(first(T).full(), wave(T, 1) * SX)


def test_parameters_may_come_before_the_time():
    H = tq.QobjEvo(tq.sigmax(), lambda p, t: p[0] * t)
    for value in (H([3], T), H(double([3]), double(T)), H(T, params=[3])):
        assert_allclose(value.full(), 3 * T * SX)


def trainable():
    gain, matrix = nn.Parameter(double(2)), nn.Parameter(torch.tensor(SY))
    pulse = tq.CubicSpline([0, 1, 2, 3], nn.Parameter(double([1, 1, 1, 1])))
    H = tq.QobjEvo([tq.Qobj(matrix), [tq.sigmax(), pulse]])
    return gain * H.dag() * tq.sigmaz() + H / gain - gain


def trainable_value(scale):
    gain, H = 2 * scale, scale * (SY + SX)
    return gain * H @ SZ + H / gain - gain * np.eye(2)


@pytest.mark.parametrize(
    "duplicate", [lambda H: H, copy.deepcopy, lambda H: pickle.loads(pickle.dumps(H))]
)
def test_derived_objects_never_go_stale(duplicate):
    H = duplicate(trainable())
    assert len(list(H.parameters())) == 3
    for scale in (1, 2, 4):
        value = H(T)
        assert_allclose(value.full(), trainable_value(scale), atol=1e-13)
        value.data.abs().square().sum().backward()
        with torch.no_grad():
            for parameter in H.parameters():
                assert parameter.grad.abs().sum() > 0
                parameter.mul_(2)


def test_state_round_trips_and_follows_conversion():
    H, other = trainable(), trainable()
    for parameter in H.parameters():
        parameter.data.mul_(3)
    other.load_state_dict(H.state_dict())
    value = other.to(torch.float32)(T)
    assert value.dtype == other.dtype == torch.complex64
    assert_allclose(value.full(), trainable_value(3), rtol=1e-6)


def test_the_saved_keys_never_change():
    pulse = tq.CubicSpline([0, 1], [1, 2])
    dense = tq.sigmax().to_dense()
    H = tq.QobjEvo([dense, [dense, pulse], [dense, nn.Parameter(double(1))]])
    assert set(H.state_dict()) == {
        "terms.0.operator:data",
        "terms.1.operator:data",
        "terms.1.coefficient.times",
        "terms.1.coefficient.values",
        "terms.2.operator:data",
        "terms.2.coefficient.value",
    }


def test_evaluation_keeps_nothing_alive():
    H = trainable()
    gc.disable()
    try:
        values = [weakref.ref(H(T).data), weakref.ref(H * H)]
        assert [value() for value in values] == [None, None]
    finally:
        gc.enable()


def test_gradients_to_parameters_and_time():
    def value(a, t):
        function = tq.QobjEvo(lambda t: torch.sin(a * t) * tq.sigmay())
        return (function * tq.QobjEvo(tq.sigmax(), lambda t: a * t) / a)(t).to_dense().data

    inputs = double(0.4).requires_grad_(), double(T).requires_grad_()
    assert torch.autograd.gradcheck(value, inputs, check_forward_ad=True)


def test_repr_lists_the_terms():
    H = tq.QobjEvo([tq.sigmaz().to_dense(), [tq.sigmax().to_sparse(), wave], rotating])
    assert repr(H).splitlines() == [
        "QobjEvo: dims=[[2], [2]], shape=(2, 2), type='oper', isconstant=False",
        "  0: dense oper",
        "  1: Function × sparse oper",
        "  2: function of t",
    ]
    assert tq.QobjEvo(tq.sigmax(), double(2)).isconstant


class Constant(tq.Module):
    def forward(self):
        return tq.sigmax()


def drops_gradient(t, w):
    return math.cos(w * t) * tq.sigmax()


@pytest.mark.parametrize(
    ("act", "error", "message"),
    [
        (lambda: tq.QobjEvo([]), ValueError, "at least one term"),
        (lambda: tq.QobjEvo(SX), TypeError, "Q_object must be a Qobj"),
        (lambda: tq.QobjEvo([tq.sigmaz(), [1.0, tq.sigmax()]]), TypeError, "after its operator"),
        (lambda: tq.QobjEvo([tq.sigmax(), tq.qeye(3)]), ValueError, "same dims"),
        (lambda: tq.QobjEvo(tq.sigmax(), wave) + tq.qeye(3), ValueError, "same dims"),
        (lambda: tq.QobjEvo(tq.sigmax(), wave) * tq.qeye(3), ValueError, "cannot multiply"),
        (lambda: tq.QobjEvo([tq.sigmax(), tq.sigmax().to("meta")]), ValueError, "one device"),
        (lambda: tq.QobjEvo(tq.basis(2, 0)) + 1, TypeError, "adding a number"),
        (lambda: tq.QobjEvo(tq.sigmax()) ** -1, ValueError, "exponent"),
        (lambda: tq.QobjEvo(tq.sigmax()) + "t", TypeError, "unsupported operand"),
        (lambda: tq.QobjEvo(tq.sigmax())([0, 1]), ValueError, "one finite real number"),
        (lambda: tq.QobjEvo(tq.sigmax(), [1, 2], tlist=[0, 1], order=2), ValueError, "order"),
        (lambda: tq.QobjEvo(tq.sigmax(), [1, 2], order=0), ValueError, "tlist"),
        (lambda: tq.QobjEvo(lambda t: t)(T), TypeError, "must be a Qobj"),
        (lambda: tq.QobjEvo(drops_gradient)(T), ValueError, "value for 'w'"),
        (lambda: tq.QobjEvo(drops_gradient)(T, w=nn.Parameter(double(1))), ValueError, "drop"),
        (lambda: tq.QobjEvo([tq.sigmaz(), Constant()]), TypeError, "stale"),
        (lambda: tq.QobjEvo(qutip.QobjEvo(qutip.sigmax())), TypeError, "QuTiP's QobjEvo"),
    ],
)
def test_bad_input(act, error, message):
    with pytest.raises(error, match=message):
        act()
