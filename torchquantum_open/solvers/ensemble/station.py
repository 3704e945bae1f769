"""A worker's side of a cluster: it holds jobs, runs their chunks, and forgets them."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import torch

from torchquantum_open.core.tracking import outside_transforms
from torchquantum_open.engines.process import Simulator
from torchquantum_open.solvers.ensemble.job import Job
from torchquantum_open.solvers.ensemble.packing import pack_error, pack_outcome, unpack_job
from torchquantum_open.solvers.ensemble.workers import POLL_SECONDS, Chunk

# Nothing tells a worker that a job which came with a chunk has ended. So it is dropped once it has
# been idle for this long, or is idle after this many others have come.
_IDLE_SECONDS, _LATER_JOBS = 60.0, 2


@dataclass(frozen=True)
class Order:
    """A chunk of the job named `token`.

    Attributes:
        caller: the process that wants it.
        source: the packed job, or a file that holds it until it ends; None if it was sent before.
    """

    token: str
    caller: str
    chunk: Chunk
    source: bytes | Path | None


@dataclass(frozen=True)
class Missing:
    """The answer of a worker that does not have the job."""

    worker: str


class _Resident:
    """A job in this process. The first chunk that needs it unpacks it."""

    def __init__(self, payload: bytes) -> None:
        self._payload, self._loading = payload, threading.Lock()
        self._loaded: tuple[Job, Simulator] | None = None
        self._running: set[int] = set()
        self._last_used = time.monotonic()
        self.ended = threading.Event()

    def run(self, chunk: Chunk) -> bytes | None:
        """The packed outcome or error; None if the job ended meanwhile, which spoils the runs."""
        self._running.add(threading.get_ident())
        try:
            answer = self._outcome(chunk)
        except Exception as error:
            answer = pack_error(error)
        finally:
            self._last_used = time.monotonic()
            self._running.discard(threading.get_ident())
        return None if self.ended.is_set() else answer

    def idle_seconds(self) -> float:
        return 0.0 if self._running else time.monotonic() - self._last_used

    def end(self) -> None:
        self.ended.set()
        if self._loaded is not None:
            self._loaded[1].cancel()

    def _outcome(self, chunk: Chunk) -> bytes | None:
        with self._loading:
            if self._loaded is None:
                job = unpack_job(self._payload)
                self._loaded, self._payload = (job, job.simulator()), b""
        if self.ended.is_set():
            return None
        (job, engine), (first, seeds) = self._loaded, chunk
        draws = job.draws(seeds, first)
        runs = engine.run(draws)
        return None if self.ended.is_set() else pack_outcome(job.summarise(runs, draws))


_residents: dict[str, _Resident] = {}


def this_process() -> str:
    return f"{socket.gethostname()}:{os.getpid()}"


def admit(token: str, payload: bytes) -> _Resident:
    return _residents.setdefault(token, _Resident(payload))


def release(token: str) -> None:
    """Forget a job, and stop its chunks."""
    if (resident := _residents.pop(token, None)) is not None:
        resident.end()


def work(order: Order) -> bytes | Missing:
    """What an executor is given to call."""
    answer = None
    if (resident := _resident_for(order)) is not None:
        with _sharing_the_machine(order.caller), outside_transforms():
            answer = resident.run(order.chunk)
    return Missing(this_process()) if answer is None else answer


def _resident_for(order: Order) -> _Resident | None:
    token, source = order.token, order.source
    if (known := _residents.get(token)) is not None or source is None:
        return known
    if isinstance(source, Path):
        with suppress(FileNotFoundError):
            return _admit_until(token, source.read_bytes(), lambda _: not source.exists())
        return None

    def is_stale(resident: _Resident) -> bool:
        superseded = token not in list(_residents)[-_LATER_JOBS:]
        return resident.idle_seconds() > (POLL_SECONDS if superseded else _IDLE_SECONDS)

    return _admit_until(token, source, is_stale)


def _admit_until(token: str, payload: bytes, is_over: Callable[[_Resident], bool]) -> _Resident:
    resident = admit(token, payload)

    def watch() -> None:
        while not resident.ended.wait(POLL_SECONDS):
            if is_over(resident):
                release(token)

    threading.Thread(target=watch, name="torchquantum_open-watch", daemon=True).start()
    return resident


@contextmanager
def _sharing_the_machine(caller: str) -> Iterator[None]:
    """One thread for torch in a pool's process, whose siblings have the other cores.

    More would also hang in a forked child. The setting holds for a whole process, so it is left
    alone in the caller's, and wherever chunks run on threads beside other work.
    """
    threads, on_main = (
        torch.get_num_threads(),
        threading.current_thread() is threading.main_thread(),
    )
    if threads == 1 or not on_main or caller == this_process():
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
