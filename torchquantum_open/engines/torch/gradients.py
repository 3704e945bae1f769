"""Parameters of torchdiffeq's adjoint: real stand-ins for tensors, and their summed gradients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchquantum_open.core.matrix import Matrix
from torchquantum_open.engines import bounds
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch.control import as_complex, as_real
from torchquantum_open.engines.torch.generator import Generator
from torchquantum_open.engines.torch.leg import Parameter
from torchquantum_open.engines.torch.pieces import Coefficients, Piece, polynomials_by_piece


class Gradients:
    """Gathers gradients to those factors, and the table, of a condensed problem that need one.

    Attributes:
        generator: made of the stand-ins, so that each evaluation's graph ends on them.
        totals: the gradients so far, by position in the problem's `tensors()`.
    """

    def __init__(self, problem: Problem) -> None:
        self._tensors = problem.tensors()
        self._values = problem.plain()
        stand_ins = self._values.tensors()
        # Keyed by position in `problem.tensors()`.
        self._leaves: dict[int, Tensor] = {}
        for position, factor in enumerate(problem.factors(), start=1):
            if factor.values.requires_grad and factor.values.numel():
                self._leaves[position], stand_ins[position] = _stand_in(factor.values)
        self.totals = {
            position: tensor.new_zeros(tensor.shape)
            for position, tensor in enumerate(self._tensors)
            if position and tensor.requires_grad
        }
        self.generator = Generator(
            problem.with_tensors(stand_ins).system.terms, differentiable=True
        )
        self._table = self._values.system.table
        self._table_is_wanted = self._table is not None and self._tensors[-1].requires_grad
        self._polynomials = polynomials_by_piece(self._values)
        self._measure_leverage()

    def on(self, piece: Piece) -> tuple[Coefficients, list[Parameter]]:
        """The coefficients on `piece`, and all that is differentiated there."""
        parameters = []
        for position, leaf in self._leaves.items():
            factor, leverage, column = self._factors[position - 1]
            if column is not None:
                leverage = leverage * self._peaks[..., piece.index, column]
            parameters.append(Parameter(leaf, leverage[..., None], tuple(factor.batch_shape)))
        polynomials = self._polynomials[piece.index]
        if self._table_is_wanted:
            leaf, polynomials = _stand_in(polynomials)
            parameters.append(Parameter(leaf, self._column_norms, polynomials.shape[:-2]))
        return Coefficients(piece, polynomials, self._values.state.dtype), parameters

    def add(self, piece: Piece, shares: Sequence[Tensor]) -> None:
        """Take in gradients to the parameters that `on(piece)` gave."""
        totals = [self.totals[position] for position in self._leaves]
        if self._table_is_wanted:
            totals.append(self.totals[len(self._tensors) - 1].select(-3, piece.index))
        for total, share in zip(totals, shares, strict=True):
            as_real(total).add_(share)

    def _measure_leverage(self) -> None:
        """Bound what multiplies each factor and each coefficient in the generator."""
        state = self._values.state
        one = torch.ones(state.shape[:-2], dtype=torch.float64, device=state.device)
        if self._table is not None:
            self._peaks = bounds.coefficient_peaks(self._table).abs()
            self._column_norms = one.new_zeros(*one.shape, self._peaks.shape[-1])
        self._factors: list[tuple[Matrix, Tensor, int | None]] = []
        for term in self._values.system.terms:
            left, right = (one if f is None else bounds.norm(f) for f in (term.left, term.right))
            for factor, partner in ((term.left, right), (term.right, left)):
                if factor is not None:
                    self._factors.append((factor, partner, term.coefficient))
            if term.coefficient is not None:
                self._column_norms[..., term.coefficient] += left * right


def _stand_in(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """A real leaf that holds the value of `tensor`, and that value made from the leaf."""
    leaf = as_real(tensor.detach()).clone().requires_grad_()
    return leaf, as_complex(leaf, tensor.dtype) if tensor.is_complex() else leaf
