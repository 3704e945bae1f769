"""Operators that change the number of fermions, against a lead of one mode solved exactly."""

import pytest

import torchquantum_open as tq
from tests.solvers.heom.models import ADOS, TIGHT

ENERGY, HOPPING, FILLING, TIMES = 0.9, 0.5, 0.3, [0, 1.5]
P, START = tq.tensor(tq.sigmaz(), tq.sigmaz()), tq.basis([2, 2], [1, 0]).proj()
OWN, WHOLE = ([tq.fdestroy(sites, k) for k in range(sites)] for sites in (2, 3))


def dimer(a, b):
    n, m = a.dag() * a, b.dag() * b
    return 0.4 * n - 0.2 * m + 0.7 * n * m + 0.6 * (a.dag() * b + b.dag() * a)


def solver(c_ops=(), odd_parity=False):
    plus, minus = HOPPING**2 * FILLING, HOPPING**2 * (1 - FILLING)
    lead = tq.FermionicBath(OWN[0], [plus], [-1j * ENERGY], [minus], [1j * ENERGY])
    L = tq.liouvillian(dimer(*OWN), list(c_ops))
    return tq.HEOMSolver(L, lead, 2, odd_parity=odd_parity, options=ADOS)


def exact(rho=None, c_ops=()):
    a, b, mode = WHOLE
    H = dimer(a, b) + ENERGY * mode.dag() * mode + HOPPING * (a.dag() * mode + mode.dag() * a)
    if rho is None:
        rho = tq.tensor(START, (1 - FILLING) * tq.fock_dm(2, 0) + FILLING * tq.fock_dm(2, 1))
    propagator = (tq.liouvillian(H, list(c_ops)) * TIMES[-1]).expm()
    return tq.vector_to_operator(propagator * tq.operator_to_vector(rho))


def assert_reduces_to(whole, result):
    assert (whole.ptrace([0, 1]) - result.final_state).norm("max") < 1e-8


@pytest.mark.parametrize("site", [0, 1])
def test_a_lindblad_loss(site):
    result = solver([P * OWN[site]]).run(START, TIMES, **TIGHT)
    assert_reduces_to(exact(c_ops=[WHOLE[site]]), result)


@pytest.mark.parametrize("site", [0, 1])
@pytest.mark.parametrize(
    ("action", "on_ados", "odd_parity"),
    [
        (lambda d: tq.sprepost(d, d.dag()), lambda d: P * d, False),
        (lambda d: tq.spre(d.dag()), lambda d: tq.spre(d.dag()), True),
        (lambda d: tq.spost(d.dag()), lambda d: tq.sprepost(P, P * d.dag()), True),
    ],
    ids=["jump", "left", "right"],
)
def test_acting_on_a_state_that_is_correlated_with_the_lead(site, action, on_ados, odd_parity):
    state = solver().run(START, TIMES, **TIGHT).final_ado_state.transformed(on_ados(OWN[site]))
    rho = tq.vector_to_operator(action(WHOLE[site]) * tq.operator_to_vector(exact()))
    assert_reduces_to(exact(rho), solver(odd_parity=odd_parity).run(state, TIMES, **TIGHT))
