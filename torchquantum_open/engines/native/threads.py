"""Runs batch members on threads, while the caller's thread shows progress and hears Ctrl-C.

Kernels are serial and release the GIL. Numba's own `parallel=True` would change torch's thread
count and break forked processes.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np
import torch

# Work of fewer seconds than this is over before a thread would pay or anyone could wait.
_BRIEF_FOR_A_BATCH, _BRIEF_FOR_ONE = 2e-3, 0.1
_POLL_SECONDS = 0.1


def run_members(
    worker: Callable[[Iterator[int]], None],
    members: int,
    seconds: float,
    cancelled: np.ndarray,
    poll: Callable[[], None],
) -> None:
    """Call `worker` on each thread with the members that it is to take.

    `seconds` bounds the cost of them all. `cancelled[0]` is set if kernels should give up.
    """
    threads = min(members, torch.get_num_threads())
    if seconds < (_BRIEF_FOR_A_BATCH if threads > 1 else _BRIEF_FOR_ONE):
        worker(iter(range(members)))
        return
    pending = iter(range(members))

    def share() -> Iterator[int]:
        return (member for member in pending if not cancelled[0])

    pool = ThreadPoolExecutor(threads, "torchquantum_open")
    try:
        running = {pool.submit(worker, share()) for _ in range(threads)}
        while running:
            done, running = wait(running, _POLL_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            poll()
    except BaseException:
        cancelled[0] = True
        raise
    finally:
        pool.shutdown(wait=False)
