"""Results whose states come with the frames in which they are written."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number, tensor_on
from torchquantum_open.core.matrix import Dense
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array
from torchquantum_open.measures.phase_space.distributions import wigner
from torchquantum_open.solvers.ensemble.result import TrajectoryResult
from torchquantum_open.solvers.result import Result, exported
from torchquantum_open.solvers.shifted.frame import History

__all__ = ["ShiftedResult", "ShiftedTrajectoryResult"]


@dataclass(eq=False, repr=False, kw_only=True)
class ShiftedResult(Result):
    """`expect` is in the laboratory frame. A state ρ stands for D(α) ρ D(α)†, with α at its time.

    Attributes:
        alpha: the origin of each frame, of shape (*batch, modes, frames).
        alpha_times: the time from which each frame holds.
    """

    alpha: Tensor
    alpha_times: Tensor
    _axes: list[int]

    def alpha_at(self, t: Any) -> Tensor:
        """α at a time or at several, with shape (*batch, modes, *t.shape)."""
        return self.alpha[..., _frames_at(self.alpha_times, t)]

    def wigner(self, xvec: Any, yvec: Any = None, *, index: int = -1, mode: int = 0) -> Tensor:
        """The Wigner function of `op_list[mode]` in `states[index]`, in the laboratory frame.

        The grid is that of `wigner`, on which a coherent state α lies at x + iy = √2 α.
        """
        state, alpha = self.states[index], self.alpha_at(self.state_times[index])
        found = _wigner(state.ptrace(self._axes[mode]), alpha[..., mode], xvec, yvec)
        return found if isinstance(self.alpha, Tensor) else found.numpy(force=True)

    def numpy(self) -> "ShiftedResult":
        """A copy with NumPy arrays, and detached states."""
        arrays = {"alpha": exported(self.alpha), "alpha_times": exported(self.alpha_times)}
        return replace(self, **vars(super().numpy()), **arrays)


class ShiftedTrajectoryResult(TrajectoryResult):
    """Each trajectory has its own frames, so there are no mean `states`, and no `final_state`."""

    @property
    def runs_alpha(self) -> list:
        """For each trajectory, the origins of its frames, of shape (*batch, modes, frames)."""
        batch = self._outline.batch_shape
        return [self._exported(h.alpha(self._tensor(h.alpha0), batch)) for h in self._histories]

    @property
    def runs_alpha_times(self) -> list:
        """For each trajectory, the time from which each of its frames holds."""
        return [self._exported(self._tensor(np.array(h.times))) for h in self._histories]

    def alpha_at(self, t: Any) -> Tensor:
        """α at a time or at several, with shape (*batch, trajectories, modes, *t.shape)."""
        runs = zip(self.runs_alpha, self.runs_alpha_times, strict=True)
        found = [_array(alpha)[..., _frames_at(times, t)] for alpha, times in runs]
        return self._exported(self._tensor(np.stack(found, len(self._outline.batch_shape))))

    def wigner(self, xvec: Any, yvec: Any = None, *, index: int = -1, mode: int = 0) -> Tensor:
        """The mean Wigner function of `op_list[mode]` at `state_times[index]`, in the laboratory.

        The grid is that of `wigner`. It needs `keep_runs_results`, and has no derivative.
        """
        if (runs := self.runs_states) is None:
            raise ValueError("wigner needs the states of single runs; pass keep_runs_results=True")
        alpha, axis = self.alpha_at(self.state_times[index]), self._histories[0].axes[mode]
        total = sum(
            _wigner(states[index].ptrace(axis), alpha[..., k, mode], xvec, yvec)
            for k, states in enumerate(runs)
        )
        assert isinstance(total, Tensor)
        return self._exported(total / len(runs))

    @property
    def _histories(self) -> list[History]:
        return [log.notes[0] for log in self._kept.logs or ()]


def _array(values: Any) -> np.ndarray:
    return host_array(values) if isinstance(values, Tensor) else np.asarray(values)


def _frames_at(starts: Any, t: Any) -> Any:
    starts, times = _array(starts), host_array(as_number(t, "t"))
    if np.iscomplexobj(times) or not (times >= starts[0]).all():
        raise ValueError(f"t must be real, and no earlier than {starts[0]:g}; got {t!r:.60}")
    frames = starts.searchsorted(times, "right") - 1
    return frames if times.ndim else int(frames)


def _wigner(state: Qobj, alpha: Any, xvec: Any, yvec: Any) -> Tensor:
    """Of D(α) state D(α)†. Each member of a batch needs its own grid."""
    device, rho = state.device, state._matrix.to_dense().values
    x = as_number(xvec, "xvec", device=device)
    y = x if yvec is None else as_number(yvec, "yvec", device=device)
    alpha = alpha if isinstance(alpha, Tensor) else tensor_on(np.array(alpha), device)
    members = zip(rho.reshape(-1, *state.shape), math.sqrt(2) * alpha.reshape(-1), strict=True)
    found = [
        wigner(Qobj._wrap(Dense(member), state._dims), x - centre.real, y - centre.imag)
        for member, centre in members
    ]
    return torch.stack(found).reshape(*state.batch_shape, *found[0].shape)
