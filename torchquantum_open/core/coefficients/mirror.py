"""A coefficient with time running the other way."""

from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from torchquantum_open.core.coefficients.base import Coefficient, Survey
from torchquantum_open.core.coefficients.pieces import Pieces, Window, substitute


def mirrored(coefficient: Coefficient) -> Coefficient:
    """t ↦ c(−t), for a coefficient that has been bound."""
    return coefficient._with_bases(_Mirror)


class _Mirror(Coefficient):
    def __init__(self, base: Coefficient) -> None:
        super().__init__()
        self.base, self._name = base, base._name

    def _sample(self, times: Tensor) -> Tensor:
        return self.base._sample(-times)

    def _identity(self) -> Hashable:
        return "mirror", self.base._identity()

    def _survey(self, window: Window) -> Survey:
        survey = self.base._survey(replace(window, start=-window.stop, stop=-window.start))
        return replace(survey, pieces=lambda strength: _flipped(survey.pieces(strength)))


def _flipped(pieces: Pieces) -> Pieces:
    polynomials = pieces.polynomials.flip(-2)
    one = torch.ones(1, dtype=torch.float64, device=polynomials.device)
    return Pieces(
        -pieces.edges[::-1],
        substitute(polynomials, one, -one),
        pieces.sharp[::-1].copy(),
        None if pieces.shifts is None else -pieces.shifts.flip(0),
    )
