"""Both engines against closed forms, matrix exponentials and QuTiP."""

import math
from functools import partial

import numpy as np
import pytest
import qutip
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchquantum_open as tq
from tests import systems
from tests.systems import EXCITED, GROUND, P_EXCITED, PLUS, SM, SX, SY, SZ, assert_close

TIMES = np.linspace(0, 5, 11)
MODELS = {
    "jaynes-cummings": systems.jaynes_cummings,
    "kerr": partial(systems.kerr, cutoff=20),
    "ising": partial(systems.ising, spins=4),
    "optomechanics": systems.optomechanics,
}
TIGHT = {"rtol": 1e-11, "atol": 1e-13, "method": "vern9", "nsteps": 1e6, "store_final_state": True}


def test_rabi_oscillation(backend):
    result = backend.sesolve(0.6 * SX + 0.8 * SZ, GROUND, TIMES, e_ops=[P_EXCITED])
    assert_close(result.expect[0], 0.36 * np.sin(TIMES) ** 2)
    assert result.stats["engine"] == backend.engine


def test_precession_has_the_right_sense(backend):
    assert_close(backend.sesolve(SZ / 2, PLUS, TIMES, e_ops=SY).expect[0], np.sin(TIMES))


def test_propagator(backend):
    H = systems.random_hermitian(np.random.default_rng(0), 5)
    result = backend.sesolve(tq.Qobj(H), tq.qeye(5), TIMES)
    assert_close(result.states, [scipy.linalg.expm(-1j * H * t) for t in TIMES])


def test_non_hermitian_hamiltonian_loses_norm(backend):
    result = backend.sesolve(-0.5j * P_EXCITED, EXCITED, TIMES, e_ops=[tq.qeye(2)])
    assert_close(result.expect[0], np.exp(-TIMES))


def test_driven_damped_cavity(backend):
    a = tq.destroy(15)
    H = [a.dag() * a, [a, lambda t: 0.3 * np.exp(2j * t)], [a.dag(), "0.3 * exp(-2j * t)"]]
    result = backend.mesolve(H, tq.basis(15, 0), TIMES, a, e_ops=[a, a.dag() * a])
    field = -0.3j * (np.exp(-2j * TIMES) - np.exp(-(1j + 0.5) * TIMES)) / (0.5 - 1j)
    assert_close(result.expect[0], field)
    assert_close(result.expect[1], abs(field) ** 2)
    assert result.expect[1].dtype == torch.float64


@pytest.mark.parametrize("model", MODELS)
def test_mesolve_agrees_with_qutip(backend, model):
    H, start, c_ops, e_ops = MODELS[model](qutip)
    expected = qutip.mesolve(H, start, TIMES, c_ops, e_ops=e_ops, options=TIGHT)
    H, start, c_ops, e_ops = MODELS[model](tq)
    found = backend.mesolve(H, start, TIMES, c_ops, e_ops=e_ops)
    assert_close(found.expect, expected.expect, atol=5e-6)
    assert_close(found.final_state, expected.final_state.full())
    assert found.final_state.dims == expected.final_state.dims


@pytest.mark.parametrize("model", MODELS)
def test_sesolve_agrees_with_qutip(backend, model):
    H, start, _, e_ops = MODELS[model](qutip)
    expected = qutip.sesolve(H, start, TIMES, e_ops=e_ops, options=TIGHT)
    H, start, _, e_ops = MODELS[model](tq)
    found = backend.sesolve(H, start, TIMES, e_ops=e_ops)
    assert_close(found.expect, expected.expect, atol=1e-5)
    assert_close(found.final_state, expected.final_state.full())


@pytest.mark.parametrize("model", ["ising", "optomechanics"])
def test_liouvillian_in_place_of_hamiltonian(backend, model):
    H, start, c_ops, e_ops = MODELS[model](tq)
    expected = tq.mesolve(H, start, TIMES, c_ops, e_ops=e_ops, saveat=TIMES, rtol=1e-9)
    for generator, others in [
        (tq.liouvillian(H, c_ops), None),
        (tq.liouvillian(H), c_ops),
        (H, [tq.lindblad_dissipator(c_ops[0]), *c_ops[1:]]),
    ]:
        found = backend.mesolve(generator, start, TIMES, others, e_ops=e_ops, saveat=TIMES)
        assert_close(found.expect, expected.expect)
        assert_close(found.states, expected.states)
        assert found.expect[0].dtype == torch.float64


