"""The Bloch-Redfield equation as a superoperator."""

from typing import Any

from torch import Tensor

from torchquantum_open.core.dims import Dims
from torchquantum_open.core.expansion import operator_list
from torchquantum_open.core.forms import is_model
from torchquantum_open.core.matrix import Dense, Matrix, add, matmul
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.qobjevo import QobjEvo
from torchquantum_open.core.tracking import host_array, not_differentiable
from torchquantum_open.solvers.intake import Call
from torchquantum_open.solvers.redfield.couplings import Model, listed_pairs, read_model
from torchquantum_open.solvers.redfield.generator import Generator, Stationary, basis_change

__all__ = ["bloch_redfield_tensor"]


def bloch_redfield_tensor(
    H: Any,
    a_ops: Any,
    c_ops: Any = None,
    sec_cutoff: float = 0.1,
    fock_basis: bool = False,
    sparse_eigensolver: bool = False,
    br_computation_method: str = "sparse",
    *,
    args: dict[str, Any] | None = None,
    params: Any = None,
) -> Any:
    """The whole right-hand side R of `brmesolve`, as a superoperator on stacked columns.

    Args:
        H, a_ops, c_ops, sec_cutoff, args, params: as for `brmesolve`.
        fock_basis: whether R is in the basis of the arguments, or in the eigenbasis of H.
        sparse_eigensolver: must be False, since all levels are needed.
        br_computation_method: "sparse" keeps R sparse where it is; "dense" and "matrix" do not.

    Returns:
        R if `fock_basis`; else R and the operator whose columns are the eigenvectors, by ascending
        energy. If anything depends on time, each is a `QobjEvo`.
    """
    if sparse_eigensolver:
        raise ValueError("sparse_eigensolver cannot be True: all levels are needed; leave it out")
    if br_computation_method not in ("sparse", "dense", "matrix"):
        raise ValueError(
            "br_computation_method must be 'sparse', 'dense' or 'matrix', "
            f"got {br_computation_method!r}"
        )

    def bound(spec: Any) -> QobjEvo:
        return QobjEvo(spec() if is_model(spec) else spec, args=args, params=params)

    hamiltonian, pairs = bound(H), [(bound(A), S) for A, S in listed_pairs(a_ops)]
    collapses = [bound(C) for C in operator_list(c_ops, "c_ops", args=args, params=params)]

    def model_at(t: Any) -> tuple[Model, Call]:
        now = host_array(t).item() if isinstance(t, Tensor) else t
        call = Call("bloch_redfield_tensor", [now], {"args": args, "params": params})
        couplings, losses = [(A(t), S) for A, S in pairs], [C(t) for C in collapses]
        return read_model(hamiltonian(t), couplings, losses, sec_cutoff, call), call

    def at(t: Any) -> tuple[Qobj, Qobj]:
        model, call = model_at(t)
        R, vectors = _tensor(model, call, fock_basis)
        if isinstance(t, Tensor) and model.is_driven:
            message = "a spectrum that depends on t has no derivative to t here; detach t"
            R = R._like(R._matrix.with_values(not_differentiable(R._matrix.values, t, message)))
        return R if br_computation_method == "sparse" else R.to_dense(), vectors

    operators = (hamiltonian, *(A for A, _ in pairs), *collapses)
    if all(operator.isconstant for operator in operators) and not model_at(0.0)[0].is_driven:
        found: tuple[Any, Any] = at(0.0)
    else:
        found = QobjEvo(lambda t: at(t)[0]), QobjEvo(lambda t: at(t)[1])
    return found[0] if fock_basis else found


def _tensor(model: Model, call: Call, fock_basis: bool) -> tuple[Qobj, Qobj]:
    """R, and the eigenvectors of H."""
    stationary, space = Stationary(model, call), model.H.dims
    if fock_basis and not stationary.drops_terms:
        R = _summed(stationary.in_given_basis(), model)
    else:
        R = _summed(stationary.in_eigenbasis(must_stack=True), model)
        if fock_basis:
            turn = basis_change(stationary.vectors, model.dtype)
            R = matmul(turn, matmul(R, turn.dag()))
    vectors = Dense(stationary.vectors.to(model.dtype))
    return Qobj._wrap(R, Dims(tuple(space), tuple(space))), Qobj._wrap(vectors, space)


def _summed(generator: Generator, model: Model) -> Matrix:
    return add(*(part.left for part in generator.on_columns(model) if part.left))
