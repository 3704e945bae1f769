"""QuTiP's `HEOMSolver`: one model, to evolve or to find the steady state of."""

from collections.abc import Mapping
from typing import Any, Unpack

from torchquantum_open.analysis.steady.generator import start_call
from torchquantum_open.analysis.steady.hierarchy import steady_hierarchy
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators.checks import flag, integer
from torchquantum_open.solvers.heom.heomsolve import OWN, solve_hierarchy
from torchquantum_open.solvers.heom.hierarchy import label_hierarchy, listed_baths, read_baths
from torchquantum_open.solvers.heom.labels import HierarchyADOs
from torchquantum_open.solvers.heom.state import HEOMResult, HierarchyADOsState
from torchquantum_open.solvers.options import Keywords
from torchquantum_open.solvers.reusable import Reusable

__all__ = ["HEOMSolver"]


class HEOMSolver(Reusable):
    """The model of `heomsolve`. Its parameters are read anew at each use.

    Args:
        H, bath, max_depth: as for `heomsolve`.
        odd_parity: whether the state changes the number of fermions by an odd number, as d†ρ does.
        options: those of every `run`.
    """

    _own = OWN

    def __init__(
        self,
        H: Any,
        bath: Any,
        max_depth: int,
        *,
        odd_parity: bool = False,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(options)
        self._H, self._baths = H, list(listed_baths(bath).values())
        self._max_depth = integer(max_depth, "max_depth", minimum=0)
        self.odd_parity = flag(odd_parity, "odd_parity")

    @property
    def ados(self) -> HierarchyADOs:
        """The hierarchy's `labels` and `exponents`, with `idx`, `exps` and `filter`."""
        call = start_call("HEOMSolver")
        return label_hierarchy(read_baths(self._baths, call, None), self._max_depth, call)

    def run(
        self, state0: Any, tlist: Any, *, e_ops: Any = None, **keywords: Unpack[Keywords]
    ) -> HEOMResult:
        """As `heomsolve`. Keywords and options given here take the place of the solver's own."""
        model = self._H, self._baths, self._max_depth
        return solve_hierarchy(
            *model, state0, tlist, e_ops, self._keywords(keywords), self.odd_parity
        )

    def steady_state(self) -> tuple[Qobj, HierarchyADOsState]:
        """The system's steady state and the whole hierarchy's, with their derivatives.

        Raises:
            SolverError: if it is not unique.
        """
        if self.odd_parity:
            raise ValueError("a steady state has even parity; make a solver without odd_parity")
        state = steady_hierarchy(self._H, self._baths, self._max_depth)
        return state.rho, state
