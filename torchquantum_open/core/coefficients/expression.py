"""Coefficients given as strings: parsed, checked against a short list, and never executed."""

import ast
import math
from collections.abc import Callable, Hashable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on, to_tensor, widen
from torchquantum_open.core.coefficients.base import (
    Arguments,
    Coefficient,
    check_batches,
    checked_args,
)
from torchquantum_open.core.coefficients.calling import Evaluate
from torchquantum_open.core.coefficients.function import Sampled, identify
from torchquantum_open.core.quiet import ignoring
from torchquantum_open.core.tracking import host_array, is_varied

MAX_LENGTH = 10_000
MAX_DEPTH = 200
_TOO_DEEP = f"operations or brackets are nested more than {MAX_DEPTH} deep"
_SOURCE = "<coefficient>"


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


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """With a tensor as its exponent, torch's derivative at a complex zero meets 0⁰ and is NaN."""
    if not base.is_complex() or exponent.is_complex() or is_varied(exponent):
        return torch.pow(base, exponent)
    is_first = exponent == 1
    return torch.where(is_first, base, torch.pow(torch.where(is_first, 1, base), exponent))


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("exp", "log", "log10", "sqrt", "abs", "real", "conj", "angle", "sign", "floor", "ceil")
_FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    **{
        name: getattr(torch, name)
        for name in (*_TRIGONOMETRIC, *_PLAIN, "sinc", "erfc", "log2", "square")
    },
    **{a + name: getattr(torch, "a" + name) for name in _TRIGONOMETRIC for a in ("a", "arc")},
    "erf": _erf,
    "zerf": _erf,
    "arg": torch.angle,
    "conjugate": torch.conj,
    "absolute": torch.abs,
    "imag": lambda z: z.imag if z.is_complex() else torch.zeros_like(z),
    "norm": lambda z: (z * z.conj()).real,
    # The projection onto the Riemann sphere changes only infinities, which are refused anyway.
    "proj": lambda z: z,
}
_FUNCTIONS_OF_TWO: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    **dict.fromkeys(("max", "maximum"), torch.maximum),
    **dict.fromkeys(("min", "minimum"), torch.minimum),
    **dict.fromkeys(("pow", "power"), _power),
    "mod": torch.remainder,
    "heaviside": lambda x, at_zero: torch.where(x == 0, at_zero, widen(x > 0)),
}
_BY_ARGUMENTS: dict[int, Mapping[str, Callable[..., Tensor]]] = {
    1: _FUNCTIONS,
    2: _FUNCTIONS_OF_TWO,
    3: {"where": torch.where},
}
# Between truth values only.
_CONNECTIVES: dict[type, Callable[..., Tensor]] = {
    ast.BitAnd: torch.logical_and,
    ast.BitOr: torch.logical_or,
}
_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: torch.add,
    ast.Sub: torch.sub,
    ast.Mult: torch.mul,
    ast.Div: torch.div,
    ast.Pow: _power,
    ast.Mod: torch.remainder,
    ast.FloorDiv: lambda a, b: torch.round((a - torch.remainder(a, b)) / b),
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

    def _bind(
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
            return _tree(self._text)
        except (RecursionError, MemoryError):  # Python's parser has run out of stack.
            raise self._invalid(_TOO_DEEP) from None
        except (SyntaxError, ValueError, OverflowError) as error:
            too_deep = "too many nested" in str(error)
            raise self._invalid(_TOO_DEEP if too_deep else error) from None

    def _invalid(self, error: Exception | str) -> ValueError:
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


@lru_cache(maxsize=64)
def _tree(text: str) -> Tree:
    with ignoring(module=_SOURCE):
        return _translate(ast.parse(text.strip(), _SOURCE, "eval").body, 0)


def _translate(node: ast.AST, depth: int) -> Tree:
    if depth > MAX_DEPTH:
        raise ValueError(_TOO_DEEP)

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
        case ast.BinOp(op=op) if _is_truth(node):
            return apply(_CONNECTIVES[type(op)], node.left, node.right)
        case ast.BoolOp(op=op):
            return apply(lambda *values: reduce(_OPERATORS[type(op)], values), *node.values)
        case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
            return apply(lambda *values: _compare(ops, values), node.left, *node.comparators)
        case ast.IfExp():
            return apply(torch.where, node.test, node.body, node.orelse)
        case ast.Call(
            func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="np" | "spe"), attr=name),
            args=operands,
            keywords=[],
        ) if name in _BY_ARGUMENTS.get(len(operands), ()):
            return apply(_BY_ARGUMENTS[len(operands)][name], *operands)
        case ast.Call():
            raise ValueError(
                f"only these may be called, on one argument: {', '.join(_FUNCTIONS)}; on two: "
                f"{', '.join(_FUNCTIONS_OF_TWO)}; on three: where"
            )
    raise ValueError(f"{ast.unparse(node)[:40]!r} is not allowed")


def _is_truth(node: ast.AST) -> bool:
    """Whether `node` is a comparison, or comparisons joined by & and |."""
    if isinstance(node, ast.BinOp) and type(node.op) in _CONNECTIVES:
        return _is_truth(node.left) and _is_truth(node.right)
    return isinstance(node, ast.Compare)


def _compare(ops: list[ast.cmpop], values: tuple[Tensor, ...]) -> Tensor:
    links = zip(ops, values, values[1:], strict=False)
    return reduce(torch.logical_and, (_OPERATORS[type(op)](a, b) for op, a, b in links))


def _names(tree: Tree) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(_names, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def _run(tree: Tree, variables: Mapping[str, Tensor]) -> Tensor:
    if isinstance(tree, tuple) and tree[0] is torch.where:
        chosen = _run(tree[1], variables) != 0
        first, second = _branch(tree[2], chosen, variables), _branch(tree[3], ~chosen, variables)
        return torch.where(chosen, first, second)
    if isinstance(tree, tuple):
        return widen(tree[0](*[_run(operand, variables) for operand in tree[1:]]))
    if isinstance(tree, str):
        return variables[tree]
    return tensor_on(np.array(tree), variables["t"].device)


def _branch(tree: Tree, taken: Tensor, variables: Mapping[str, Tensor]) -> Tensor:
    """Where it is not `taken`, a branch may be NaN, which must not reach a variable's gradient."""
    return _run(tree, {name: torch.where(taken, value, 1.0) for name, value in variables.items()})
