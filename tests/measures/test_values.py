"""The values of the measures, against closed forms and QuTiP."""

from math import cos, exp, inf, log, sin, sqrt

import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq

E, G = tq.basis(2, 0), tq.basis(2, 1)
PLUS = (E + G).unit()
BELL = tq.bell_state("00")


def close(found, expected, atol=1e-13):
    np.testing.assert_allclose(found.numpy(), expected, rtol=0, atol=atol)


def turned(state, seed=0):
    """In a basis where nothing is exact."""
    u = tq.Qobj(qutip.rand_unitary(state.dims[0], seed=seed))
    return u * state if state.isket else u * state * u.dag()


def werner(p):
    return p * BELL.proj() + (1 - p) * tq.qeye([2, 2]) / 4


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize(
    "call",
    [
        lambda q, a, b, k: q.entropy_vn(a, 2),
        lambda q, a, b, k: q.entropy_linear(a),
        lambda q, a, b, k: q.entropy_conditional(a, [2, 0]),
        lambda q, a, b, k: q.entropy_mutual(a, 1, [0, 2], base=2),
        lambda q, a, b, k: q.entropy_relative(a, b),
        lambda q, a, b, k: q.entropy_relative(k, b, 2),
        lambda q, a, b, k: q.negativity(a, 1),
        lambda q, a, b, k: q.negativity(k, 1, "eigenvalues", logarithmic=True),
        lambda q, a, b, k: q.concurrence((0.9 * k.proj() + 0.1 * a).ptrace([0, 2])),
        lambda q, a, b, k: q.fidelity(a, b),
        lambda q, a, b, k: q.tracedist(a, b),
        lambda q, a, b, k: q.tracedist(k.dag(), b),
    ],
)
def test_agrees_with_qutip(call, storage):
    dims = [2, 3, 2]
    a, b = (qutip.rand_dm(dims, density=1, seed=seed) for seed in (1, 2))
    ket = (
        qutip.rand_ket(dims, seed=3) + 2 * (qutip.basis(dims) + qutip.basis(dims, [1, 0, 1]))
    ).unit()
    ours = (tq.Qobj(state).to(storage) for state in (a, b, ket))
    close(call(tq, *ours), call(qutip, a, b, ket), atol=1e-11)


MEASURES = {
    "purity": lambda a, b: tq.purity(a),
    "vn": lambda a, b: tq.entropy_vn(a),
    "conditional": lambda a, b: tq.entropy_conditional(a, 1),
    "mutual": lambda a, b: tq.entropy_mutual(a, 0, 1),
    "relative": lambda a, b: tq.entropy_relative(a, b),
    "entanglement": lambda a, b: tq.entanglement(a, 1),
    "concurrence": lambda a, b: tq.concurrence(a),
    "negativity": lambda a, b: tq.negativity(a, 0),
    "fidelity": tq.fidelity,
    "tracedist": tq.tracedist,
}


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize(("dtype", "atol"), [(torch.complex128, 1e-13), (torch.complex64, 1e-5)])
def test_kets_bras_and_projectors_agree_in_batches(name, dtype, atol):
    measure, kets = MEASURES[name], [E & G, BELL, turned(BELL), 0.9 * turned(BELL, 1)]
    expected = [[measure(a, b).item() for a in kets] for b in kets]
    a = tq.Qobj(kets).to(dtype)
    b = a.batch[:, None]
    with torch.device("meta"):
        found = [measure(x, y) for x in (a, a.dag(), a.proj()) for y in (b, b.proj())]
    for values in found:
        assert values.dtype == dtype.to_real()
        close(values.expand(4, 4), expected, atol)


def test_werner_states():
    p = torch.linspace(0, 1, 13, dtype=torch.float64)
    rho, large, small = werner(p), (1 + 3 * p) / 4, (1 - p) / 4
    entropy = -large.xlogy(large) - 3 * small.xlogy(small)
    close(tq.purity(rho), (1 + 3 * p**2) / 4)
    close(tq.entropy_vn(rho), entropy)
    close(tq.entropy_conditional(rho, 0), entropy - log(2))
    close(tq.entropy_mutual(rho, 0, 1), log(4) - entropy)
    close(tq.entropy_relative(rho, werner(0)), log(4) - entropy)
    close(tq.concurrence(rho), ((3 * p - 1) / 2).clamp(min=0))
    close(tq.negativity(rho, 1), ((3 * p - 1) / 4).clamp(min=0))
    close(tq.fidelity(rho, BELL), large.sqrt())
    close(tq.fidelity(rho, werner(0)), (large.sqrt() + 3 * small.sqrt()) / 2)
    close(tq.tracedist(rho, BELL), 3 * small)


