"""What every engine takes, returns and raises."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from torchquantum_open.core.errors import SolverError
from torchquantum_open.engines.system import Problem

# An engine holds about this much of reported states at once, so memory does not grow with `times`.
BLOCK_BYTES = 1 << 23
# A solve whose steps are on course to outnumber this is stopped, and called stiff.
HOPELESS_STEPS = 1e10
# A step's share of the tolerance is its share of the duration, but no less than this.
MIN_SHARE = 1e-6
# Below this `atol`, only Taylor steps keep small entries from the rounding error of large ones.
FINEST_ATOL = 1e-13


@dataclass(frozen=True)
class Settings:
    """How to run a solve. `atol` is in units of the largest entry of each member's start."""

    rtol: float = 1e-6
    atol: float = 1e-8
    max_step: float = math.inf
    max_steps: float = math.inf
    engine: str = "auto"
    method: str | None = None
    gradient: str = "adjoint"


@dataclass
class Monitor:
    """Where an engine counts its work and reports, several times a second, the fraction done."""

    report: Callable[[float], None] = lambda fraction: None
    steps: int = 0
    evaluations: int = 0
    methods: set[str] = field(default_factory=set)  # those that ran, if the engine chose


@dataclass(frozen=True)
class Block:
    """The report for the next run of `problem.times`, with the problem's full batch shape.

    Attributes:
        readings: the functionals at these times, shape (*batch, E, times in this block).
        states: Y at those of them that `problem.keep` marks, shape (*batch, kept, n, m).
    """

    readings: Tensor
    states: Tensor

    @classmethod
    def joined(cls, blocks: Iterable["Block"]) -> "Block":
        """Consecutive blocks as one."""
        parts = list(blocks)
        return cls(
            torch.cat([part.readings for part in parts], dim=-1),
            torch.cat([part.states for part in parts], dim=-3),
        )


class IntegrationFailure(SolverError):
    """Raised by an engine once it has yielded every block that all members completed."""

    @classmethod
    def overflow(cls, time: float) -> "IntegrationFailure":
        return cls(
            time,
            "the state grew past the range of floating point",
            "Look for gain: a non-Hermitian Hamiltonian or a rate of the wrong sign",
        )

    @classmethod
    def stiff(cls, time: float, step: float) -> "IntegrationFailure":
        return cls(
            time,
            f"the step fell to {step:.3g}, too short to ever reach the end (the problem is stiff)",
            "Check that times and energies are in matching units, move to a rotating frame, "
            "eliminate the fastest decay, or raise max_step",
        )

    @classmethod
    def diverged(cls, time: float, step: float) -> "IntegrationFailure":
        return cls(
            time,
            f"the step {step:.3g} is so long that the stochastic scheme diverges",
            "Pass a dt well below that",
        )

    @classmethod
    def out_of_steps(cls, time: float) -> "IntegrationFailure":
        return cls(time, "the limit on the number of steps was reached", "Raise or drop nsteps")


# Maps the gradients of a block's readings and states to those of `problem.tensors()`, each in its
# tensor's own shape and dtype, and None where not wanted. It may be called many times.
Pullback = Callable[[Tensor, Tensor], list[Tensor | None]]


class Engine(Protocol):
    """A module that integrates problems. The first of its `METHODS` is its default."""

    METHODS: tuple[str, ...]

    def integrate(self, problem: Problem, settings: Settings, monitor: Monitor) -> Iterator[Block]:
        """Yield blocks that cover `problem.times` in order, from the first."""

    def record(
        self, problem: Problem, wanted: Sequence[bool], settings: Settings, monitor: Monitor
    ) -> tuple[Block, Pullback]:
        """Solve for all times, and keep what the adjoint needs to reach the `wanted` tensors.

        The problem's tensors are plain here: `wanted` alone says where derivatives flow.
        """
