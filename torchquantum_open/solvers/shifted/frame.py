"""The user's model as a function of the frame, and the frame as it follows one state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number, tensor_on
from torchquantum_open.core.errors import warn
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.qobjevo import QobjEvo
from torchquantum_open.core.tracking import host_array, is_varied
from torchquantum_open.core.with_qutip import is_qutip_object
from torchquantum_open.solvers.ensemble.unravelling import checked_state
from torchquantum_open.solvers.events.trigger import Condition, Stage, Trigger
from torchquantum_open.solvers.intake import Call, Operator, require_dims
from torchquantum_open.solvers.parts import common_space
from torchquantum_open.solvers.shifted.memory import Memory
from torchquantum_open.solvers.shifted.modes import Mode, read_modes
from torchquantum_open.solvers.shifted.offsets import plus_number

# A mode's cutoff is too small once its highest level holds more than this.
_CROWDED = 1e-3

Builder = Callable[[list[Qobj], Any], Any]


class Model:
    """The checked arguments. `alpha0` has the shape (*batch, modes)."""

    def __init__(
        self,
        call: Call,
        builders: tuple[Any, Any, Any],
        state0: Any,
        op_list: Any,
        alpha0: Any,
        dsf_params: Any,
        threshold: Any,
    ) -> None:
        if call.options.given.get("events"):
            raise TypeError(
                f"{call.solver} does not take events, as its basis moves under them; solve up to "
                "the event, and go on from that state with its alpha as alpha0"
            )
        self.H, self.c_ops, self.e_ops = map(_read_builder, builders, ("H", "c_ops", "e_ops"))
        first, self.modes = read_modes(op_list, call)
        self.dims, self.params = first._dims, dsf_params
        start = call.qobj(state0, "state0")
        if start.isket or start.isoper:
            expected = self.dims if start.isoper else self.dims._replace(cols=start._dims.cols)
            require_dims("state0", start._dims, expected, "op_list")
        self.alpha0 = _read_alpha(alpha0, len(self.modes), first.device)
        call.add_batch(tuple(self.alpha0.shape[:-1]), "alpha0")
        self.threshold = _read_threshold(threshold)
        cutoff = max(mode.cutoff for mode in self.modes)
        require_room(
            (*call.batch_shape, cutoff, cutoff),
            first._matrix.values,
            copies=4,
            what="a displacement",
            remedy="lower its cutoff, which need hold only the fluctuations around alpha0",
        )
        self.start = checked_state(start, self.dims, "state0", call)


@dataclass
class History:
    """The frames of one run, in plain values.

    Attributes:
        axes: the subsystem of each shifted mode.
        times: from when each frame holds.
        moves: each frame's α less `alpha0`, of shape (*batch, modes).
        crowding: for each mode, the largest population that was seen in its top levels.
    """

    axes: list[int]
    alpha0: np.ndarray
    crowding: np.ndarray
    times: list[float] = field(default_factory=list)
    moves: list[np.ndarray] = field(default_factory=list)

    def alpha(self, alpha0: Tensor, batch_shape: tuple[int, ...]) -> Tensor:
        """Shape (*batch, modes, frames)."""
        shape = (*batch_shape, len(self.axes))
        moves = np.stack([np.broadcast_to(move, shape) for move in self.moves], axis=-1)
        return alpha0.unsqueeze(-1) + tensor_on(moves, alpha0.device)


class Frame:
    """Where the origin of each shifted mode lies, for one run."""

    def __init__(self, model: Model, call: Call) -> None:
        self._model, self._call, self._memory = model, call, Memory()
        self._move = np.zeros(len(model.modes), complex)
        axes, alpha0 = [mode.axis for mode in model.modes], host_array(model.alpha0).copy()
        self.history = History(axes, alpha0, np.zeros(len(axes)))

    def follow(self, time: float, state: Qobj) -> Qobj:
        """Move the origin to the mean of `state`, and return that as seen from there.

        The first state stays as it is if it lies within the threshold.
        """
        means = self._observe(state)
        if self.history.times or np.abs(means).max() >= self._model.threshold:
            for k, mode in enumerate(self._model.modes):
                state = mode.recentred(state, means[..., k])
            self._move = self._move + means
        self.history.times.append(time)
        self.history.moves.append(self._move)
        return state

    def operators(self) -> tuple[Operator, list[Operator], Any]:
        """H, `c_ops` and `e_ops`, built from a + α."""
        model, call = self._model, self._call
        alpha = model.alpha0 + tensor_on(self._move, model.alpha0.device)
        shifted = [
            Qobj._wrap(plus_number(mode.lowering, alpha[..., k]), model.dims)
            for k, mode in enumerate(model.modes)
        ]
        H, c_ops, e_ops = (
            None if build is None else build(list(shifted), model.params)
            for build in (model.H, model.c_ops, model.e_ops)
        )
        H, *c_ops = self._memory.recall([call.operator(H, "H"), *call.operators(c_ops, "c_ops")])
        require_dims("H", common_space(H, c_ops), model.dims, "op_list")
        return H, c_ops, e_ops

    def triggers(self, state: Qobj, act: Callable[[float, Qobj], Stage]) -> list[Trigger]:
        """For each mode, a mean that strays, and a highest level that fills further.

        Only crossings fire, so each level lies above the value in `state`, and a loose `atol`
        must not blur it.
        """
        threshold, triggers = self._model.threshold, []
        levels = np.maximum(threshold, np.abs(self._observe(state)) + threshold / 10)
        for k, mode in enumerate(self._model.modes):
            level = tensor_on(np.array(levels[..., k]), state.device)
            crowded = max(1.01 * _CROWDED, 2 * float(self.history.crowding[k]))
            conditions = {
                "shift": Condition(mode.lowering, level, 1, modulus=True, precision=0),
                "cutoff": Condition(mode.edge, crowded, 1, precision=0),
            }
            triggers += [
                Trigger(f"{name} of op_list[{k}]", act, condition, is_internal=True)
                for name, condition in conditions.items()
            ]
        return triggers

    def _observe(self, state: Qobj) -> np.ndarray:
        """Note the crowding, and return the means, of shape (*batch, modes)."""
        means, edges = zip(*(mode.moments(state) for mode in self._model.modes), strict=True)
        self.history.crowding = np.maximum(self.history.crowding, [edge.max() for edge in edges])
        return np.stack(means, axis=-1)


def warn_of_crowding(modes: Sequence[Mode], crowding: np.ndarray) -> None:
    for k in np.flatnonzero(crowding > _CROWDED).tolist():
        warn(
            f"the cutoff {modes[k].cutoff} of op_list[{k}] is too small for its fluctuations: the "
            f"top levels held a population of {crowding[k]:.1g} or more. Raise the cutoff "
            "until the results stop changing"
        )


def _read_builder(given: Any, name: str) -> Builder | None:
    if name != "H" and (given is None or (isinstance(given, list | tuple) and not given)):
        return None
    if not callable(given) or isinstance(given, Qobj | QobjEvo) or is_qutip_object(given):
        raise TypeError(
            f"{name} must be a function (op_list, dsf_params), since it is rebuilt at each shift; "
            f"got {type(given).__name__}. Build it from the operators in that op_list"
        )
    return given


def _read_alpha(given: Any, count: int, device: torch.device) -> Tensor:
    if given is None:
        return torch.zeros(count, dtype=torch.complex128, device=device)
    alpha = torch.atleast_1d(as_number(given, "alpha0", device=device)).to(torch.complex128)
    if alpha.shape[-1] != count or not alpha.numel() or not np.isfinite(host_array(alpha)).all():
        raise ValueError(
            f"alpha0 must have one finite number for each of the {count} in op_list, along its "
            f"last axis; got {given!r:.80}"
        )
    return alpha


def _read_threshold(given: Any) -> float:
    number = as_number(given, "threshold")
    if number.ndim or number.is_complex() or is_varied(number) or not host_array(number) >= 1e-3:
        raise ValueError(
            f"threshold must be one real number without a derivative, at least 0.001; got {given!r}"
        )
    return float(host_array(number))