@pytest.mark.parametrize("seed", range(8))
def test_round_off_eigenvalues_do_not_show(seed):
    levels = [turned(tq.basis(30, k), seed) for k in range(3)]
    a, b, c = (level.proj() for level in levels)
    close(tq.entropy_vn(a), 0)
    close(tq.entropy_relative(a, (a + b) / 2), log(2))
    assert tq.entropy_relative((a + b) / 2, a) == inf
    assert 1 - 1e-14 < tq.fidelity(a, a) <= 1
    assert 1 - 1e-14 < tq.fidelity(levels[0], levels[0]) <= 1
    close(tq.fidelity(a, b), 0)
    close(tq.fidelity(levels[0], b), 0)
    close(tq.fidelity((a + b) / 2, (b + c) / 2), 0.5)
    close(tq.fidelity(a, tq.maximally_mixed_dm(30)), sqrt(1 / 30))
    close(tq.fidelity(a.to(torch.complex64), tq.maximally_mixed_dm(30)), sqrt(1 / 30), atol=1e-6)
    assert tq.tracedist(levels[0], 1j * levels[0]) == 0
    local = turned(tq.sigmax(), seed) & turned(tq.sigmax(), seed + 1)
    damped = 0.7 * tq.bell_state("10").proj() + 0.3 * (G & G).proj()
    close(tq.concurrence(local * damped * local.dag()), 0.7)


def test_relative_entropy_at_the_edge_of_the_support():
    assert tq.entropy_relative(E, PLUS) == tq.entropy_relative(E.proj(), PLUS.proj()) == inf
    close(tq.entropy_relative(tq.fock(60, 50), tq.thermal_dm(60, 1)), 51 * log(2))
    nearly = (1 - 1e-9) * E.proj() + 1e-9 * G.proj()
    assert tq.entropy_relative(nearly, E) == inf
    close(tq.entropy_relative(nearly, E, tol=1e-8), 0)


def test_small_values_keep_their_digits():
    close(tq.fidelity(tq.coherent(60, 3), tq.coherent_dm(60, -3)), exp(-18), atol=1e-14)
    close(tq.tracedist(turned(E), turned(cos(1e-9) * E + sin(1e-9) * G)), 1e-9, atol=1e-15)


def test_half_of_sixteen_spins():
    angle = 0.3
    pair = cos(angle) * (E & E) + sin(angle) * (G & G)
    ket, half = tq.tensor([pair] * 8), range(0, 16, 2)
    each = -sum(p * log(p) for p in (cos(angle) ** 2, sin(angle) ** 2))
    close(tq.entanglement(ket, half), 8 * each)
    close(tq.entropy_conditional(ket, half), -8 * each)
    close(tq.entropy_mutual(ket, [0, 2], [1, 5]), 2 * each)
    close(tq.negativity(ket, half, logarithmic=True), 8 * np.log2(1 + sin(2 * angle)))
    ground = tq.tensor([E] * 16)
    close(tq.fidelity(ket, ground), cos(angle) ** 8)
    close(tq.tracedist(ket, ground), sqrt(1 - cos(angle) ** 16))
    close(tq.fidelity(ket, tq.qeye([2] * 16) / 2**16), 2**-8)
    assert tq.entropy_relative(ket, ground) == inf


def test_solver_error_is_tolerated_but_nothing_is_renormalised():
    rho = (1 + 2e-6) * E.proj() - 1e-6 * G.proj()
    assert tq.fidelity(rho, E) == tq.fidelity(rho, rho) == tq.purity(rho) == 1
    assert tq.entropy_vn(rho) == 0
    close(tq.fidelity(0.5 * E, E), 0.5)
    close(tq.purity(2 * E.proj()), 4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tq.purity(np.eye(2)), TypeError, "rho must be a Qobj"),
        (lambda: tq.purity(tq.spre(E.proj())), TypeError, "got a super"),
        (lambda: tq.purity(E * float("nan")), ValueError, "finite"),
        (lambda: tq.purity(E * PLUS.dag()), ValueError, "not Hermitian"),
        (lambda: tq.tracedist(E, 0 * E), ValueError, "B must be a state"),
        (lambda: tq.entropy_vn(tq.sigmaz() + 0.5), ValueError, "eigenvalue -0.5"),
        (lambda: tq.entropy_vn(E, base=1), ValueError, "base"),
        (lambda: tq.entropy_vn(E, sparse=True), ValueError, "sparse=True"),
        (lambda: tq.entropy_mutual(BELL, 0, [0, 1]), ValueError, "in common"),
        (lambda: tq.entropy_relative(E, E, tol=-1), ValueError, "tol"),
        (lambda: tq.entanglement(werner(0.9), 0), ValueError, "must be pure"),
        (lambda: tq.negativity(BELL, 2), ValueError, "subsys"),
        (lambda: tq.negativity(BELL, 0, "svd"), ValueError, "method"),
        (lambda: tq.concurrence(tq.basis(4, 0)), ValueError, "two qubits"),
        (lambda: tq.fidelity(BELL, tq.basis(4, 0)), ValueError, "A has dims"),
        (lambda: tq.fidelity(tq.Qobj([E] * 2), tq.Qobj([E] * 3)), ValueError, "broadcast"),
        (lambda: tq.tracedist(E, G, tol=1e-3), ValueError, "tol"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
