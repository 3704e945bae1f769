"""A whole solve as one autograd operation: the adjoint in reverse mode, a tangent in forward."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchquantum_open.core.tracking import is_ordinary_backward, needs_gradient, plain
from torchquantum_open.engines.contract import Block, Engine, Monitor, Pullback, Settings
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.tangent import tangent_problem


@dataclass
class _Job:
    engine: Engine
    problem: Problem  # without history, so that the graph holds no cycle
    settings: Settings
    monitor: Monitor
    wanted: list[bool]
    pullback: Pullback | None = None

    def solve(self, problem: Problem, monitor: Monitor) -> Block:
        return Block.joined(self.engine.integrate(problem, self.settings, monitor))


def differentiable_block(
    engine: Engine, problem: Problem, settings: Settings, monitor: Monitor
) -> Block:
    """The report for all of `problem.times`, with first derivatives in every mode."""
    tensors = problem.tensors()
    wanted = [torch.is_grad_enabled() and needs_gradient(tensor) for tensor in tensors]
    job = _Job(engine, problem.plain(), settings, monitor, wanted)
    return Block(*_Solve.apply(job, *tensors))


class _Solve(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(job: _Job, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        if any(job.wanted):
            block, job.pullback = job.engine.record(
                job.problem, job.wanted, job.settings, job.monitor
            )
        else:
            block = job.solve(job.problem, job.monitor)
        # Autograd attaches itself to the outputs, which the pullback must not hold.
        return block.readings.detach(), block.states.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        ctx.job, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        job = ctx.job

        def pull_back(*given: Tensor) -> list[Tensor]:
            return [gradient for gradient in job.pullback(*given) if gradient is not None]

        tensors = (*cotangents, *ctx.saved_tensors)
        if is_ordinary_backward(tensors):
            gradients = iter(pull_back(*map(plain, cotangents)))
        else:
            gradients = iter(_FirstDerivative.apply(pull_back, 2, *tensors))
        return None, *(next(gradients) if wanted else None for wanted in job.wanted)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> tuple[Tensor, ...]:
        job = ctx.job

        def push_forward(*given: Tensor) -> list[Tensor]:
            problem, scale = tangent_problem(job.problem, given)
            block = job.solve(problem, Monitor())
            return [block.readings / scale, block.states.chunk(2, dim=-2)[1] / scale]

        return _FirstDerivative.apply(push_forward, len(tangents), *tangents, *ctx.saved_tensors)


class _FirstDerivative(torch.autograd.Function):
    """A linear map of the first `count` tensors, which refuses to be differentiated.

    The others are the solve's inputs. They tie the result into the graph, so that a second
    derivative meets the refusal rather than coming out as zero.
    """

    @staticmethod
    def forward(
        linear_map: Callable[..., Sequence[Tensor]], count: int, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        return tuple(linear_map(*map(plain, tensors[:count])))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        """Nothing is needed for a refusal."""

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise RuntimeError(
            'gradient="adjoint" gives first derivatives only; '
            'pass gradient="backprop" to the solver for second derivatives'
        )

    jvp = backward

    @staticmethod
    def vmap(info: Any, axes: tuple, *inputs: Any) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
        rows = [
            _FirstDerivative.apply(
                *(
                    x if axis is None else x.select(axis, row)
                    for x, axis in zip(inputs, axes, strict=True)
                )
            )
            for row in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*rows, strict=True))), (0,) * len(rows[0])
