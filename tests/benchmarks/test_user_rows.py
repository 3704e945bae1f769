"""The rows that look like users' work, at small sizes: we and QuTiP agree with their references."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from benchmarks import reference, timing, with_ours, with_qutip
from benchmarks.models import PROBLEMS

SMALL = {
    "ion": ({"cutoff": 8}, 50.0),
    "dense": ({"levels": 6}, 10.0),
    "spins14": ({"spins": 4}, 5.0),
    "sweep": ({"detunings": 3}, 5.0),
    "stiff": ({"cutoff": 2}, 30.0),
}


@pytest.mark.parametrize("name", SMALL)
def test_the_libraries_solve_one_problem(name):
    problem, (size, duration) = PROBLEMS[name], SMALL[name]
    problem = replace(problem, build=partial(problem.build, **size), duration=duration, outputs=6)
    expected = reference.compute(problem)
    assert np.ptp(expected, axis=-1).min() > 1e-4
    for setting in (with_ours.mesolve(problem, "auto", "cpu"), with_qutip.mesolve(problem)[0]):
        answer = timing.run(setting)[1]
        np.testing.assert_allclose(answer, expected, rtol=0, atol=timing.ALLOWED_ERROR)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_hopeless_integrator_is_stopped():
    (bdf,) = (s for s in with_qutip.mesolve(PROBLEMS["stiff"]) if s.name == "QuTiP bdf csr")
    with pytest.raises(timing.GaveUp):
        timing.run(bdf, patience=0.1)
