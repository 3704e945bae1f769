"""Derivatives of the measures, above all where spectra are degenerate."""

from math import log

import pytest
import qutip
import torch
from torch.func import grad, jacfwd, jacrev

import torchquantum_open as tq
from tests.measures.test_values import BELL, MEASURES, E, G, close, turned, werner

GENERATOR = tq.Qobj(qutip.rand_herm([2, 2], density=1, seed=0))
MIXED = tq.Qobj(qutip.rand_dm([2, 2], density=1, seed=1))
PURE = {"bell": BELL, "product": E & G, "generic": turned(BELL)}
STATES = {
    **PURE,
    "product projector": PURE["product"].proj(),
    "generic projector": PURE["generic"].proj(),
    "rank two": 0.8 * BELL.proj() + 0.2 * turned(BELL, 2).proj(),
    "werner": werner(0.6),
    "maximally mixed": werner(0.0),
}


def real(value):
    return torch.tensor(value, dtype=torch.float64)


def moved(state, x):
    """A path of constant rank through `state`, which changes its eigenvalues too."""
    step = 1 + (0.3 + 1j) * x * GENERATOR
    if state.isket:
        return (step * state).unit()
    state = step * state * step.dag()
    return state / state.tr()


def slopes(f, x=0.0):
    leaf = real(x).requires_grad_()
    return torch.stack(
        [*torch.autograd.grad(f(leaf), leaf), jacrev(f)(real(x)), jacfwd(f)(real(x))]
    )


@pytest.mark.parametrize(
    ("name", "label"),
    [
        (name, label)
        for name in MEASURES
        for label in STATES
        if name != "entanglement" or label.split()[0] in PURE
    ],
)
def test_slope_is_the_central_difference(name, label):
    def f(x):
        return MEASURES[name](moved(STATES[label], x), moved(MIXED, -2 * x))

    close(slopes(f), (f(real(1e-7)) - f(real(-1e-7))) / 2e-7, atol=1e-6)


@pytest.mark.parametrize("label", ["generic", "generic projector", "rank two", "maximally mixed"])
def test_equal_states_are_stationary(label):
    state = STATES[label]
    for measure in (tq.fidelity, tq.tracedist, tq.entropy_relative):
        close(slopes(lambda x, measure=measure: measure(moved(state, x), state)), 0, atol=1e-12)


@pytest.mark.parametrize("a", [E & G, (E & G).proj()])
@pytest.mark.parametrize("b", [BELL, BELL.proj()])
def test_orthogonal_states_have_zero_slopes(a, b):
    for measure in (tq.fidelity, tq.tracedist, tq.entropy_relative):
        close(slopes(lambda x, measure=measure: measure(moved(a, x), moved(b, -x))), 0)


def test_one_sided_slopes_where_the_rank_rises():
    close(slopes(lambda p: tq.fidelity(werner(p), BELL), 1.0), 3 / 8)
    close(slopes(lambda p: tq.fidelity(werner(p), BELL.proj()), 1.0), 3 / 8)
    close(slopes(lambda p: tq.negativity(werner(p), 0), 1.0), 3 / 4)
    close(slopes(lambda p: tq.entropy_relative(BELL, werner(p)), 1.0), -3 / 4)
    # These leave out the eigenvalues that are zero, as documented.
    close(slopes(lambda p: tq.entropy_vn(werner(p)), 1.0), -3 / 4)
    close(slopes(lambda p: tq.concurrence(werner(p)), 1.0), 3 / 4)


@pytest.mark.parametrize("name", [name for name in MEASURES if name != "entanglement"])
def test_gradient_to_every_entry_of_a_batch(name):
    a = tq.Qobj([werner(0.6), 0.2 * MIXED + 0.8 * BELL.proj()]).to_dense().data.requires_grad_()
    b = MIXED.data.clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda a, b: MEASURES[name](tq.Qobj(a, [2, 2]), tq.Qobj(b, [2, 2])),
        (a, b),
        check_forward_ad=True,
        fast_mode=True,
    )


def twice_by_autograd(f):
    def second(x):
        x = x.requires_grad_()
        return torch.autograd.grad(torch.autograd.grad(f(x), x, create_graph=True), x)[0]

    return second


TWICE = [twice_by_autograd, lambda f: jacfwd(jacrev(f)), lambda f: jacfwd(jacfwd(f))]


@pytest.mark.parametrize("twice", TWICE)
@pytest.mark.parametrize(
    "f",
    [
        lambda x: tq.entropy_vn(moved(werner(0.0), x)),
        lambda x: tq.entropy_relative(moved(werner(0.5), x), moved(MIXED, -x)),
        lambda x: tq.entanglement(moved(PURE["generic"], x), 0),
        lambda x: tq.concurrence(moved(BELL, x)),
        lambda x: tq.fidelity(moved(BELL, x), BELL),
        lambda x: tq.purity(moved(BELL.proj(), x).ptrace(0)),
    ],
)
def test_second_derivatives(f, twice):
    expected = (grad(f)(real(1e-5)) - grad(f)(real(-1e-5))) / 2e-5
    close(twice(f)(real(0.0)), expected, atol=1e-6)


@pytest.mark.parametrize("twice", TWICE)
@pytest.mark.parametrize(
    "f",
    [
        lambda x: tq.entropy_vn(moved(BELL.proj(), x)),
        lambda x: tq.entropy_vn(moved(werner(1 + 1e-6), x)),
        lambda x: tq.entanglement(moved(BELL, x + 1e-13), 0),
        lambda x: tq.concurrence(moved(werner(0.6), x)),
        lambda x: tq.fidelity(moved(MIXED, x), MIXED),
        lambda x: tq.fidelity(moved(E & G, x), BELL) ** 2,
        lambda x: tq.tracedist(moved(MIXED, x), BELL),
    ],
)
def test_other_second_derivatives_are_refused(f, twice):
    with pytest.raises(RuntimeError, match="second derivative"):
        twice(f)(real(0.0))


@pytest.mark.parametrize("solve", [tq.sesolve, tq.mesolve])
@pytest.mark.parametrize(
    "score",
    [
        lambda state: tq.fidelity(state, BELL.proj()),
        tq.concurrence,
        lambda state: tq.entanglement(state, 0) / log(2),
    ],
    ids=["fidelity", "concurrence", "entanglement"],
)
def test_adam_reaches_a_bell_state(score, solve):
    start = E & E if solve is tq.sesolve else (E & E).proj()
    coupling, detuning = tq.sigmax() & tq.sigmay(), tq.sigmaz() & tq.qeye(2)
    controls = real([0.2, 0.3]).requires_grad_()
    optimiser = torch.optim.Adam([controls], lr=0.05, betas=(0.6, 0.999))
    for _ in range(40):
        H = controls[0] * coupling + controls[1] * detuning
        state = solve(H, start, [0, 1], progress_bar=False).final_state
        optimiser.zero_grad()
        (1 - score(state)).backward()
        optimiser.step()
    assert 1 - 1e-6 < score(state) <= 1 + 1e-6
    assert tq.fidelity(state.ptrace(0), tq.maximally_mixed_dm(2)) > 1 - 1e-6
    assert abs(state.detach().ptrace([0, 1])[0, 3]) > 0.5 - 1e-6
