"""Functions of time: expectation values and pulses."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.coefficients import (
    Coefficient,
    CubicSpline,
    PiecewiseConstant,
    as_coefficient,
)
from torchquantum_open.core.coefficients.piecewise import UntimedSamples
from torchquantum_open.core.forms import is_model, is_qobj, parse
from torchquantum_open.core.terms import Args, TermSum, varies
from torchquantum_open.core.tracking import host_array
from torchquantum_open.plot import values
from torchquantum_open.plot.canvas import Axes, Figure, canvas, new_figure, one_each
from torchquantum_open.solvers.ensemble.result import TrajectoryResult
from torchquantum_open.solvers.result import Result

__all__ = ["plot_expectation_values", "plot_pulses"]

_PULSE_POINTS = 1001
_LONGEST_LEGEND = 12


def plot_expectation_values(
    results: Any,
    ylabels: Any = None,
    *,
    fig: Figure | None = None,
    axes: Any = None,
    ax: Axes | None = None,
) -> tuple[Figure, np.ndarray]:
    """Draw the `expect` of a result, or of a list of them, with a panel for each of `e_ops`.

    A mean over trajectories gets a band of one standard error, std_expect / √ntraj, either side.
    Imaginary parts are dashed. Given a single `ax`, all curves share it. Returns the figure and an
    array of the axes.
    """
    results = _checked_results(results)
    keys = list(max(results, key=lambda result: len(result.expect)).e_data)
    names = [key if isinstance(key, str) else f"e_ops[{key}]" for key in keys]
    if ylabels is not None:
        names = one_each(ylabels, len(names), "ylabels", "e_ops")
    if ax is not None and axes is not None:
        raise TypeError("ax and axes mean the same; pass only one")
    figure, panels = _panels(fig, axes if ax is None else ax, len(names))
    shared = len(panels) < len(names)

    for number, result in enumerate(results):
        times = values.array(result.times, "times")
        source = f"{result.stats['solver']} #{number}" if len(results) > 1 else ""
        for index, mean in enumerate(result.expect):
            label = ", ".join(filter(None, [source, names[index] if shared else ""]))
            panel = panels[0 if shared else index]
            _draw(panel, times, values.array(mean, "expect"), label, _error(result, index))
    for panel, name in zip(panels, ["Expectation value"] if shared else names, strict=True):
        _finish(panel, name)
    return figure, panels


def plot_pulses(
    pulses: Any,
    tlist: Any = None,
    labels: Any = None,
    *,
    args: Args = None,
    params: Any = None,
    fig: Figure | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Draw coefficients over the span of `tlist`, or by default over that of their knots.

    `pulses` is a coefficient in any form, a list or dict of them, or a time-dependent operator: a
    `QobjEvo`, its list or a model. Imaginary parts are dashed. Samples belong to the times `tlist`.
    """
    with torch.no_grad():
        found = _named_pulses(pulses, tlist, args, params)
        if not found:
            raise ValueError("pulses holds nothing that depends on time")
        names = list(found) if labels is None else one_each(labels, len(found), "labels", "pulses")
        coefficients = [pulse._bind(args, params) for pulse in found.values()]
        times = _pulse_times(coefficients, tlist)
        curves = [host_array(c._sample(tensor_on(times, c._device()))) for c in coefficients]

    figure, axes = canvas(fig, ax)
    for curve, name in zip(curves, names, strict=True):
        _draw(axes, times, curve.copy(), str(name))
    _finish(axes, "Amplitude")
    return figure, axes


def _checked_results(results: Any) -> list[Result]:
    results = list(results) if isinstance(results, list | tuple) else [results]
    for result in results:
        if not isinstance(result, Result):
            raise TypeError(
                f"results must be a solver's result or a list of them, got {type(result).__name__}"
            )
    if not results or not all(result.expect for result in results):
        raise ValueError("results must each have expectation values; give the solver e_ops")
    return results


def _panels(fig: Any, axes: Any, count: int) -> tuple[Figure, np.ndarray]:
    if axes is None:
        fig = new_figure((7, 1.5 + 1.8 * count)) if fig is None else fig
        axes = fig.subplots(count, sharex=True)
    panels = np.ravel(axes)
    if len(panels) != 1:
        one_each(panels, count, "axes", "e_ops")
    figures = [canvas(fig, panel)[0] for panel in panels]
    return figures[0], panels


