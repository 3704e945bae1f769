"""The Schrödinger equation with a periodic Hamiltonian."""

import time
from collections.abc import Mapping
from copy import copy
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.floquet.basis import FloquetBasis
from torchquantum_open.analysis.floquet.period import Period
from torchquantum_open.analysis.keywords import given_names
from torchquantum_open.analysis.room import require_memory
from torchquantum_open.core.arguments import as_number, tensor_on, widen
from torchquantum_open.core.dims import SCALAR, Dims
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.intake import Call, require_dims
from torchquantum_open.solvers.observables import Observables, StateForm
from torchquantum_open.solvers.options import Keywords
from torchquantum_open.solvers.result import Expectations, Result, Work
from torchquantum_open.solvers.schedule import Times, saved_times

__all__ = ["fsesolve"]

# All that is left to choose once a basis has been made.
_AFTER_A_BASIS = ("saveat", "store_states", "store_final_state", "normalize_output")


def fsesolve(
    H: Any, psi0: Any, tlist: Any, T: Any = 0.0, *, e_ops: Any = None, **keywords: Unpack[Keywords]
) -> Result:
    """Solve dψ/dt = −i H(t) ψ for H(t + T) = H(t), integrating over one period only.

    It uses U(s + nT) = U(s) U(T)ⁿ, and so works with dense propagators.

    Args:
        H: a Hermitian Hamiltonian in any form that `sesolve` takes, or a `FloquetBasis`.
        psi0: the ket at `tlist[0]`. An operator is a density matrix, and becomes U ρ U†.
        tlist, e_ops: as for `sesolve`.
        T: the period. 0 stands for `tlist[-1]`, or for the period of a `FloquetBasis`.
        **keywords: as for `sesolve`, without `events`. The defaults are `rtol=1e-12` and
            `atol=1e-14`, which hold for one period; the error grows with their number.
    """
    started, call = time.perf_counter(), Call("fsesolve", tlist, keywords)
    if "events" in call.options.given:
        raise TypeError("events does not apply to fsesolve, which skips periods; use sesolve")
    start, tlist = call.qobj(psi0, "psi0"), call.tlist
    if not (start.isket or start.isoper or start.type == "scalar"):
        raise TypeError(f"psi0 must be a ket or a density matrix, got type {start.type!r}")
    period = _read_period(H, T, call, keywords)
    if start.device != period.device:
        raise ValueError(
            f"psi0 is on {start.device}, but H is on {period.device}; put them on one device"
        )
    expected = Dims(period.dims.rows, SCALAR) if start.isket else period.dims
    require_dims("psi0", start._dims, expected, "H")
    call.add_batch(period.batch_shape, "H")
    equation = Equation([], start.to(torch.promote_types(start.dtype, period.dtype)))
    observables = Observables(e_ops, equation, call, from_states=True)
    options, keys = call.options, observables.keys
    saved = saved_times(tlist, options.saveat, options.store_states, bool(keys))

    wanted = [tlist if keys else tlist.part(slice(0)), saved, tlist.part(slice(-1, None))]
    measured, kept, final = _states(period, equation.start, call, wanted)
    values = observables.measure(measured, measured, tlist)
    form = StateForm.of(equation)
    return Result(
        times=tlist.tensor.to(period.device),
        expect=Expectations(observables.finish(values, start.isket or start.isherm), keys),
        states=form.objects(kept),
        state_times=saved.tensor.to(period.device),
        final_state=form.objects(final)[0],
        stats=period.work.stats("fsesolve", period.settings, started),
    )


def _read_period(H: Any, T: Any, call: Call, keywords: Mapping[str, Any]) -> Period:
    tlist, value = call.tlist, host_array(as_number(0 if T is None else T, "T"))
    unset = value.shape == () and value == 0
    if isinstance(H, FloquetBasis):
        for name in given_names(keywords):
            if name not in _AFTER_A_BASIS:
                raise ValueError(f"{name} cannot change a FloquetBasis; give it when making that")
        if not unset and not np.array_equal(value, H._period.duration):
            raise ValueError(f"T is {T}, but the FloquetBasis has {H._period.duration}; omit T")
        H._period.require_fresh()
        period = copy(H._period)
        period.work = Work()
        return period
    if unset and tlist.values[-1] <= 0:
        raise ValueError("T is needed, as tlist does not end at a positive time; give the period")
    T = tlist.tensor[-1] if unset else T
    return Period("fsesolve", H, T, keywords, (tlist, "tlist"), reach=tlist.tensor[[0, -1]])


def _states(period: Period, start: Qobj, call: Call, wanted: list[Times]) -> tuple[Tensor, ...]:
    """The states at each of the `wanted` lists of times, in the shape (time, *batch, n, m)."""
    times = torch.cat([part.tensor.to(period.device) for part in wanted])
    # A saved time may have been moved into tlist's range, by a rounding error.
    values = np.concatenate([part.values for part in wanted])
    times = times - times.detach() + tensor_on(values, times.device)
    shape, y = (*call.batch_shape, *start.shape), widen(start.to_dense().data)
    require_memory("the states", (len(times), *shape), 4, y.device, "ask for fewer times at once")
    origin = call.tlist.tensor[0]
    if start.isket:
        states = period.evolved(y.expand(shape), origin, times)
    else:
        one = torch.eye(shape[-1], dtype=y.dtype, device=y.device)
        U = period.evolved(one.expand(shape), origin, times)
        states = U @ y @ U.mH
    parts = states.to(start.dtype).split([len(part.values) for part in wanted])
    # Copies, so that a few kept states do not hold on to all that were measured.
    return parts[0], parts[1].clone(), parts[2].clone()
