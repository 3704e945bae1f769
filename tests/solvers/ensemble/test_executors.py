"""Ensembles on Dask and on `concurrent.futures` executors give the numbers of a local run."""

import atexit
import gc
import multiprocessing
import os
import threading
import warnings
from collections import Counter
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import cycle

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster
from torch.autograd import forward_ad

import torchquantum_open as tq
from tests.solvers.ensemble.long_runs import (
    NUMBER,
    SOLVERS,
    A,
    assert_first_trajectories,
    assert_same,
    ctrl_c_when,
    deadline,
    eventually,
    interrupted,
    is_computing,
    solve,
    solve_for_ever,
)
from torchquantum_open.engines.contract import IntegrationFailure
from torchquantum_open.solvers.ensemble import cluster, links, station
from torchquantum_open.solvers.ensemble.job import Job

each_solver = pytest.mark.parametrize("solver", SOLVERS)
needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"
)


def on(*names):
    return pytest.mark.parametrize("executor", names, indirect=True)


@pytest.fixture(autouse=True)
def no_hang():
    with deadline():
        yield


@pytest.fixture(scope="module", autouse=True)
def compiled():
    """So that workers find the kernels in the cache."""
    for solver in SOLVERS:
        solve(solver)


@pytest.fixture(scope="module")
def dask():
    with deadline():
        local = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
        )
    with local, Client(local, set_as_default=False) as client:
        yield client
        # Python takes seconds to unload torch.
        client.run(atexit.register, os._exit, 0)


@pytest.fixture
def dask_executor(dask):
    return dask.get_executor()


@contextmanager
def process_pool(method, workers):
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context(method))
    try:
        yield pool
    finally:
        # After a failure, one may still be busy.
        for process in list(pool._processes.values()):
            process.kill()
        pool.shutdown()


@pytest.fixture(scope="module")
def spawned():
    with process_pool("spawn", 1) as pool:
        yield pool


@pytest.fixture
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