def _error(result: Result, index: int) -> np.ndarray | None:
    """The standard error of a mean over trajectories."""
    if not isinstance(result, TrajectoryResult) or result.num_trajectories < 2:
        return None
    return values.array(result.std_expect[index], "std_expect") / np.sqrt(result.num_trajectories)


def _named_pulses(pulses: Any, tlist: Any, args: Args, params: Any) -> dict[Any, Coefficient]:
    if _holds_operators(pulses):
        terms = [term.bind(None, None, tlist) for term in parse(pulses, "pulses", args, params)]
        if any(varies(term.operator) for term in terms):
            raise ValueError(
                "pulses has a function t -> Qobj, which has no coefficient to draw; "
                "write it as [operator, coefficient]"
            )
        return {
            f"term {index}": factor
            for index, (_, factor) in enumerate(terms)
            if factor is not None and factor._constant() is None
        }
    if _is_collection(pulses):
        pulses = {f"pulse {index}": pulse for index, pulse in enumerate(pulses)}
    if not isinstance(pulses, Mapping | nn.ModuleDict):
        return {"": _pulse(pulses, "pulses", tlist)}
    return {key: _pulse(pulse, f"pulses[{key!r}]", tlist) for key, pulse in pulses.items()}


def _pulse(spec: Any, name: str, tlist: Any) -> Coefficient:
    """With no operator to make a batch of, a tensor with axes is samples, as an array is."""
    if isinstance(spec, Tensor) and spec.ndim:
        return UntimedSamples(spec, name)._bind(tlist=tlist)
    return as_coefficient(spec, name)._bind(tlist=tlist)


def _is_collection(spec: Any) -> bool:
    """Whether `spec` is several pulses; a list of numbers is the samples of one."""
    is_list = isinstance(spec, list | tuple | nn.ModuleList)
    return is_list and not (len(spec) and all(isinstance(item, Number) for item in spec))


def _holds_operators(spec: Any) -> bool:
    if isinstance(spec, list | tuple):
        return any(map(_holds_operators, spec))
    return is_qobj(spec) or isinstance(spec, TermSum) or is_model(spec)


def _pulse_times(coefficients: list[Coefficient], tlist: Any) -> np.ndarray:
    """A fine grid, with the times just beside each knot so that jumps are drawn upright."""
    bases = [base for pulse in coefficients for base, _ in pulse._factors()]
    knots = [base.times for base in bases if isinstance(base, CubicSpline)]
    knots += [base.edges for base in bases if isinstance(base, PiecewiseConstant)]
    if tlist is None and not knots:
        raise ValueError("tlist is needed, as no pulse has times of its own; pass [start, stop]")
    marks = np.concatenate([[], *(host_array(times) for times in knots)])
    given = np.unique(marks) if tlist is None else values.grid(tlist, "tlist")
    beside = np.nextafter(marks, [[-np.inf], [np.inf]]).ravel()
    fine = np.linspace(given[0], given[-1], _PULSE_POINTS)
    return np.unique(np.concatenate([given, beside, fine]).clip(given[0], given[-1]))


def _draw(
    ax: Axes, times: np.ndarray, curves: np.ndarray, name: str, errors: np.ndarray | None = None
) -> None:
    """Draw `curves`, of shape (*batch, times), with a colour for each member."""
    for member in np.ndindex(curves.shape[:-1]):
        curve, color = curves[member], None
        parts = [("", curve.real, "-")]
        if values.has_imaginary_part(curve):
            parts = [("(Re)", curve.real, "-"), ("(Im)", curve.imag, "--")]
        for suffix, part, dashes in parts:
            label = " ".join(filter(None, [name, str(list(member)) if member else "", suffix]))
            color = ax.plot(times, part, dashes, color=color, label=label)[0].get_color()
            if errors is not None:
                low, high = part - errors[member], part + errors[member]
                ax.fill_between(times, low, high, color=color, alpha=0.25, linewidth=0)


def _finish(ax: Axes, ylabel: str) -> None:
    ax.set_ylabel(ylabel)
    ax.margins(x=0)
    # Stacked panels show times only below the last.
    if ax.xaxis.get_tick_params().get("labelbottom", True):
        ax.set_xlabel("Time")
    if 0 < len(ax.get_legend_handles_labels()[1]) <= _LONGEST_LEGEND:
        ax.legend()
