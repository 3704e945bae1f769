"""The ways to a steady state other than a linear solve. States are stacked columns."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchquantum_open.analysis.linear.implicit import linear_solve
from torchquantum_open.analysis.linear.inverses import Inverse, NoSolution, length
from torchquantum_open.analysis.linear.kronecker import KroneckerSum
from torchquantum_open.analysis.steady.generator import Generator
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.core.tracking import outside_transforms, plain
from torchquantum_open.solvers.mesolve import mesolve

# σ / ‖𝓛‖. A smaller one damps slow modes in fewer steps, but each step errs by rounding over this.
SHIFT = 1e-6
_STEPS = 200
# The change, relative to the state, that counts as rest.
_AT_REST = 1e-9
# The longest evolution, in units of 1 / ‖𝓛‖.
_LONGEST = 1e8


def inverse_iteration(
    L: KroneckerSum, start: Tensor, shift: Tensor, invert: Callable[[KroneckerSum], Inverse]
) -> Tensor:
    """The projection of `start` on the eigenvalue 0, which is its mean over a long evolution.

    Each step applies σ / (σ − 𝓛), which keeps that part and damps all others, oscillating ones too.
    """
    with outside_transforms():
        inverse = invert(L.plain().shifted(-shift))
    shifted, state, resting = L.shifted(-shift), start, False
    for _ in range(_STEPS):
        before, state = state, linear_solve(shifted, -shift[..., None] * state, inverse)
        # One step more than the value needs, since a derivative may move where the value rests.
        if resting:
            return state
        with outside_transforms():
            # Rounding changes the length at every step, so only the direction can come to rest.
            new, old = plain(state), plain(before)
            change = new * length(old)[..., None] - old * length(new)[..., None]
            resting = bool((length(change) <= _AT_REST * length(old) * length(new)).all())
    raise NoSolution(
        "the state keeps drifting, too slowly to find where it ends: some rate is below about "
        "1e-7 of the largest frequency",
        "Move to a rotating frame, make the slowest process faster or remove it, or use mesolve",
    )


def null_vector(L: KroneckerSum) -> Tensor:
    """The singular vector of the smallest singular value."""
    L.require_dense(6)
    return torch.linalg.svd(L.assembled().to_dense().values).Vh[..., -1, :].conj()


def evolve_to_rest(generator: Generator, start: Tensor, relaxation_time: Tensor) -> Tensor:
    """Evolve for one `relaxation_time` after another, until the state stops changing."""
    L, space, duration = generator.L.plain(), generator.space, float(relaxation_time.max())
    if duration * float(L.norm.max()) > _LONGEST:
        raise NoSolution(
            f"relaxation takes a time of about {duration:.1e}, too many steps to evolve through",
            "Leave method at its default",
        )
    superoperator = Qobj._wrap(L.assembled(), [tuple(space), tuple(space)])
    precise, state = Generator(L, space, torch.complex128), start
    for _ in range(_STEPS):
        result = mesolve(superoperator, precise.state(state), [0, duration], rtol=1e-10, atol=1e-12)
        assert result.final_state is not None
        before, state = state, stacked(result.final_state)
        if (length(state - before) <= _AT_REST).all():
            break
    return state


def stacked(rho: Qobj) -> Tensor:
    return rho._matrix.to_dense().values.mT.flatten(-2).to(torch.complex128)