class Inline(Executor):
    def submit(self, function, /, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


@pytest.fixture
def inline():
    return Inline()


class InTurn(Executor):
    """Of no kind that the library knows."""

    def __init__(self, *pools):
        self.pools = cycle(pools)

    def submit(self, function, /, *arguments):
        return next(self.pools).submit(function, *arguments)


@pytest.fixture
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def copies(monkeypatch):
    """Grows with each chunk that is sent with the job."""
    sent, send = [], links.Link.send

    def spy(link, chunk, with_job=False):
        sent.extend([chunk] * with_job)
        return send(link, chunk, with_job)

    monkeypatch.setattr(links.Link, "send", spy)
    return sent


@contextmanager
def torch_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class Witness:
    """For `e_ops`: ⟨n⟩. It notes in `folder` each process that unpacks it."""

    def __init__(self, folder):
        self.folder, self.home, self.calls = folder, os.getpid(), 0

    def __setstate__(self, state):
        vars(self).update(state)
        with (self.folder / "loads").open("a") as log:
            log.write(f"{os.getpid()}\n")

    def loads(self):
        return Counter((self.folder / "loads").read_text().split())

    def __call__(self, t, state):
        if os.getpid() != self.home:
            self.calls += 1
            self.on_worker()
        return tq.expect(NUMBER, state)

    def on_worker(self):
        pass


class Meeting(Witness):
    """Holds up each worker until two have come."""

    def on_worker(self):
        eventually(lambda: len(self.loads()) >= 2)


class Casualty(Meeting):
    """Ends one worker in its second chunk, and holds up the other until a third has joined."""

    def on_worker(self):
        super().on_worker()
        if self.calls == 15:
            try:
                (self.folder / "died").touch(exist_ok=False)
            except FileExistsError:
                eventually(lambda: len(self.loads()) >= 3)
            else:
                os._exit(1)


def jobs_held():
    return len(station._residents)


def plugins(client):
    scheduler = client.cluster.scheduler
    return [name for name in [*scheduler.plugins, *scheduler.worker_plugins] if "quantum" in name]


def jobs_alive():
    gc.collect()
    return sum(type(item) is Job for item in gc.get_objects())


@each_solver
@on("dask", "dask_executor", "spawned", "threads", "inline")
def test_same_numbers_as_a_local_run(solver, executor):
    scale = 2.0
    keywords = {
        "e_ops": {
            "a": A,
            "function": lambda t, state: scale * t * tq.expect(NUMBER, state) ** 2,
            "evolving": tq.QobjEvo([[NUMBER, lambda t: np.sin(t)]]),
        },
        "ntraj": 21,
        "options": {"store_states": True},
        "keep_runs_results": True,
        **({"store_measurement": True} if solver == "smesolve" else {}),
    }
    with torch_threads(2):
        assert_same(solve(solver, executor=executor, **keywords), solve(solver, **keywords))


@each_solver
@on("spawned", "inline")
def test_batches_on_the_torch_engine_whatever_the_default_device(solver, executor):
    keywords = {"drive": torch.tensor([0.5, 1.0]), "end": 0.1, "ntraj": 3, "engine": "torch"}
    with torch.device("meta"):
        found = solve(solver, executor=executor, **keywords)
    assert_same(found, solve(solver, **keywords))


@needs_fork
@each_solver
def test_fork_after_torch_has_used_its_threads(solver):
    def large_enough_for_threads(t, state):
        return torch.ones(100_000).sum()

    keywords = {"e_ops": [NUMBER, large_enough_for_threads], "ntraj": 8}
    with torch_threads(2), process_pool("fork", 2) as pool:
        local = solve(solver, **keywords)
        assert_same(solve(solver, executor=pool, **keywords), local)
        assert pool.submit(torch.get_num_threads).result() == 2


def threads_seen_by_chunks():
    with torch_threads(3):
        result = solve("mcsolve", e_ops=lambda *_: torch.get_num_threads(), executor=Inline())
        return set(result.expect[0].tolist()), torch.get_num_threads()


def test_a_process_that_hosts_an_executor_keeps_its_threads(spawned):
    assert threads_seen_by_chunks() == ({3}, 3)
    assert spawned.submit(threads_seen_by_chunks).result() == ({3}, 3)


@each_solver
def test_dask_workers_get_the_job_once_and_forget_it(solver, dask, copies, tmp_path):
    witness = Meeting(tmp_path)
    solve(solver, e_ops=witness, executor=dask)
    assert list(witness.loads().values()) == [1, 1]
    assert not copies
    eventually(lambda: not any(dask.run(jobs_held).values()))
    eventually(lambda: not dask.cluster.scheduler.tasks)
    eventually(lambda: not plugins(dask))


def test_dask_runs_chunks_where_its_executor_says(dask, tmp_path):
    witness, (address, pid) = Witness(tmp_path), dask.run(os.getpid).popitem()
    solve("mcsolve", e_ops=witness, executor=dask.get_executor(workers=[address]))
    assert witness.loads() == {str(pid): 1}


@needs_fork
def test_pool_workers_get_the_job_once(copies, tmp_path):
    witness = Meeting(tmp_path)
    with process_pool("fork", 2) as pool:
        solve("mcsolve", e_ops=witness, executor=pool)
    assert list(witness.loads().values()) == [1, 1]
    assert not copies


def test_a_pool_worker_frees_the_job(spawned):
    solve("mcsolve", executor=spawned)
    eventually(lambda: spawned.submit(jobs_alive).result() == 0)


def test_a_custom_executor_gets_the_job_once(inline, copies, tmp_path):
    witness = Witness(tmp_path)
    solve("mcsolve", e_ops=witness, executor=inline)
    assert len(copies) == witness.loads().total() == 1
    assert jobs_held() == 0


@needs_fork
def test_remote_workers_of_a_custom_executor_load_the_job_once(tmp_path):
    witness = Witness(tmp_path)
    with process_pool("fork", 1) as first, process_pool("fork", 1) as second:
        found = solve("smesolve", e_ops=witness, executor=InTurn(first, second))
    assert set(witness.loads().values()) == {1}
    assert_same(found, solve("smesolve", e_ops=witness))


@needs_fork
def test_remote_workers_of_a_custom_executor_drop_old_jobs(monkeypatch):
    with process_pool("fork", 1) as pool:
        for _ in range(4):
            solve("mcsolve", executor=InTurn(pool))
        eventually(lambda: pool.submit(jobs_held).result() <= 2)
    monkeypatch.setattr(station, "_IDLE_SECONDS", 0.0)
    with process_pool("fork", 1) as pool:
        assert_same(solve("mcsolve", executor=InTurn(pool)), solve("mcsolve"))
        eventually(lambda: pool.submit(jobs_held).result() == 0)


@each_solver
def test_workers_answer_with_sums(solver, spawned, monkeypatch):
    sizes, unpack = {}, cluster.unpack_outcome

    def spy(answer):
        outcome = unpack(answer)
        sizes[outcome[0].count] = len(answer)
        return outcome

    monkeypatch.setattr(cluster, "unpack_outcome", spy)
    keywords = {"store_jumps": False} if solver == "mcsolve" else {}
    for ntraj in (4, 800):
        solve(solver, ntraj=ntraj, options={"store_states": True}, executor=spawned, **keywords)
    # Less than a byte for each trajectory.
    assert max(sizes) >= 100
    assert abs(sizes[max(sizes)] - sizes[1]) < 99


@on("dask_executor", "spawned")
def test_a_job_of_100_megabytes(executor, copies, tmp_path):
    witness = Witness(tmp_path)
    witness.ballast = torch.zeros(100_000_000, dtype=torch.uint8)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", UserWarning)
        found = solve("mcsolve", e_ops=witness, executor=executor)
    assert not [warning for warning in warned if warning.category is UserWarning]
    assert not copies
    assert set(witness.loads().values()) == {1}
    assert_same(found, solve("mcsolve", e_ops=witness))


@each_solver
@on("dask", "spawned", "threads")
def test_target_tol_stops_at_the_same_trajectory(solver, executor):
    keywords = {"ntraj": 10**6, "target_tol": 0.03}
    found = solve(solver, executor=executor, **keywords)
    assert found.stats["end_condition"] == "target tolerance reached"
    assert_same(found, solve(solver, **keywords))


@each_solver
@on("dask", "spawned")
def test_a_failure_on_a_worker_keeps_the_trajectories_before_it(solver, executor):
    fatal = solve(solver, keep_runs_results=True, e_ops=A).runs_expect[0]
    # The first that is in a later chunk and unlike all before it.
    index = next(k for k in range(6, 24) if fatal[k, -1] not in fatal[:k, -1])
    value = fatal[index, -1].item()

    def overflows(t, state):
        if abs(tq.expect(A, state) - value) < 1e-12:
            raise IntegrationFailure.overflow(t)
        return 0.0

    with pytest.raises(tq.SolverError, match="floating point") as caught:
        solve(solver, e_ops=[A, overflows], keep_runs_results=True, executor=executor)
    assert caught.value.result.num_trajectories == index // 3 * 3
    assert_first_trajectories(caught.value.result, solver, e_ops=[A, lambda *_: 0.0])


@on("dask", "spawned")
def test_a_failure_in_a_workers_kernel(executor):
    with pytest.raises(tq.SolverError) as local:
        solve("mcsolve", drive=50.0, end=5.0, options={"nsteps": 2})
    with pytest.raises(tq.SolverError) as remote:
        solve("mcsolve", drive=50.0, end=5.0, options={"nsteps": 2}, executor=executor)
    assert str(remote.value) == str(local.value)


@on("dask", "spawned", "inline")
def test_an_exception_from_a_function_arrives_with_its_traceback(executor):
    class LocalError(Exception):
        pass

    class UnpicklableError(Exception):
        def __init__(self, first, second):
            super().__init__(first + second)

    def faulty(t, state):
        raise LocalError("no good")

    def worse(t, state):
        raise UnpicklableError("no ", "good")

    with pytest.raises(LocalError, match="no good") as caught:
        solve("mcsolve", e_ops=faulty, executor=executor)
    assert "in faulty" in caught.value.__notes__[0]
    with pytest.raises(RuntimeError, match="UnpicklableError: no good"):
        solve("mcsolve", e_ops=worse, executor=executor)
    assert_same(solve("mcsolve", executor=executor), solve("mcsolve"))


def test_a_client_outlives_solves_that_end_early(dask):
    for _ in range(15):
        with pytest.raises(ZeroDivisionError):
            solve("mcsolve", e_ops=lambda *_: 1 / 0, executor=dask)
    assert dask.submit(abs, -1).result() == 1


def test_a_function_that_cannot_be_sent_is_refused(inline):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="e_ops cannot be sent"):
        solve("mcsolve", e_ops=lambda *_: lock.locked(), executor=inline)


