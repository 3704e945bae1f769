"""The rows that ask for a state or its picture: their references, and our answers."""

from functools import partial

import numpy as np
import pytest

from benchmarks import reference, timing, with_ours, with_qutip
from benchmarks.models import PROBLEMS, Picture, cat


def test_the_closed_form_of_the_cat_is_what_qutip_computes():
    picture = Picture(partial(cat, cutoff=30, amplitude=1.0), 3.0, 8)
    _, answer = timing.run(with_qutip.wigner(picture)[0], 0.5)
    expected = reference.cat_wigner(1.0, *picture.axes(0.5))
    np.testing.assert_allclose(answer, expected, rtol=0, atol=1e-13)


def test_the_stored_steady_state_is_stationary():
    model, rho = PROBLEMS["steady"].build(with_qutip.library("csr")), reference.load("steady")
    H, jumps = model.H.full(), [c.full() for c in model.c_ops]
    drift = -1j * H - sum(c.conj().T @ c for c in jumps) / 2
    slope = drift @ rho + rho @ drift.conj().T + sum(c @ rho @ c.conj().T for c in jumps)
    np.testing.assert_allclose(slope, 0, rtol=0, atol=1e-12)
    assert np.trace(rho) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "ours"), [("steady", with_ours.steadystate), ("wigner", with_ours.wigner)]
)
def test_our_answer_is_accurate_enough_to_count(name, ours):
    _, answer = timing.run(ours(PROBLEMS[name], "cpu"))
    assert reference.target(name).error(answer) <= timing.ALLOWED_ERROR
