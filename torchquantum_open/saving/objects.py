"""The kinds for quantum objects, and for coefficients that are data."""

from functools import partial
from math import prod
from typing import Any

import numpy as np
from torch import Tensor

from torchquantum_open.core.coefficients.base import (
    Coefficient,
    Constant,
    PlainNumber,
    Product,
    Sum,
)
from torchquantum_open.core.coefficients.expression import Expression
from torchquantum_open.core.coefficients.piecewise import (
    CubicSpline,
    PiecewiseConstant,
    Samples,
    UntimedSamples,
)
from torchquantum_open.core.dims import Dims, Restricted, as_dims, is_operator_space
from torchquantum_open.core.matrix import Dense, Pattern, Sparse
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.qobjevo import QobjEvo
from torchquantum_open.core.sample_orders import Batch, Lines, Steps
from torchquantum_open.core.terms import Term, TermSum, value_at, varies
from torchquantum_open.saving.tree import (
    Fields,
    Kind,
    Node,
    Writer,
    brief,
    in_range,
    of_type,
    on_host,
    require_indices,
)

HOLDS_CODE = (
    "code is never saved. Save the state_dict() of the module that holds it, build the module "
    "again in your script, and call its load_state_dict()"
)
_NAME = "a loaded coefficient"
_NUMBERS = "bool int uint float complex"
_MAX_POSITIONS = 2**63 - 1
_MAX_COUNTING_STEPS = 3 * 10**6
_JOINS: dict[str, type[Samples]] = {"steps": Steps, "lines": Lines, "spline": Samples}


def write_dims(dims: Dims) -> Node:
    if len({Dims(side, side).superrep for side in dims if is_operator_space(side)}) > 1:
        raise ValueError("its rows and its columns differ in superrep")
    return {"dims": _written(tuple(dims)), "superrep": dims.superrep}


def _written(part: Any) -> Any:
    if isinstance(part, Restricted):
        return {"sizes": list(part.sizes), "excitations": part.excitations}
    return [_written(item) for item in part] if isinstance(part, tuple) else int(part)


def read_dims(fields: Fields) -> Dims:
    positions = 1

    def read(part: Any, depth: int) -> Any:
        nonlocal positions
        if isinstance(part, list) and depth < 3:
            return [read(item, depth + 1) for item in part]
        if isinstance(part, dict):
            size = _restricted(Fields(fields.reader, part))
        else:
            size = in_range(part, "each of dims", 1, _MAX_POSITIONS)
        if (positions := positions * size) > _MAX_POSITIONS:
            raise ValueError("dims describe a matrix with more positions than int64 can number")
        return size

    dims = as_dims(read(fields.raw("dims", list), 0))
    return dims.represented(fields.raw("superrep", str) if fields.has("superrep") else None)


def _restricted(fields: Fields) -> int:
    sizes = tuple(in_range(size, "each of sizes", 1) for size in fields.raw("sizes", list))
    excitations, reader = fields.integer("excitations"), fields.reader
    fields.require_all_read()
    if (sizes, excitations) not in reader.spaces:
        reader.counting_steps += len(sizes) * min(excitations, sum(sizes) - len(sizes))
        if reader.counting_steps > _MAX_COUNTING_STEPS:
            raise ValueError("its restricted spaces have too many modes and excitations")
        reader.spaces[sizes, excitations] = Restricted(sizes, excitations)
    return reader.spaces[sizes, excitations]


def _write_qobj(writer: Writer, qobj: Qobj) -> Node:
    matrix = qobj._matrix
    node = write_dims(qobj._dims) | writer.fields(values=on_host(matrix.values))
    if isinstance(matrix, Sparse):
        rows, columns = (
            np.asarray(i, np.int64) for i in (matrix.pattern.rows, matrix.pattern.cols)
        )
        node |= writer.fields(rows=rows, columns=columns)
    return node


def _read_qobj(fields: Fields) -> Qobj:
    dims = read_dims(fields)
    shape = dims.shape
    if not fields.has("rows"):
        return Qobj._wrap(Dense(fields.tensor("values", (..., *shape), "complex")), dims)
    rows = fields.array("rows", (None,), "int64")
    columns = fields.array("columns", rows.shape, "int64")
    require_indices(rows, "rows", shape[0])
    require_indices(columns, "columns", shape[1])
    pattern = Pattern(shape, rows, columns)
    if (np.diff(rows * shape[1] + columns) <= 0).any():
        raise ValueError("the entries must be sorted by row and then by column, each once")
    values = fields.tensor("values", (..., len(rows)), "complex")
    if not len(rows) and prod(values.shape[:-1]) >= 2**32:
        raise ValueError(f"the batch shape {tuple(values.shape[:-1])} is impossible")
    return Qobj._wrap(Sparse(pattern, values), dims)


