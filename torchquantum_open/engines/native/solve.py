"""One batch member on its way, as each method takes it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchquantum_open.engines.native.generator import Generator
from torchquantum_open.engines.native.team import SIZE, run_team
from torchquantum_open.engines.native.workspace import (
    Control,
    Pieces,
    Workspace,
    shared_with,
    team_for,
)


@dataclass
class Solve:
    """Methods carry `state` and `clock` on, in place."""

    generator: Generator
    pieces: Pieces
    control: Control
    work: Workspace
    state: np.ndarray
    clock: np.ndarray
    threads: int = 1
    seconds: float = 0.0  # about how long one thread would take

    def together(self, job: Callable[[Workspace, np.ndarray], None]) -> None:
        """Call `job` on each thread, with its workspace and clock. The first has the true clock."""
        if self.threads == 1:
            job(self.work, self.clock)
            return
        cancelled = self.work.team.cancelled
        views = team_for(self.threads, self.generator, self.pieces, cancelled, self.seconds)
        clocks = [self.clock, *(self.clock.copy() for _ in views[1:])]
        run_team(views, lambda team: job(shared_with(self.work, team), clocks[team.rank]))
        self.threads = int(views[0].share[SIZE])