def test_vectorised_starts(backend):
    L = tq.liouvillian(SX + SY, [SM])
    channel = scipy.linalg.expm(2 * L.full())
    found = backend.mesolve(SX + SY, tq.spre(tq.qeye(2)), [0, 2], SM).final_state
    assert found.issuper
    assert_close(found, channel)
    start = tq.operator_to_vector(PLUS.proj())
    result = backend.mesolve(L, start, [0, 2], e_ops=[SY])
    assert result.final_state.isoperket
    assert_close(result.final_state, channel @ start.full())
    assert_close(result.expect[0][-1], tq.expect(SY, tq.vector_to_operator(result.final_state)))


def test_ket_without_loss_stays_a_ket(backend):
    result = backend.mesolve(SX, GROUND, [0, 1], [])
    assert_close(result.final_state, [[-1j * math.sin(1)], [math.cos(1)]])


@pytest.mark.parametrize("form", ["constant", "function"])
@pytest.mark.parametrize("hermitian_start", [True, False])
def test_non_hermitian_hamiltonian_and_start(backend, form, hermitian_start):
    rng = np.random.default_rng(1)
    H, c, rho = (systems.random_matrix(rng, 4) for _ in range(3))
    rho = systems.random_density_matrix(rng, 4) if hermitian_start else rho
    observable, times = systems.random_hermitian(rng, 4), [0, 0.5, 1]
    given = tq.Qobj(H) if form == "constant" else [[tq.Qobj(-1j * H), lambda t: 1j]]
    result = backend.mesolve(
        given, tq.Qobj(rho), times, tq.Qobj(c), e_ops=tq.Qobj(observable), saveat=times
    )
    expected = systems.lindblad_reference(H, [c], rho, times)
    assert_close(result.states, expected)
    assert_close(result.expect[0], np.einsum("ij,tji->t", observable, expected))
    assert result.expect[0].is_complex() != hermitian_start


@pytest.mark.parametrize("form", ["constant", "function"])
def test_superoperator_that_does_not_keep_hermiticity(backend, form):
    jump, tilt = tq.sprepost(SM, SM.dag()), np.exp(0.3j) - 1
    counting = tilt * jump if form == "constant" else [jump, lambda t: tilt]
    result = backend.mesolve(0 * SZ, EXCITED, TIMES, [SM, counting], e_ops=tq.qeye(2))
    assert_close(result.expect[0], 1 + tilt * (1 - np.exp(-TIMES)))


def test_liouvillian_whose_terms_are_hermitian_only_together(backend):
    H = [[SM, lambda t: np.exp(1j * t)], [SM.dag(), lambda t: np.cos(t) - 1j * np.sin(t)]]
    L = -1j * (tq.spre(H) - tq.spost(H))
    found = backend.mesolve(L, EXCITED, TIMES, e_ops=SZ).expect[0]
    assert found.dtype == torch.float64
    assert_close(found, 1 - 1.6 * np.sin(1.25**0.5 * TIMES) ** 2)


@pytest.mark.parametrize("n", [3, 7, 30])
def test_dense_models(backend, n):
    rng = np.random.default_rng(n)
    H, c, rho = (
        systems.random_hermitian(rng, n),
        systems.random_matrix(rng, n),
        systems.random_density_matrix(rng, n),
    )
    found = backend.mesolve(tq.Qobj(H), tq.Qobj(rho), [0, 1], tq.Qobj(c)).final_state
    expected = qutip.mesolve(qutip.Qobj(H), qutip.Qobj(rho), [0, 1], [qutip.Qobj(c)], options=TIGHT)
    assert_close(found, expected.final_state.full())
    ket = backend.sesolve(tq.Qobj(H), tq.Qobj(rho[:, :1]), [0, 1]).final_state
    assert_close(ket, scipy.linalg.expm(-1j * H) @ rho[:, :1])


