"""Time-dependent quantum objects."""

import operator
from collections.abc import Iterable, Mapping
from functools import reduce
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor

from torchquantum_open.core.arguments import as_number
from torchquantum_open.core.coefficients import Coefficient, as_coefficient
from torchquantum_open.core.forms import is_model, is_qobj, parse
from torchquantum_open.core.operator_functions import checked_value
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.sample_orders import read_coefficient, with_times
from torchquantum_open.core.terms import (
    Args,
    Deferred,
    Term,
    TermSum,
    antilinear,
    bilinear,
    check_compatible,
    identity_like,
    linear,
    merged,
    scaled,
    value_at,
    varies,
    weighted,
)
from torchquantum_open.core.tracking import host_array

__all__ = ["QobjEvo", "QuantumObjectEvolution"]


def _shared(name: str) -> Any:
    """A read-only attribute that all terms have in common."""
    return property(lambda self: getattr(self._example(), name), doc=f"As `Qobj.{name}`.")


class QobjEvo(TermSum):
    """Σₖ cₖ(t) Aₖ: a quantum object that depends on time, or on tensors that may yet change.

    It has the algebra of `Qobj`, and `H(t)` is a `Qobj`. Tensors, parameters and modules are held
    by reference, also in the results of its algebra, and are read anew at each use.

    Args:
        Q_object: a `Qobj`, a `QobjEvo`, a pair `[Qobj, coefficient]`, a function t -> Qobj, or a
            list of these.
        coefficient: multiplies all of `Q_object`. A dict here means `args`, as in QuTiP.
        args: values for the names that functions and strings use.
        params: the `p` of functions written `f(p, t)`.
        tlist: the times of coefficients that are samples: arrays, and tensors whose last axis has
            this length.
        order: joins those samples by steps (0), straight lines (1) or a cubic spline (3).
    """

    # Makes NumPy hand `array * evo` over to us.
    __array_ufunc__ = None

    def __init__(
        self,
        Q_object: Any,
        coefficient: Any = None,
        *,
        args: Args = None,
        params: Any = None,
        tlist: Any = None,
        order: int = 3,
    ) -> None:
        if isinstance(coefficient, dict) and args is None:
            coefficient, args = None, coefficient
        _refuse_models(Q_object)
        terms = parse(Q_object, "Q_object", args, params)
        if coefficient is not None:
            terms = scaled(terms, read_coefficient(coefficient, "coefficient"))
        _check(terms, "Q_object")
        super().__init__(term.bind(args, params) for term in with_times(terms, tlist, order))

    @staticmethod
    def _of(terms: Iterable[Term], name: str = "a QobjEvo") -> "QobjEvo":
        terms = list(terms)
        _check(terms, name)
        result = QobjEvo.__new__(QobjEvo)
        TermSum.__init__(result, merged(terms))
        return result

    dims = _shared("dims")
    type = _shared("type")
    shape = _shared("shape")
    dtype = _shared("dtype")
    device = _shared("device")
    isket = _shared("isket")
    isbra = _shared("isbra")
    isoper = _shared("isoper")
    isoperket = _shared("isoperket")
    isoperbra = _shared("isoperbra")
    issuper = _shared("issuper")
    superrep = _shared("superrep")

    @property
    def isconstant(self) -> bool:
        """Whether no term is a function of time."""
        return not any(
            varies(operand) or (factor is not None and factor._constant() is None)
            for operand, factor in self._list()
        )

    def forward(self, t: Any, second: Any = None, /, **args: Any) -> Qobj:
        """The value at one time: `H(t)`, `H(t, args)`, `H(t, name=value)` or `H(p, t)`."""
        params = args.pop("params", None)
        if second is not None and not isinstance(second, Mapping):
            params, t, second = t, second, None
        args = {**(second or {}), **(args.pop("args", None) or {}), **args}
        t = as_number(t, "t")
        if t.ndim or t.is_complex() or not np.isfinite(host_array(t)):
            raise ValueError(f"t must be one finite real number, got {t}; call once for each time")
        values = [_value(term.bind(args, params), t) for term in self._list()]
        check_compatible(values, "a QobjEvo")
        return reduce(operator.add, values)

    def conj(self) -> "QobjEvo":
        """The complex conjugate."""
        return self._of(antilinear(Qobj.conj, self._list()))

    def trans(self) -> "QobjEvo":
        """The transpose."""
        return self._of(linear(Qobj.trans, self._list()))

    def dag(self) -> "QobjEvo":
        """The adjoint."""
        return self._of(antilinear(Qobj.dag, self._list()))

    def __add__(self, other: Any) -> "QobjEvo":
        terms = self._summand(other)
        return NotImplemented if terms is None else self._of(self._list() + terms, "a sum")

    def __radd__(self, other: Any) -> "QobjEvo":
        terms = self._summand(other)
        return NotImplemented if terms is None else self._of(terms + self._list(), "a sum")

    def __sub__(self, other: Any) -> "QobjEvo":
        terms = self._summand(other)
        if terms is None:
            return NotImplemented
        return self._of(self._list() + linear(operator.neg, terms), "a difference")

    def __rsub__(self, other: Any) -> "QobjEvo":
        return (-self).__radd__(other)

    def __neg__(self) -> "QobjEvo":
        return self._of(linear(operator.neg, self._list()))

    def __pos__(self) -> "QobjEvo":
        return self._of(self._list())

    def __mul__(self, other: Any) -> "QobjEvo":
        return self @ other if _is_quantum(other) else self._times(other)

    def __rmul__(self, other: Any) -> "QobjEvo":
        return self.__rmatmul__(other) if _is_quantum(other) else self._times(other)

    def __truediv__(self, other: Any) -> "QobjEvo":
        divisor = self._factor(other)
        if divisor is None or isinstance(other, Coefficient):
            return NotImplemented
        return self._of(linear(operator.truediv, self._list(), divisor))

    def __matmul__(self, other: Any) -> "QobjEvo":
        return _combined(_matrix_product, self, other)

    def __rmatmul__(self, other: Any) -> "QobjEvo":
        return _combined(_matrix_product, other, self)

    def __and__(self, other: Any) -> "QobjEvo":
        """The tensor product."""
        return _combined(operator.and_, self, other)

    def __rand__(self, other: Any) -> "QobjEvo":
        return _combined(operator.and_, other, self)

    def __pow__(self, exponent: Any) -> "QobjEvo":
        """A power whose exponent is a whole number, zero or more."""
        if not isinstance(exponent, int | np.integer) or exponent < 0:
            raise ValueError(
                f"the exponent must be an integer, zero or more, got {exponent!r}; "
                "for other powers write a function t -> Qobj"
            )
        if exponent == 0:
            return self._of([self._identity("a power")])
        return reduce(operator.matmul, [self] * (exponent - 1), +self)

    def __repr__(self) -> str:
        terms = self._list()
        heading = "QobjEvo:"
        if not all(varies(term.operator) for term in terms):
            heading += f" dims={self.dims}, shape={self.shape}, type={self.type!r},"
        lines = [f"  {index}: {_describe(term)}" for index, term in enumerate(terms)]
        return "\n".join([f"{heading} isconstant={self.isconstant}", *lines])

    def _example(self) -> Qobj:
        """One of the operators. A function is called, at t = 0, only if there is nothing else."""
        operand = min((term.operator for term in self._list()), key=varies)
        return value_at(operand, 0.0)

    def _identity(self, purpose: str) -> Term:
        example = self._example()
        example._require_square(purpose)
        return Term(identity_like(example))

    def _factor(self, value: Any) -> complex | Coefficient | None:
        """`value` as a number to multiply in now, or as a coefficient; None if it is neither."""
        if isinstance(value, Number | np.bool_):
            return complex(value)  # type: ignore[arg-type]
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            value = as_number(value, "the factor", device=self.device)
        return (
            as_coefficient(value, "the factor") if isinstance(value, Tensor | Coefficient) else None
        )

    def _times(self, value: Any) -> "QobjEvo":
        factor = self._factor(value)
        return NotImplemented if factor is None else self._of(_scale(self._list(), factor))

    def _summand(self, value: Any) -> list[Term] | None:
        if _is_quantum(value):
            return parse(value, "the operand")
        factor = self._factor(value)
        if factor is None:
            return None
        return [] if factor == 0 else _scale([self._identity("adding a number")], factor)


