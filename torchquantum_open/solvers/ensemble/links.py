"""How a job and its chunks reach the workers of a `concurrent.futures` executor."""

import os
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torchquantum_open.solvers.ensemble.station import Missing, Order, release, this_process, work
from torchquantum_open.solvers.ensemble.workers import Chunk

Answer = Future[bytes | Missing]


class Link:
    """To any executor. Its workers cannot be addressed, so each has to ask for the job."""

    def __init__(self, executor: Any, payload: bytes) -> None:
        self.executor, self.payload = executor, payload
        self.token = f"torchquantum_open-{uuid.uuid4().hex}"
        self.file: Path | None = None

    @contextmanager
    def opened(self) -> Iterator[None]:
        try:
            yield
        finally:
            # The executor may run its tasks in this process.
            release(self.token)

    def capacity(self) -> int:
        """About how many chunks can run at once."""
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1

    def require_alive(self) -> None:
        """Raise BrokenExecutor if answers will never come, and their futures do not say so."""

    def send(self, chunk: Chunk, with_job: bool = False) -> Answer:
        source = self.payload if with_job else self.file
        try:
            return self.submit(Order(self.token, this_process(), chunk, source))
        except BrokenExecutor as error:
            # It waits its turn, so that the chunks before it still count.
            failed: Answer = Future()
            failed.set_exception(error)
            return failed

    def submit(self, order: Order) -> Answer:
        return self.executor.submit(work, order)

    def withdraw(self, answers: Iterable[Answer]) -> None:
        for answer in answers:
            answer.cancel()


class PoolLink(Link):
    """To processes on this machine. They read the job from a file, and stop when that is gone."""

    @contextmanager
    def opened(self) -> Iterator[None]:
        with TemporaryDirectory(prefix="torchquantum_open-", ignore_cleanup_errors=True) as folder:
            self.file = Path(folder, "job")
            self.file.write_bytes(self.payload)
            yield

    def withdraw(self, answers: Iterable[Answer]) -> None:
        """They lapse with the file. A cancelled future can make a breaking pool hang."""
