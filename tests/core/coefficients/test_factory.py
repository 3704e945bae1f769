"""`coefficient`, and the algebra of what it returns."""

import copy
import inspect
import math
import pickle

import numpy as np
import pytest
import qutip
import torch
from scipy.interpolate import CubicSpline
from torch import nn

import torchquantum_open as tq
from torchquantum_open.core.coefficients import tabulate
from torchquantum_open.core.coefficients.mirror import mirrored

GRID = np.linspace(0, 2, 9)
TIMES = [0.0, 0.3, 1.1, 2.0]


def wave(t, w):
    return np.exp(1j * w * t)


def parameter(value):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


def turned(H, **keywords):
    """⟨σz⟩ at t = 2, which for H = c(t) σx is cos(2 ∫c)."""
    result = tq.sesolve(H, tq.basis(2, 0), [0, 2], e_ops=[tq.sigmaz()], atol=1e-11, **keywords)
    return result.expect[0][..., -1]


def test_it_takes_the_arguments_of_qutip():
    ours, theirs = (list(inspect.signature(m.coefficient).parameters) for m in (tq, qutip))
    assert ours[:-1] == theirs[:-1]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "build",
    [
        lambda q: q.coefficient(2 - 1j),
        lambda q: q.coefficient(wave, args={"w": 2}, function_style="pythonic"),
        lambda q: q.coefficient(lambda t, a: a["w"] * t, args={"w": 2}, function_style="dict"),
        lambda q: q.coefficient(q.coefficient(wave, args={"w": 2}), args={"w": 3}),
        *(lambda q, k=k: q.coefficient(wave(GRID, 2), tlist=GRID, order=k) for k in (0, 1, 3)),
        lambda q: (c := q.coefficient(wave, args={"w": 2})) * (c + q.coefficient(3j)).conj() + c,
        lambda q: q.coefficient(wave, args={"w": 2}).replace_arguments({"w": 1}, w=4),
    ],
)
def test_values_agree_with_qutip(build):
    ours, theirs = build(tq), build(qutip)
    np.testing.assert_allclose([ours(t) for t in TIMES], [theirs(t) for t in TIMES], atol=1e-13)
    for found in (ours(0.4, w=5), ours(0.4, {"w": 5})):
        assert found.item() == pytest.approx(theirs(0.4, w=5), abs=1e-13)
    assert ours(0.3).item() == pytest.approx(theirs(0.3), abs=1e-13)


def test_numbers_arrays_and_operators_on_either_side():
    c = tq.coefficient("t")
    assert (1 - np.float64(2) * c - c * 3 + torch.tensor(4.0) * -c)(2).item() == -17
    assert (np.array([1, 2]) + c)(2).tolist() == [3, 4]
    X = tq.sigmax()
    for H in (X * c, c * X, c * tq.QobjEvo(X), tq.QobjEvo(X) * c, tq.QobjEvo([X, c])):
        assert isinstance(H, tq.QobjEvo)
        assert H(2) == 2 * X
    assert (X * (tq.coefficient(1) + 2)).isconstant
    with pytest.raises(TypeError):
        c + "t"


def test_parameters_are_listed_trained_and_copied(backend):
    a, b = parameter(0.0), parameter(0.3)
    c = tq.coefficient("a*t", args={"a": a}) + b * tq.coefficient(GRID**2, tlist=GRID) + 0.1
    H = tq.sigmax() * c
    assert {id(p) for p in H.parameters()} == {id(a), id(b)}
    optimiser = torch.optim.SGD(H.parameters(), lr=0.01)
    for _ in range(2):
        optimiser.zero_grad()
        turned(H, engine=backend.engine).backward()
        slope = -2 * math.sin(2 * (2 * a.item() + 8 / 3 * b.item() + 0.2))
        assert [a.grad.item(), b.grad.item()] == pytest.approx([2 * slope, 8 / 3 * slope], abs=1e-7)
        optimiser.step()
    for twin in (copy.deepcopy(c), pickle.loads(pickle.dumps(c))):
        assert twin(1.5) == c(1.5)


