"""Glauber's normalised coherence functions."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from torchquantum_open.analysis.correlation import solve_keywords
from torchquantum_open.analysis.correlation_grid import Factor, correlate, finest_atol, read_axis
from torchquantum_open.analysis.keywords import with_defaults
from torchquantum_open.core.errors import warn
from torchquantum_open.core.forms import is_qobj, parse
from torchquantum_open.core.qobj import as_qobj
from torchquantum_open.core.qobjevo import QobjEvo
from torchquantum_open.core.terms import TermSum
from torchquantum_open.core.tracking import host_array
from torchquantum_open.solvers.options import NO_OWN, read_options

__all__ = ["coherence_function_g1", "coherence_function_g2"]

# A signal that fades below this share of its peak needs a finer atol, as we divide by it.
_FADED = 1e-2
# The relative error of the intensity, judged by atol, above which we warn.
_DOUBTFUL = 1e-3


def coherence_function_g1(
    H: Any,
    state0: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    solver: str = "me",
    args: dict[str, Any] | None = None,
    options: Any = None,
    **keywords: Any,
) -> tuple[Tensor, Tensor]:
    """g⁽¹⁾(τ) = G⁽¹⁾(τ) / √(n(0) n(τ)) and G⁽¹⁾(τ) = ⟨A†(τ) A(0)⟩, where n = ⟨A†A⟩.

    Both are complex, of shape (*batch, len(taulist)). `state0` holds at time 0, and None stands for
    the steady state. The arguments are those of `correlation_3op_2t`.
    """
    shared = solve_keywords(solver, args, options, keywords)
    G1, product = _coherence(1, H, state0, taulist, c_ops, a_op, shared)
    return G1 / product.sqrt(), G1


def coherence_function_g2(
    H: Any,
    state0: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    solver: str = "me",
    args: dict[str, Any] | None = None,
    options: Any = None,
    **keywords: Any,
) -> tuple[Tensor, Tensor]:
    """g⁽²⁾(τ) = G⁽²⁾(τ) / (n(0) n(τ)) and G⁽²⁾(τ) = ⟨A†(0) A†(τ) A(τ) A(0)⟩, where n = ⟨A†A⟩.

    The arguments and the shapes are those of `coherence_function_g1`.
    """
    shared = solve_keywords(solver, args, options, keywords)
    G2, product = _coherence(2, H, state0, taulist, c_ops, a_op, shared)
    return G2 / product, G2


def _coherence(
    order: int, H: Any, state0: Any, taulist: Any, c_ops: Any, a_op: Any, keywords: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """G of that order, and n(0) n(τ)."""
    name = f"coherence_function_g{order}"
    options = read_options(name, keywords, 1, NO_OWN)
    a: Any
    if is_qobj(a_op):
        a = as_qobj(a_op, "a_op")
    else:
        a = QobjEvo(TermSum(parse(a_op, "a_op", options.args, options.params)))
    lowering, raising, number = (Factor(op, "a_op") for op in (a, a.dag(), a.dag() * a))
    delays = read_axis(taulist, "taulist")
    is_stationary = state0 is None and is_qobj(a_op)

    def row(factors: Any, delays: Any) -> Tensor:
        return correlate(name, H, state0, None, delays, c_ops, factors, keywords)[..., 0, :]

    def intensity() -> Tensor:
        # A negative delay is left for the correlation to refuse.
        times = [0, 0] if is_stationary else pad(delays.tensor.clamp(min=0), (1, 0))
        return row((None, number, None), times).real

    n, atol = intensity(), options.settings.atol
    if (host_array(n)[..., 0] <= 0).any():
        raise ValueError(
            f"{name} divides by ⟨A†A⟩, which is 0 in state0 or the steady state; start from a "
            "state that a_op does not annihilate, or use the correlation functions"
        )
    if _faintest(n) < _FADED and "atol" not in options.given:
        atol = finest_atol(options.settings, n)
        keywords = with_defaults(keywords, atol=atol)
        n = intensity()
    if _DOUBTFUL * _faintest(n) < atol:
        warn(
            f"⟨A†A⟩ falls to {_faintest(n):.0e} of its peak, too near atol={atol:.0e} for {name} "
            "to divide by it; shorten taulist or lower atol"
        )
    factors = (None, raising, lowering) if order == 1 else (raising, number, lowering)
    return row(factors, delays.tensor), n[..., :1] * n[..., 1:]


def _faintest(n: Tensor) -> float:
    values = host_array(n)
    return float(np.min(values.min(-1) / values.max(-1)))
