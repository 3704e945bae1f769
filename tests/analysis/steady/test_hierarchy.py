import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.special import expit

import torchquantum_open as tq
from tests.solvers.heom import models
from tests.solvers.heom.models import QUTIP, assert_same_ados, real
from torchquantum_open.analysis.steady import hierarchy

SX, SY, SZ = tq.sigmax(), tq.sigmay(), tq.sigmaz()


@pytest.mark.parametrize(
    "model",
    [models.spin_boson, models.three_baths, models.with_terminator, models.mixed_statistics],
)
def test_it_is_qutips_and_stays_put(model):
    solver = tq.HEOMSolver(*model(tq)[:3], options={"store_ados": True, "rtol": 1e-3})
    rho, state = solver.steady_state()
    assert rho.isherm
    assert_same_ados(state, QUTIP.HEOMSolver(*model(QUTIP)[:3]).steady_state()[1], 1e-10)
    assert_same_ados(solver.run(state, [0, 3], **models.TIGHT).final_ado_state, state, 1e-9)


def test_weak_coupling_gives_the_thermal_state_with_its_imaginary_coherence():
    H, T = 0.25 * SZ + 0.3 * SX + 0.4 * SY, 0.5
    bath = tq.DrudeLorentzPadeBath(SZ, real([1e-5, 1e-6]), 0.5, T, 4)
    rho, _ = tq.HEOMSolver(H, bath, 2).steady_state()
    errors = abs(rho.full() - (-H / T).expm().unit().full()).max(axis=(1, 2))
    assert errors[1] < 1e-6
    assert errors[0] == pytest.approx(10 * errors[1], rel=1e-2)


def test_the_current_through_a_level_is_landauers():
    d, level, gamma, width, T, bias = tq.destroy(2), 0.3, 0.2, 1.0, 0.3, 0.6
    leads = [tq.LorentzianPadeBath(d, gamma, width, mu, T, 6, tag=mu) for mu in (bias, -bias)]
    _, state = tq.HEOMSolver(level * d.dag() * d, leads, 2).steady_state()

    def flow(w):
        left, right = (gamma * width / 2 / (w - mu + 1j * width) for mu in (bias, -bias))
        transmission = 4 * left.imag * right.imag / abs(w - level - left - right) ** 2
        return transmission * (expit((bias - w) / T) - expit((-bias - w) / T)) / (2 * np.pi)

    landauer = quad(flow, -15, 15, points=[level], epsabs=1e-13)[0]
    assert models.current(state, -bias).item() == pytest.approx(landauer, rel=1e-8)
    assert models.current(state, bias).item() == pytest.approx(-landauer, rel=1e-8)


@pytest.mark.parametrize(
    ("H", "Q", "lam", "message"),
    [
        (SZ, SZ, 0.1, "steady state is not unique"),
        (0.3 * SX + 0.7 * SY, 0.9 * SX + 2.1 * SY, 0.1, "steady state is not unique"),
        (SX + 0.3 * SZ, SZ, [0.1, 0.0], r"member \[1\] is not unique"),
        (tq.jmat(1, "x") ** 2, tq.jmat(1, "y") ** 2 + tq.jmat(1, "z"), 0.1, "not unique"),
    ],
)
@pytest.mark.parametrize("largest_direct", [0, 4000])
def test_it_says_when_there_are_several(H, Q, lam, message, largest_direct, monkeypatch):
    monkeypatch.setattr(hierarchy, "_LARGEST_DIRECT", largest_direct)
    with pytest.raises(tq.SolverError, match=message):
        tq.HEOMSolver(H, tq.DrudeLorentzBath(Q, lam, 0.5, 0.5, 1), 3).steady_state()


@pytest.mark.parametrize(
    ("H", "keywords", "message"),
    [
        ([SZ, [SX, "t"]], {}, "H must be constant"),
        (SX + 0.1j * SZ, {}, "H must keep the trace"),
        (SX, {"odd_parity": True}, "even parity"),
        (SX, {"options": {"store_ado": True}}, "did you mean 'store_ados'"),
    ],
)
def test_bad_input_is_refused(H, keywords, message):
    with pytest.raises(ValueError, match=message):
        tq.HEOMSolver(H, models.spin_boson(tq)[1], 2, **keywords).steady_state()


def test_iteration_agrees_with_factorisation_from_weak_to_strong_coupling(monkeypatch):
    def solve():
        lam = real([1e-6, 0.1, 2.0], requires_grad=True)
        bath = tq.DrudeLorentzPadeBath(SZ, lam, 0.5, 0.5, 2)
        rho, _ = tq.HEOMSolver(0.25 * SZ + 0.5 * SX, bath, 6).steady_state()
        return rho.data, torch.autograd.grad(tq.expect(SX, rho).sum(), lam)[0] * lam

    direct = solve()
    monkeypatch.setattr(hierarchy, "_LARGEST_DIRECT", 0)
    torch.testing.assert_close(solve(), direct, rtol=0, atol=1e-9)