class Crash(Witness):
    def on_worker(self):
        # A chunk has 3 trajectories of 4 times.
        if self.calls > 24:
            os._exit(1)


@needs_fork
@each_solver
def test_a_broken_pool_keeps_the_trajectories_before_it(solver, tmp_path):
    e_ops = Crash(tmp_path)
    with process_pool("fork", 1) as pool:
        with pytest.raises(tq.SolverError, match="executor broke") as caught:
            solve(solver, e_ops=e_ops, keep_runs_results=True, executor=pool)
        with pytest.raises(tq.SolverError, match="after 0 trajectories"):
            solve(solver, executor=pool)
    assert caught.value.result.num_trajectories == 6
    assert_first_trajectories(caught.value.result, solver, e_ops=e_ops)


def test_a_closed_client(dask, monkeypatch):
    client, unpack = Client(dask.scheduler.address, set_as_default=False), cluster.unpack_outcome
    monkeypatch.setattr(cluster, "unpack_outcome", lambda answer: client.close() or unpack(answer))
    with client, pytest.raises(tq.SolverError, match="executor broke") as caught:
        solve("mcsolve", ntraj=10**6, executor=client)
    assert caught.value.result.num_trajectories >= 256
    with pytest.raises(ValueError, match="executor is a Dask Client that is closed"):
        solve("mcsolve", executor=client)
    eventually(lambda: not plugins(dask))
    eventually(lambda: not any(dask.run(jobs_held).values()))