def test_error_falls_with_the_tolerance(backend):
    def error(tolerance):
        H = [[SX, lambda t: 1 + np.cos(3 * t)]]
        times = np.linspace(0, 10, 23)
        found = backend.sesolve(
            H, GROUND, times, e_ops=P_EXCITED, rtol=tolerance, atol=tolerance / 100
        )
        return abs(found.expect[0].numpy() - np.sin(times + np.sin(3 * times) / 3) ** 2).max()

    tolerances = [1e-4, 1e-7, 1e-10]
    errors = [error(tolerance) for tolerance in tolerances]
    assert all(found < tolerance for found, tolerance in zip(errors, tolerances, strict=True))
    assert errors[2] < 1e-3 * errors[0]


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10**6), n=st.integers(2, 9), density=st.floats(0.1, 1))
def test_random_models(backend, seed, n, density):
    rng = np.random.default_rng(seed)
    H, c = systems.random_hermitian(rng, n, density), systems.random_matrix(rng, n, density)
    rho = systems.random_density_matrix(rng, n) if seed % 2 else np.diag(np.eye(n)[0])
    dense = backend.mesolve(tq.Qobj(H), tq.Qobj(rho), [0, 1, 3], tq.Qobj(c))
    sparse = backend.mesolve(
        tq.Qobj(H).to_sparse(), tq.Qobj(rho), [0, 1, 3], tq.Qobj(c).to_sparse()
    )
    assert_close(dense.states, systems.lindblad_reference(H, [c], rho, [0, 1, 3]))
    assert_close(sparse.states, dense.states)
    assert_close(dense.final_state.tr(), 1, atol=1e-10)
    assert np.linalg.eigvalsh(dense.final_state.full()).min() > -1e-7


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(backend, unit):
    def solve(unit):
        H = [
            SZ / unit,
            [SX, lambda t: np.exp(-((t / unit - 2) ** 2)) * np.cos(2 * t / unit) / unit],
        ]
        return backend.mesolve(
            H, GROUND, TIMES * unit, SM * (0.2 / unit) ** 0.5, e_ops=[SZ, SX]
        ).expect

    assert_close(solve(unit), solve(1.0), atol=1e-7)


@pytest.mark.parametrize("size", [1e-20, 1e20])
def test_size_of_the_start_does_not_matter(backend, size):
    result = backend.mesolve(0 * SZ, size * P_EXCITED, TIMES, SM, e_ops=P_EXCITED)
    assert_close(result.expect[0] / size, np.exp(-TIMES))


@pytest.mark.parametrize("start", [-7.0, 1e6])
def test_the_clock_may_start_anywhere(backend, start):
    H = [[SX, lambda t: np.cos(t - start)]]
    result = backend.sesolve(H, GROUND, start + TIMES, e_ops=P_EXCITED)
    assert_close(result.expect[0], np.sin(np.sin(TIMES)) ** 2)


def test_nothing_to_do(backend):
    assert_close(backend.sesolve(0 * SX, PLUS, [0, 1e9]).final_state, PLUS)
    assert_close(backend.mesolve(SX, 0 * SX, [0, 1], SM).final_state, np.zeros((2, 2)))


def test_single_precision(backend):
    H, start, c = (q.to(torch.complex64) for q in (SX, EXCITED, SM))
    result = backend.mesolve(H, start, TIMES, c, e_ops=SZ)
    assert (result.expect[0].dtype, result.final_state.dtype) == (torch.float32, torch.complex64)
    assert_close(result.expect, tq.mesolve(SX, EXCITED, TIMES, SM, e_ops=SZ).expect, atol=2e-5)
    assert backend.mesolve(H, EXCITED, TIMES, c).final_state.dtype == torch.complex128


def test_sixteen_spins(backend):
    sites = [tq.tensor([SX if k == site else tq.qeye(2) for k in range(16)]) for site in range(16)]
    probe = tq.tensor([SZ] + [tq.qeye(2)] * 15)
    result = backend.sesolve(sum(sites), tq.tensor([EXCITED] * 16), [0, 0.02], e_ops=probe)
    assert_close(result.expect[0], [1, math.cos(0.04)])
