import math

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.solvers.redfield.reference import (
    TIGHT,
    assert_gradient,
    hermitian,
    ket,
    rotated,
    thermal,
)
from torchquantum_open.solvers.redfield import generator

A, V, OBSERVED = (hermitian(4, seed) for seed in (1, 2, 4))
DEGENERATE = rotated([0.0, 1, 1, 2.7])


def final(H, a_ops, sec_cutoff, **keywords):
    result = tq.brmesolve(H, ket(4), [0, 2], a_ops, sec_cutoff, e_ops=OBSERVED, **TIGHT, **keywords)
    return result.expect[0][..., -1].sum()


def trainable(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("few_entries", [math.inf, -math.inf])
@pytest.mark.parametrize("sec_cutoff", [0, 0.1, 2.3, -1])
def test_every_argument_at_entries_that_are_zero(sec_cutoff, few_entries, monkeypatch):
    monkeypatch.setattr(generator, "_FEW_ENTRIES", few_entries)
    H, a = tq.Qobj(np.diag([0.0, 0.7, 1.9, 3.9])), tq.destroy(4)

    def loss(x):
        a_ops = [(a + a.dag() + x[1] * A + tq.num(4), lambda w: thermal(w, x[2], x[3]))]
        return final(H + x[0] * V, a_ops, sec_cutoff, c_ops=[x[4] * a])

    assert_gradient(loss, [0, 0, 0.2, 0.8, 0.3], step=1e-5)


@pytest.mark.parametrize("sec_cutoff", [0.1, -1])
def test_both_engines(backend, sec_cutoff):
    def loss(x):
        H, a_ops = tq.sigmaz() + x[0] * tq.sigmay(), [(tq.sigmax(), "g * exp(w / 3)")]
        shared = {"e_ops": tq.sigmay(), "args": {"g": x[1]}, **TIGHT}
        return backend.brmesolve(H, ket(2), [0, 0.3], a_ops, sec_cutoff, **shared).expect[0][-1]

    assert_gradient(loss, [0.3, 0.2])


def ohmic(w):
    return 0.2 * 0.8 if w == 0 else 0.2 * w / -torch.expm1(-w / 0.8)


@pytest.mark.parametrize("spectrum", [thermal, ohmic])
@pytest.mark.parametrize("H", [DEGENERATE, 0 * V, rotated([0, 1, 1 + 1e-11, 2.7])])
def test_splitting_a_level_without_the_secular_approximation(H, spectrum):
    assert_gradient(lambda x: final(H + x[0] * V, [(A, spectrum)], -1), [0.0])


@pytest.mark.parametrize("sec_cutoff", [0, 0.1, 1, -1])
def test_a_parameter_that_keeps_a_degeneracy(sec_cutoff):
    def loss(x):
        U = (1j * x[0] * V).expm()
        return final(x[1] * U * DEGENERATE * U.dag(), [(A, lambda w: w * (w > 0))], sec_cutoff)

    assert_gradient(loss, [0.0, 1.0], step=1e-5, forward=[0.0, 1.0])


@pytest.mark.parametrize(
    ("H", "sec_cutoff", "cause"),
    [([0.0, 1, 1, 2.7], 0.1, "splits a degenerate level"), ([0.0, 1, 2, 3], 0, "moves two")],
)
def test_no_derivative_where_the_equation_jumps_at_second_order(H, sec_cutoff, cause):
    mixing = tq.Qobj(np.diag([1.0, 0, 0.5], 1))

    def loss(x):
        return final(tq.Qobj(np.diag(H)) + x * (mixing + mixing.dag()), [(A, thermal)], sec_cutoff)

    zero = torch.zeros((), dtype=torch.float64)
    assert abs(loss(1e-4) - loss(0.0)) > 1e-3
    for differentiate in (
        lambda: loss(trainable(0.0)).backward(),
        lambda: torch.func.grad(loss)(zero),
        lambda: torch.func.jvp(loss, (zero,), (zero + 1,)),
        lambda: torch.func.jacfwd(loss)(zero),
    ):
        with pytest.raises(RuntimeError, match=f"at second order.* {cause}"):
            differentiate()


@pytest.mark.parametrize("gap", [1e-7, 3e-6])
def test_a_narrow_gap_does_not_magnify_the_round_off_of_a_spectrum(gap):
    def cancelling(w):
        return 0.05 if w == 0 else 0.1 * w / (1 - torch.exp(-w / 0.5))

    H = rotated([0, 1, 1 + gap, 2])
    assert_gradient(lambda x: final(H + x[0] * V, [(A, cancelling)], -1), [0.0], atol=5e-7)


@pytest.mark.parametrize("unit", [1e10, 1e-12])
def test_gradient_at_a_hamiltonian_of_zero_in_any_units(unit):
    def loss(x):
        a_ops = [(A, lambda w: unit * thermal(w / unit))]
        given = (x[0] * unit * V, ket(4), [0, 2 / unit], a_ops, -1)
        return tq.brmesolve(*given, e_ops=OBSERVED, **TIGHT).expect[0][-1]

    assert_gradient(loss, [0.0])


@pytest.mark.parametrize("driven", [False, True])
def test_a_spectrum_whose_derivative_is_nan_is_refused(driven):
    T = trainable(0.5)
    for H, spectrum in (
        (V, lambda w: torch.where(w == 0, T, w / (1 - torch.exp(-w / T)))),
        (T * V, lambda w: 1 / (1 + torch.exp(-1e4 * w))),
    ):
        with pytest.raises(ValueError, match=r"a_ops\[0\] has a derivative that is not finite"):
            final([[H, "1 + t"]] if driven else H, [(A, spectrum)], -1)


def test_anharmonicity_at_zero():
    n = tq.num(4)
    assert_gradient(lambda x: final(n + x[0] * n * n, [(A, thermal)], 0.1), [0.0], step=1e-5)


@pytest.mark.parametrize(
    ("H", "spectrum", "sec_cutoff", "cause"),
    [
        (DEGENERATE, thermal, 0.1, "splits a degenerate level"),
        (DEGENERATE, lambda w: 0.1 * (w > 0), -1, "splits a degenerate level"),
        (DEGENERATE, lambda w: w * (w > 0), -1, "splits a degenerate level"),
        (tq.num(4), thermal, 0, "across the cutoff"),
        (tq.num(4), thermal, 1, "across the cutoff"),
    ],
)
def test_no_derivative_where_the_equation_jumps(H, spectrum, sec_cutoff, cause):
    def loss(x):
        return final(H + x * V, [(A, spectrum)], sec_cutoff)

    zero = torch.zeros((), dtype=torch.float64)
    for differentiate in (
        lambda: loss(trainable(0.0)).backward(),
        lambda: torch.func.grad(loss)(zero),
        lambda: torch.func.jvp(loss, (zero,), (zero + 1,)),
        lambda: torch.func.jacfwd(loss)(zero),
    ):
        with pytest.raises(RuntimeError, match=cause):
            differentiate()


@pytest.mark.parametrize("sec_cutoff", [0.1, -1])
def test_batch_and_bath_parameters(sec_cutoff):
    def loss(x):
        bath = tq.DrudeLorentzBath(A, lam=x[2:4], gamma=1.5, T=x[4], Nk=1)
        return final(DEGENERATE + x[:2] * V, [bath], sec_cutoff)

    assert_gradient(loss, [0.4, 0.9, 0.05, 0.1, 0.7], step=1e-5)


def test_time_of_an_event():
    def loss(x):
        H, a_ops = tq.sigmaz() + x[0] * tq.sigmay(), [(tq.sigmax(), lambda w: x[1] * (w > 0))]
        event = tq.Event(tq.sigmaz(), stop=True)
        return tq.brmesolve(H, tq.basis(2, 0), [0, 9], a_ops, events=event, **TIGHT).events[0].time

    assert_gradient(loss, [0.2, 0.5], atol=1e-6, step=1e-5)


def test_steady_state_of_the_tensor():
    def loss(x):
        R = tq.bloch_redfield_tensor(DEGENERATE + x[0] * V, [(A, thermal)], fock_basis=True)
        return tq.expect(OBSERVED, tq.steadystate(R)).real

    assert_gradient(loss, [0.4])


def test_a_spectrum_may_not_drop_a_gradient():
    x = trainable(0.3)
    for H, spectrum in ((V, lambda w: math.exp(x * w)), (x * V, lambda w: math.exp(w))):
        with pytest.raises(ValueError, match=r"spectrum of a_ops\[0\] passes .* use torch"):
            final(H, [(A, spectrum)], 0.1)


def test_second_derivative_to_the_hamiltonian_is_refused():
    x = trainable(0.3)
    loss = final(x * V, [(A, thermal)], -1, gradient="backprop")
    (slope,) = torch.autograd.grad(loss, x, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives are not available"):
        slope.backward()
