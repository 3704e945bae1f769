"""The Schrödinger equation."""

from typing import Any, Unpack

from torchquantum_open.core.dims import Dims
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.solvers.equation import Equation
from torchquantum_open.solvers.evolve import evolve
from torchquantum_open.solvers.intake import Call, Operator, require_dims
from torchquantum_open.solvers.options import Keywords
from torchquantum_open.solvers.parts import hamiltonian_part, on_the_left
from torchquantum_open.solvers.result import Result
from torchquantum_open.solvers.room import require_room_to_evolve

__all__ = ["sesolve"]


def sesolve(
    H: Any, psi0: Any, tlist: Any, *, e_ops: Any = None, **keywords: Unpack[Keywords]
) -> Result:
    """Solve dψ/dt = −i H(t) ψ, with ħ = 1.

    Args:
        H: a `Qobj`, a `QobjEvo`, a list such as `[H0, [H1, coefficient]]`, a function `t -> Qobj`,
            or a module whose `forward()` returns one of these.
        psi0: the ket at `tlist[0]`. From an operator U₀, the states are U(t) U₀: pass the identity
            for the propagator.
        tlist: the times of the expectation values, in order. They do not limit the accuracy.
        e_ops: operators, or functions `(t, state)`, in a list or a dict.
        **keywords: `args` or `params` for the coefficients; `rtol=1e-6`, `atol=1e-8`, `max_step`;
            `saveat`, the times of the states to keep; `events`, see `Event`; `engine="auto"`,
            `method`, `gradient="adjoint"`; `progress_bar`; and QuTiP's `options`.

    Raises:
        SolverError: if the integration fails. It holds the results so far.
    """
    call = Call("sesolve", tlist, keywords)
    hamiltonian = call.operator(H, "H")
    if hamiltonian.issuper:
        raise TypeError("H is a superoperator, but sesolve needs a Hamiltonian; use mesolve")
    return evolve(schrodinger_equation(hamiltonian, call.qobj(psi0, "psi0"), "psi0"), e_ops, call)


def schrodinger_equation(H: Operator, start: Qobj, name: str) -> Equation:
    """`name` is that of the argument `start`."""
    if not (start.isket or start.isoper):
        raise TypeError(
            f"{name} must be a ket or an operator, got type {start.type!r}; "
            "use .dag() on a bra, or mesolve for a vectorised state"
        )
    require_dims(name, start._dims, Dims(H.dims.cols, start._dims.cols), H.name)
    require_room_to_evolve(start)
    return Equation(on_the_left(hamiltonian_part(H)), start)
