"""The stages of a run, one for each set of cutoffs, and the triggers that lead between them."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.solvers.dynamic_dims.couplings import moves
from torchquantum_open.solvers.dynamic_dims.cutoffs import Cutoffs, resized
from torchquantum_open.solvers.dynamic_dims.model import Model, Sizes, require_room_at
from torchquantum_open.solvers.events.trigger import Trigger
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.mesolve import lindblad_equation
from torchquantum_open.solvers.room import failing_at
from torchquantum_open.solvers.schedule import Times
from torchquantum_open.solvers.segment import LinearStage

# From when each set of sizes holds.
History = list[tuple[float, Sizes]]
Build = Callable[[Operator, list[Operator], Qobj, Sequence[Trigger]], LinearStage]

# A run is split into this many intervals, between which modes may shrink.
_REVIEWS = 32
_BACKOFF = 4


def measured_stage(
    model: Model,
    call: Call,
    H: Operator,
    c_ops: list[Operator],
    state: Qobj,
    triggers: Sequence[Trigger],
) -> LinearStage:
    equation = lindblad_equation(H, c_ops, state, "state0")
    return LinearStage.of(equation, model.e_ops(state._dims.rows), call, triggers)


class Adaptation:
    """Grows a mode the moment that it must, and shrinks it only at reviews.

    A mode keeps its size for a while after growing, and several times longer each time that a cut
    has to be undone. So an oscillating state settles at the size of its peaks.
    """

    def __init__(self, model: Model, cutoffs: Cutoffs, call: Call, build: Build) -> None:
        self._model, self._cutoffs, self._call, self._build = model, cutoffs, call, build
        self._start, stop = call.span[[0, -1]].tolist()
        self._reviews = _times(np.unique(np.linspace(self._start, stop, _REVIEWS + 1)[1:-1]))
        self._patience = dict.fromkeys(cutoffs.limits, (stop - self._start) / _REVIEWS)
        self._held_until = dict.fromkeys(cutoffs.limits, self._start)
        self._was_cut: set[int] = set()
        self.history: History = []

    def first_stage(self, state: Qobj) -> LinearStage:
        return self._stage(self._start, state, self._cutoffs.with_room(state))

    def _stage(self, time: float, state: Qobj, sizes: Sizes) -> LinearStage:
        with failing_at(time):
            require_room_at(sizes, state, self._call)
        cutoffs, (H, c_ops) = self._cutoffs, self._model.operators(sizes)
        state = resized(state, sizes)
        if cutoffs.widen_guards(np.abs(moves(H, c_ops, sizes)).max(axis=0)):
            return self._stage(time, state, cutoffs.with_room(state))
        cutoffs.require_fit(state, time)
        self.history.append((time, sizes))
        triggers = [
            Trigger(
                mode, partial(self._grow, mode), cutoffs.condition(state, mode), is_internal=True
            )
            for mode in cutoffs.limits
        ]
        review = Trigger("review", self._review, times=self._reviews, is_internal=True)
        return self._build(H, c_ops, state, [*triggers, review])

    def _grow(self, full: int, time: float, state: Qobj) -> LinearStage:
        sizes = self._cutoffs.grown(state, full, time)
        for mode in self._changed(state, sizes):
            self._patience[mode] *= _BACKOFF if mode in self._was_cut else 1
            self._was_cut.discard(mode)
            self._held_until[mode] = time + self._patience[mode]
        return self._stage(time, state, sizes)

    def _review(self, time: float, state: Qobj) -> LinearStage | None:
        free = [mode for mode, until in self._held_until.items() if time >= until]
        sizes = self._cutoffs.shrunk(state, free)
        cut = self._changed(state, sizes)
        self._was_cut.update(cut)
        return self._stage(time, state, sizes) if cut else None

    def _changed(self, state: Qobj, sizes: Sizes) -> list[int]:
        return [mode for mode in self._cutoffs.limits if sizes[mode] != state._dims.rows[mode]]


def planned_stage(model: Model, call: Call, plan: History, time: float, state: Qobj) -> LinearStage:
    """The stage at `time` of a run whose sizes are known beforehand."""
    sizes = [sizes for since, sizes in plan if since <= time][-1]
    later = _times(np.array([since for since, _ in plan if since > time][:1]))
    onwards = partial(planned_stage, model, call, plan)
    trigger = Trigger("resize", onwards, times=later, is_internal=True)
    return measured_stage(model, call, *model.operators(sizes), resized(state, sizes), [trigger])


def _times(values: np.ndarray) -> Times:
    return Times(torch.from_numpy(values), values)
