"""The adjoint method: checkpoints on the way forward, then one sweep back for all gradients."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.contract import Block
from torchquantum_open.engines.native.forward import make_tape
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.quadrature import NODE_ROWS
from torchquantum_open.engines.native.reports import CLOCK_SIZE, raise_any_failure
from torchquantum_open.engines.native.run import Run
from torchquantum_open.engines.native.sweep import Plan, Sweep
from torchquantum_open.engines.native.threads import run_members
from torchquantum_open.engines.native.workspace import workspace_bytes
from torchquantum_open.engines.room import require_bytes

# The batch's checkpoints get this much memory, but each member has room for a few dozen. Longer
# runs thin them, and the sweep fills each gap from a tape of the same size.
_TAPE_BYTES, _MIN_CHECKPOINTS, _MAX_CHECKPOINTS = 1 << 25, 32, 1 << 14


class Recording:
    """A forward solve that can be differentiated, any number of times."""

    def __init__(self, run: Run, wanted: Sequence[bool]) -> None:
        self.run, self.wanted = run, wanted
        self.plan = Plan(run, wanted)
        fitting = _TAPE_BYTES // run.states.nbytes
        capacity = min(max(fitting, _MIN_CHECKPOINTS), _MAX_CHECKPOINTS) // 2 * 2
        # A sweep has a second workspace, its nodes, and two vectors of sums for each run.
        sweep = workspace_bytes(run.layout.size, run.polynomials)
        sweep += 16 * NODE_ROWS * run.subspace.plane
        sweep += 16 * WIDTH * len(self.plan.pattern.runs) * bool(self.plan.pattern_mixing.any())
        needed = run.bytes + capacity * run.states.nbytes + run.threads_at_work * sweep
        require_bytes(needed, "for the checkpoints and work vectors of its gradient")
        self.tapes = [make_tape(capacity, run.layout.size) for _ in run.members]

    def solve(self) -> Block:
        block = self.run.solve(0, len(self.run.problem.times), self.tapes)
        raise_any_failure(self.run.clocks)
        return block

    def pull_back(self, readings: Tensor, states: Tensor) -> list[Tensor | None]:
        """The gradients of the problem's tensors, from those of the block."""
        run, count = self.run, len(self.run.members)
        run.cancelled[0] = False
        given_readings = host_array(readings).reshape(count, *readings.shape[-2:])
        given_states = host_array(states).reshape(count, states.shape[-3], -1)
        clocks = np.zeros((count, CLOCK_SIZE))
        found: list[list[np.ndarray]] = [[] for _ in range(count)]

        def worker(indices: Iterator[int]) -> None:
            for index in indices:
                sweep = Sweep(self.plan, index, given_readings[index], given_states[index])
                found[index] = sweep.gradients(self.tapes[index], clocks[index])

        run_members(worker, count, 4 * run.seconds(), run.cancelled, lambda: None)
        raise_any_failure(clocks)
        by_tensor = zip(*found, strict=True)
        return [
            self._shaped_like(tensor, own_axes, next(by_tensor)) if wanted else None
            for tensor, own_axes, wanted in zip(
                run.problem.tensors(), self._own_axes(), self.wanted, strict=True
            )
        ]

    def _own_axes(self) -> list[int]:
        problem = self.run.problem
        factors = [factor.values.ndim - len(factor.batch_shape) for factor in problem.factors()]
        return [2, *factors, *([] if problem.system.table is None else [3])]

    def _shaped_like(self, tensor: Tensor, own_axes: int, members: Sequence[np.ndarray]) -> Tensor:
        stacked = np.array(members).reshape(*self.run.batch_shape, *tensor.shape[-own_axes:])
        gradient = torch.from_numpy(stacked if tensor.is_complex() else stacked.real)
        return gradient.sum_to_size(tensor.shape).to(tensor.dtype)
