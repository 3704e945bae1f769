"""The Runge-Kutta pairs of torchdiffeq that this engine offers."""

from dataclasses import dataclass
from functools import cache
from types import ModuleType

import torch


@dataclass(frozen=True)
class Method:
    """A pair whose last stage is evaluated at the end of the step.

    Attributes:
        tightening: the share of rtol that one step may use, since errors add up.
        interpolates: whether values inside a step are as accurate as those at its ends.
        error_constant: C in the error C·φ^order per radian, for steps that each turn φ radians.
    """

    name: str
    order: int
    tightening: float
    interpolates: bool
    error_constant: float

    def radians_per_step(self, rtol: float) -> float:
        """How far a step may turn an oscillation that no error estimate watches."""
        return min(2.0, (rtol / self.error_constant) ** (1 / self.order))


BY_NAME = {
    method.name: method
    for method in (
        Method("dopri5", order=5, tightening=0.1, interpolates=True, error_constant=1e-4),
        Method("dopri8", order=8, tightening=0.3, interpolates=False, error_constant=5e-8),
    )
}


@cache
def library() -> ModuleType:
    """torchdiffeq. It makes its tableaux on import, which must not be on a meta default device."""
    with torch.device("cpu"):
        import torchdiffeq
    return torchdiffeq


@cache
def tableau(method: Method) -> tuple[list[float], list[list[float]]]:
    """Each stage's time as a fraction of the step, and the weights that give the next stage."""
    library()
    from torchdiffeq._impl.odeint import SOLVERS

    butcher = SOLVERS[method.name].tableau
    return [0.0, *butcher.alpha.tolist()[:-1]], [row.tolist() for row in butcher.beta]
