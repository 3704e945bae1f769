"""A master equation as a solver splits it into trajectories, and what must hold for that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.dims import SCALAR, Dims
from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.matrix.roots import sqrtm
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.table import Table, sliver_width
from torchquantum_open.core.tracking import is_varied, outside_transforms, plain
from torchquantum_open.engines.process import Sum
from torchquantum_open.engines.system import LinearSystem
from torchquantum_open.solvers.conservation import changes_norm, changes_trace
from torchquantum_open.solvers.equation import Equation, Part
from torchquantum_open.solvers.intake import Call, Operator, require_dims
from torchquantum_open.solvers.parts import hamiltonian_part, on_stacked_columns, on_the_left
from torchquantum_open.solvers.room import require_room_to_evolve

# How far a start may be from a state.
_SLACK = 1e-6


@dataclass(frozen=True)
class Unravelling:
    """The drift `equation`, and the `channels` through which chance acts; see `engines.process`.

    Attributes:
        H: the Hamiltonian or Liouvillian, which must conserve probability.
        mixture: if the start is mixed but trajectories are kets, the density matrix.
    """

    equation: Equation
    channels: Sequence[Sequence[Part]]
    H: Operator
    mixture: Qobj | None = None

    def terms(self, call: Call) -> tuple[LinearSystem, tuple[Sum, ...]]:
        """The drift and the channels, with their coefficients in one table."""
        equation, channels = self.equation, self.channels
        if equation.stacked:
            space = equation.start._dims
            channels = [[on_stacked_columns(part, space) for part in parts] for parts in channels]
        superoperators = equation.hermitian_if or []
        groups = [
            equation.parts,
            [] if self.H.issuper else on_the_left(hamiltonian_part(self.H)),
            on_the_left([part for operator in superoperators for part in operator.parts]),
            *channels,
        ]
        system = replace(equation, parts=list(chain(*groups))).system(call)
        rest = iter(system.terms)
        drift, unitary, superoperator, *sums = (tuple(islice(rest, len(g))) for g in groups)
        if changes_norm(unitary, system.table, call):
            raise ValueError(
                f"{call.solver} needs a Hermitian H, but this one changes the norm; "
                "give losses as collapse operators, or use mesolve"
            )
        loses_form = equation.hermitian_if is not None and system.hermitian_block is None
        if loses_form or changes_trace(superoperator, system.table, call):
            names = " + ".join(operator.name for operator in superoperators)
            raise ValueError(
                f"{call.solver} needs a Liouvillian that keeps the state Hermitian and of trace 1, "
                f"but {names} does not; build it with liouvillian(), or use mesolve"
            )
        _refuse_moving_switch(sums, system.table, call.solver)
        return replace(system, terms=drift), tuple(sums)

    def starts(self, dtype: torch.dtype) -> Tensor:
        """The states among which a trajectory draws its first, with shape (*batch, R, n, m)."""
        if self.mixture is None:
            return self.equation.state().to(dtype).unsqueeze(-3)
        # The columns of √ρ · V add up to ρ for any unitary V, so V needs no derivative.
        rho = self.mixture._matrix.to_dense().values.to(dtype)
        with outside_transforms():
            weights, vectors = torch.linalg.eigh(plain(rho))
            rank = int((weights > 1e-2 * tolerance(dtype)).sum(-1).max())
        columns = vectors[..., -rank:]
        if is_varied(rho):
            roots = sqrtm(Dense(rho / self.mixture.tr()[..., None, None])).values
            return (roots @ columns).mT.unsqueeze(-1)
        return (columns * weights[..., None, -rank:].clamp(min=0).sqrt()).mT.unsqueeze(-1)


def checked_state(state: Qobj, space: Dims, name: str, call: Call) -> Qobj:
    """A ket or density matrix on `space`, which must be normalised and physical."""
    if not (state.isket or state.isoper):
        raise TypeError(f"{name} must be a ket or a density matrix, got type {state.type!r}")
    is_ket = state.type == "ket"
    require_dims(name, state._dims, Dims(space.rows, SCALAR) if is_ket else space, "H")
    slack = max(_SLACK, tolerance(state.dtype))
    with outside_transforms():
        values = plain(state._matrix.values)
        if not is_ket:
            require_room_to_evolve(state)
        y = state._matrix.with_values(values).to_dense().values
        weights = y.abs().square().sum((-2, -1)) if is_ket else y.diagonal(0, -2, -1).sum(-1)
        if (gap := float((weights - 1).abs().max())) > slack:
            raise ValueError(
                f"{name} must be normalised, as {call.solver} draws probabilities from it, but "
                f"its {'squared norm' if is_ket else 'trace'} is off by {gap:.2g}; call .unit()"
            )
        if not is_ket and not (state.isherm and torch.linalg.eigvalsh(y).min() > -slack):
            raise ValueError(
                f"{name} must be a density matrix, Hermitian and without negative eigenvalues; "
                "mesolve takes other operators"
            )
    return state.unit() if is_ket and is_varied(state._matrix.values) else state


def _refuse_moving_switch(channels: Sequence[Sum], table: Table | None, solver: str) -> None:
    """Such a derivative lies in a sliver of time, in which no trajectory ever sees an event."""
    if table is None or not is_varied(table.polynomials):
        return
    columns = [term.coefficient for term in chain(*channels) if term.coefficient is not None]
    widths = np.diff(table.edges)
    slivers = np.flatnonzero(widths <= 4 * sliver_width(table.edges, table.edges[1:]))
    slivers = slivers[(slivers > 0) & (slivers < len(widths) - 1)]
    samples = table.samples()[..., columns, :]
    change = samples[..., slivers + 1, :, 0] - samples[..., slivers - 1, :, -1]
    if (np.abs(change) > 1e-6 * np.abs(samples).max(initial=0)).any():
        raise ValueError(
            f"{solver} has no derivative to the time at which a collapse operator's coefficient "
            "jumps; smooth the jump (with torch.sigmoid, say), detach its time, or use mesolve"
        )
