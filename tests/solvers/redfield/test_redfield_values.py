import math

import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose

import torchquantum_open as tq
from tests.solvers.redfield.reference import (
    TIGHT,
    evolved,
    hermitian,
    ket,
    rotated,
    superoperator,
    thermal,
    unitary,
)
from torchquantum_open.solvers.redfield import generator

SX, SY, SZ = tq.sigmax(), tq.sigmay(), tq.sigmaz()
PLUS = (tq.basis(2, 0) + tq.basis(2, 1)).unit()
CUTOFFS = [0, 0.1, 2.3, -1]
HAMILTONIANS = {
    "generic": hermitian(4, 0),
    "ladder": rotated([0.0, 1, 2, 3]),
    "degenerate": rotated([0.0, 1, 1, 2.7]),
    "zero": 0 * tq.qeye(4),
}


@pytest.fixture(params=["stacked", "pairs"])
def layout(request, monkeypatch):
    if request.param == "pairs":
        monkeypatch.setattr(generator, "_FEW_ENTRIES", -math.inf)


@pytest.mark.parametrize("coupling", [SX, SY])
def test_qubit_relaxes_and_dephases_at_the_golden_rule_rates(backend, coupling):
    t, down, up = np.linspace(0, 3, 4), thermal(1.3), thermal(-1.3)
    a_ops = [(coupling, thermal), (SZ, lambda w: 0.05)]
    result = backend.brmesolve(0.65 * SZ, PLUS, t, a_ops, e_ops=[SZ, SX, SY], **TIGHT)
    coherence = np.exp((1.3j - (down + up) / 2 - 2 * 0.05) * t)
    population = (up - down) / (up + down) * (1 - np.exp(-(up + down) * t))
    assert all(not values.is_complex() for values in result.expect)
    assert_allclose(result.expect, [population, coherence.real, coherence.imag], atol=1e-9)


@pytest.mark.parametrize("sec_cutoff", CUTOFFS)
def test_complex_model_ends_in_the_thermal_state(sec_cutoff):
    H, a_ops = hermitian(4, 0), [(hermitian(4, 1), thermal), (hermitian(4, 2), thermal)]
    gibbs = (-H / 0.8).expm().unit().full()
    assert np.abs(gibbs.imag).max() > 0.05
    if sec_cutoff == 2.3:
        gibbs = evolved(
            superoperator(H.full(), [(A.full(), S) for A, S in a_ops], 2.3), ket(4), 600
        )
    result = tq.brmesolve(H, ket(4), [0, 600], a_ops, sec_cutoff, **TIGHT)
    assert_allclose(result.final_state.full(), gibbs, atol=1e-8)


@pytest.mark.parametrize("sec_cutoff", [*CUTOFFS, 1])
@pytest.mark.parametrize("name", HAMILTONIANS)
def test_states_and_tensor_match_the_projector_form(name, sec_cutoff, layout):
    H, C = HAMILTONIANS[name], 0.2 * tq.destroy(4)
    a_ops = [(hermitian(4, 1), thermal), (hermitian(4, 2), lambda w: 0.1 * (w > 0))]
    expected = superoperator(H.full(), [(A.full(), S) for A, S in a_ops], sec_cutoff, [C.full()])
    result = tq.brmesolve(H, ket(4), [0, 3], a_ops, sec_cutoff, c_ops=C, **TIGHT)
    assert_allclose(result.final_state.full(), evolved(expected, ket(4), 3), atol=1e-9)

    by_columns = expected.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)
    R = tq.bloch_redfield_tensor(H, a_ops, [C], sec_cutoff, fock_basis=True)
    assert_allclose(R.full(), by_columns, atol=1e-13)
    R, V = tq.bloch_redfield_tensor(H, a_ops, [C], sec_cutoff)
    turn = tq.sprepost(V, V.dag())
    assert_allclose((turn * R * turn.dag()).full(), by_columns, atol=1e-13)


@pytest.mark.parametrize("sec_cutoff", [0.1, 2.3, -1])
def test_real_model_with_several_baths_matches_qutip(sec_cutoff):
    H, A, B, D = (qutip.Qobj(hermitian(4, seed, real=True).full()) for seed in range(4))
    lead = qutip.LorentzianEnvironment(T=0.5, mu=0.3, gamma=0.1, W=2)
    a_ops = [
        (A, qutip.DrudeLorentzEnvironment(T=0.7, lam=0.05, gamma=1.5)),
        (B, "g * (w > 0)"),
        ([[D, "cos(t)"], A], lambda w: 0.05 * math.exp(-(w**2))),
        (qutip.destroy(4), lead),
    ]
    given = (H, qutip.basis(4, 1), [0, 1, 3], a_ops, sec_cutoff)
    shared = {"c_ops": [[0.3 * qutip.destroy(4), "sin(t)"]], "args": {"g": 0.1}, "options": TIGHT}
    ours, theirs = tq.brmesolve(*given, **shared), qutip.brmesolve(*given, **shared)
    assert_allclose([s.full() for s in ours.states], [s.full() for s in theirs.states], atol=1e-8)


