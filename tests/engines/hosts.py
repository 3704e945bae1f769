"""Solves in awkward surroundings. Each scenario is run as a script, in a process of its own."""

import contextlib
import importlib
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchquantum_open as tq

a = tq.destroy(4)
N, START, TIMES = a.dag() * a, tq.basis(4, 1), [0, 0.2, 0.4]
W = torch.nn.Parameter(torch.tensor(0.7, dtype=torch.float64))
DRIVEN = tq.QobjEvo([N, [a + a.dag(), "w*cos(t)"], [N, lambda t: W * t]], args={"w": W})


def with_gradient(engine):
    result = tq.mesolve(DRIVEN, START, TIMES, [a], e_ops=[N], engine=engine, progress_bar=False)
    value = result.expect[0][-1]
    return torch.stack([value, *torch.autograd.grad(value, W)])


def forward_mode():
    def value(w):
        return tq.sesolve(N + w * (a + a.dag()), START, TIMES, e_ops=[N]).expect[0]

    return torch.func.jvp(value, (W.detach(),), (torch.ones_like(W),))[1]


def jumps():
    return tq.mcsolve(N + a + a.dag(), START, TIMES, [a], e_ops=[N], ntraj=40, seed=1).expect[0]


def steady():
    return tq.expect(N, tq.steadystate(N + a + a.dag(), [a]))


def threaded():
    """Large enough for the threads of torch, of BLAS and of our pool and teams."""
    b = tq.destroy(150)
    H = b.dag() * b + b + b.dag()
    solve = partial(tq.mesolve, rho0=tq.basis(150, 1), tlist=[0, 0.3], c_ops=[b], e_ops=[H])
    batch = solve(torch.tensor([1.0, 2.0]) * H, method="taylor").expect[0][0]
    matrix = np.cos(np.arange(90_000.0)).reshape(300, 300)
    products = [(matrix @ matrix)[0, :2], torch.from_numpy(matrix).exp().matrix_power(2)[0, :2]]
    return np.concatenate([batch, solve(H, method="taylor").expect[0], *products])


SMALL = [partial(with_gradient, "native"), partial(with_gradient, "torch"), jumps, steady]


def run(job):
    return torch.as_tensor(job()).detach().numpy()


def agree(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, other)


def threads():
    """The very first solves race. Only one thread uses forward mode, which is torch's limit."""
    jobs = [*SMALL, *SMALL, forward_mode]
    barrier = threading.Barrier(len(jobs))

    def together(job):
        barrier.wait()
        return run(job)

    def global_state():
        return torch.get_num_threads(), torch.get_rng_state().tolist(), np.random.get_state()[1:3]

    before = global_state()
    with ThreadPoolExecutor(len(jobs)) as pool:
        first = list(pool.map(together, jobs))
        filters = list(warnings.filters)  # Importing SciPy has added some.
        sys.setswitchinterval(1e-4)
        second = list(pool.map(together, jobs))
        sys.setswitchinterval(5e-3)
    assert warnings.filters == filters
    np.testing.assert_equal(global_state(), before)
    alone = list(map(run, jobs))
    agree(first, alone)
    agree(second, alone)


def in_child(check):
    """Whether `check` passes in a forked child."""
    if not (child := os.fork()):
        signal.alarm(120)
        try:
            check()
            os._exit(0)
        except BaseException:
            sys.excepthook(*sys.exc_info())
        os._exit(1)
    return os.waitpid(child, 0)[1] == 0


@contextlib.contextmanager
def elsewhere(work):
    """Enter once another thread has set the event that `work` is given."""
    begun = threading.Event()
    thread = threading.Thread(target=work, args=(begun,))
    thread.start()
    begun.wait()
    yield
    thread.join()


def forks():
    jobs = [*SMALL, forward_mode, threaded]
    expected = list(map(run, jobs))
    with multiprocessing.get_context("fork").Pool(2) as pool:
        agree(pool.map_async(run, jobs).get(120), expected)

    from numba.core.compiler_lock import global_compiler_lock
    from tqdm import tqdm

    from torchquantum_open.engines.native.pairs import Pairs

    locks = [global_compiler_lock, tqdm.get_lock()]
    locks += [Pairs.rows.lock] if sys.version_info < (3, 12) else []

    def hold(lock, begun):
        with lock:
            begun.set()
            time.sleep(0.1)

    def take(lock):
        with lock:
            pass

    for lock in locks[:2]:
        with elsewhere(partial(hold, lock)):
            assert in_child(partial(take, lock))
    with elsewhere(partial(hold, locks[-1])):
        assert in_child(lambda: agree([run(jobs[0])], expected[:1]))

    def import_slowly(begun):
        sys.begun = begun
        importlib.import_module("slow")

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "slow.py").write_text("import sys, time; sys.begun.set(); time.sleep(0.1)")
        sys.path.append(folder)
        with elsewhere(import_slowly):
            assert in_child(lambda: importlib.import_module("slow"))

    def keep_solving(begun):
        begun.set()
        while not enough.is_set():
            run(threaded)

    enough = threading.Event()
    with elsewhere(keep_solving):
        passed = in_child(lambda: agree([run(threaded)], expected[-1:]))
        enough.set()
    assert passed
    agree([run(threaded)], expected[-1:])


def read_only():
    """Prints a result, and whether it took a compilation. Then a new kernel has to compile."""
    root = Path(tq.__file__).parent
    for folder in (root, root / "engines/native/__pycache__"):
        with contextlib.suppress(OSError):
            (folder / "probe").touch()
            raise SystemExit(f"{folder} can be written to")
    found = run(SMALL[0])

    from torchquantum_open.engines.native import jit
    from torchquantum_open.engines.native.stencil import source_of

    print(*found, jit._NOTICE.given)
    source_of.compile("(int16,)")


if __name__ == "__main__":
    torch.set_num_threads(2)
    for scenario in sys.argv[1:]:
        globals()[scenario]()
