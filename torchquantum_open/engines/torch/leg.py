"""One call of torchdiffeq's `odeint_adjoint`: from a checkpoint to the next, and back."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchquantum_open.engines.torch.control import StepControl, as_complex, as_real, peak, sizes
from torchquantum_open.engines.torch.generator import Generator
from torchquantum_open.engines.torch.methods import library
from torchquantum_open.engines.torch.pieces import Coefficients, Piece
from torchquantum_open.engines.torch.stepper import Flow

# How many times the error allowed in all its steps the state may be off, once back at the start.
_DRIFT = 10.0


@dataclass(frozen=True)
class Parameter:
    """Something to differentiate by.

    Attributes:
        leaf: real, with no history, so that no gradient can reach it by two paths.
        leverage: a bound on the generator's derivative to the leaf's entries, shape (*batch, G),
            for G equal groups of entries: a table's coefficients, or all of a factor.
        members: the leaf's batch shape.
    """

    leaf: Tensor
    leverage: Tensor
    members: tuple[int, ...]


class Leg(Flow):
    """A solve that has been run forwards, and can be run backwards once."""

    def __init__(
        self,
        generator: Generator,
        coefficients: Coefficients,
        piece: Piece,
        control: StepControl,
        parameters: Sequence[Parameter],
    ) -> None:
        super().__init__(generator, coefficients, piece, control)
        self.parameters = parameters
        self._steps = 0

    def __call__(self, elapsed: Tensor, y: Tensor) -> Tensor:
        # Going back, a float64 table lifts the whole state to float64. That is welcome: gradients
        # to polynomial coefficients cancel heavily on their way to the parameters.
        return super().__call__(elapsed, y).to(y.dtype)

    def forward(self, y: Tensor, start: float, stop: float) -> tuple[Tensor, Tensor]:
        """The state at `stop`, from `y` at `start`, and the path to hand to `backward`.

        The path's graph refers to this leg, so a leg that held it would never be freed.
        """
        self._length = stop - start
        self._first = as_real(y).detach().requires_grad_()
        arguments = self.arguments((start, stop))
        # Filled in when the way back begins, by which time a good step is known.
        self._first_step_back = arguments["t"].new_empty(())
        backward_options = {
            **arguments["options"],
            "first_step": self._first_step_back,
            "step_t": arguments["t"][:1],
            "norm": self._backward_norm,
        }
        path = library().odeint_adjoint(
            self,
            self._first,
            adjoint_params=[parameter.leaf for parameter in self.parameters],
            adjoint_options=backward_options,
            **arguments,
        )
        return as_complex(self.latest.detach(), y.dtype), path

    def backward(
        self, path: Tensor, cotangent: Tensor, control: StepControl
    ) -> tuple[Tensor, list[Tensor]]:
        """The cotangent at the start, and this leg's share of each parameter's gradient."""
        self.control = control
        self._first_step_back.fill_(control.first_step(self.piece))
        leaves = [self._first, *(parameter.leaf for parameter in self.parameters)]
        earlier, *gradients = torch.autograd.grad(path[-1], leaves, as_real(cotangent))
        return as_complex(earlier, cotangent.dtype), gradients

    def returned_to_start(self) -> bool:
        """Whether the state, integrated backwards, arrived at the checkpoint it came from."""
        first, control = self._first.detach(), self.control
        allowance = control.tolerance.allowance(peak(sizes(first)), control.unit)
        drift = peak(sizes(self.latest.detach() - first))
        return bool((drift <= _DRIFT * self._steps * allowance).all())

    def callback_accept_step(self, elapsed: Tensor, y: Tensor, step: Tensor) -> None:
        super().callback_accept_step(elapsed, y, step)
        self._steps += 1

    def callback_step_adjoint(
        self, elapsed: Tensor, augmented: Sequence[Tensor], step: Tensor
    ) -> None:
        _, y, self._cotangent, *_ = augmented
        self.callback_step(elapsed, y, step)

    callback_accept_step_adjoint = callback_accept_step

    def _backward_norm(self, errors: Sequence[Tensor]) -> Tensor:
        """The worst error of the state, the cotangent and the gradients, each in its own scale."""
        _, state_error, cotangent_error, *gradient_errors = errors
        tolerance = self.control.tolerance
        cotangent = sizes(self._cotangent)
        allowance = tolerance.allowance(cotangent, None)
        ratios = [self.state_ratio(state_error), (sizes(cotangent_error) / allowance).max()]
        state = torch.maximum(peak(sizes(self.earlier)), self.control.unit)
        overlap = (cotangent.sum((-2, -1), keepdim=True) * state)[..., 0]
        for parameter, error in zip(self.parameters, gradient_errors, strict=True):
            # The most that this leg could add to the gradient.
            scale = (overlap * parameter.leverage * self._length).sum_to_size(
                *parameter.members, parameter.leverage.shape[-1]
            )
            worst = error.abs().reshape(*scale.shape, -1).amax(-1)
            ratios.append((worst / (tolerance.rtol * scale + tolerance.precision.tiny)).max())
        return self.control.judge(self.piece, torch.stack(ratios).max(), self._cotangent)
