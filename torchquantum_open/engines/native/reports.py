"""What a kernel tells of a solve: its clock, and the outputs."""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.contract import IntegrationFailure
from torchquantum_open.engines.native.jit import inlined, subroutine
from torchquantum_open.engines.native.layout import Functionals
from torchquantum_open.engines.native.team import meet
from torchquantum_open.engines.native.workspace import Workspace, copy

# Places in a clock, the array through which a kernel resumes and another thread watches it.
TIME, STEPS, EVALUATIONS, OUTPUTS, LAST_STEP, STATUS = range(6)
CLOCK_SIZE = 6
# A status of 0 means that all is well.
OVERFLOW, STIFF, OUT_OF_STEPS, DIVERGED = range(1, 5)


def slots_of(keep: np.ndarray) -> np.ndarray:
    """For each time, its place among those that are kept, or −1."""
    return np.where(keep, keep.cumsum() - 1, -1)


class Outputs(NamedTuple):
    """What is reported at each of `times`. In the adjoint, the gradients of the same."""

    times: np.ndarray
    functionals: Functionals
    readings: np.ndarray  # (functional, time)
    slots: np.ndarray  # for each time, which of `states` it has, or −1
    states: np.ndarray  # flat


@inlined
def read(functionals: Functionals, vectors: np.ndarray, at: int, readings: np.ndarray) -> None:
    """Fill `readings` from the row `at`."""
    rows, offsets, weights = functionals
    for k in range(len(readings)):
        readings[k] = 0
    for k in range(len(rows)):
        entry, weight = vectors[np.uint64(at + offsets[k])], weights[k]
        readings[np.uint64(rows[k])] += complex(weight.real * entry, weight.imag * entry)


@subroutine
def report(outputs: Outputs, index: int, work: Workspace, at: int, size: int) -> None:
    """Write the row `at`, of which each thread has made its share, as output `index`."""
    if outputs.slots[index] >= 0:
        copy(work.team, work.vectors, at, outputs.states, outputs.slots[index] * size, size)
    if len(outputs.readings):
        meet(work.team)
        if work.team.rank == 0:
            read(outputs.functionals, work.vectors, at, outputs.readings[:, index])
        meet(work.team)


def raise_any_failure(clocks: np.ndarray) -> None:
    """Raise for the member that stopped first, if any did."""
    if not clocks[:, STATUS].any():
        return
    clock = min((c for c in clocks if c[STATUS]), key=lambda c: c[TIME])
    time, status = float(clock[TIME]), clock[STATUS]
    if status == OVERFLOW:
        raise IntegrationFailure.overflow(time)
    if status == STIFF:
        raise IntegrationFailure.stiff(time, float(clock[LAST_STEP]))
    if status == DIVERGED:
        raise IntegrationFailure.diverged(time, float(clock[LAST_STEP]))
    raise IntegrationFailure.out_of_steps(time)
