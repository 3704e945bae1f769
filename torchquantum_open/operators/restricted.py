"""Excitation-number-restricted (ENR) spaces: modes whose occupations sum to at most a limit.

`dims` lists the size of each mode, and `excitations` is the limit. The basis is that of
`state_number_enumerate(dims, excitations)`. Nothing here forms the product space.
"""

import numpy as np

from torchquantum_open.core.dims import Restricted
from torchquantum_open.core.matrix.storage import take
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import assembly, checks, room
from torchquantum_open.operators.checks import Device, DType, Integers, Parameter
from torchquantum_open.operators.labels import (
    FEWER_STATES,
    Ranking,
    occupations,
    state_number_enumerate,
)
from torchquantum_open.operators.powers import powers

__all__ = [
    "enr_destroy",
    "enr_fock",
    "enr_identity",
    "enr_nstates",
    "enr_state_dictionaries",
    "enr_thermal_dm",
]

_Label = tuple[int, ...]


def enr_nstates(dims: Integers, excitations: int) -> int:
    """The number of states with at most `excitations`, counted without listing them."""
    return int(_space(dims, excitations))


def enr_state_dictionaries(
    dims: Integers, excitations: int
) -> tuple[int, dict[_Label, int], dict[int, _Label]]:
    """The number of states, the index of each tuple of occupations, and the tuple of each index."""
    space = _space(dims, excitations)
    # A tuple takes 8 bytes a mode, and its entries in the two dicts about 250.
    room.require(int(space), copies=len(space.sizes) // 2 + 18, advice=FEWER_STATES)
    labels = dict(enumerate(state_number_enumerate(space.sizes, space.excitations)))
    return len(labels), {label: index for index, label in labels.items()}, labels


def enr_fock(
    dims: Integers, excitations: int, state: Integers, *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The basis ket with the occupations `state`."""
    space, levels = _space(dims, excitations), checks.integers(state, "state")
    checks.flat_index(list(space.sizes), levels, None, "state")
    if sum(levels) > space.excitations:
        raise ValueError(
            f"state must hold at most excitations = {space.excitations}, got {sum(levels)}"
        )
    place = Ranking(space).places(np.array(levels)[:, None])
    amplitudes = np.zeros(int(space))
    amplitudes[place] = 1
    return assembly.ket([space], amplitudes, device, dtype)


def enr_destroy(
    dims: Integers, excitations: int, *, device: Device = None, dtype: DType = None
) -> list[Qobj]:
    """The annihilation operator of each mode, aₖ|..., nₖ, ...⟩ = √nₖ |..., nₖ − 1, ...⟩.

    A creation operator gives zero on a state at the limit, so put annihilation operators on the
    right: `a.dag() * b` is exact, and `b * a.dag()` is not.
    """
    space = _space(dims, excitations)
    table = occupations(space.sizes, space.excitations)
    is_below_limit = table.sum(axis=0) < space.excitations
    operators = []
    for size, levels in zip(space.sizes, table, strict=True):
        # Lowering keeps their order, so the nth state that can fall lands on the nth that can rise.
        rows, cols = np.flatnonzero(is_below_limit & (levels < size - 1)), np.flatnonzero(levels)
        elements = np.sqrt(levels[cols])
        operators.append(assembly.sparse_operator([space], rows, cols, elements, device, dtype))
    return operators


def enr_identity(
    dims: Integers, excitations: int, *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The identity on the restricted space."""
    space = _space(dims, excitations)
    room.require_sparse(int(space), advice=FEWER_STATES)
    return assembly.diagonal_operator([space], np.ones(int(space)), device, dtype)


def enr_thermal_dm(
    dims: Integers, excitations: int, n: Parameter, *, device: Device = None, dtype: DType = None
) -> Qobj:
    """The state with populations proportional to Πₖ [nₖ/(1 + nₖ)]^mₖ for the occupations mₖ.

    `n` is one mean occupation for all modes, or has one for each along its last axis; the axes
    before that are a batch. The trace is 1, so the restriction lowers the means below `n`.
    """
    space = _space(dims, excitations)
    means, modes = checks.non_negative_parameter(n, "n", device), len(space.sizes)
    if means.shape[-1:] not in ((), (1,), (modes,)):
        raise ValueError(
            f"n must be one number or have one for each of the {modes} modes, got shape "
            f"{tuple(means.shape)}; for a batch of single numbers, pass n[:, None]"
        )
    batch = means.shape[:-1]
    room.require_sparse(*batch, int(space), advice=FEWER_STATES)
    table = occupations(space.sizes, space.excitations)
    factors = powers((means / (1 + means)).expand(*batch, modes), np.arange(table.max() + 1))
    weights = means.new_ones(())
    for factor, levels in zip(factors.unbind(-2), table, strict=True):
        weights = weights * take(factor, levels.astype(np.int64))
    return assembly.diagonal_operator([space], weights / weights.sum(-1, True), None, dtype)


def _space(dims: Integers, excitations: int) -> Restricted:
    sizes = checks.integers(dims, "dims", minimum=1)
    return Restricted(sizes, checks.integer(excitations, "excitations", minimum=0))
