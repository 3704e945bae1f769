"""Bad input is refused by name, and a failed solve explains itself."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.systems import EXCITED, P_EXCITED, SM, SX, SZ, assert_close

GOOD = {"H": SX, "rho0": EXCITED, "tlist": [0, 1], "c_ops": [SM]}
PAIR = tq.tensor(SX, SX)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"rho0": tq.basis(3, 0)}, ValueError, r"rho0 has dims \[\[3\], \[1\]\], but H"),
        ({"H": PAIR, "rho0": tq.basis(4, 0), "c_ops": []}, ValueError, "rho0 has dims"),
        ({"rho0": EXCITED.dag()}, TypeError, "rho0 must be a ket"),
        ({"rho0": "excited"}, TypeError, "rho0"),
        ({"H": EXCITED}, ValueError, "H must be a square operator"),
        ({"H": [SX, PAIR]}, ValueError, "H"),
        ({"c_ops": [SM, PAIR]}, ValueError, r"c_ops\[1\] has dims"),
        ({"c_ops": [tq.spre(PAIR)]}, ValueError, r"c_ops\[0\] has dims"),
        ({"e_ops": {"n": PAIR}}, ValueError, r"e_ops\['n'\] has dims"),
        ({"e_ops": [3]}, TypeError, r"e_ops\[0\] must be an operator or a function"),
        ({"e_ops": [lambda t, state: "up"]}, TypeError, r"value of e_ops\[0\]"),
        ({"H": math.nan * SX}, ValueError, "H has NaN"),
        ({"rho0": math.inf * EXCITED}, ValueError, "rho0 has NaN"),
        ({"c_ops": [SM, math.nan * SM]}, ValueError, r"c_ops\[1\] has NaN"),
        ({"e_ops": [math.inf * SZ]}, ValueError, r"e_ops\[0\] has NaN"),
        ({"H": [[SX, lambda t: math.nan if t > 0.5 else 1]]}, ValueError, "H"),
        ({"c_ops": [[SM, math.inf]]}, ValueError, r"c_ops\[0\]"),
        ({"tlist": []}, ValueError, "tlist is empty"),
        ({"tlist": [0, 2, 1]}, ValueError, "tlist goes backwards, from 2.0 to 1.0"),
        ({"tlist": [0, math.inf]}, ValueError, "tlist has a NaN or infinite"),
        ({"tlist": 1.0}, ValueError, "tlist must be a flat sequence"),
        ({"tlist": [0, 1j]}, ValueError, "tlist must be a flat sequence of real"),
        ({"saveat": [1.5]}, ValueError, "saveat has the time 1.5"),
        ({"saveat": [1], "options": {"store_states": True}}, ValueError, "saveat and"),
        ({"rho0": EXCITED.to("meta")}, ValueError, "rho0 is on meta, but H is on cpu"),
        ({"H": SX.to("meta")}, ValueError, "H is on meta"),
        ({"e_ops": SZ.to("meta")}, ValueError, r"e_ops\[0\] is on meta"),
        (
            {"H": torch.ones(2) * SX, "c_ops": torch.ones(3) * SM},
            ValueError,
            r"\(3,\) of c_ops\[0\]",
        ),
        ({"H": torch.ones(0) * SX}, ValueError, "H is an empty batch"),
        ({"rtoll": 1e-3}, TypeError, "no keyword 'rtoll'; did you mean 'rtol'"),
        ({"options": {"order": 5}}, ValueError, "options has no supported key 'order'"),
        ({"options": {"normalize_output": True}}, ValueError, "normalize_output"),
        ({"options": {"rtol": 1e-3}, "rtol": 1e-4}, ValueError, "rtol is given both"),
        ({"options": 3}, TypeError, "options must be a dict"),
        ({"args": [1]}, TypeError, "args must be a dict"),
        ({"rtol": -1}, ValueError, "rtol must be"),
        ({"atol": math.nan}, ValueError, "atol must be"),
        ({"rtol": 0, "atol": 0}, ValueError, "both 0"),
        ({"max_step": -1}, ValueError, "max_step must be"),
        ({"engine": "gpu"}, ValueError, "engine must be one of"),
        ({"gradient": "forward"}, ValueError, "gradient must be one of"),
        ({"method": "adams"}, ValueError, "method 'adams' is not available.*taylor"),
        ({"method": "dopri5", "engine": "native"}, ValueError, "method 'dopri5'"),
        ({"progress_bar": "yes"}, ValueError, "progress_bar must be"),
        (
            {
                "H": torch.ones((), requires_grad=True) * SX,
                "engine": "native",
                "gradient": "backprop",
            },
            ValueError,
            'engine="native" cannot be used',
        ),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        tq.mesolve(**GOOD | change)


def test_sesolve_refuses_open_systems():
    with pytest.raises(TypeError, match="use mesolve"):
        tq.sesolve(tq.liouvillian(SX), EXCITED, [0, 1])
    with pytest.raises(TypeError, match="no keyword 'c_ops'"):
        tq.sesolve(SX, EXCITED, [0, 1], c_ops=[SM])


@pytest.mark.parametrize("tracked", [False, True])
def test_overflow_returns_the_results_so_far(backend, tracked):
    gain = torch.tensor(1.0, dtype=torch.float64, requires_grad=tracked)
    times = [0, 1, 2, 2000]
    with pytest.raises(tq.SolverError, match="grew past") as caught:
        backend.sesolve(
            1j * gain * P_EXCITED, EXCITED, times, e_ops=P_EXCITED, saveat=times, rtol=1e-4
        )
    error = pickle.loads(pickle.dumps(caught.value)) if not tracked else caught.value
    assert isinstance(error, RuntimeError)
    assert 2 < error.time < 2000
    assert_close(error.result.times, times[:3])
    assert_close(error.result.expect[0].log(), [0, 2, 4], atol=1e-3)
    assert len(error.result.states) == 3


def test_hopelessly_stiff_problem_says_so(backend):
    with pytest.raises(tq.SolverError, match="stiff") as caught:
        backend.mesolve(1e15 * SX, EXCITED, [0, 1], SM, e_ops=SZ)
    assert_close(caught.value.result.expect[0], [1])


def test_limit_on_steps(backend):
    times = np.linspace(0, 1000, 3)
    with pytest.raises(tq.SolverError, match="nsteps"):
        backend.sesolve(SX, EXCITED, times, options={"nsteps": 5})


def test_states_beyond_memory_are_refused():
    a = tq.destroy(3000)
    with pytest.raises(ValueError, match="GiB"):
        tq.mesolve(a.dag() * a, tq.basis(3000, 0), np.linspace(0, 1, 10**6), a)
