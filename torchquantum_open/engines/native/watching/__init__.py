"""Finds where expectation values cross levels, on the polynomials of the Taylor steps."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.contract import Monitor, Settings
from torchquantum_open.engines.native.pairs import of_member
from torchquantum_open.engines.native.run import Run
from torchquantum_open.engines.native.taylor import MAX_ORDER, make_workspace
from torchquantum_open.engines.native.threads import run_members
from torchquantum_open.engines.native.watching.kernel import Dials, Signs, watch
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.watch import Bearings, Gauge

_OVERSHOOT = 1.1


def crossings(
    problem: Problem, gauges: Sequence[Gauge], bearings: Bearings, settings: Settings
) -> np.ndarray:
    """The time of each condition's first crossing in each member, or infinity.

    The search ends soon after the earliest, or where the solve would fail. The problem is plain.
    """
    run = Run(problem, [False] * len(problem.tensors()), settings, Monitor())
    found = np.full((len(run.members), len(gauges)), np.inf)
    (start, stop), pace = problem.times[[0, -1]].tolist(), settings.max_steps

    def worker(indices: Iterator[int]) -> None:
        for index in indices:
            member, generator, pieces = run.members[index], run.generator(index), run.pieces(index)
            sides, offsets, bands, widenings = (
                array.reshape(len(gauges), -1)[:, index].astype(np.float64)
                for array in (bearings.sides, bearings.offsets, bearings.bands, bearings.widenings)
            )
            levels = offsets + [of_member(gauge.level, member, 0) for gauge in gauges]
            signs = Signs(
                levels, sides, bands, widenings, bearings.directions, bearings.margin, found[index]
            )
            # Far enough past the earliest so far for a simultaneous crossing to leave its band.
            until = min(stop, start + _OVERSHOOT * (found.min() - start) + bearings.margin)
            work, dials = make_workspace(generator, pieces), _dials(run, member, gauges)
            state, clock = run.states[index], run.clocks[index]
            watch(
                generator,
                pieces,
                run.controls[index],
                work,
                state,
                clock,
                until,
                pace,
                dials,
                signs,
            )

    run_members(worker, len(run.members), run.work_bound(), run.cancelled, lambda: None)
    return found.T.reshape(len(gauges), *run.batch_shape)


def _dials(run: Run, member: tuple[int, ...], gauges: Sequence[Gauge]) -> Dials:
    owners = np.repeat(np.arange(len(gauges)), [gauge.matrix.pattern.nnz for gauge in gauges])
    rows = np.concatenate([gauge.matrix.pattern.rows for gauge in gauges])
    columns = np.concatenate([gauge.matrix.pattern.cols for gauge in gauges])
    values = np.concatenate([of_member(host_array(g.matrix.values), member, 1) for g in gauges])
    if gauges[0].quadratic:
        bras, kets = (run.subspace.positions[side].astype(np.int64) for side in (rows, columns))
        inside = (bras >= 0) & (kets >= 0)
        owners, bras, kets, values = owners[inside], bras[inside], kets[inside], values[inside]
    else:
        (owners, kets, values), bras = run.layout.functionals(owners, columns, values), rows[:0]
    return Dials(
        gauges[0].quadratic,
        owners,
        bras,
        kets,
        values.astype(np.complex128),
        np.array([gauge.modulus for gauge in gauges]),
        np.empty((MAX_ORDER + 1, len(gauges)), np.complex128),
        np.empty(len(gauges), np.complex128),
        np.empty((3, len(gauges))),
    )
