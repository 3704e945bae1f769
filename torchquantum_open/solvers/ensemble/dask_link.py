"""How a job and its chunks reach Dask's workers. Import this only once there is a client.

Every exchange runs on the client's event loop, so a silent scheduler never keeps Ctrl-C waiting.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from distributed import Client, KilledWorker, SchedulerPlugin, WorkerPlugin

from torchquantum_open.solvers.ensemble.links import Answer, Link
from torchquantum_open.solvers.ensemble.station import Missing, Order, admit, release, work
from torchquantum_open.solvers.ensemble.workers import POLL_SECONDS

_RECOUNT_SECONDS = 0.5
# After this long, the workers are left to forget the job in the background.
_FAREWELL_SECONDS = 2.0


class _Delivery(WorkerPlugin):
    """The scheduler hands a plugin to every worker, also to one that joins later."""

    def __init__(self, token: str, payload: bytes) -> None:
        self.token, self.payload = token, payload

    def setup(self, worker: Any) -> None:
        admit(self.token, self.payload)
        self.payload = b""

    def teardown(self, worker: Any) -> None:
        release(self.token)


def _caretaker(token: str, owner: str) -> Any:
    """Recalls the job if its client goes without doing so."""

    # A local class travels by value, so the scheduler does not need this package.
    class Caretaker(SchedulerPlugin):
        def remove_client(self, scheduler: Any, client: str) -> None:
            if client == owner:
                scheduler.remove_plugin(token)
                if token in scheduler.worker_plugins:
                    scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, token)

    return Caretaker()


class DaskLink(Link):
    """Dask itself runs a chunk again if its worker dies. `placement` goes to `Client.submit`."""

    def __init__(self, client: Client, payload: bytes, placement: Mapping[str, Any]) -> None:
        if client.asynchronous:
            raise ValueError("executor must be a blocking Dask Client; drop asynchronous=True")
        if client.status != "running":
            raise ValueError(f"executor is a Dask Client that is {client.status}; start a new one")
        super().__init__(client, payload)
        self._placement, self._loop = {**placement, "pure": False}, client.loop.asyncio_loop
        self._threads, self._next_count = 1, 0.0

    @contextmanager
    def opened(self) -> Iterator[None]:
        delivery = self._start(self._deliver)
        try:
            while wait([delivery], POLL_SECONDS).not_done:
                self.require_alive()
            delivery.result()
            yield
        finally:
            with suppress(BrokenExecutor):
                wait([self._start(partial(self._recall, delivery))], _FAREWELL_SECONDS)

    def capacity(self) -> int:
        if time.monotonic() > self._next_count:
            self._next_count = float("inf")
            with suppress(BrokenExecutor):
                self._start(self._count)
        return self._threads

    def submit(self, order: Order) -> Answer:
        return self._start(partial(self._fetch, order))

    def _start(self, exchange: Callable[[], Coroutine[Any, Any, Any]]) -> Future:
        self.require_alive()
        return asyncio.run_coroutine_threadsafe(exchange(), self._loop)

    def require_alive(self) -> None:
        if self.executor.status in ("closing", "closed"):
            raise BrokenExecutor("the Dask Client was closed")

    async def _deliver(self) -> None:
        await self.executor.register_plugin(_caretaker(self.token, self.executor.id), self.token)
        # A worker that dies just now must not stop the others.
        with suppress(OSError):
            await self.executor.register_plugin(_Delivery(self.token, self.payload), self.token)
        await self._count()

    async def _recall(self, delivery: Future) -> None:
        await asyncio.gather(asyncio.wrap_future(delivery), return_exceptions=True)
        try:
            await self.executor.unregister_worker_plugin(self.token)
        finally:
            await self.executor.unregister_scheduler_plugin(self.token)

    async def _count(self) -> None:
        try:
            self._threads = max(1, sum((await self.executor.nthreads()).values()))
        finally:
            self._next_count = time.monotonic() + _RECOUNT_SECONDS

    async def _fetch(self, order: Order) -> bytes | Missing:
        if self.executor.status != "running":
            raise BrokenExecutor("the Dask Client lost its scheduler")
        # In a partial, Dask does not search the order for tasks.
        task = self.executor.submit(partial(work, order), **self._placement)
        try:
            # The client's downloads share one future; cancelling it would break all later ones.
            return await asyncio.shield(_download(task))
        finally:
            if not task.done():
                task.release()


async def _download(task: Any) -> bytes | Missing:
    try:
        return await task
    except (KilledWorker, CancelledError, OSError) as error:
        raise BrokenExecutor(str(error)) from error
    finally:
        task.release()