@each_solver
def test_gradients_are_those_of_a_local_run(solver, dask):
    def gradients(executor):
        drive, scale = (torch.tensor(0.7, dtype=torch.float64, requires_grad=True) for _ in "12")
        doubled = 2 * scale
        e_ops = [NUMBER, lambda t, state: doubled * tq.expect(NUMBER, state)]
        result = solve(solver, drive, 0.1, ntraj=4, e_ops=e_ops, executor=executor)
        return torch.autograd.grad(result.expect[0][-1] + result.expect[1][-1], (drive, scale))

    found = gradients(dask)
    assert all(found)
    torch.testing.assert_close(found, gradients(None), rtol=0, atol=0)


def by_autograd(function, x):
    return torch.autograd.grad(function(x.requires_grad_()), x)[0]


def by_dual_number(function, x):
    with torch.no_grad(), forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(x, torch.ones_like(x)))).tangent


@pytest.mark.parametrize(
    "derivative",
    [
        by_autograd,
        by_dual_number,
        lambda function, x: torch.func.grad(function)(x),
        lambda function, x: torch.func.jacfwd(function)(x),
    ],
    ids=["autograd", "forward_ad", "grad", "jacfwd"],
)
@on("spawned", "inline")
def test_a_derivative_through_a_function_alone_is_not_lost(derivative, executor):
    def mean(scale):
        e_op = lambda t, state: scale * tq.expect(NUMBER, state)  # noqa: E731
        return solve("mcsolve", ntraj=3, e_ops=e_op, executor=executor).expect[0][-1]

    found = derivative(mean, torch.tensor(0.3, dtype=torch.float64))
    torch.testing.assert_close(found, solve("mcsolve", ntraj=3).expect[0][-1], rtol=0, atol=1e-13)


@each_solver
@on("dask", "spawned")
def test_ctrl_c_leaves_the_first_trajectories(solver, executor, monkeypatch):
    assert_first_trajectories(interrupted(solver, monkeypatch, executor=executor), solver)


def test_ctrl_c_stops_the_kernels_of_dask_workers(dask):
    eventually(lambda: not any(dask.run(is_computing).values()))
    with ctrl_c_when(lambda: any(dask.run(is_computing).values())):
        solve_for_ever(executor=dask)
    eventually(lambda: not dask.cluster.scheduler.tasks)
    eventually(lambda: not any(dask.run(is_computing).values()))
    eventually(lambda: not any(dask.run(jobs_alive).values()))


def touch_when_computing(path):
    def watch():
        eventually(is_computing)
        path.touch()

    threading.Thread(target=watch, daemon=True).start()


def test_ctrl_c_stops_the_kernel_of_a_pool_worker(spawned, tmp_path):
    spawned.submit(touch_when_computing, tmp_path / "computing").result()
    with ctrl_c_when((tmp_path / "computing").exists):
        solve_for_ever(executor=spawned)
    assert not spawned.submit(is_computing).result()


@each_solver
def test_a_worker_dies_midway_and_another_joins(solver, dask, copies, tmp_path):
    casualty = Casualty(tmp_path)
    keywords = {"e_ops": [A, casualty], "keep_runs_results": True}
    found = solve(solver, executor=dask, **keywords)
    assert (tmp_path / "died").exists()
    assert list(casualty.loads().values()) == [1, 1, 1]
    assert not copies
    assert_same(found, solve(solver, **keywords))
