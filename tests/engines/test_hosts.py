"""Solves from several threads, after a fork and from a read-only installation."""

import math
import os
import shutil
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import torch

import torchquantum_open as tq
from tests.engines import hosts
from torchquantum_open.core.quiet import ignoring

PACKAGE = Path(tq.__file__).parent
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses fork and file modes")


def host(*scenarios, root=PACKAGE.parent, prefix=(), **variables):
    limits = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    environment = {**os.environ, **dict.fromkeys(limits, "2"), "PYTHONPATH": str(root), **variables}
    command = [*prefix, sys.executable, "-P", hosts.__file__, *scenarios]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return done


@linux_only
def test_threads_and_then_forks_give_the_numbers_of_a_lone_solve():
    host("threads", "forks")


@linux_only
def test_a_read_only_installation_uses_the_kernels_that_it_has(tmp_path):
    from torchquantum_open.engines.native.stencil import source_of

    expected = hosts.run(hosts.SMALL[0])
    filed = source_of._cache._writable
    if filed is None or not Path(filed.cache_path).is_relative_to(PACKAGE):
        pytest.skip("the kernels are not cached in the package")
    # Root writes whatever the modes say, unless it gives that power up.
    prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    prefix = prefix if os.geteuid() == 0 else []
    if prefix and (not shutil.which("setpriv") or subprocess.run([*prefix, "true"]).returncode):
        pytest.skip("root cannot give up its right to write")
    root = tmp_path / "site"
    shutil.copytree(PACKAGE, root / PACKAGE.name)
    subprocess.run(["chmod", "-R", "a-w", root], check=True)
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(root))
    try:
        done = host("read_only", root=root, prefix=prefix, NUMBA_CACHE_DIR="", **nowhere)
    finally:
        subprocess.run(["chmod", "-R", "u+w", root], check=True)
    *numbers, compiled = done.stdout.split()
    assert list(map(float, numbers)) == pytest.approx(expected, abs=1e-14)
    assert compiled == "False"


def on_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.mark.parametrize("operations", range(1, 9))
def test_a_tensor_from_another_thread_is_watched(operations):
    """Each thread numbers its autograd nodes from zero, so the numbers coincide."""
    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    b = on_a_new_thread(lambda: math.prod([a] * operations))
    for drive in (lambda t: a * a * a * t * math.cos(b), lambda t: a * a * t * a * (t < b)):
        with pytest.raises(ValueError, match="needs a gradient"):
            on_a_new_thread(partial(tq.sesolve, [[tq.sigmax(), drive]], tq.basis(2), [0, 2]))


@pytest.mark.parametrize("first_has_left", [False, True])
def test_forward_mode_in_a_second_thread_is_an_error_and_not_zero(first_has_left):
    entered, leave, one = threading.Event(), threading.Event(), torch.tensor(1.0).double()

    def linger(x):
        entered.set()
        leave.wait(60)
        return x

    def solve(x):
        if first_has_left:
            leave.set()
            first.result()
        return tq.sesolve(x * tq.sigmax(), tq.basis(2), [0, 1], e_ops=[tq.sigmaz()]).expect[0][-1]

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(torch.func.jvp, linger, (one,), (one,))
        entered.wait(60)
        try:
            with pytest.raises(RuntimeError, match="one forward mode for the whole process"):
                torch.func.jvp(solve, (one,), (one,))
        finally:
            leave.set()
    assert torch.func.jvp(solve, (one,), (one,))[1].item() == pytest.approx(-2 * math.sin(2))


def test_silences_that_overlap_leave_the_filters_as_they_were():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before, first, second = list(warnings.filters), ignoring("one"), ignoring("two")
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        for message in ("one", "two"):
            warnings.warn(message, stacklevel=1)
        second.__exit__(None, None, None)
        assert warnings.filters == before
    assert [str(warning.message) for warning in caught] == ["one"]