def _write_qobjevo(writer: Writer, evo: QobjEvo) -> Node:
    operators, coefficients = [], []
    for k, (operator, coefficient) in enumerate(evo._list()):
        if varies(operator):
            raise TypeError(f"its term {k} is a function of time, and {HOLDS_CODE}")
        operators.append(writer.node(value_at(operator, None), f".terms[{k}].operator"))
        coefficients.append(writer.node(coefficient, f".terms[{k}].coefficient"))
    return {"operators": operators, "coefficients": coefficients}


def _read_qobjevo(fields: Fields) -> QobjEvo:
    operators = fields.listed("operators", Qobj)
    coefficients = fields.listed("coefficients", type(None), *_TYPES, count=len(operators))
    if not operators:
        raise ValueError("operators is empty")
    if len({operator._dims for operator in operators}) > 1:
        raise ValueError("the operators must have the same dims")
    # Not `QobjEvo._of`, whose sums of terms may be far larger than the terms.
    evo = QobjEvo.__new__(QobjEvo)
    TermSum.__init__(evo, map(Term, operators, coefficients))
    return evo


def _write_constant(writer: Writer, constant: Constant) -> Node:
    return writer.fields(values=on_host(constant.value), may_be_samples=type(constant) is Batch)


def _read_constant(fields: Fields) -> Constant:
    kind = Batch if fields.raw("may_be_samples", bool) else Constant
    return kind(fields.tensor("values", (...,), _NUMBERS), _NAME)


def _write_knotted(writer: Writer, coefficient: CubicSpline | PiecewiseConstant) -> Node:
    knots = coefficient.times if isinstance(coefficient, CubicSpline) else coefficient.edges
    return writer.fields(times=on_host(knots), values=on_host(coefficient.values))


def _read_knotted(kind: type[CubicSpline | PiecewiseConstant], fields: Fields) -> Coefficient:
    return kind(fields.tensor("times", (None,), _NUMBERS), _read_values(fields))


def _read_values(fields: Fields) -> Tensor:
    return fields.tensor("values", (..., None), _NUMBERS)


def _write_samples(writer: Writer, samples: Samples | UntimedSamples) -> Node:
    if isinstance(samples, UntimedSamples):
        return writer.fields(values=on_host(samples.values))
    join = next(name for name, kind in _JOINS.items() if type(samples) is kind)
    return _write_knotted(writer, samples) | {"join": join}


def _read_samples(fields: Fields) -> Coefficient:
    if not fields.has("times"):
        return UntimedSamples(_read_values(fields), _NAME)
    if (join := fields.raw("join", str)) not in _JOINS:
        raise ValueError(f"join must be one of {list(_JOINS)}, got {brief(join)}")
    return _read_knotted(_JOINS[join], fields)


def _write_expression(writer: Writer, expression: Expression) -> Node:
    return writer.fields(text=expression._text, args=expression._current(expression._args))


def _read_expression(fields: Fields) -> Expression:
    args = fields.value("args", dict)
    for key in args:
        of_type(key, "each key of args", str)
    return Expression(fields.raw("text", str), _NAME, args)


def _write_product(writer: Writer, product: Product) -> Node:
    factors, conjugated = map(list, zip(*product._factors(), strict=True))
    return writer.fields(factors=factors, conjugated=conjugated)


def _read_product(fields: Fields) -> Product:
    factors = fields.listed("factors", *(kind for kind in _TYPES if kind is not Product))
    if not factors:
        raise ValueError("factors is empty")
    conjugated = fields.listed("conjugated", bool, count=len(factors))
    return Product(list(zip(factors, conjugated, strict=True)))


def _write_sum(writer: Writer, total: Sum) -> Node:
    return writer.fields(summands=total._summands())


def _read_sum(fields: Fields) -> Sum:
    summands = fields.listed("summands", *_TYPES)
    if not summands:
        raise ValueError("summands is empty")
    return Sum(summands)


_COEFFICIENTS = (
    Kind("constant", (Constant, Batch, PlainNumber), _write_constant, _read_constant),
    Kind("spline", (CubicSpline,), _write_knotted, partial(_read_knotted, CubicSpline)),
    Kind(
        "piecewise_constant",
        (PiecewiseConstant,),
        _write_knotted,
        partial(_read_knotted, PiecewiseConstant),
    ),
    Kind("samples", (UntimedSamples, *_JOINS.values()), _write_samples, _read_samples),
    Kind("expression", (Expression,), _write_expression, _read_expression),
    Kind("product", (Product,), _write_product, _read_product),
    Kind("sum", (Sum,), _write_sum, _read_sum),
)
_TYPES = tuple(cls for kind in _COEFFICIENTS for cls in kind.types)

KINDS = (
    Kind("qobj", (Qobj,), _write_qobj, _read_qobj),
    Kind("qobjevo", (QobjEvo,), _write_qobjevo, _read_qobjevo),
    *_COEFFICIENTS,
)
