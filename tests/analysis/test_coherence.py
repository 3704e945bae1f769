"""g⁽¹⁾ and g⁽²⁾, against closed forms and QuTiP."""

import numpy as np
import pytest
import qutip
import torch
from numpy.testing import assert_allclose

import torchquantum_open as tq

a = tq.destroy(4)


@pytest.mark.parametrize("name", ["coherence_function_g1", "coherence_function_g2"])
@pytest.mark.parametrize(("state0", "solver"), [(None, "me"), (qutip.basis(5, 2), "es")])
def test_against_qutip(name, state0, solver):
    b = qutip.destroy(5)
    arguments = (b.dag() * b) ** 2 + b + b.dag(), state0, [0, 0.5, 2], [b], b
    options = {"rtol": 1e-11, "atol": 1e-13}
    theirs = getattr(qutip, name)(*arguments, options=options)
    if name.endswith("g1") and state0 is not None:
        # QuTiP divides by n(0) alone, unlike the definition that it states.
        n = qutip.mesolve(*arguments[:4], e_ops=[b.dag() * b], options=options).expect[0]
        theirs = theirs[1] / np.sqrt(n[0] * n), theirs[1]
    assert_allclose(getattr(tq, name)(*arguments, solver, options=options), theirs, atol=1e-8)


def test_a_decaying_field_keeps_its_coherence_far_below_atol():
    tau = torch.tensor([0.5, 10, 40], dtype=torch.float64)
    arguments = tq.num(4), tq.basis(4, 3), tau, [a], a
    assert_allclose(tq.coherence_function_g1(*arguments)[0], torch.exp(1j * tau), atol=1e-5)
    assert_allclose(tq.coherence_function_g2(*arguments)[0], 2 / 3, atol=1e-5)
    with pytest.warns(UserWarning, match="too near atol"):
        tq.coherence_function_g2(*arguments, atol=1e-8)


def test_antibunching_over_a_batch_with_its_gradient(backend):
    rabi = torch.tensor([1.0, 3.0], dtype=torch.float64, requires_grad=True)
    tau, sm = torch.tensor([0, 0.4, 2], dtype=torch.float64), tq.sigmam().to(backend.device)
    H = (rabi / 2 * tq.sigmax()).to(backend.device)
    g2, _ = tq.coherence_function_g2(H, None, tau, [sm], sm, engine=backend.engine, rtol=1e-10)
    mu = (rabi[:, None] ** 2 - 1 / 16).sqrt()
    exact = 1 - torch.exp(-0.75 * tau) * (torch.cos(mu * tau) + 0.75 / mu * torch.sin(mu * tau))
    assert_allclose(g2.detach().cpu(), exact.detach(), atol=1e-7)
    slopes = (torch.autograd.grad(values.real.sum(), rabi)[0] for values in (g2, exact))
    assert_allclose(*slopes, atol=1e-6)


def test_an_operator_that_depends_on_time():
    field = [a, "(1 + t) * exp(1j * w * t)"]
    g1, _ = tq.coherence_function_g1(tq.num(4), tq.basis(4, 1), [1, 2], [a], field, args={"w": 3})
    assert_allclose(g1, np.exp([-2j, -4j]), atol=1e-6)


def test_the_vacuum_and_negative_delays_are_refused():
    with pytest.raises(ValueError, match="divides by"):
        tq.coherence_function_g2(tq.num(4), None, [0, 1], [a], a)
    with pytest.raises(ValueError, match="taulist must not be negative"):
        tq.coherence_function_g1(tq.num(4), tq.basis(4, 1), [-1, 1], [a], a)
