"""Spares coefficients from being sampled anew each time that the operators are rebuilt."""

from collections.abc import Hashable
from dataclasses import replace

from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.coefficients.base import Survey
from torchquantum_open.core.coefficients.pieces import Pieces, Window
from torchquantum_open.solvers.intake import Operator

# A fit is made for operators this much stronger, since they grow with α.
_HEADROOM = 4.0


class Memory:
    """The coefficients of the latest operators. It serves one call, and so one window."""

    def __init__(self) -> None:
        self._known: dict[Hashable, _Remembered] = {}

    def recall(self, operators: list[Operator]) -> list[Operator]:
        """The same operators, with the fits of those coefficients that the last ones had too."""
        earlier, self._known = self._known, {}

        def base(coefficient: Coefficient) -> Coefficient:
            key = coefficient._identity()
            if key not in self._known:
                self._known[key] = earlier[key] if key in earlier else _Remembered(coefficient)
            return self._known[key]

        recalled = {
            f: f._with_bases(base) for op in operators for _, f in op.parts if f is not None
        }
        return [
            op._replace(parts=[(m, None if f is None else recalled[f]) for m, f in op.parts])
            for op in operators
        ]


class _Remembered(Coefficient):
    """Only for tabulation. Holding the original keeps its identity from being reused."""

    def __init__(self, original: Coefficient) -> None:
        super().__init__()
        self._original, self._name = original, original._name
        self._found: Survey | None = None
        self._fit: tuple[float, Pieces] | None = None

    def _survey(self, window: Window) -> Survey:
        self._found = self._found or self._original._survey(window)
        return self._found if self._found.exact else replace(self._found, pieces=self._pieces)

    def _pieces(self, strength: float) -> Pieces:
        assert self._found is not None
        if self._fit is None or self._fit[0] < strength:
            self._fit = _HEADROOM * strength, self._found.pieces(_HEADROOM * strength)
        return self._fit[1]