def test_pure_dephasing_does_not_depend_on_the_basis():
    """With no Hamiltonian to speak of, the coupling is a collapse operator."""
    A = hermitian(3, 1)
    result = tq.brmesolve(rotated([2.0, 2, 2]), ket(3), [0, 2], [(A, lambda w: 0.3)], **TIGHT)
    expected = tq.mesolve(0 * A, ket(3), [0, 2], [0.3**0.5 * A], **TIGHT)
    assert_allclose(result.final_state.full(), expected.final_state.full(), atol=1e-9)


@pytest.mark.parametrize("sec_cutoff", [0.1, -1])
def test_round_off_in_a_degeneracy_does_not_meet_the_jump_of_a_spectrum(sec_cutoff):
    H, A, U = tq.Qobj(np.diag([0.0, 1, 1, 1])), hermitian(4, 1), unitary(4, 7)

    def solve(V):
        a_ops = [(V * A * V.dag(), lambda w: 0.3 * (w > 0))]
        result = tq.brmesolve(V * H * V.dag(), V * ket(4), [0, 3], a_ops, sec_cutoff, **TIGHT)
        return (V.dag() * result.final_state * V).full()

    assert_allclose(solve(U), solve(tq.qeye(4)), atol=1e-9)


class Lorentzian(torch.nn.Module):
    def forward(self, w):
        return 0.3 / (1 + (w - 1) ** 2)


@pytest.mark.parametrize(
    "spectrum",
    [
        lambda w: 0.3 / (1 + torch.square(w - 1)),
        lambda w: 0.3 / (1 + np.square(w - 1)),
        lambda w: 0.3 / (1 + math.pow(w - 1, 2)) if w < 99 else 0,
        lambda w: 0.3 / (1 + np.max((w - 1) ** 2)),
        lambda w, g: g / (1 + (w - 1) ** 2),
        lambda w, args: args["g"] / (1 + (w - 1) ** 2),
        lambda p, w: p[0] / (1 + (w - 1) ** 2),
        lambda t, w, g: g / (1 + (w - 1) ** 2),
        lambda t, args: args["g"] / (1 + (args["w"] - 1) ** 2),
        "g / (1 + (w - 1)**2)",
        Lorentzian(),
    ],
)
def test_forms_of_a_spectrum(spectrum):
    H, A = hermitian(6, 0), hermitian(6, 1)
    expected = superoperator(H.full(), [(A.full(), Lorentzian().forward)], -1)
    shared = {"args": {"g": 0.3}, "params": [0.3], **TIGHT}
    result = tq.brmesolve(H, ket(6), [0, 2], [(A, spectrum)], -1, **shared)
    assert_allclose(result.final_state.full(), evolved(expected, ket(6), 2), atol=1e-9)


def test_a_bath_brings_its_operator():
    H, A = hermitian(6, 0), hermitian(6, 1)
    bath = tq.DrudeLorentzBath(A, lam=0.05, gamma=1.5, T=0.7, Nk=2)
    environment = qutip.DrudeLorentzEnvironment(T=0.7, lam=0.05, gamma=1.5)
    S = environment.approximate("matsubara", Nk=2).power_spectrum
    expected = evolved(superoperator(H.full(), [(A.full(), S)], 0.1), ket(6), 2)
    for a_ops in (bath, [bath], (A, bath), [(A, bath)]):
        result = tq.brmesolve(H, ket(6), [0, 2], a_ops, **TIGHT)
        assert_allclose(result.final_state.full(), expected, atol=1e-8)


@pytest.mark.parametrize("sec_cutoff", CUTOFFS)
def test_batch_members_have_their_own_levels_and_spectra(sec_cutoff, layout):
    x, rates = torch.tensor([0.0, 0.3, 1.1]).double(), torch.tensor([[0.1], [0.4]]).double()

    def solve(x, rate):
        H = HAMILTONIANS["degenerate"] + x * hermitian(4, 4)
        a_ops = [(hermitian(4, 1), lambda w: thermal(w, rate * (1 + x)))]
        return tq.brmesolve(H, ket(4), [0, 2], a_ops, sec_cutoff, e_ops=hermitian(4, 2), **TIGHT)

    singly = [[solve(value, rate).expect[0] for value in x] for rate in rates[:, 0]]
    assert_allclose(solve(x, rates).expect[0], singly, atol=1e-9)


