"""A solver's arguments, checked before any work and brought to one form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.dims import Dims, require_plain_form
from torchquantum_open.core.expansion import expand, operator_list
from torchquantum_open.core.matrix import Matrix
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.tracking import host_array, is_tracked, plain, require_sole_forward_mode
from torchquantum_open.solvers.options import NO_OWN, Own, read_options
from torchquantum_open.solvers.schedule import read_tlist


class Operator(NamedTuple):
    """An argument as Σₖ cₖ(t) Aₖ. A coefficient of None is 1."""

    name: str
    dims: Dims
    parts: list[tuple[Matrix, Coefficient | None]]

    @property
    def issuper(self) -> bool:
        return self.dims.type == "super"


class Call:
    """One call of a solver. Everything read through it must agree in device and batch shape."""

    def __init__(
        self, solver: str, tlist: Any, keywords: Mapping[str, Any], own: Own = NO_OWN
    ) -> None:
        require_sole_forward_mode()
        self.solver = solver
        self.tlist = read_tlist(tlist)
        self.options = read_options(solver, keywords, len(self.tlist.values) - 1, own)
        self.batch_shape: tuple[int, ...] = ()
        self._first: tuple[str, torch.device] | None = None
        self._batched: dict[str, tuple[int, ...]] = {}

    @property
    def span(self) -> np.ndarray:
        """tlist, with a sliver added if it is one instant: coefficients need an interval."""
        times = self.tlist.values
        if times[-1] > times[0]:
            return times
        return np.append(
            times[:-1] if len(times) > 1 else times, times[0] + 1e-9 * max(abs(times[0]), 1e-9)
        )

    @property
    def _times_move(self) -> bool:
        """Whether samples given on tlist have a derivative to it."""
        return is_tracked(self.tlist.tensor) and self.span is self.tlist.values

    def qobj(self, value: Any, name: str) -> Qobj:
        """A fixed object, at its present value."""
        qobj = as_qobj(value, name)
        require_plain_form(qobj._dims, name)
        return Qobj._wrap(self._admit(qobj._matrix, name), qobj._dims)

    def operator(self, spec: Any, name: str) -> Operator:
        options = self.options
        parts = expand(
            spec,
            name,
            args=options.args,
            params=options.params,
            tlist=self.tlist.tensor if self._times_move else self.span,
            tolerance=options.coefficient_tolerance,
            resolution=options.settings.max_step,
        )
        dims = parts[0][0]._dims
        require_plain_form(dims, name)
        if dims.rows != dims.cols:
            raise ValueError(
                f"{name} must be a square operator, but is of type {dims.type} with dims {dims}; "
                "check the order of the arguments"
            )
        return Operator(name, dims, [(self._admit(q._matrix, name), c) for q, c in parts])

    def operators(self, specs: Any, name: str) -> list[Operator]:
        listed = operator_list(specs, name, args=self.options.args, params=self.options.params)
        return [self.operator(spec, f"{name}[{index}]") for index, spec in enumerate(listed)]

    def add_batch(self, shape: tuple[int, ...], name: str) -> None:
        if not shape:
            return
        try:
            self.batch_shape = np.broadcast_shapes(self.batch_shape, shape)
        except ValueError:
            others = ", ".join(f"{other} {found}" for other, found in self._batched.items())
            raise ValueError(
                f"the batch shape {tuple(shape)} of {name} does not broadcast with {others}; "
                "make them equal, or add axes of length 1 to get every combination"
            ) from None
        self._batched[name] = tuple(shape)

    def _admit(self, matrix: Matrix, name: str) -> Matrix:
        first, device = self._first = self._first or (name, matrix.device)
        if matrix.device != device:
            raise ValueError(
                f"{name} is on {matrix.device}, but {first} is on {device}; "
                f"put them on one device, as with .to('{device}')"
            )
        if 0 in matrix.batch_shape:
            raise ValueError(
                f"{name} is an empty batch, of shape {matrix.batch_shape}; give it a member"
            )
        if device.type == "meta":
            raise ValueError(f"{name} is on meta, which holds no values; move it to a real device")
        on_host = device.type == "cpu"
        finite = (
            np.isfinite(host_array(matrix.values)) if on_host else plain(matrix.values).isfinite()
        )
        if not finite.all():
            raise ValueError(
                f"{name} has NaN or infinite entries; check the numbers that it was built from, "
                "such as the square root of a negative rate"
            )
        self.add_batch(matrix.batch_shape, name)
        return matrix


def require_dims(name: str, found: Dims, expected: Dims, source: str) -> None:
    """Refuse an argument that does not act on the space that `source` sets."""
    if found != expected:
        raise ValueError(
            f"{name} has dims {found}, but {source} calls for {expected}; build both on the same "
            "subsystems in the same order, with tensor() and qeye() for those left alone"
        )