QuantumObjectEvolution = QobjEvo


def _is_quantum(value: Any) -> bool:
    return isinstance(value, QobjEvo) or is_qobj(value)


def _refuse_models(spec: Any) -> None:
    if is_model(spec):
        raise TypeError(
            "Q_object holds a module whose forward() takes no time, and its value would go stale "
            "here; give the module to the solver, or build the QobjEvo inside forward()"
        )
    for item in spec if isinstance(spec, list | tuple) else ():
        _refuse_models(item)


def _check(terms: list[Term], name: str) -> None:
    fixed = [value_at(term.operator, None) for term in terms if not varies(term.operator)]
    check_compatible(fixed, name)


def _scale(terms: list[Term], factor: complex | Coefficient) -> list[Term]:
    if isinstance(factor, Coefficient):
        return scaled(terms, factor)
    return linear(operator.mul, terms, factor)


def _combined(operation: Any, left: Any, right: Any) -> QobjEvo:
    if not (_is_quantum(left) and _is_quantum(right)):
        return NotImplemented
    return QobjEvo._of(bilinear(operation, parse(left, "the operand"), parse(right, "the operand")))


def _matrix_product(a: Qobj, b: Qobj) -> Qobj:
    """`a @ b`, but a bra times a ket stays a quantum object."""
    product = a @ b
    return product if isinstance(product, Qobj) else Qobj(product[..., None, None])


def _value(term: Term, t: Tensor) -> Qobj:
    operand, factor = term
    if isinstance(operand, Deferred):
        operand = checked_value(operand, t, "a QobjEvo") if operand.varies else operand.at(None)
    if factor is None:
        return operand
    return weighted(operand, factor._sample(t.to(operand.device)[None])[..., 0], "a QobjEvo")


def _describe(term: Term) -> str:
    if varies(term.operator):
        text = "function of t"
    else:
        value = value_at(term.operator, None)
        text = f"{'sparse' if value.issparse else 'dense'} {value.type}"
        text += f" of batch shape {value.batch_shape}" if value.batch_shape else ""
    factors = [] if term.coefficient is None else term.coefficient._factors()
    names = [type(base).__name__ + ".conj()" * conjugated for base, conjugated in factors]
    return " × ".join([*names, text])
