"""Coefficients given as strings: parsed, checked against a short list, and never executed."""

import ast
import math
import warnings
from collections.abc import Callable, Hashable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on, to_tensor, widen
from torchquantum_open.core.coefficients.base import Arguments, Coefficient, check_batches
from torchquantum_open.core.coefficients.calling import Evaluate
from torchquantum_open.core.coefficients.function import Sampled, checked_args, identify
from torchquantum_open.core.tracking import host_array

MAX_LENGTH = 10_000
MAX_DEPTH = 200


def _erf(z: Tensor) -> Tensor:
    if not z.is_complex():
        return torch.erf(z)
    from scipy.special import erf

    # Torch has no complex erf. SciPy gives the value; Simpson's rule from there to z, over a
    # distance of zero, adds the derivatives up to the fourth.
    here = host_array(z)
    base = tensor_on(here, z.device)
    slopes = torch.exp(-(base**2)) + 4 * torch.exp(-(((base + z) / 2) ** 2)) + torch.exp(-(z**2))
    return tensor_on(erf(here), z.device) + (z - base) * slopes / (3 * math.sqrt(math.pi))


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("exp", "log", "log10", "sqrt", "abs", "real", "conj", "angle", "sign", "floor", "ceil")
_FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    **{name: getattr(torch, name) for name in (*_TRIGONOMETRIC, *_PLAIN, "sinc", "erfc")},
    **{a + name: getattr(torch, "a" + name) for name in _TRIGONOMETRIC for a in ("a", "arc")},
    "erf": _erf,
    "zerf": _erf,
    "arg": torch.angle,
    "imag": lambda z: z.imag if z.is_complex() else torch.zeros_like(z),
    "norm": lambda z: (z * z.conj()).real,
    # The projection onto the Riemann sphere changes only infinities, which are refused anyway.
    "proj": lambda z: z,
}
_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: torch.add,
    ast.Sub: torch.sub,
    ast.Mult: torch.mul,
    ast.Div: torch.div,
    ast.Pow: torch.pow,
    ast.Mod: torch.remainder,
    ast.FloorDiv: lambda a, b: torch.floor(a / b),
    ast.USub: torch.neg,
    ast.UAdd: torch.positive,
    ast.Not: torch.logical_not,
    ast.And: lambda a, b: torch.where(a != 0, b, a),
    ast.Or: lambda a, b: torch.where(a != 0, a, b),
    ast.Lt: torch.lt,
    ast.LtE: torch.le,
    ast.Gt: torch.gt,
    ast.GtE: torch.ge,
    ast.Eq: torch.eq,
    ast.NotEq: torch.ne,
}

# A number, a name, or an operation with its operands.
Tree = complex | str | tuple[Any, ...]


class Expression(Sampled):
    """Arithmetic on `t`, `pi`, the names in `args` and known functions, such as "cos(w*t)"."""

    def __init__(self, text: str, name: str, args: Arguments | None = None) -> None:
        super().__init__()
        self._name, self._text = name, text
        self._variables = _names(self._parse())
        self._args = {k: v for k, v in (args or {}).items() if k in self._variables - {"t"}}
        self._register(arg=self._args)

    def extra_repr(self) -> str:
        return repr(self._text)

    def bind(
        self, args: Arguments | None = None, params: Any = None, tlist: Any = None
    ) -> Coefficient:
        if not (args := checked_args(args)):
            return self
        return Expression(self._text, self._name, {**self._current(self._args), **args})

    def _identity(self) -> Hashable:
        return self._text, identify(self._args), identify(self._parameters)

    def _parse(self) -> Tree:
        if len(self._text) > MAX_LENGTH:
            raise ValueError(
                f"{self._name} may have at most {MAX_LENGTH} characters, got {len(self._text)}; "
                "write it as a function"
            )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return _translate(ast.parse(self._text.strip(), mode="eval").body, 0)
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
            raise self._invalid(error) from None

    def _invalid(self, error: BaseException) -> ValueError:
        return ValueError(
            f"{self._name} must be arithmetic on t, args and known functions, got "
            f"{self._text[:80]!r}: {error}; write anything else as a function of t"
        )

    def _evaluator(self) -> Evaluate:
        tree = self._parse()
        if missing := sorted(self._variables - {"t", "pi", *self._args}):
            raise ValueError(
                f"{self._name} uses the unknown name {missing[0]!r}; "
                f"pass args={{{missing[0]!r}: ...}}"
            )

        def evaluate(times: Tensor) -> Tensor:
            given = {"pi": math.pi, **self._current(self._args)}
            values = {key: self._argument(key, v, times.device) for key, v in given.items()}
            check_batches([value.shape for value in values.values()])
            try:
                result = _run(tree, {**{k: v[..., None] for k, v in values.items()}, "t": times})
            except (RuntimeError, TypeError) as error:
                raise self._invalid(error) from None
            return result.resolve_conj().expand(*result.shape[:-1], len(times))

        return evaluate

    def _argument(self, key: str, value: Any, device: torch.device) -> Tensor:
        try:
            tensor = to_tensor(value, f"args[{key!r}]", device)
        except TypeError as error:
            raise self._invalid(error) from None
        return self._placed(widen(tensor), device)


def _translate(node: ast.AST, depth: int) -> Tree:
    if depth > MAX_DEPTH:
        raise ValueError(f"operations are nested more than {MAX_DEPTH} deep")

    def apply(operation: Callable[..., Tensor], *operands: ast.AST) -> Tree:
        return operation, *[_translate(operand, depth + 1) for operand in operands]

    match node:
        case ast.Constant(value=int() | float() | complex() as number):
            return number * 1.0
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id="np"), attr="pi" | "e" as name):
            return float(getattr(math, name))
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], node.operand)
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], node.left, node.right)
        case ast.BoolOp(op=op):
            return apply(lambda *values: reduce(_OPERATORS[type(op)], values), *node.values)
        case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
            return apply(lambda *values: _compare(ops, values), node.left, *node.comparators)
        case ast.IfExp():
            return apply(
                lambda c, a, b: torch.where(c != 0, a, b), node.test, node.body, node.orelse
            )
        case ast.Call(
            func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="np" | "spe"), attr=name),
            args=[operand],
            keywords=[],
        ) if name in _FUNCTIONS:
            return apply(_FUNCTIONS[name], operand)
        case ast.Call():
            raise ValueError(f"only these may be called, on one argument: {', '.join(_FUNCTIONS)}")
    raise ValueError(f"{ast.unparse(node)[:40]!r} is not allowed")


def _compare(ops: list[ast.cmpop], values: tuple[Tensor, ...]) -> Tensor:
    links = zip(ops, values, values[1:], strict=False)
    return reduce(torch.logical_and, (_OPERATORS[type(op)](a, b) for op, a, b in links))


def _names(tree: Tree) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(_names, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def _run(tree: Tree, variables: Mapping[str, Tensor]) -> Tensor:
    if isinstance(tree, tuple):
        return widen(tree[0](*[_run(operand, variables) for operand in tree[1:]]))
    if isinstance(tree, str):
        return variables[tree]
    return tensor_on(np.array(tree), variables["t"].device)
