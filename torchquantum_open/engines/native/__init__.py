"""The CPU engine: polynomial methods in Numba kernels."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchquantum_open.engines.contract import BLOCK_BYTES, Block, Monitor, Pullback, Settings
from torchquantum_open.engines.native.pullback import Recording
from torchquantum_open.engines.native.reports import raise_any_failure
from torchquantum_open.engines.native.run import Run
from torchquantum_open.engines.system import Problem

METHODS = ("auto", "taylor", "chebyshev", "propagator")


def integrate(problem: Problem, settings: Settings, monitor: Monitor) -> Iterator[Block]:
    """Yield blocks that cover `problem.times` in order."""
    run = Run(problem, [False] * len(problem.tensors()), settings, monitor)
    state_bytes = 16 * len(run.members) * len(run.subspace.positions)
    per_block = max(1, BLOCK_BYTES // state_bytes)
    # The first time alone makes no block: there would be no step to report it.
    ends = np.flatnonzero(problem.keep[1:-1])[per_block - 1 :: per_block] + 2
    first = 0
    for last in [*ends.tolist(), len(problem.times)]:
        yield run.solve(first, last)
        raise_any_failure(run.clocks)
        first = last


def record(
    problem: Problem, wanted: Sequence[bool], settings: Settings, monitor: Monitor
) -> tuple[Block, Pullback]:
    """Solve for all times, with checkpoints for the adjoint."""
    recording = Recording(Run(problem, wanted, settings, monitor), wanted)
    return recording.solve(), recording.pull_back
