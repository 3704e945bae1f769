"""The engine built on plain tensor operations and torchdiffeq. It runs on any device.

`condense` rewrites a system into its cheapest form, `pieces` cuts time where the coefficients
change polynomial, `control` holds the tolerance and the limits, and `forward` reports on the way.

`taylor` steps with the terms of `recurrence`; `taylor_adjoint` and `quadrature` go back.
`propagator` takes small constant systems to all times at once.

For torchdiffeq's methods, `generator` evaluates the system, `stepper` crosses the pieces, `replay`
makes that differentiable, and `adjoint` goes back.
"""

from collections.abc import Sequence

from torchquantum_open.engines.contract import Block, Monitor, Pullback, Settings
from torchquantum_open.engines.system import Problem
from torchquantum_open.engines.torch import adjoint, taylor_adjoint
from torchquantum_open.engines.torch.forward import STEP_STATES, require_states
from torchquantum_open.engines.torch.forward import integrate as integrate
from torchquantum_open.engines.torch.methods import BY_NAME
from torchquantum_open.engines.torch.propagator import refusal

METHODS = ("auto", "taylor", "propagator", *BY_NAME)


def record(
    problem: Problem, wanted: Sequence[bool], settings: Settings, monitor: Monitor
) -> tuple[Block, Pullback]:
    """Solve for all times, and keep what the method's adjoint needs."""
    if settings.method == "propagator":
        raise refusal("it has no adjoint")
    states = 2 * STEP_STATES + taylor_adjoint.LEAST_CHECKPOINTS
    require_states(problem, states, "for the checkpoints and work vectors of its gradient")
    run = adjoint.record if settings.method in BY_NAME else taylor_adjoint.record
    return run(problem, wanted, settings, monitor)
