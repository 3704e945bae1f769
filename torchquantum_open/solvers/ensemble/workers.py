"""Runs the chunks of a job in this process, and hands out their tallies in order."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from itertools import islice

from numpy.random import SeedSequence

from torchquantum_open.core.tracking import outside_transforms
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.process import Runs
from torchquantum_open.solvers.ensemble.job import Job
from torchquantum_open.solvers.ensemble.tally import Kept, Tally

# The number of a chunk's first trajectory, and the seeds of them all.
Chunk = tuple[int, Sequence[SeedSequence]]
# In order, so that an early stop does not favour the trajectories that are quick to run.
Outcomes = Generator[tuple[Tally, Kept], None, None]

# Waiting is done in slices, as not every platform lets Ctrl-C end a wait.
POLL_SECONDS = 0.1


def in_turn(job: Job, chunks: Iterator[Chunk], report: Callable[[float], None]) -> Outcomes:
    """Each chunk has the machine to itself. `report` hears how many trajectories it has done."""
    with outside_transforms():
        engine = job.simulator()
    for first, seeds in chunks:
        draws = job.draws(seeds, first)
        with outside_transforms():
            runs = engine.run(draws, lambda done: report(done * len(seeds)))  # noqa: B023
        yield job.summarise(runs, draws)


def on_threads(job: Job, chunks: Iterator[Chunk], threads: int, pool: Executor | None) -> Outcomes:
    """The engine runs on the threads. Functions in `e_ops` run on the caller's."""
    with outside_transforms():
        engine = job.simulator()
    pending: deque[tuple[Draws, Future[Runs]]] = deque()
    with ExitStack() as cleanup:
        if pool is None:
            pool = ThreadPoolExecutor(threads, "torchquantum_open")
            cleanup.callback(pool.shutdown, wait=False)
        cleanup.callback(engine.cancel)
        cleanup.callback(lambda: [future.cancel() for _, future in pending])
        while True:
            for first, seeds in islice(chunks, 2 * threads - len(pending)):
                draws = job.draws(seeds, first)
                pending.append((draws, pool.submit(engine.run, draws)))
            if not pending:
                return
            while wait([pending[0][1]], POLL_SECONDS).not_done:
                pass
            draws, future = pending.popleft()
            yield job.summarise(future.result(), draws)
