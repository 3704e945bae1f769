"""A diffusion along given signals as one linear system, so that the adjoint method serves it.

The splitting scheme is then a fixed chain of flows. Each becomes a piece of a table, on a clock
that counts the pieces: the system's terms act on some, and a channel's on the others. A last term
divides out the growth of the weight that a plain run found, so that long records cannot overflow.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients.pieces import Pieces
from torchquantum_open.core.matrix import identity
from torchquantum_open.core.table import Table
from torchquantum_open.core.tracking import is_tracked, outside_transforms
from torchquantum_open.engines.contract import Block, Monitor, Settings
from torchquantum_open.engines.dispatch import integrate, simulator
from torchquantum_open.engines.draws import Draws
from torchquantum_open.engines.functionals import trace_rows
from torchquantum_open.engines.process import FILTER_ATOL, Diffusion, Runs
from torchquantum_open.engines.system import LinearSystem, Problem, Term, by_coefficient


class AdjointFilter:
    """A simulator for density matrices along signals, with one step in each bin."""

    def __init__(self, process: Diffusion, settings: Settings) -> None:
        self._process, self._settings = process, settings

    @staticmethod
    def serves(process: Diffusion) -> bool:
        fixed = not any(is_tracked(operator.values) for operator in process.observables)
        return process.signals is not None and fixed and len(process.grid) > 1

    def cancel(self) -> None:
        """It runs on the caller's thread only."""

    def run(self, draws: Draws, report: Callable[[float], None] | None = None) -> Runs:
        process = self._process
        with outside_transforms():
            known = simulator(process.plain(), self._settings).run(draws, lambda fraction: None)
        assert known.gains is not None
        settings = replace(self._settings, method="taylor", max_step=math.inf, max_steps=math.inf)
        settings = replace(settings, rtol=max(settings.rtol, settings.atol), atol=FILTER_ATOL)
        problem = _Unfolding(process, known.gains[0]).problem()
        block = Block.joined(integrate(problem, settings, Monitor()))
        weights = block.readings[..., -1, :].real
        states = block.states[..., : np.count_nonzero(process.keep), :, :]
        # Only the sum over the bins is used, so the last may take the whole remainder.
        remainder = pad(weights[..., -1:].log().double(), (process.bin_count - 1, 0))
        return Runs(
            (block.readings[..., :-1, :] / weights.unsqueeze(-2)).unsqueeze(0),
            process.scaled(states, process.weight(states)).unsqueeze(0),
            signals=known.signals,
            gains=known.gains + remainder,
        )


class _Unfolding:
    """Lays out the chain.

    Attributes:
        _drift_places: the pieces on which the system acts.
        _kick_places: for each step and channel, the first of the three on which that acts.
    """

    def __init__(self, process: Diffusion, gains: Tensor) -> None:
        self._process, self._gains, self._device = process, gains, process.starts.device
        self._lengths, self._middles = np.diff(process.grid), process.middles
        self._knots = np.union1d(np.union1d(process.times, self._middles), process.edges)
        count, steps = process.monitored, np.arange(len(self._lengths))
        self._clock = np.arange(len(self._knots))
        self._clock += 3 * count * self._middles.searchsorted(self._knots, "right")
        self._drift_places = self._clock[:-1]
        turns = np.where(steps[:, None] % 2, np.arange(count)[::-1], np.arange(count))
        after = self._clock[self._knots.searchsorted(self._middles)]
        self._kick_places = after[:, None] - 3 * (count - turns)
        self._terms: list[Term] = []
        self._columns: list[Tensor] = []

    def problem(self) -> Problem:
        process = self._process
        self._add_system()
        self._add_channels()
        start = process.starts.squeeze(-3)
        unit = identity(start.shape[-2], start.dtype, self._device)
        growth = self._gains.unsqueeze(-1).expand(*self._gains.shape, 3 * process.monitored)
        places = self._kick_places[..., None] + np.arange(3)
        shares = -growth.flatten(-2) / (3 * process.monitored)
        self._add([Term(unit)], places.ravel(), shares.unsqueeze(-1))

        width = max(column.shape[-1] for column in self._columns)
        columns = [pad(column, (0, width - column.shape[-1])) for column in self._columns]
        edges = np.arange(self._clock[-1] + 1.0)
        polynomials = torch.stack(torch.broadcast_tensors(*columns), dim=-2)
        table = Table(edges, polynomials, np.ones(len(edges), bool))
        block = process.system.hermitian_block
        assert block is not None
        trace = identity(block, start.dtype, self._device)
        return Problem(
            LinearSystem(tuple(self._terms), table, block),
            process.scaled(start, process.weight(start)),
            self._clock[self._knots.searchsorted(process.times)].astype(float),
            trace_rows([*process.observables, trace], start),
            np.append(process.keep[:-1], True),
        )

    def _add_system(self) -> None:
        table, widths = self._process.system.table, self._tensor(np.diff(self._knots)[:, None])
        if table is not None:
            polynomials = Pieces.of_columns(table).on(self._knots).polynomials * widths
        for column, terms in by_coefficient(self._process.system.terms).items():
            values = widths if column is None else polynomials.select(-3, column)
            self._add(terms, self._drift_places, values)

    def _add_channels(self) -> None:
        process, halves = self._process, self._tensor(self._lengths / 2)
        assert process.signals is not None
        if process.system.table is not None:
            coefficients = process.system.table.at(self._middles)
        for index, channel in enumerate(process.channels):
            first = self._kick_places[:, index // 2]
            for column, terms in by_coefficient(channel).items():
                values = halves if index % 2 else process.signals[..., index // 2]
                values = values if column is None else values * coefficients[..., column]
                if index % 2:
                    twice = torch.cat([values, values], dim=-1)
                    self._add(terms, np.append(first, first + 2), twice.unsqueeze(-1))
                else:
                    self._add(terms, first + 1, values.unsqueeze(-1))

    def _add(self, terms: Sequence[Term], places: np.ndarray, polynomials: Tensor) -> None:
        """Give `terms` a column that has `polynomials` on the pieces `places`, and is else zero."""
        *batch, _, width = polynomials.shape
        column = polynomials.new_zeros((*batch, self._clock[-1], width))
        self._terms += [replace(term, coefficient=len(self._columns)) for term in terms]
        self._columns.append(column.index_add(-2, self._tensor(places), polynomials))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return tensor_on(array, self._device)
