"""Driven secular equations of more than three levels, which are stepped instead of tabulated."""

import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose

import torchquantum_open as tq
from tests.solvers.redfield.reference import TIGHT, assert_gradient, hermitian, ket, thermal
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.redfield import stepping
from torchquantum_open.solvers.redfield.couplings import read_model
from torchquantum_open.solvers.redfield.switches import switching_times

H0, H1, A, OBSERVED = (hermitian(4, seed) for seed in range(4))


def solve(H, a_ops=((A, thermal),), sec_cutoff=0.7, **keywords):
    return tq.brmesolve(H, ket(4), [0, 0.4, 1], a_ops, sec_cutoff, e_ops=OBSERVED, **keywords)


def test_jaynes_cummings_matches_qutip():
    a, sm = qutip.destroy(4) & qutip.qeye(2), qutip.qeye(4) & qutip.destroy(2)
    H = [a.dag() * a + sm.dag() * sm + 0.1 * (a.dag() * sm + sm.dag() * a)]
    H += [[0.2 * (a + a.dag()), lambda t: np.sin(t)]]
    given = (H, qutip.basis([4, 2], [1, 0]), [0, 1, 2], [(a + a.dag(), lambda w: thermal(w))])
    c_ops = [[sm, lambda t: 0.3 * np.exp(1j * t - t)]]
    ours, theirs = (
        tq.brmesolve(*given, c_ops=c_ops),
        qutip.brmesolve(*given, c_ops=c_ops, options=TIGHT),
    )
    assert ours.stats["method"] == "gauss"
    assert_allclose([x.full() for x in ours.states], [x.full() for x in theirs.states], atol=2e-7)


@pytest.mark.parametrize(
    "pulse", [lambda t: np.polynomial.Chebyshev.basis(7)(2 * t - 1), lambda t: 2.0 * (t > 0.3)]
)
def test_steps_and_table_agree_on_a_batch_of_coherences(pulse):
    start = tq.Qobj(torch.tensor(np.stack([(H1 * A).full(), (A * H0).full()])))
    given = ([0.1 * H0, [0.1 * H1, pulse]], start, [0, 1], [(A, "0.1 * exp(w - t)")], 0.7)
    stepped, tabulated = (
        tq.brmesolve(*given, saveat=[0.5, 1], **x) for x in ({}, {"engine": "native"})
    )
    for ours, theirs in zip(stepped.states, tabulated.states, strict=True):
        assert_allclose(ours.full(), theirs.full(), atol=2e-7)


def test_gradients_include_the_times_at_which_terms_switch(monkeypatch):
    monkeypatch.setattr(stepping, "_TAPED", 0)

    def loss(x):
        H = [H0, [x[0] * torch.tensor([1.0, 0.6], dtype=x.dtype) * H1, "sin(2*t)"]]
        a_ops = [(A, lambda w: thermal(w, x[1]))]
        return solve(H, a_ops, c_ops=[x[1] * H1]).expect[0].sum()

    assert_gradient(loss, [1.0, 0.3], atol=2e-6, step=3e-4)


def test_a_brief_visit_to_the_window_is_found():
    """The gaps 1 and 1.1 − 1e-8 + (t − 0.37)² differ by under 0.1 for a time of 2e-4."""
    H = [tq.Qobj(np.diag([0, 1, 2.1 - 1e-8])), [tq.fock_dm(3, 2), "(t - 0.37)**2"]]
    model = read_model(H, [], None, 0.1, Call("brmesolve", [0, 1], {}))
    found = switching_times(model, np.array([0.0, 1]), 1e-9)
    assert_allclose(found[[0, -1]], [0.37 - 1e-4, 0.37 + 1e-4], atol=1e-7)


def test_events_fall_back_on_the_table():
    H, event = [H0, [H1, "t"]], tq.Event(times=[0.5])
    assert_allclose(solve(H, events=event).expect[0], solve(H).expect[0], atol=2e-7)


@pytest.mark.parametrize(
    ("n", "speed", "keywords", "message"),
    [
        (41, 1, {}, "40 levels at most"),
        (4, 1e9, {}, "steps here"),
        (14, 1, {"events": tq.Event(times=[0.5])}, "too large to tabulate"),
    ],
)
def test_hopeless_sizes_are_refused_with_a_remedy(n, speed, keywords, message):
    H = [speed * hermitian(n, 0), [speed * hermitian(n, 1), "t"]]
    with pytest.raises(ValueError, match=f"{message}.*sec_cutoff=-1"):
        tq.brmesolve(H, ket(n), [0, 1], [(hermitian(n, 2), "0.1")], **keywords)
