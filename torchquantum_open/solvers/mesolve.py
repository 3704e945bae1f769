"""The Lindblad master equation."""

from itertools import chain
from typing import Any, Unpack

from torchquantum_open.core.dims import SCALAR, Dims
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.solvers.equation import Equation, Part
from torchquantum_open.solvers.evolve import evolve
from torchquantum_open.solvers.intake import Call, Operator, require_dims
from torchquantum_open.solvers.options import Keywords
from torchquantum_open.solvers.parts import (
    common_space,
    damping_part,
    hamiltonian_part,
    jump_parts,
    on_both_sides,
    on_stacked_columns,
)
from torchquantum_open.solvers.result import Result
from torchquantum_open.solvers.room import require_room_to_evolve
from torchquantum_open.solvers.sesolve import schrodinger_equation

__all__ = ["mesolve"]


def mesolve(
    H: Any,
    rho0: Any,
    tlist: Any,
    c_ops: Any = None,
    *,
    e_ops: Any = None,
    **keywords: Unpack[Keywords],
) -> Result:
    """Solve dρ/dt = −i(Hρ − ρH†) + Σₖ (Cₖ ρ Cₖ† − ½ Cₖ†Cₖ ρ − ½ ρ Cₖ†Cₖ), with ħ = 1.

    The first term is −i[H, ρ] for a Hermitian H, and agrees with `sesolve` for any H.

    Args:
        H: the Hamiltonian, or a Liouvillian, in any form that `sesolve` takes.
        rho0: the ket or operator at `tlist[0]`; it need not be Hermitian or normalised. An
            operator-ket or a superoperator evolves as one. A ket stays a ket, as in QuTiP, if there
            is only a Hamiltonian.
        tlist: the times of the expectation values, in order.
        c_ops: the collapse operators Cₖ, each in any form that H may have. A superoperator among
            them is added to the right-hand side as it is.
        e_ops: operators, or functions `(t, state)`, in a list or a dict.
        **keywords: as for `sesolve`.

    Raises:
        SolverError: if the integration fails. It holds the results so far.
    """
    call = Call("mesolve", tlist, keywords)
    hamiltonian, collapses = call.operator(H, "H"), call.operators(c_ops, "c_ops")
    start = call.qobj(rho0, "rho0")
    if start.type == "ket" and not collapses and not hamiltonian.issuper:
        return evolve(schrodinger_equation(hamiltonian, start, "rho0"), e_ops, call)
    return evolve(lindblad_equation(hamiltonian, collapses, start, "rho0"), e_ops, call)


def _lindblad_parts(hamiltonians: list[Operator], c_ops: list[Operator]) -> list[Part]:
    """Σ CρC† + Kρ + ρK†, where K = −iH − ½ Σ C†C."""
    K = chain(*map(hamiltonian_part, hamiltonians), damping_part(*c_ops))
    return [*chain(*map(jump_parts, c_ops)), *on_both_sides(list(K))]


def lindblad_equation(H: Operator, c_ops: list[Operator], start: Qobj, name: str) -> Equation:
    """`name` is that of the argument `start`."""
    space = common_space(H, c_ops)
    start = _checked_start(start, space, name, H.name)

    superoperators = [operator for operator in (H, *c_ops) if operator.issuper]
    parts = _lindblad_parts([] if H.issuper else [H], [C for C in c_ops if not C.issuper])
    if superoperators or not start.isoper:
        parts = [on_stacked_columns(part, space) for part in parts]
        parts += [Part(matrix, None, f) for L in superoperators for matrix, f in L.parts]
    return Equation(
        parts,
        start,
        stacked=bool(superoperators) and start.isoper,
        hermitian_if=superoperators if space.rows == space.cols and not start.issuper else None,
    )


def _checked_start(start: Qobj, space: Dims, name: str, source: str) -> Qobj:
    if start.type in ("bra", "operator-bra"):
        raise TypeError(f"{name} must be a ket or an operator, got type {start.type!r}; use .dag()")
    if start.type == "ket":
        require_dims(name, start._dims, Dims(space.rows, SCALAR), source)
        require_room_to_evolve(start, as_projector=True)
        return start.proj()
    expected = space if start.isoper else Dims(tuple(space), start._dims.cols)
    require_dims(name, start._dims, expected, source)
    require_room_to_evolve(start)
    return start
