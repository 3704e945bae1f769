"""Runs the chunks of a job in other processes, each of which gets the job once.

Dask has a way to reach every worker, also one that joins later. Any other executor is sent bare
chunks; a worker that lacks the job says so, and its chunk goes out again with the job.
"""

import multiprocessing
import os
import pickle
import sys
import threading
import time
import uuid
from collections import OrderedDict, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from numpy.random import SeedSequence

from torchquantum_open.engines.dispatch import simulator
from torchquantum_open.engines.process import Simulator
from torchquantum_open.solvers.ensemble.job import Job
from torchquantum_open.solvers.ensemble.workers import POLL_SECONDS, Chunk, Outcomes

# Chunks in flight for each worker thread: enough to cover the latency and one slow trajectory.
_BACKLOG = 4
# Nothing tells a plain executor's worker that a job has ended, so it keeps only the latest few.
_JOBS_HELD = 2

_held: OrderedDict[str, tuple[Job, Simulator]] = OrderedDict()
_installed: dict[str, bytes] = {}
_loading = threading.Lock()


def is_dask_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def on_cluster(job: Job, chunks: Iterator[Chunk], executor: Any) -> Outcomes:
    link = (_DaskLink if is_dask_client(executor) else _Link)(executor, _packed(job))
    flights: deque[_Flight] = deque()
    with link.opened():
        try:
            while True:
                room = max(0, _BACKLOG * link.capacity() - len(flights))
                flights.extend(_Flight(chunk, link.send(chunk)) for chunk in islice(chunks, room))
                if not flights:
                    return
                link.wait([flight.future for flight in flights if flight.answer is None])
                for flight in flights:
                    if flight.answer is None and flight.future.done():
                        flight.land(link, is_next=flight is flights[0])
                while flights and flights[0].answer is not None:
                    yield pickle.loads(flights.popleft().answer or b"")
        finally:
            for flight in flights:
                flight.future.cancel()


@dataclass
class _Flight:
    chunk: Chunk
    future: Any
    answer: bytes | None = None

    def land(self, link: "_Link", is_next: bool) -> None:
        """Take the answer, or ask again. An error waits its turn, so earlier chunks still count."""
        if not is_next and self.future.exception() is not None:
            time.sleep(POLL_SECONDS / 10)
            return
        self.answer = self.future.result()
        if self.answer is None:
            self.future = link.send(self.chunk, with_job=True)


class _Link:
    """To a `concurrent.futures` executor."""

    def __init__(self, executor: Any, payload: bytes) -> None:
        self.executor, self.payload = executor, payload
        self.token = f"torchquantum_open-{uuid.uuid4().hex}"
        self._sent = 0

    @contextmanager
    def opened(self) -> Iterator[None]:
        yield

    def workers(self) -> int:
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1

    def capacity(self) -> int:
        return self.workers()

    def send(self, chunk: Chunk, with_job: bool = False) -> Any:
        # The first chunks find the workers idle, so each is likely to go to another.
        with_job, self._sent = with_job or self._sent < self.workers(), self._sent + 1
        return self.executor.submit(_work, self.token, self.payload if with_job else None, *chunk)

    def wait(self, futures: Sequence[Any]) -> None:
        wait(futures, POLL_SECONDS, FIRST_COMPLETED)


class _DaskLink(_Link):
    """Dask itself runs a chunk again if its worker dies."""

    _threads, _counted = 1, -float("inf")

    @contextmanager
    def opened(self) -> Iterator[None]:
        from distributed import WorkerPlugin

        token, payload = self.token, self.payload

        class Delivery(WorkerPlugin):
            def setup(self, worker: Any) -> None:
                _install(token, payload)

            def teardown(self, worker: Any) -> None:
                _uninstall(token)

        self.executor.register_plugin(Delivery(), name=token)
        try:
            yield
        finally:
            # A worker that dies just now has no job left to forget.
            with suppress(OSError, ValueError):
                self.executor.unregister_worker_plugin(token)

    def capacity(self) -> int:
        if time.monotonic() - self._counted > 1:
            self._threads, self._counted = sum(self.executor.nthreads().values()), time.monotonic()
        return max(1, self._threads)

    def send(self, chunk: Chunk, with_job: bool = False) -> Any:
        payload = self.payload if with_job else None
        return self.executor.submit(_work, self.token, payload, *chunk, pure=False)

    def wait(self, futures: Sequence[Any]) -> None:
        from distributed import wait as dask_wait

        with suppress(TimeoutError):
            dask_wait(futures, POLL_SECONDS, "FIRST_COMPLETED")


def _packed(job: Job) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(job)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"e_ops cannot be sent to the executor's workers: {error}; "
            "let its functions use only objects that can be pickled"
        ) from None


def _install(token: str, payload: bytes) -> None:
    _installed[token] = payload


def _uninstall(token: str) -> None:
    _installed.pop(token, None)
    _held.pop(token, None)


def _load(token: str, payload: bytes | None) -> tuple[Job, Simulator] | None:
    with _loading:
        if token not in _held and (payload := payload or _installed.get(token)):
            job = pickle.loads(payload)
            _held[token] = job, simulator(job.process, job.settings)
            for old in [key for key in _held if key not in _installed][:-_JOBS_HELD]:
                del _held[old]
        return _held.get(token)


def _work(
    token: str, payload: bytes | None, first: int, seeds: Sequence[SeedSequence]
) -> bytes | None:
    """On a worker: a chunk's tally, or None if the job is not here."""
    if multiprocessing.parent_process() is not None:
        # Its siblings have the other cores, and torch's threads would hang in a forked child.
        torch.set_num_threads(1)
    if (loaded := _load(token, payload)) is None:
        return None
    job, engine = loaded
    draws = job.draws(seeds, first)
    # As bytes, or multiprocessing would pass each tensor through a file descriptor.
    return pickle.dumps(job.summarise(engine.run(draws), draws))