def test_a_solver_replaces_arguments_within_sums():
    c = tq.coefficient("w*t", args={"w": 9}) + tq.coefficient(lambda t, w: w)
    found = turned([tq.sigmax(), c], args={"w": torch.tensor([0.25, 0.5])})
    np.testing.assert_allclose(found, np.cos([2, 4]), atol=1e-7)


def test_a_moving_jump_in_a_sum_within_a_product():
    def excited(T):
        c = tq.PiecewiseConstant([0, T], [0.5j]) + tq.PiecewiseConstant([0, 2], [0.25j])
        result = tq.mesolve(0 * tq.sigmaz(), tq.basis(2, 0), [0, 2], [tq.sigmam() * c], atol=1e-11)
        return result.final_state[0, 0].real

    T, exact = parameter(1.0), math.exp(-(0.75**2) - 0.25**2)
    assert excited(T).item() == pytest.approx(exact, abs=1e-8)
    for slope in (torch.func.grad(excited)(T), torch.func.jacfwd(excited)(T.detach())):
        assert slope.item() == pytest.approx((0.25**2 - 0.75**2) * exact, abs=1e-6)


def test_powers_of_a_complex_sum():
    c = tq.coefficient("exp(1j*t)") + 0.5
    assert turned(tq.sigmax() * (c * c.conj())).item() == pytest.approx(
        math.cos(2 * (2.5 + math.sin(2))), abs=1e-7
    )


def test_a_scipy_spline():
    spline = CubicSpline(GRID, np.cos(GRID), bc_type="natural")
    found = turned(tq.sigmax() * tq.coefficient(spline))
    assert found.item() == pytest.approx(math.cos(2 * spline.integrate(0, 2)), abs=1e-7)


def test_tensor_samples_keep_their_gradient():
    values = parameter([1.0, 2.0, 4.0])
    tq.coefficient(values, tlist=[0, 1, 2], order=1)(1.25).backward()
    assert values.grad.tolist() == [0, 0.75, 0.25]


def test_a_trainable_operator_among_the_arguments():
    entries = nn.Parameter(torch.eye(2, dtype=torch.complex128))
    c = tq.coefficient(lambda t, x: t * x.tr(), args={"x": tq.Qobj(entries)})
    assert [id(p) for p in c.parameters()] == [id(entries)]
    assert c(2.0).item() == 4


@pytest.mark.parametrize(
    ("base", "keywords", "message"),
    [
        ("t", {"compile_opt": {}}, "compile_opt"),
        ("t", {"args_ctypes": {}}, "args_ctypes"),
        (wave, {"function_style": "c"}, "function_style"),
        (lambda t, args: t, {"function_style": "pythonic"}, "function_style"),
        (GRID, {"tlist": GRID, "boundary_conditions": "natural"}, "boundary_conditions"),
        (GRID, {"tlist": GRID, "order": 2}, "order must be"),
        (GRID, {}, "pass tlist="),
        (GRID, {"tlist": GRID[1:]}, "one sample for each"),
        (torch.ones(3), {"tlist": GRID}, "one sample for each"),
    ],
)
def test_refusals(base, keywords, message):
    with pytest.raises(ValueError, match=message):
        tq.coefficient(base, **keywords)


def test_a_sum_backwards_in_time():
    c = (tq.coefficient("t") + 1j).conj() * (tq.coefficient("t") + 1j)
    table = tabulate([mirrored(c + c)], [1], -2, -1, 1e-10)
    assert table.at(np.array([-1.5])).item() == pytest.approx(2 * (1.5**2 + 1))


def test_a_sum_in_the_shifted_solver():
    c, a = tq.coefficient("t") + 1, tq.destroy(8)
    result = tq.dsf_mesolve(
        lambda ops, _: (ops[0] + ops[0].dag()) * c,
        tq.basis(8),
        [0, 1],
        lambda ops, _: [],
        [a],
        e_ops=lambda ops, _: [ops[0]],
        engine="torch",
    )
    assert result.expect[0][-1].item() == pytest.approx(-1.5j, abs=1e-5)
