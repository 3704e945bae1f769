"""Driven secular equations of more than three levels, which are stepped instead of tabulated."""

import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose

import torchquantum_open as tq
from tests.solvers.redfield.reference import (
    TIGHT,
    assert_gradient,
    evolved,
    hermitian,
    ket,
    rotated,
    superoperator,
    thermal,
)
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


def test_outputs_match_the_projector_form():
    def generator(t):
        return superoperator((H0 + t * H1).full(), [(A.full(), thermal)], 0.7)

    e_ops = {"fixed": OBSERVED, "purity": lambda t, rho: t * (rho * rho).tr()}
    given = ([H0, [H1, "t"]], ket(4), [0, 0, 0.5, 0.5, 0.7], [(A, thermal)], 0.7)
    result = tq.brmesolve(*given, e_ops=e_ops, saveat=[0.5], max_step=0.02)
    rho = evolved(generator, ket(4), 0.5)
    assert result.stats["steps"] >= 35
    assert_allclose([state.full() for state in result.states], [rho], atol=2e-7)
    assert_allclose(result.expect["fixed"][2:4], np.trace(OBSERVED.full() @ rho), atol=2e-7)
    assert_allclose(result.expect["purity"][2:4], 0.5 * np.trace(rho @ rho), atol=2e-7)


def test_fermionic_lead_under_a_drive_of_no_height():
    lead = (tq.destroy(4), qutip.LorentzianEnvironment(T=0.5, mu=0.3, gamma=0.1, W=2))
    driven, constant = solve([H0, [H1, "0 * t"]], [lead]), solve(H0, [lead], **TIGHT)
    assert_allclose(driven.expect[0], constant.expect[0], atol=2e-8)


@pytest.mark.parametrize("n", [3, 4])
def test_switches_move_alike_in_single_precision(n):
    def slopes(operators, network):
        h0, h1, a, observed = (hermitian(n, seed).to(operators) for seed in range(4))
        torch.manual_seed(0)
        pulse = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Tanh()).to(network)
        given = ([h0, [2 * h1, pulse]], ket(n).to(operators), [0, 1], [(a, thermal)], 0.7)
        value = tq.brmesolve(*given, e_ops=observed).expect[0][-1]
        assert value.dtype == operators.to_real()
        return [slope.item() for slope in torch.autograd.grad(value, pulse.parameters())]

    expected = slopes(torch.complex128, torch.float64)
    assert_allclose(slopes(torch.complex64, torch.float64), expected, atol=2e-6)
    assert_allclose(slopes(torch.complex128, torch.float32), expected, atol=2e-6)


def test_a_switch_that_is_slow_beside_the_energies():
    """Two gaps come to differ by the cutoff at t = 1 − x."""
    fixed, drift = rotated([0, 1, 2.1 - 1e-7, 3.7], 7), rotated([0, 0, 1e-7, 0], 7)

    def loss(x):
        return solve([fixed + x[0] * drift, [drift, "t"]], [(H1, thermal)], 0.1).expect[0][-1]

    assert_gradient(loss, [0.3], atol=1e-6, step=1e-2)


def test_a_level_that_the_tail_of_a_pulse_splits_is_refused():
    H = [tq.Qobj(np.diag([0, 1, 1, 2.7])), [H1, "exp(-40 * t**2)"]]
    with pytest.raises(ValueError, match=r"H splits a level by only .* sec_cutoff=-1"):
        solve(H)


@pytest.mark.parametrize(
    ("rate", "options", "cause"), [(0.1, {"nsteps": 3}, "limit on the number"), (-30, {}, "grew")]
)
def test_a_failed_solve_holds_the_results_so_far(rate, options, cause):
    """The coherence of the two lowest levels decays at the given rate."""
    levels, A = (tq.Qobj(np.diag(x)).to(torch.complex64) for x in ([0, 1, 3, 7.0], [1.0, -1, 0, 0]))
    start = tq.Qobj(np.diag([1e36, 0, 0], 1)).to(torch.complex64)
    given = ([[levels, "1 + 0 * t"]], start, [0, 0.01, 2], [(A, lambda w: rate / 2)])
    with pytest.raises(tq.SolverError, match=cause) as failure:
        tq.brmesolve(*given, options=options)
    result = failure.value.result
    assert 0.01 <= failure.value.time < 2
    assert result.times.tolist() == result.state_times.tolist() == [0, 0.01]
    assert_allclose(result.states[1].full()[0, 1], 1e36 * np.exp(0.01 * (1j - rate)), rtol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "stepped"),
    [
        ({"engine": "auto", "gradient": "backprop"}, True),
        ({"gradient": "adjoint"}, False),
        ({"engine": "torch"}, False),
        ({"method": "dopri5"}, False),
    ],
)
def test_a_chosen_way_to_integrate_is_honoured(keywords, stepped):
    stats = solve(H0, [(A, "0.1 * t")], **keywords).stats
    assert (stats["method"] == "gauss") == stepped


def test_a_brief_visit_to_the_window_is_found():
    """The gaps 1 and 1.1 − 1e-8 + (t − 0.37)² differ by under 0.1 for a time of 2e-4."""
    H = [tq.Qobj(np.diag([0, 1, 2.1 - 1e-8])), [tq.fock_dm(3, 2), "(t - 0.37)**2"]]
    model = read_model(H, [], None, 0.1, Call("brmesolve", [0, 1], {}))
    found = switching_times(model, np.array([0.0, 1]), 1e-9)[0]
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
