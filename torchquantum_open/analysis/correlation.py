"""Two-time correlation functions of a master equation, under QuTiP's four names."""

from typing import Any

from torch import Tensor

from torchquantum_open.analysis.correlation_grid import Factor, Factors, correlate
from torchquantum_open.analysis.keywords import refuse_result_keywords

__all__ = ["correlation_2op_1t", "correlation_2op_2t", "correlation_3op_1t", "correlation_3op_2t"]


def correlation_2op_1t(
    H: Any,
    state0: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    solver: str = "me",
    reverse: bool = False,
    args: dict[str, Any] | None = None,
    options: Any = None,
    **keywords: Any,
) -> Tensor:
    """⟨A(τ) B(0)⟩, or ⟨A(0) B(τ)⟩ if `reverse`, of shape (*batch, len(taulist)).

    `state0` holds at time 0. The arguments are those of `correlation_3op_2t`.
    """
    shared = solve_keywords(solver, args, options, keywords)
    factors = _two(a_op, b_op, reverse)
    grid = correlate("correlation_2op_1t", H, state0, None, taulist, c_ops, factors, shared)
    return grid[..., 0, :]


def correlation_2op_2t(
    H: Any,
    state0: Any,
    tlist: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    solver: str = "me",
    reverse: bool = False,
    args: dict[str, Any] | None = None,
    options: Any = None,
    *,
    max_t_plus_tau: float | None = None,
    **keywords: Any,
) -> Tensor:
    """⟨A(t+τ) B(t)⟩, or ⟨A(t) B(t+τ)⟩ if `reverse`, of shape (*batch, len(tlist), len(taulist)).

    The arguments are those of `correlation_3op_2t`.
    """
    shared = solve_keywords(solver, args, options, keywords)
    factors = _two(a_op, b_op, reverse)
    return correlate(
        "correlation_2op_2t", H, state0, tlist, taulist, c_ops, factors, shared, max_t_plus_tau
    )


def correlation_3op_1t(
    H: Any,
    state0: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    c_op: Any,
    solver: str = "me",
    args: dict[str, Any] | None = None,
    options: Any = None,
    **keywords: Any,
) -> Tensor:
    """⟨A(0) B(τ) C(0)⟩, of shape (*batch, len(taulist)).

    `state0` holds at time 0. The arguments are those of `correlation_3op_2t`.
    """
    shared = solve_keywords(solver, args, options, keywords)
    factors = _three(a_op, b_op, c_op)
    grid = correlate("correlation_3op_1t", H, state0, None, taulist, c_ops, factors, shared)
    return grid[..., 0, :]


def correlation_3op_2t(
    H: Any,
    state0: Any,
    tlist: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    c_op: Any,
    solver: str = "me",
    args: dict[str, Any] | None = None,
    options: Any = None,
    *,
    max_t_plus_tau: float | None = None,
    **keywords: Any,
) -> Tensor:
    """⟨A(t) B(t+τ) C(t)⟩ = tr(B V[C ρ(t) A]), where V is `mesolve`'s evolution from t to t + τ.

    The result is complex, of shape (*batch, len(tlist), len(taulist)).

    Args:
        H, c_ops: as for `mesolve`.
        state0: the ket or density matrix at `tlist[0]`, or None for the steady state.
        tlist: the times t, in order. None stands for [0].
        taulist: the delays τ, in order and not negative. They need not start at 0.
        a_op, b_op, c_op: operators, which may depend on time in any form that H may.
        solver: "me" or "es", which mean the same here: the engine chooses its method.
        max_t_plus_tau: nothing is solved past this time, and the entries beyond it are 0.
        args, options, **keywords: as for `mesolve`, without `saveat` and `events`.
    """
    shared = solve_keywords(solver, args, options, keywords)
    factors = _three(a_op, b_op, c_op)
    return correlate(
        "correlation_3op_2t", H, state0, tlist, taulist, c_ops, factors, shared, max_t_plus_tau
    )


def _two(a_op: Any, b_op: Any, reverse: bool) -> Factors:
    if reverse not in (True, False):
        raise TypeError(f"reverse must be True or False, got {reverse!r}; pass args= by name")
    a, b = Factor(a_op, "a_op"), Factor(b_op, "b_op")
    return (a, b, None) if reverse else (None, a, b)


def _three(a_op: Any, b_op: Any, c_op: Any) -> Factors:
    return Factor(a_op, "a_op"), Factor(b_op, "b_op"), Factor(c_op, "c_op")


def solve_keywords(
    solver: Any, args: Any, options: Any, keywords: dict[str, Any]
) -> dict[str, Any]:
    """The keywords for the solves, once those that have no meaning here are refused."""
    if solver not in ("me", "es"):
        raise ValueError(f'solver must be "me" or "es", for the master equation; got {solver!r}')
    if keywords.pop("map", "serial") != "serial" or keywords.pop("map_kw", None):
        raise ValueError("map and map_kw are not supported: the grid is solved in this process")
    shared = {**keywords, "args": args, "options": options}
    refuse_result_keywords("a correlation function", shared)
    return shared
