"""QuTiP's solver classes: a model and its options, kept for many runs of a solver function."""

from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.tracking import is_varied, plain
from torchquantum_open.solvers.ensemble.options import EnsembleKeywords
from torchquantum_open.solvers.ensemble.result import TrajectoryResult
from torchquantum_open.solvers.mcsolve import OWN, mcsolve
from torchquantum_open.solvers.mesolve import mesolve
from torchquantum_open.solvers.options import NO_OWN, Keywords, Own, read_options
from torchquantum_open.solvers.result import Result
from torchquantum_open.solvers.schedule import read_times
from torchquantum_open.solvers.sesolve import sesolve

__all__ = ["MCSolver", "MESolver", "SESolver"]


class Reusable:
    """Holds `options`, and the `args` given so far, which stay in force as in QuTiP."""

    _own: ClassVar[Own] = NO_OWN

    def __init__(self, options: Mapping[str, Any] | None) -> None:
        read_options(type(self).__name__, {"options": options}, 1, self._own)
        self.options = dict(options or {})
        self._args: dict[str, Any] = {}

    def _keywords(self, given: Mapping[str, Any]) -> Any:
        """Those of one run. What it gives takes the place of the solver's own."""
        keywords = {name: value for name, value in given.items() if value is not None}
        options, args = keywords.get("options", {}), keywords.get("args", {})
        # Anything but a mapping goes on as it is, for the solver to refuse.
        if isinstance(options, Mapping):
            own = {name: value for name, value in self.options.items() if name not in keywords}
            if "saveat" in keywords:
                own.pop("store_states", None)
            keywords["options"] = {**own, **options}
        if isinstance(args, dict):
            self._args = self._args | args
            keywords["args"] = self._args or None
        return keywords


class _Stepper(Reusable):
    _now: tuple[Any, Any] | None = None

    def run(
        self, state0: Any, tlist: Any, *, e_ops: Any = None, **keywords: Unpack[Keywords]
    ) -> Result:
        raise NotImplementedError

    def start(self, state0: Any, t0: Any) -> None:
        """Put `state0` at the time `t0`, for `step` to go on from."""
        self._now = state0, as_number(t0, "t0").clone()

    def step(self, t: Any, *, args: dict[str, Any] | None = None, copy: bool = True) -> Qobj:
        """Go on to the time `t`, and return the state there. It is new, whatever `copy` says."""
        if self._now is None:
            raise ValueError("step needs a state to go on from; call start(state0, t0) first")
        state, t0 = self._now
        tlist = read_times([t0, t], "the present time, then t,").tensor

        def until(end: Tensor) -> Qobj:
            return self.run(state, [tlist[0], end], args=args, saveat=end).states[0]

        # Where a run pauses has no effect on what follows, so that has no derivative to t.
        end = plain(tlist[1])
        carried = until(end)
        if end > tlist[0]:
            # A jump at either end of a solve has no derivative. For one at t to count, the next
            # solve starts at the number just before it.
            self._now = carried, torch.nextafter(end, plain(tlist[0]))
        return until(tlist[1]) if is_varied(as_number(t, "t")) else carried.copy()


class SESolver(_Stepper):
    """The equation of `sesolve`, dψ/dt = −i H(t) ψ. Parameters are read anew at each use."""

    def __init__(self, H: Any, *, options: Mapping[str, Any] | None = None) -> None:
        super().__init__(options)
        self._H = H

    def run(
        self, state0: Any, tlist: Any, *, e_ops: Any = None, **keywords: Unpack[Keywords]
    ) -> Result:
        """As `sesolve`."""
        return sesolve(self._H, state0, tlist, e_ops=e_ops, **self._keywords(keywords))


class MESolver(_Stepper):
    """The Lindblad equation of `mesolve`. Parameters are read anew at each use."""

    def __init__(
        self, H: Any, c_ops: Any = None, *, options: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(options)
        self._H, self._c_ops = H, c_ops

    def run(
        self, state0: Any, tlist: Any, *, e_ops: Any = None, **keywords: Unpack[Keywords]
    ) -> Result:
        """As `mesolve`, but a ket becomes a density matrix even without `c_ops`, as in QuTiP."""
        state = as_qobj(state0, "state0")
        state = state.proj() if state.type == "ket" else state
        given = self._keywords(keywords)
        return mesolve(self._H, state, tlist, self._c_ops, e_ops=e_ops, **given)


class MCSolver(Reusable):
    """The trajectories with jumps of `mcsolve`. Parameters are read anew at each use."""

    _own = OWN

    def __init__(self, H: Any, c_ops: Any, *, options: Mapping[str, Any] | None = None) -> None:
        super().__init__(options)
        self._H, self._c_ops = H, c_ops

    def run(
        self,
        state: Any,
        tlist: Any,
        ntraj: int | None = None,
        *,
        e_ops: Any = None,
        **keywords: Unpack[EnsembleKeywords],
    ) -> TrajectoryResult:
        """As `mcsolve`, but with one trajectory by default, as in QuTiP."""
        given = self._keywords({**keywords, "ntraj": 1 if ntraj is None else ntraj})
        return mcsolve(self._H, state, tlist, self._c_ops, e_ops=e_ops, **given)
