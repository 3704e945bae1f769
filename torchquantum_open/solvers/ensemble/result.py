"""What a trajectory solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.dims import Dims
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import not_differentiable, plain
from torchquantum_open.solvers.ensemble.seeds import share_any
from torchquantum_open.solvers.ensemble.tally import Kept, Tally
from torchquantum_open.solvers.observables import StateForm
from torchquantum_open.solvers.result import Expectations, Result, exported

__all__ = ["Interrupted", "TrajectoryResult"]

_NO_DERIVATIVE = (
    "a single trajectory with jumps has no derivative, as a change of parameters also changes "
    "which jumps happen; differentiate expect, std_expect or states, and put whatever is not "
    "linear in the state into a function in e_ops"
)


class Outline(NamedTuple):
    """What two results must share to be added.

    Attributes:
        channels: the shape that the channels have in a record; for jumps, their number.
        current_scale: the factor from a channel's signal to the current that is reported.
    """

    solver: str
    times: tuple[float, ...]
    state_times: tuple[float, ...]
    e_ops: tuple[Any, ...]
    form: StateForm
    batch_shape: tuple[int, ...]
    channels: tuple[int, ...]
    current_scale: float
    has_jumps: bool
    device: torch.device


@dataclass(eq=False, repr=False, kw_only=True)
class TrajectoryResult(Result):
    """The outcome of an ensemble. `expect`, `states` and `final_state` are means over it.

    Arrays of single trajectories have the axes (*batch, trajectory, ...). Lists of them are nested
    the same way. What was not kept is None. `events` has a list for each trajectory. Results of
    two runs add, with `+`.
    """

    _outline: Outline
    _tally: Tally
    _kept: Kept
    _seeds: tuple[Sequence[SeedSequence], ...]
    _in_numpy: bool = False

    @classmethod
    def _of(
        cls,
        outline: Outline,
        tally: Tally,
        kept: Kept,
        seeds: tuple[Sequence[SeedSequence], ...],
        stats: dict[str, Any],
    ) -> "TrajectoryResult":
        states: list[Qobj] = []
        if tally.states is not None:
            rows, stacked = outline.form.dims.rows, outline.form.stacked
            means = (tally.states / tally.count).movedim(-3, 0)
            states = StateForm(Dims(rows, rows), stacked).objects(means)
        saved = outline.state_times if states else ()
        return cls(
            times=tensor_on(np.array(outline.times), outline.device),
            expect=Expectations(tally.means, outline.e_ops),
            states=states[: len(saved)],
            state_times=tensor_on(np.array(outline.state_times, float), outline.device),
            final_state=states[-1] if states else None,
            stats=stats,
            events=[log.firings for log in kept.logs or ()],
            _outline=outline,
            _tally=tally,
            _kept=kept,
            _seeds=seeds,
        )

    @property
    def num_trajectories(self) -> int:
        return self._tally.count

    @property
    def seeds(self) -> Sequence[SeedSequence]:
        """One for each trajectory. Pass them, or some of them, as `seeds` to run those again."""
        return self._seeds[0] if len(self._seeds) == 1 else list(chain(*self._seeds))

    @property
    def average_expect(self) -> Expectations:
        return self.expect

    @property
    def average_states(self) -> list[Qobj]:
        return self.states

    @property
    def average_final_state(self) -> Qobj | None:
        return self.final_state

    @property
    def average_e_data(self) -> dict[Any, Any]:
        return self.e_data

    @property
    def std_e_data(self) -> dict[Any, Any]:
        return dict(zip(self._outline.e_ops, self.std_expect, strict=True))

    @property
    def runs_e_data(self) -> dict[Any, Any] | None:
        runs = self.runs_expect
        return None if runs is None else dict(zip(self._outline.e_ops, runs, strict=True))

    @property
    def std_expect(self) -> Expectations:
        """The spread of single trajectories. Over √num_trajectories, it is the mean's error."""
        spreads = []
        for squares in self._tally.squares:
            # Where all agree, the root's slope is infinite and would make any gradient NaN.
            spread = plain(squares) > 0
            spreads.append((squares.where(spread, 1) / self._tally.count).sqrt() * spread)
        return self._by_e_op(spreads)

    @property
    def runs_expect(self) -> Expectations | None:
        """For each of `e_ops`, shape (*batch, trajectories, times). Needs `keep_runs_results`."""
        if self._kept.expect is None:
            return None
        runs = zip(self._kept.expect, self._tally.means, strict=True)
        return self._by_e_op([self._single(values, mean).movedim(0, -2) for values, mean in runs])

    @property
    def runs_states(self) -> list[list[Qobj]] | None:
        """For each trajectory, its states at `state_times`. Needs `keep_runs_results`."""
        count = len(self._outline.state_times)
        return self._runs and [states[:count] for states in self._runs]

    @property
    def runs_final_states(self) -> list[Qobj] | None:
        """The last state of each trajectory. Needs `keep_runs_results`."""
        return None if self._runs is None else [states[-1] for states in self._runs]

    @cached_property
    def col_times(self) -> list | None:
        """For each trajectory, the times of its jumps."""
        return self._kept.jumps and self._by_trajectory(self._kept.jumps.times)

    @cached_property
    def col_which(self) -> list | None:
        """For each trajectory, the place in `c_ops` of each of its jumps."""
        return self._kept.jumps and self._by_trajectory(self._kept.jumps.channels.astype(np.int64))

    @property
    def photocurrent(self) -> list | None:
        """For each of `c_ops`, the mean rate of jumps in each interval: (*batch, times − 1)."""
        if self._kept.jumps is None:
            return None
        counts, times, channels = self._kept.jumps
        edges, batch = np.array(self._outline.times), self._outline.batch_shape
        members = (np.arange(counts.size) % counts[0].size).repeat(counts.ravel())
        totals = np.zeros((*self._outline.channels, counts[0].size, len(edges) - 1))
        np.add.at(totals, (channels, members, edges[1:-1].searchsorted(times)), 1)
        rates = totals / np.where(totals, len(counts) * np.diff(edges), 1)
        return [self._exported(self._tensor(rate.reshape(*batch, -1))) for rate in rates]

    @property
    def measurement(self) -> Any:
        """The currents, averaged over each interval of `times`. Needs `store_measurement`.

        The shape is (*batch, trajectories, sc_ops, times − 1); heterodyne detection adds an axis
        of 2 before the last.
        """
        if self._kept.signals is None:
            return None
        rates = self._tensor(self._outline.current_scale / np.diff(self._outline.times))
        currents = self._by_channel(self._kept.signals) * rates
        return self._exported(currents.movedim(0, len(self._outline.batch_shape)))

    @property
    def dW(self) -> Any:
        """The Wiener increments, like `measurement` but without batch axes, which share them."""
        wiener = self._kept.wiener
        return None if wiener is None else self._exported(self._by_channel(wiener))

    @property
    def wiener_process(self) -> Any:
        """The sums of `dW` up to each of `times`."""
        if self._kept.wiener is None:
            return None
        sums = self._by_channel(self._kept.wiener).cumsum(-1)
        return self._exported(torch.nn.functional.pad(sums, (1, 0)))

    @property
    def log_likelihood(self) -> Any:
        """Of a given `record`: the logarithm of its probability over that under pure noise."""
        found = self._kept.log_likelihood
        return None if found is None else self._exported(found[0])

    def numpy(self) -> "TrajectoryResult":
        """A copy that gives NumPy arrays, and detached states on the CPU."""
        return replace(self, **vars(super().numpy()), _in_numpy=True)

    def __add__(self, other: Any) -> "TrajectoryResult":
        if not isinstance(other, TrajectoryResult):
            return NotImplemented
        self._require_addable(other)
        stats = self.stats | {
            key: self.stats[key] + other.stats[key] for key in ("steps", "run time")
        }
        total = self._of(
            self._outline,
            self._tally + other._tally,
            Kept.joined([self._kept, other._kept]),
            self._seeds + other._seeds,
            stats | {"end_condition": "merged"},
        )
        return total.numpy() if self._in_numpy and other._in_numpy else total

    def __radd__(self, other: Any) -> "TrajectoryResult":
        """So that `sum` works."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return super().__repr__().replace(": ", f": {self.num_trajectories} trajectories, ", 1)

    def _require_addable(self, other: "TrajectoryResult") -> None:
        for name, own, theirs in zip(Outline._fields, self._outline, other._outline, strict=True):
            if own != theirs:
                raise ValueError(
                    f"results that differ in {name} cannot be added; run both with the same "
                    "arguments, except for seed and ntraj"
                )
        for name, own, theirs in zip(Kept._fields, self._kept, other._kept, strict=True):
            if (own is None) != (theirs is None):
                raise ValueError(
                    f"only one of the results kept the {name} of single trajectories; run both "
                    "with the same keep_runs_results, store_jumps and store_measurement"
                )
        if self._kept.log_likelihood is not None:
            raise ValueError("results along a given record are not samples, and cannot be added")
        if any(share_any(*pair) for pair in combinations(self._seeds + other._seeds, 2)):
            raise ValueError(
                "the results share trajectories, which would count twice; use different seeds"
            )

    @cached_property
    def _runs(self) -> list[list[Qobj]] | None:
        if self._kept.states is None:
            return None
        states = self._kept.states
        for mean in (*self._tally.means, self._tally.states):
            states = states if mean is None else self._single(states, mean)
        states = plain(states).cpu() if self._in_numpy else states
        return [self._outline.form.objects(run.movedim(-3, 0)) for run in states]

    def _single(self, values: Tensor, mean: Tensor) -> Tensor:
        refuses = self._outline.has_jumps and not self._in_numpy
        return not_differentiable(values, mean, _NO_DERIVATIVE) if refuses else values

    def _by_e_op(self, values: Sequence[Tensor]) -> Expectations:
        return Expectations([self._exported(tensor) for tensor in values], self._outline.e_ops)

    def _by_channel(self, sums: Tensor) -> Tensor:
        """From (..., bins, channels), without any channels that are not observed."""
        shape = self._outline.channels
        return sums.mT[..., : int(np.prod(shape)), :].unflatten(-2, shape)

    def _by_trajectory(self, values: np.ndarray) -> list:
        assert self._kept.jumps is not None
        counts = self._kept.jumps.counts
        nested = np.empty(counts.size, object)
        for index, part in enumerate(self._tensor(values).split(counts.ravel().tolist())):
            nested[index] = self._exported(part)
        return np.moveaxis(nested.reshape(counts.shape), 0, -1).tolist()

    def _tensor(self, array: np.ndarray) -> Tensor:
        return tensor_on(array, self._outline.device)

    def _exported(self, tensor: Tensor) -> Any:
        return exported(tensor) if self._in_numpy else tensor


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during an ensemble. `result` has the trajectories that were finished."""

    def __init__(self, result: TrajectoryResult) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return (
            f"{self.result.num_trajectories} trajectories were finished. They are in this "
            "exception's .result; at a prompt, that is sys.last_value.result"
        )