def test_superoperators_and_single_precision():
    H, a_ops, C = hermitian(3, 0), [(hermitian(3, 1), thermal)], 0.4 * tq.destroy(3)
    expected = tq.brmesolve(H, ket(3), [0, 2], a_ops, c_ops=[C], **TIGHT).final_state.full()
    result = tq.brmesolve(H, ket(3), [0, 2], a_ops, c_ops=[tq.lindblad_dissipator(C)], **TIGHT)
    assert_allclose(result.final_state.full(), expected, atol=1e-9)
    H, A, C, start = (x.to(torch.complex64) for x in (H, a_ops[0][0], C, ket(3)))
    final = tq.brmesolve(H, start, [0, 2], [(A, thermal)], c_ops=[C]).final_state
    assert final.dtype == torch.complex64
    assert_allclose(final.full(), expected, atol=1e-5)


@pytest.mark.parametrize("as_function", [False, True])
def test_events_and_observables_are_in_the_given_basis(backend, as_function, layout):
    """A qubit along y decays at a known rate; at half height it is put back."""
    up = (tq.basis(2, 0) + 1j * tq.basis(2, 1)).unit()
    watched = (lambda t, state: tq.expect(SY, state).real) if as_function else SY
    event = tq.Event(watched, lambda t, state: up, direction=-1)
    shared = {"events": event, "e_ops": {"y": watched}, "saveat": [1.0], **TIGHT}
    result = backend.brmesolve(SY, up, [0, 1], [(SZ, lambda w: 1.0 * (w > 0))], **shared)
    assert_allclose([firing.time.item() for firing in result.events], [math.log(2)], atol=1e-8)
    assert_allclose(result.expect["y"], [1, 4 / math.e - 1], atol=1e-8)
    assert_allclose(tq.expect(SY, result.states[0]), 4 / math.e - 1, atol=1e-8)


def test_a_failed_solve_reports_states_in_the_given_basis():
    with pytest.raises(tq.SolverError) as failure:
        tq.brmesolve(SY, ket(2), [0, 1e4], [(SZ, thermal)], options={"nsteps": 2})
    assert_allclose(failure.value.result.states[0].full(), ket(2).proj().full(), atol=1e-14)


def test_secular_tensor_of_many_levels_is_sparse():
    R, _ = tq.bloch_redfield_tensor(hermitian(100, 0), [(hermitian(100, 1), thermal)])
    assert R.issparse
    assert R._matrix.pattern.nnz < 10 * 100**2


def test_large_oscillator_with_losses_matches_its_lindblad_equation():
    U = unitary(30, 2)
    a, start = U * tq.destroy(30) * U.dag(), U * tq.coherent(30, 1.5)
    H, C = a.dag() * a, 0.1 * hermitian(30, 1)
    result = tq.brmesolve(H, start, [0, 1], [(a + a.dag(), thermal)], c_ops=[C], **TIGHT)
    c_ops = [thermal(1) ** 0.5 * a, thermal(-1) ** 0.5 * a.dag(), C]
    expected = tq.mesolve(H, start, [0, 1], c_ops, **TIGHT)
    assert_allclose(result.final_state.full(), expected.final_state.full(), atol=1e-9)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"H": tq.sigmam()}, ValueError, "H must be Hermitian"),
        ({"H": [SZ, [SX, "1j * t"]]}, ValueError, "H must be Hermitian"),
        ({"H": tq.liouvillian(SZ)}, TypeError, "H must be a Hamiltonian"),
        ({"psi0": tq.basis(3, 0)}, ValueError, "psi0 has dims"),
        ({"psi0": PLUS.dag()}, TypeError, "psi0 must be a ket"),
        ({"sec_cutoff": math.nan}, ValueError, "sec_cutoff must be"),
        ({"c_ops": [tq.qeye(3)]}, ValueError, r"c_ops\[0\] has dims"),
        ({"a_ops": [SX]}, TypeError, r"a_ops\[0\] must be a pair"),
        ({"a_ops": [(tq.qeye(3), thermal)]}, ValueError, r"a_ops\[0\] has dims"),
        ({"a_ops": [(tq.sigmam(), thermal)]}, ValueError, r"a_ops\[0\] must be Hermitian"),
        ({"a_ops": [(SX, 0.1)]}, TypeError, r"spectrum of a_ops\[0\] must be a function"),
        ({"a_ops": [(SX, lambda w: 1j)]}, ValueError, r"a_ops\[0\] must be real"),
        ({"a_ops": [(SX, lambda w: w / math.expm1(w))]}, ValueError, "at w = 0 .*its limit"),
        ({"a_ops": [(SX, lambda w: w / np.expm1(w))]}, ValueError, "at w = 0 .*its limit"),
        ({"a_ops": [(SX, "sqrt(w)")]}, ValueError, r"a_ops\[0\] has no finite value at w = -2"),
        ({"a_ops": [(SX, "g * w")]}, ValueError, "unknown name 'g'"),
    ],
)
def test_bad_input_is_refused_by_name(change, error, message):
    given = {"H": SZ, "psi0": PLUS, "tlist": [0, 1], "a_ops": [(SX, thermal)]}
    with pytest.raises(error, match=message):
        tq.brmesolve(**given | change)
