"""Trajectories with jumps. Each jump is located on the polynomial of the step that it ends."""

import math
from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.dials import glance, is_done
from torchquantum_open.engines.native.jit import inlined, kernel
from torchquantum_open.engines.native.lanes import WIDTH
from torchquantum_open.engines.native.reports import STATUS, STEPS, TIME
from torchquantum_open.engines.native.trajectories.algebra import (
    act,
    adopt,
    overlap,
    read_factors,
)
from torchquantum_open.engines.native.trajectories.passage import (
    Voyage,
    Watch,
    depart,
    step_towards,
)
from torchquantum_open.engines.native.workspace import MAX_ORDER, row

# A step aims this far past the jump that the last step's decay predicts: the rest would be wasted.
_OVERSHOOT = 1.25


class Log(NamedTuple):
    """The jumps of each trajectory, as many as there is room for."""

    counts: np.ndarray
    times: np.ndarray
    channels: np.ndarray
    rates: np.ndarray  # scratch: one for each channel


@inlined
def _jump(voyage: Voyage, rates: np.ndarray, drawn: float) -> int:
    """Apply the channel that the uniform number `drawn` picks; −1 if none can act."""
    model, work, state = voyage.model, voyage.work, np.int64(WIDTH)
    summed = 0.0
    read_factors(model.channels, voyage.clock[TIME], voyage.factors)
    for channel in range(len(rates)):
        image = row(work, 1 + channel % MAX_ORDER)
        act(model.channels, voyage.factors, channel, work, state, image)
        summed += max(0.0, overlap(model, work.vectors, image, image))
        rates[channel] = summed
    if not summed > 0:
        return -1
    chosen = np.int64(0)
    while rates[chosen] < summed and rates[chosen] <= drawn * summed:
        chosen += 1
    image = row(work, 1 + chosen % MAX_ORDER)
    if chosen + MAX_ORDER < len(rates):  # a later channel has taken its row
        act(model.channels, voyage.factors, chosen, work, state, image)
    adopt(model, voyage.control, work.vectors, image, overlap(model, work.vectors, image, image))
    return int(chosen)


@kernel
def run_jumps(
    voyage: Voyage, starts: np.ndarray, uniform: np.ndarray, log: Log, watch: Watch | None
) -> int:
    """Run a trajectory from each start; return their steps, or −1 if one ran out of numbers.

    A trajectory reads a threshold, then at each jump a channel (if there is a choice) and the next
    threshold. `uniform` has two numbers for each place in the log, and one more. With a `watch`,
    there is one start, and its trajectory ends after the first crossing.
    """
    clock, stop, steps = voyage.clock, voyage.reports.times[-1], 0
    for run in range(len(starts)):
        depart(voyage, starts, run)
        level = math.log(uniform[run, 0]) if len(log.rates) else -np.inf
        used, count, rate = 1, 0, 0.0
        while clock[TIME] < stop:
            time = clock[TIME]
            # The floor keeps the aim from rounding back to the present.
            aim = time + max(-_OVERSHOOT * level / rate, 1e-9 * abs(time)) if rate > 0 else stop
            fallen, crossed = step_towards(
                voyage, run, aim if time < aim < stop else stop, level, watch
            )
            if clock[STATUS] or voyage.work.team.cancelled[0]:
                return steps
            level = min(level - fallen, 0.0)
            rate = -fallen / (clock[TIME] - time) if clock[TIME] > time else 0.0
            if crossed:
                if count == log.times.shape[1] or used + 2 > uniform.shape[1]:
                    return -1
                channel = _jump(voyage, log.rates, uniform[run, used])
                used += 1 + (len(log.rates) > 1)
                level = math.log(uniform[run, used - 1])
                log.times[run, count], log.channels[run, count] = clock[TIME], channel
                count += channel >= 0
                if watch is not None:
                    drift = voyage.model.drift.generator
                    glance(watch.dials, watch.signs, drift, voyage.work, clock[TIME])
            if watch is not None:  # noqa: SIM102 (Numba prunes only a plain test for None)
                if is_done(watch.signs, clock[TIME]):
                    break
        log.counts[run] = count
        steps += int(clock[STEPS])
    return steps
