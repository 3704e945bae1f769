"""Runs the chunks of a job on an executor, and hands out their tallies in order.

A link brings the job to the workers. One that lacks it all the same says so, and its chunk goes out
again with the job.
"""

import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, ProcessPoolExecutor, wait
from dataclasses import dataclass
from itertools import islice
from typing import Any

from torchquantum_open.solvers.ensemble.job import Job
from torchquantum_open.solvers.ensemble.links import Answer, Link, PoolLink
from torchquantum_open.solvers.ensemble.packing import pack_job, unpack_outcome
from torchquantum_open.solvers.ensemble.station import Missing
from torchquantum_open.solvers.ensemble.workers import POLL_SECONDS, Chunk, Outcomes

# Chunks in flight for each worker thread: enough to cover the latency and one slow trajectory.
_BACKLOG = 4


def is_dask_client(executor: Any) -> bool:
    return _is_instance(executor, "distributed.client", "Client")


def on_cluster(job: Job, chunks: Iterator[Chunk], executor: Any) -> Outcomes:
    """An error waits its turn like a tally, so the chunks before it still count."""
    link = _link(executor, pack_job(job))
    flights: deque[_Flight] = deque()
    with link.opened():
        try:
            while True:
                room = max(0, _BACKLOG * link.capacity() - len(flights))
                flights.extend(_Flight(chunk, link.send(chunk)) for chunk in islice(chunks, room))
                if not flights:
                    return
                _send_again(flights, link)
                awaited = [flight.answer for flight in flights if not flight.answer.done()]
                if flights[0].has_landed():
                    yield unpack_outcome(flights.popleft().packed())
                else:
                    link.require_alive()
                    wait(awaited, POLL_SECONDS, FIRST_COMPLETED)
        finally:
            link.withdraw(flight.answer for flight in flights)


@dataclass
class _Flight:
    """A chunk on its way.

    Attributes:
        supplies: the worker at whose request it carries the job.
        behind: if it was turned down, the answer of the chunk that carries the job instead.
    """

    chunk: Chunk
    answer: Answer
    supplies: str | None = None
    behind: Answer | None = None

    def send(self, link: Link, supplies: str | None) -> None:
        self.answer = link.send(self.chunk, with_job=supplies is not None)
        self.supplies, self.behind = supplies, None

    def reply(self) -> bytes | Missing | None:
        """None if there is none yet, or if the executor failed."""
        answer = self.answer
        failed = not answer.done() or answer.cancelled() or answer.exception() is not None
        return None if failed else answer.result()

    def has_landed(self) -> bool:
        return self.answer.done() and not isinstance(self.reply(), Missing)

    def packed(self) -> bytes:
        if self.answer.cancelled():
            raise BrokenExecutor("its tasks were cancelled")
        packed = self.answer.result()
        assert isinstance(packed, bytes)
        return packed


def _send_again(flights: deque[_Flight], link: Link) -> None:
    """A worker without the job turns down many chunks, but should get just one copy of it.

    So one chunk brings the job, and the others wait for its return before they try again.
    """
    refused = [(f, reply.worker) for f in flights if isinstance(reply := f.reply(), Missing)]
    supplies = {flight.supplies: flight.answer for flight in flights if not flight.answer.done()}
    for flight, worker in refused:
        if flight.behind is not None:
            if flight.behind.done():
                flight.send(link, None)
        elif worker in supplies:
            flight.behind = supplies[worker]
        else:
            flight.send(link, worker)
            supplies[worker] = flight.answer


def _link(executor: Any, payload: bytes) -> Link:
    if is_dask_client(executor):
        client, placement = executor, {}
    elif _is_instance(executor, "distributed.cfexecutor", "ClientExecutor"):
        client, placement = executor._client, executor._kwargs
    else:
        return (PoolLink if isinstance(executor, ProcessPoolExecutor) else Link)(executor, payload)
    from torchquantum_open.solvers.ensemble.dask_link import DaskLink

    return DaskLink(client, payload, placement)


def _is_instance(value: Any, module: str, name: str) -> bool:
    """Without importing the module: until someone has, there can be no instance."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
