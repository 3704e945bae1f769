"""Long runs in one process: Ctrl-C, and memory. Ctrl-C on a cluster is in test_executors.py."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.solvers.ensemble.long_runs import (
    SOLVERS,
    assert_first_trajectories,
    ctrl_c_when,
    deadline,
    eventually,
    interrupted,
    is_computing,
    solve_for_ever,
)


@pytest.fixture(autouse=True)
def no_hang():
    with deadline():
        yield


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_leaves_the_first_trajectories(solver, threads, monkeypatch):
    partial = interrupted(solver, monkeypatch, options={"num_cpus": threads})
    eventually(lambda: not is_computing())
    assert_first_trajectories(partial, solver)


@pytest.mark.parametrize("ntraj", [1, 8])
def test_ctrl_c_stops_a_kernel_midway(ntraj):
    with ctrl_c_when(is_computing) as caught:
        solve_for_ever(ntraj=ntraj)
    assert caught.type is KeyboardInterrupt
    eventually(lambda: not is_computing())


def test_ctrl_c_frees_the_users_thread_pool():
    with ThreadPoolExecutor(1) as pool:
        with ctrl_c_when(is_computing):
            solve_for_ever(executor=pool)
        assert not pool.submit(is_computing).result()


SCRIPT = """
import re
import signal
from pathlib import Path

import numpy as np

import torchquantum_open as tq

signal.signal(signal.SIGINT, signal.default_int_handler)
a = tq.destroy(2)
problem = a + a.dag(), tq.basis(2, 1), np.linspace(0, 1, 50)
common = {"e_ops": [a] * 20, "seed": 0, "progress_bar": False, "options": {"num_cpus": 2}}

for solve in (
    lambda ntraj: tq.mcsolve(*problem, [a], ntraj=ntraj, store_jumps=False, **common),
    lambda ntraj: tq.smesolve(*problem, [], [a], ntraj=ntraj, dt=0.03, **common),
):
    for ntraj in (2048, 7168):
        solve(ntraj)
        print(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1], flush=True)

calls = 0


def announce(t, state):
    global calls
    calls += 1
    # More than a chunk has.
    if calls == 1000:
        print("under way", flush=True)
    return 0.0


try:
    tq.mcsolve(*problem[:2], [0, 1], [a], e_ops=announce, ntraj=10**9, progress_bar=False)
except tq.Interrupted as stop:
    print(stop.result.num_trajectories)
"""


@pytest.fixture(scope="module")
def child():
    """Its four peaks of memory in kB, what it printed after SIGINT, and its exit status."""
    if sys.platform != "linux":
        pytest.skip("reads the peak memory from /proc")
    command, root = [sys.executable, "-c", SCRIPT], Path(__file__).parents[3]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=root) as process:
        try:
            with deadline():
                peaks = [int(process.stdout.readline()) for _ in range(4)]
                assert process.stdout.readline() == "under way\n"
                process.send_signal(signal.SIGINT)
                return peaks, process.stdout.read(), process.wait()
        finally:
            process.kill()


def test_sigint_ends_a_script_with_its_trajectories(child):
    _, printed, status = child
    assert status == 0
    assert int(printed) >= 256


@pytest.mark.parametrize("solver", SOLVERS)
def test_memory_does_not_grow_with_ntraj(child, solver):
    few, many = child[0][2 * SOLVERS.index(solver) :][:2]
    # The expectation values of the added trajectories alone would take 82 MB.
    assert many - few < 50_000
