"""Taylor steps for a group of brief batch members in one kernel.

One at a time, such members spend longer in Python than in their steps, and hold the GIL there.
"""

from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.forward import Tape, step_to
from torchquantum_open.engines.native.generator import Generator
from torchquantum_open.engines.native.jit import allocating_kernel
from torchquantum_open.engines.native.layout import Functionals
from torchquantum_open.engines.native.pairs import Rows
from torchquantum_open.engines.native.reports import Outputs
from torchquantum_open.engines.native.stencil import assemble_on
from torchquantum_open.engines.native.workspace import MAX_ORDER, Control, Pieces, Workspace


class Common(NamedTuple):
    """What the members share. They have no dense pairs and no loose entries."""

    generator: Generator  # of one of them
    rows: Rows
    mixing: np.ndarray
    members: np.ndarray  # of the subspace
    positions: np.ndarray
    edges: np.ndarray
    times: np.ndarray
    functionals: Functionals
    slots: np.ndarray
    max_steps: float
    most_radians: float  # a member that may turn further is left alone


class Group(NamedTuple):
    """Each array has a row for each member, except that `values` is empty if all have the same."""

    values: np.ndarray
    polynomials: np.ndarray
    controls: np.ndarray
    states: np.ndarray
    clocks: np.ndarray
    readings: np.ndarray
    kept: np.ndarray
    taken: np.ndarray


@allocating_kernel
def advance_group(common: Common, group: Group, work: Workspace, no_tape: Tape) -> None:
    """Carry the brief members to the last of the times, and mark them as taken."""
    plane, size, stencil, loose, dense, norms, mirror = common.generator
    series = np.empty((MAX_ORDER + 1, group.readings.shape[1]), np.complex128)
    for k in range(len(group.states)):
        if len(group.values):
            stencil, norms, _ = assemble_on(
                common.rows,
                group.values[k],
                common.mixing,
                common.members,
                common.positions,
                np.inf,
            )
        pieces, radians = Pieces(common.edges, group.polynomials[k]), 0.0
        for piece in range(len(pieces.polynomials)):
            rate = norms[0]
            for channel in range(1, len(norms)):
                for term in pieces.polynomials[piece, channel - 1]:
                    rate += abs(term) * norms[channel]
            radians += rate * (pieces.edges[piece + 1] - pieces.edges[piece])
        if not radians <= common.most_radians:
            continue
        rtol, atol, max_step, floor, ceiling = group.controls[k]
        step_to(
            Generator(plane, size, stencil, loose, dense, norms, mirror),
            pieces,
            Control(rtol, atol, max_step, floor, ceiling),
            work,
            series,
            group.states[k],
            group.clocks[k],
            common.times[-1],
            common.max_steps,
            Outputs(
                common.times, common.functionals, group.readings[k], common.slots, group.kept[k]
            ),
            no_tape,
        )
        group.taken[k] = True
