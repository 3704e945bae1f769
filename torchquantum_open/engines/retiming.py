"""Derivatives to the times. Engines take plain times; the equation says how Y moves with one.

With δ = t − t.detach(), whose value is 0: Y(t) = Y + δ GY + δ²/2 (G² + Ġ) Y, to second order.
"""

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.table import Table, sliver_width
from torchquantum_open.core.tracking import fenced, host_array
from torchquantum_open.engines.system import LinearSystem


def retime_outputs(system: LinearSystem, states: Tensor, times: Tensor) -> Tensor:
    """`states`, of shape (time, *batch, n, m), made to depend on `times`."""
    return _shifted(system, states, times, direction=1)


def retime_start(system: LinearSystem, state: Tensor, time: Tensor) -> Tensor:
    """What must hold at the plain value of `time` for `state` to hold at `time` itself."""
    return _shifted(system, state[None], time[None], direction=-1)[0]


def rate_of_change(system: LinearSystem, state: Tensor, time: float) -> Tensor:
    """G(time) Y"""
    values = None if system.table is None else system.table.at(np.array([time])).to(state.dtype)
    rate = torch.zeros_like(state)
    for term in system.terms:
        image = term.apply(state)
        if values is not None and term.coefficient is not None:
            image = values[..., term.coefficient, None] * image
        rate = rate + image
    return rate


def _shifted(system: LinearSystem, states: Tensor, times: Tensor, direction: int) -> Tensor:
    def along_time(values: Tensor) -> Tensor:
        padding = (1,) * (states.ndim - 2 - values.ndim)
        return values.reshape(len(values), *padding, *values.shape[1:], 1, 1).to(states.dtype)

    values, slopes = _coefficients(system, host_array(times))

    def generate(y: Tensor, coefficients: Tensor | None, constant: bool) -> Tensor:
        result = torch.zeros_like(y)
        for term in system.terms:
            if coefficients is not None and term.coefficient is not None:
                result = result + along_time(coefficients[..., term.coefficient]) * term.apply(y)
            elif constant:
                result = result + term.apply(y)
        return result

    times = times.to(states.device)
    delta = along_time(direction * (times - times.detach()))
    rate = generate(states, values, constant=True)
    curvature = generate(rate, values, constant=True) + direction * generate(
        states, slopes, constant=False
    )
    message = "derivatives to tlist and saveat are available up to second order"
    left_out = 0 * fenced(delta, delta, message, orders=2)
    return states + delta * (rate + delta / 2 * curvature) + left_out


def _coefficients(
    system: LinearSystem, times: np.ndarray
) -> tuple[Tensor, Tensor] | tuple[None, None]:
    """Values and slopes, of shape (time, *batch, K). At a jump, they are those after it.

    A jump that moves has its derivative in a sliver just before it. When an output time moves
    along, the two add up only if it takes the later value as far as it has passed the sliver.
    """
    table = system.table
    if table is None:
        return None, None
    width = sliver_width(table.edges, times)
    earlier, later = (np.searchsorted(table.edges[1:-1], t) for t in (times, times + width))
    passed = (1 - (table.edges[later] - times) / width).clip(0, 1)
    values, slopes = _on_pieces(table, earlier, times, 1 - passed) + _on_pieces(
        table, later, times, passed
    )
    return values, slopes


def _on_pieces(table: Table, pieces: np.ndarray, times: np.ndarray, share: np.ndarray) -> Tensor:
    """`share` times the values and slopes of these pieces' polynomials."""
    lengths = np.diff(table.edges)[pieces, None]
    s = (times - table.edges[pieces])[:, None] / lengths
    orders = np.arange(table.polynomials.shape[-1])
    powers = share[:, None] * np.stack([s**orders, orders * s ** (orders - 1).clip(0) / lengths])
    polynomials = table.polynomials[..., torch.from_numpy(pieces), :, :]
    weights = torch.from_numpy(powers).to(polynomials.device, polynomials.dtype)
    return torch.einsum("...tkj,dtj->dt...k", polynomials, weights)
