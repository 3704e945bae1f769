"""The random processes that trajectory solvers hand to an engine, and what comes back.

The state Y is a ket, or a density matrix if the system has a `hermitian_block`; that may be
square or one column. Its weight is ‖Y‖² for a ket and tr Y otherwise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.matrix.checks import broadcast_batches
from torchquantum_open.core.tracking import host_array, plain
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.system import LinearSystem, Term, factors_of, refilled

# A sum of terms, whose coefficients are columns of the system's table.
Sum = tuple[Term, ...]
# A given record can revive a population that was far below the usual `atol`, and its error too.
FILTER_ATOL = 1e-30


@dataclass(frozen=True, kw_only=True)
class Process:
    """Y follows `system`, disturbed at random through `channels`. Batch axes broadcast.

    Attributes:
        starts: shape (*batch, R, n, m). A trajectory takes one, with its weight as the probability.
        times: float64, strictly increasing; there may be just one.
        keep: bool, like `times`: where the state is reported.
        observables: operators, whose expectation values are reported at every time.
    """

    kind: ClassVar[str]

    system: LinearSystem
    channels: tuple[Sum, ...]
    starts: Tensor
    times: np.ndarray
    keep: np.ndarray
    observables: tuple[Matrix, ...]

    @property
    def is_ket(self) -> bool:
        return self.system.hermitian_block is None

    @property
    def edges(self) -> np.ndarray:
        """The times between which all coefficients are polynomials."""
        return self.times[[0, -1]] if self.system.table is None else self.system.table.edges

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = [matrix.batch_shape for matrix in (*self.factors(), *self.observables)]
        if self.system.table is not None:
            shapes.append(self.system.table.polynomials.shape[:-3])
        return tuple(broadcast_batches(self.starts.shape[:-3], *shapes))

    def factors(self) -> list[Matrix]:
        return factors_of(chain(self.system.terms, *self.channels))

    def entries_per_row(self) -> float:
        """About how many numbers a sparse product with the system handles for each entry of Y."""
        factors = factors_of(self.system.terms)
        return 1 + sum(f.pattern.nnz / f.shape[0] for f in factors if isinstance(f, Sparse))

    def tensors(self) -> list[Tensor]:
        """What a derivative can flow to."""
        matrices = (*self.factors(), *self.observables)
        table = [] if self.system.table is None else [self.system.table.polynomials]
        return [self.starts, *(matrix.values for matrix in matrices), *table]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """The same process with other values, given in the order of `tensors()`."""
        rest = iter(tensors)
        starts, terms = next(rest), refilled(self.system.terms, rest)
        channels = tuple(refilled(channel, rest) for channel in self.channels)
        observables = tuple(matrix.with_values(next(rest)) for matrix in self.observables)
        table = self.system.table and replace(self.system.table, polynomials=next(rest))
        system = replace(self.system, terms=terms, table=table)
        return replace(
            self, system=system, channels=channels, starts=starts, observables=observables
        )

    def plain(self) -> Self:
        """The same process without history, tangents or `torch.func` wrappers."""
        return self.with_tensors([plain(tensor) for tensor in self.tensors()])

    def weight(self, y: Tensor) -> Tensor:
        """The weights of states of shape (..., n, m)."""
        flat = y.flatten(-2)
        if self.system.hermitian_block is None:
            return (flat.conj() * flat).real.sum(-1)
        return flat[..., :: self.system.hermitian_block + 1].real.sum(-1)

    def scaled(self, y: Tensor, weights: Tensor) -> Tensor:
        """The states `y` with their weights divided by `weights`."""
        return y / (weights.sqrt() if self.is_ket else weights)[..., None, None]

    def drawn_starts(self, draws: Draws) -> Tensor:
        """Each trajectory's start, not normalised, with shape (trajectories, *batch, n, m)."""
        batch, (choices, n, m) = self.batch_shape, self.starts.shape[-3:]
        starts = self.starts.expand(len(draws), *batch, choices, n, m)
        if choices == 1:
            return starts.squeeze(-3)
        cumulative = host_array(self.weight(self.starts)).astype(np.float64).cumsum(-1)
        drawn = draws.aside().uniform(1).reshape(-1, *[1] * len(batch), 1)
        chosen = (cumulative <= drawn * cumulative[..., -1:]).sum(-1)
        index = tensor_on(chosen, starts.device)[..., None, None, None]
        return starts.gather(-3, index.expand(len(draws), *batch, 1, n, m)).squeeze(-3)


