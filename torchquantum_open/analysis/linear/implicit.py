"""x = A⁻¹ b as one autograd operation.

From A dx = db − dA x, each derivative is one more solve with A or A†. It reuses the factorisation
or preconditioner, and reaches the factors of A without assembling it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch

from torchquantum_open.analysis.linear.inverses import RTOL, Inverse, NoSolution, length
from torchquantum_open.analysis.linear.kronecker import KroneckerSum
from torchquantum_open.core.matrix.checks import broadcast_batches
from torchquantum_open.core.tracking import is_tracked


class _Solver(NamedTuple):
    """`inverse` is that of A, or of A† if `adjoint`. `known` is a solution found beforehand."""

    A: KroneckerSum
    inverse: Inverse
    adjoint: bool = False
    known: Tensor | None = None


def linear_solve(
    A: KroneckerSum, b: Tensor, inverse: Inverse, known: Tensor | None = None
) -> Tensor:
    """A⁻¹ b for complex128 `b` of shape (*batch, size), differentiable in both.

    Args:
        inverse: made from `A.plain()`, inside `outside_transforms()`. Its residuals are checked.
        known: the solution's value, if the caller has it and has checked it.
    """
    if known is not None and not any(map(is_tracked, (b, *A.values))):
        return known
    transforms = [layer.key() for layer in _functorch.get_interpreter_stack() or ()]
    if transforms.count(_functorch.TransformType.Jvp) > 1:
        # Torch does not differentiate a Function's jvp in forward mode, and would give zero.
        raise RuntimeError(
            "second derivatives of a linear solve are not available with forward mode twice; "
            "use reverse mode for one of them, as torch.func.hessian does"
        )
    b = b.expand(*broadcast_batches(tuple(b.shape[:-1]), A.batch_shape), -1)
    return _Solve.apply(_Solver(A.plain(), inverse, known=known), b, *A.values)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(solver: _Solver, b: Tensor, *values: Tensor) -> Tensor:
        if solver.known is not None:
            return solver.known.clone()
        A = solver.A.with_values(values)
        x = solver.inverse(b, solver.adjoint)
        allowed = 10 * RTOL * (length(b) + A.norm * length(x))
        # A singular system can give an x so large that it would excuse any residual.
        allowed = torch.minimum(allowed, 0.01 * length(b))
        if not ((length(b - A.apply(x)) <= allowed) | ~length(b).isfinite()).all():
            raise NoSolution(
                "a linear system was not solved: it is singular, or the iteration stalled",
                "Try a direct method",
            )
        return x

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solver = inputs[0]._replace(known=None)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output, *inputs[2:])
        ctx.save_for_forward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        (x, *values), (A, inverse, adjoint, _) = ctx.saved_tensors, ctx.solver
        if gradient is None:
            return (None,) * (2 + len(values))
        solver = _Solver(A.dag(), inverse, not adjoint)
        to_b = _Solve.apply(solver, gradient, *A.with_values(values).dag().values)
        wanted = {k: value for k, value in enumerate(values) if ctx.needs_input_grad[2 + k]}

        def action(varied: dict[int, Tensor]) -> Tensor:
            return A.with_values(varied.get(k, value) for k, value in enumerate(values)).apply(x)

        found = torch.func.vjp(action, wanted)[1](-to_b)[0] if wanted else {}
        return None, to_b, *(found.get(k) for k in range(len(values)))

    @staticmethod
    def jvp(ctx: Any, _: None, of_b: Tensor | None, *of_values: Tensor | None) -> Tensor:
        x, *values = ctx.saved_tensors
        source = torch.zeros_like(x) if of_b is None else of_b
        variation = ctx.solver.A.with_values(values).variation(of_values)
        if variation.products:
            source = source - variation.apply(x)
        return _Solve.apply(ctx.solver, source, *values)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], solver: _Solver, b: Tensor, *values: Tensor
    ) -> tuple[Tensor, int]:
        # Only b can be mapped over: the inverse was made from plain values.
        return _Solve.apply(solver, b.movedim(axes[1], 0), *values), 0
