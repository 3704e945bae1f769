"""What the tests of executors and of Ctrl-C share."""

import _thread
import signal
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from torchquantum_open.solvers.progress import Progress

SOLVERS = ["mcsolve", "smesolve"]
# Long enough for a loaded machine that also has to compile the kernels.
PATIENCE_SECONDS = 240

A = tq.destroy(4)
NUMBER = A.dag() * A


def solve(solver, drive=1.0, end=1.0, **keywords):
    """A driven cavity that decays."""
    H = [NUMBER, [drive * (A + A.dag()), lambda t: np.cos(t)]]
    keywords = {"e_ops": [NUMBER, A], "ntraj": 24, "seed": 7, "progress_bar": False, **keywords}
    channels = {"c_ops": [A]} if solver == "mcsolve" else {"sc_ops": [A], "dt": 0.02}
    return getattr(tq, solver)(H, tq.basis(4, 2), np.linspace(0, end, 4), **channels, **keywords)


def solve_for_ever(**keywords):
    """Each trajectory would take many minutes."""
    a = tq.destroy(1000)
    keywords = {"ntraj": 8, "seed": 0, "progress_bar": False, **keywords}
    return tq.mcsolve(a + a.dag(), tq.basis(1000), [0, 1e6], [1e-9 * a], e_ops=a, **keywords)


def numbers(result):
    """All that a result holds, as a list of tensors."""
    states = [*result.states, result.final_state, *(result.runs_final_states or ())]
    records = [] if result.measurement is None else [result.measurement, result.dW]
    return [
        *result.expect,
        *result.std_expect,
        *(state.full() for state in states),
        *(result.runs_expect or ()),
        *(result.col_times or ()),
        *(result.col_which or ()),
        *records,
    ]


def assert_same(found, expected):
    assert found.num_trajectories == expected.num_trajectories
    torch.testing.assert_close(numbers(found), numbers(expected), rtol=0, atol=0)


def assert_first_trajectories(partial, solver, **keywords):
    """`partial` kept its runs, and is what a run of just that many gives."""
    count = partial.num_trajectories
    longer = solve(solver, ntraj=count + 5, keep_runs_results=True, **keywords)
    for mean, found, runs in zip(
        partial.expect, partial.runs_expect, longer.runs_expect, strict=True
    ):
        assert torch.equal(found, runs[:count])
        torch.testing.assert_close(mean, runs[:count].mean(0), rtol=0, atol=1e-13)


def eventually(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS / 2
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


@contextmanager
def deadline():
    """Turns a hang into a failure."""
    if not hasattr(signal, "SIGALRM"):
        yield
        return
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the test hangs"))
    signal.alarm(PATIENCE_SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)


@contextmanager
def ctrl_c_when(condition):
    """Yields what `pytest.raises` does."""
    over = threading.Event()

    def press():
        while not over.wait(0.02):
            if condition():
                return _thread.interrupt_main()
        return None

    finger = threading.Thread(target=press, daemon=True)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:  # noqa: PT012
            finger.start()
            yield caught
    finally:
        over.set()
        finger.join()


def interrupted(solver, monkeypatch, **keywords):
    """The result of an endless ensemble, with Ctrl-C once some of it is done."""
    fractions = [0.0]
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "report", lambda _, fraction: fractions.append(fraction))
        with ctrl_c_when(lambda: fractions[-1] > 0) as caught:
            solve(solver, ntraj=10**7, keep_runs_results=True, **keywords)
    assert caught.type is tq.Interrupted
    assert 0 < caught.value.result.num_trajectories < 10**7
    assert caught.value.result.stats["end_condition"] == "interrupted"
    return caught.value.result


def is_computing():
    """Whether some thread of this process is inside a native simulator."""
    for frame in sys._current_frames().values():
        while frame is not None:
            if frame.f_code.co_name == "sail":
                return True
            frame = frame.f_back
    return False