@dataclass(frozen=True, kw_only=True)
class Jumps(Process):
    """The system drains the weight. Once that falls to a uniform random number, Y becomes Jₖ Y.

    The channel Jₖ is drawn in proportion to the weight of Jₖ Y, and the weight is reset to 1.
    """

    kind = "jumps"


@dataclass(frozen=True, kw_only=True)
class Diffusion(Process):
    """dY = (G + Σₖ Aₖ) Y dt + Σₖ Bₖ Y ∘ dyₖ in Stratonovich's sense, kept at weight 1.

    G is the system and conserves the weight. The channels are B₁, A₁, B₂, A₂, ..., and each pair
    conserves it on average over white noise yₖ. The signals follow dyₖ = ⟨Bₖ⟩ dt + dWₖ, where ⟨Bₖ⟩
    is the rate at which Bₖ changes the weight.

    Attributes:
        grid: the ends of the steps; it holds all of `times`.
        bins: for each step, the bin in which its signals are summed; empty if none are wanted.
        signals: if given, the increments dy to follow, of shape (*batch, steps, channels).
    """

    kind = "diffusion"

    grid: np.ndarray
    bins: np.ndarray
    signals: Tensor | None = None

    @property
    def monitored(self) -> int:
        return len(self.channels) // 2

    @property
    def middles(self) -> np.ndarray:
        return self.grid[:-1] + 0.5 * np.diff(self.grid)

    @property
    def bin_count(self) -> int:
        return int(self.bins[-1]) + 1 if len(self.bins) else 0

    @property
    def batch_shape(self) -> tuple[int, ...]:
        own = () if self.signals is None else self.signals.shape[:-2]
        return tuple(broadcast_batches(super().batch_shape, own))

    def tensors(self) -> list[Tensor]:
        return super().tensors() + ([] if self.signals is None else [self.signals])

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        signals = None if self.signals is None else tensors[-1]
        return replace(super().with_tensors(tensors), signals=signals)


class JumpLog(NamedTuple):
    """The jumps of each trajectory and member in turn; `counts` is (trajectories, *batch)."""

    counts: np.ndarray
    times: np.ndarray
    channels: np.ndarray


@dataclass(frozen=True)
class Runs:
    """Some trajectories. Each tensor starts with the axes (trajectories, *batch).

    Attributes:
        readings: the observables, (..., E, times).
        states: of weight 1, (..., kept, n, m).
        odds: in a differentiated jump process, the probability of the jumps up to each time, over
            its present value: ones that carry a derivative, (..., times).
        signals: the sums of dy, (..., bins, channels).
        gains: the logarithm of the factor by which each bin's signals raise the weight.
        steps: the number taken by all of them.
        logs: if they ran in segments, what each noted on the way.
    """

    readings: Tensor
    states: Tensor
    odds: Tensor | None = None
    jumps: JumpLog | None = None
    signals: Tensor | None = None
    gains: Tensor | None = None
    steps: int = 0
    logs: list | None = None


class Simulator(Protocol):
    """Runs trajectories of one process. Each depends on its own draws alone."""

    def run(self, draws: Draws, report: Callable[[float], None] | None = None) -> Runs:
        """With `report`, it has the machine to itself, and tells the fraction done."""

    def cancel(self) -> None:
        """Make runs on other threads end soon; what they return means nothing."""
