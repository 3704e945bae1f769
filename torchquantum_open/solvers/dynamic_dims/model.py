"""The user's functions of the dims, and the state from which they start."""

from collections.abc import Sequence
from math import prod
from numbers import Integral
from typing import Any

import numpy as np

from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.parts import common_space
from torchquantum_open.solvers.room import STEP_COPIES

Sizes = tuple[int, ...]


class Model:
    """H, `c_ops` and `e_ops` at any size."""

    def __init__(self, H: Any, c_ops: Any, e_ops: Any, params: Any, call: Call) -> None:
        self._H = _function(H, "H")
        self._c_ops = None if _is_absent(c_ops) else _function(c_ops, "c_ops")
        self._e_ops = None if _is_absent(e_ops) else _function(e_ops, "e_ops")
        self._params, self._call = params, call
        # Sizes recur, and separating a function t -> Qobj is slow.
        self._known: dict[Sizes, tuple[Operator, list[Operator]]] = {}

    def operators(self, sizes: Sizes) -> tuple[Operator, list[Operator]]:
        """H and the collapse operators."""
        H, c_ops = self._known[sizes] = self._known.get(sizes) or self._built(sizes)
        if (found := common_space(H, c_ops).rows) != sizes:
            raise ValueError(
                f"H was asked for dims {list(sizes)}, but acts on {list(found)}; build each mode "
                "from its entry of dims, and give a subsystem of fixed size None in maxdims"
            )
        return H, c_ops

    def e_ops(self, sizes: Sizes) -> Any:
        return None if self._e_ops is None else self._e_ops(list(sizes), self._params)

    def can_resize(self, sizes: Sizes, place: int) -> bool:
        """Whether the operators follow that entry of the dims."""
        larger = tuple(size + (k == place) for k, size in enumerate(sizes))
        try:
            return common_space(*self._built(larger)).rows[place : place + 1] != (sizes[place],)
        except ValueError:  # as from sigmaz() beside qeye(dims[place])
            return False

    def _built(self, sizes: Sizes) -> tuple[Operator, list[Operator]]:
        H = self._call.operator(self._H(list(sizes), self._params), "H")
        listed = None if self._c_ops is None else self._c_ops(list(sizes), self._params)
        return H, self._call.operators(listed, "c_ops")


def read_start(state0: Any, call: Call) -> Qobj:
    """The density matrix. Its populations must bound its entries, since they alone are watched."""
    start = call.qobj(state0, "state0")
    if start._dims.is_restricted:
        raise ValueError(
            f"state0 is on the restricted space {start._dims}, which has no cutoffs to change; "
            "use mesolve, or a plain tensor product of modes"
        )
    if start.isket or start.isoper:
        require_room_at(start._dims.rows, start, call)
    is_ket = start.type == "ket"
    start = start.proj() if is_ket else start
    if start.type != "oper" or start._dims != Dims(start._dims.rows, start._dims.rows):
        raise TypeError(
            f"state0 must be a ket or a density matrix, got {start.type!r} with dims {start.dims}"
        )
    values = host_array(start._matrix.to_dense().values)
    populations = values.diagonal(axis1=-2, axis2=-1).real
    trace = populations.sum(-1)[..., None, None]

    def is_bounded() -> bool:
        bound = populations[..., :, None] * populations[..., None, :]
        excess = np.abs(values) ** 2 - bound > tolerance(start.dtype) ** 0.5 * trace**2
        return start.isherm and not excess.any()

    if (trace <= 0).any() or not (is_ket or is_bounded()):
        raise ValueError(
            "state0 must be Hermitian, positive and not zero, because its populations set the "
            "cutoffs; evolve other operators with mesolve"
        )
    return start


def require_room_at(sizes: Sizes, like: Qobj, call: Call) -> None:
    """Refuse cutoffs at which the density matrix cannot be evolved in memory."""
    require_room(
        (*call.batch_shape, prod(sizes), prod(sizes)),
        like._matrix.values,
        STEP_COPIES,
        what=f"at the cutoffs {list(sizes)}, a density matrix",
        remedy="use fewer modes, dsf_mesolve for large coherent fields, or mcsolve",
    )


def read_maxdims(maxdims: Any, sizes: Sizes, model: Model) -> dict[int, int]:
    """The largest cutoff of each mode, by its place among the subsystems."""
    given = maxdims.tolist() if hasattr(maxdims, "tolist") else maxdims
    given = given if isinstance(given, Sequence) else [given]
    if not all(limit is None or isinstance(limit, Integral) for limit in given):
        raise TypeError(
            f"maxdims must list an integer for each mode and None for each subsystem of fixed "
            f"size, got {maxdims!r:.80}"
        )
    if len(given) != len(sizes) or any(
        limit is not None and limit < size for limit, size in zip(given, sizes, strict=True)
    ):
        raise ValueError(
            f"maxdims must have an entry for each of state0's dims {list(sizes)}, and none "
            f"smaller; got {list(given)}. Give None for a subsystem of fixed size"
        )
    limits = {
        place: int(limit)
        for place, limit in enumerate(given)
        if limit is not None and (limit > sizes[place] or model.can_resize(sizes, place))
    }
    if not limits:
        raise ValueError(
            f"maxdims {list(given)} leaves no mode to resize; raise it, or use mesolve"
        )
    return limits


def _is_absent(given: Any) -> bool:
    return given is None or (isinstance(given, list | tuple) and not given)


def _function(given: Any, name: str) -> Any:
    if not callable(given) or hasattr(given, "dims"):
        raise TypeError(
            f"{name} must be a function (dims, dfd_params), got {type(given).__name__}; "
            "build the operators inside it, as in tq.destroy(dims[0])"
        )
    return given
