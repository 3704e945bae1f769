"""The equation 𝓛ρ = 0 with tr ρ = 1, and the proof that it has one solution.

The matrix M = 𝓛 − γ |0⟩⟨0| tr has the eigenvalues of 𝓛, with one zero moved to −γ. So the steady
state is unique exactly if M is regular, and then Mρ = −γ |0⟩⟨0|. A random right-hand side measures
‖M⁻¹‖, the factor by which errors in 𝓛 reach ρ. As M keeps operators Hermitian, that probe rides
in the anti-Hermitian part of the same solve.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.analysis.linear.implicit import linear_solve
from torchquantum_open.analysis.linear.inverses import ROUNDING, RTOL, Inverse, NoSolution, length
from torchquantum_open.analysis.linear.kronecker import KroneckerSum
from torchquantum_open.analysis.steady.generator import Generator, drift
from torchquantum_open.analysis.steady.preconditioners import between_jumps
from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix import Sparse
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.tracking import plain

# The largest bound on the error of a state that we return. The error itself is usually far less.
WORST_ERROR = {torch.complex128: 1e-5, torch.complex64: 1e-2}
# Above this bound, the error is measured by a further solve.
_GOOD_ERROR = 1e-8
# A state with less than this outside one level is refined twice.
_WEAK_EXCITATION = 1e-2
# How far the probe's entries stand above the residual. A singular M escapes once in so many times.
_PROBE_MARGIN = 1e5


class Verdict(NamedTuple):
    """For each member: the solution, an estimate of ‖M⁻¹‖, and whether the solution is unique."""

    state: Tensor
    gain: Tensor
    unique: Tensor


class Balance:
    """Make and use it inside `outside_transforms()`, except for `attached`.

    `whole` acts on the harmonics of ρ from −n to n, and is the generator's 𝓛 if there is only one.
    """

    def __init__(self, generator: Generator, whole: KroneckerSum, arguments: str) -> None:
        self.levels, self.worst_error = generator.levels, WORST_ERROR[generator.dtype]
        n, L, self._jumps = self.levels, whole.plain(), generator.jumps
        self.harmonics = L.size // n**2
        self.L, self.scale = L, torch.where(L.norm > 0, L.norm, 1.0)
        self.K = drift(generator.L.plain(), n).expand(*L.batch_shape, n, n)
        decay = -2 * self.K.diagonal(dim1=-2, dim2=-1).real.mean(-1)
        self.rate = torch.where(decay > ROUNDING * self.scale, decay, self.scale)

        self.weight = -self.rate.to(torch.complex128)[..., None]
        row = Sparse.from_entries(
            (n * n, n * n),
            np.zeros(n),
            np.arange(n) * (n + 1),
            self.weight.expand(*L.batch_shape, n),
        )
        self.trace_term = KroneckerSum(((row,),))
        self.M = L + self.trace_term.within(self.harmonics)
        self.source = self.weight * self._vector(np.arange(L.size) == self.harmonics // 2 * n * n)

        real, imaginary = np.random.default_rng(0).normal(size=(2, L.size))
        self.probe = self.hermitian_part(self._vector(real + 1j * imaginary))
        defect = self._defect(tolerance(generator.dtype), arguments)
        self.noise = ROUNDING * self.scale + defect

    def solve(self, inverse: Inverse) -> Verdict:
        size = _PROBE_MARGIN * torch.maximum(RTOL * self.rate, self.noise)
        source = self.source + 1j * size[..., None] * self.probe
        both = inverse(source, False)
        state = self.hermitian_part(both)
        gain = length(both - state) / size
        solved = length(source - self.M.apply(both)) < 1e-2 * size
        resolved = gain * ROUNDING * self.scale <= WORST_ERROR[torch.complex128]
        return Verdict(state, gain, solved & resolved & (gain * self.noise <= self.worst_error))

    def preconditioner(self, member: tuple[int, ...], shift: complex) -> Inverse:
        """An approximate inverse of one member's 𝓛 − shift, without harmonics."""
        dense = (C.with_values(plain(C.values)).to_dense().values for C in self._jumps)
        jumps = [C.expand_as(self.K)[member] for C in dense]
        return between_jumps(self.K[member], jumps, float(self.rate[member]), shift)

    def refined(self, state: Tensor, gain: Tensor, inverse: Inverse) -> Tensor:
        """`state` with tiny populations right as well: photon statistics may lie in those."""
        is_weakly_driven = state.abs().amax(-1) > 1 - _WEAK_EXCITATION
        for _ in range(2 if is_weakly_driven.any() else 1):
            state = self.hermitian_part(state + inverse(self.source - self.M.apply(state), False))
        self.require_steady(state, gain, inverse)
        return state

    def require_steady(self, state: Tensor, gain: Tensor, inverse: Inverse) -> None:
        residual = self.source - self.M.apply(state)
        error = gain * length(residual)
        if not (error <= _GOOD_ERROR).all():
            error = length(inverse(residual, False))
        if not (error <= 0.1 * self.worst_error).all():
            raise NoSolution(
                f"the state found is not steady: its error is about {float(error.max()):.1e}",
                "Try method='direct'",
            )

    def attached(self, whole: KroneckerSum, state: Tensor, inverse: Inverse) -> Tensor:
        """The solution `state`, with its derivatives to the values of `whole`."""
        M = whole + self.trace_term.within(self.harmonics)

        def refining(b: Tensor, adjoint: bool) -> Tensor:
            x = inverse(b, adjoint)
            return x + inverse(b - (self.M.dag() if adjoint else self.M).apply(x), adjoint)

        return linear_solve(M, self.source, refining, known=state)

    def hermitian_part(self, x: Tensor) -> Tensor:
        """Of ρ(t), whose harmonics are then ρ₋ₙ = ρₙ†."""
        blocks = x.unflatten(-1, (self.harmonics, self.levels, self.levels))
        return (blocks + blocks.flip(-3).mH).flatten(-3) / 2

    def _vector(self, values: np.ndarray) -> Tensor:
        return tensor_on(values.astype(complex), self.L.device)

    def _defect(self, allowed: float, arguments: str) -> Tensor:
        """How far 𝓛 is from keeping the trace and Hermiticity. Only rounding is let through."""
        n, centre = self.levels, np.arange(self.harmonics) == self.harmonics // 2
        trace = self._vector(np.outer(centre, np.eye(n)).ravel())
        image = self.L.apply(self.probe)
        defects = {
            "the trace": self.L.dag().apply(trace).abs().amax(-1),
            "states Hermitian": length(image - self.hermitian_part(image)) / length(self.probe),
        }
        for kept, defect in defects.items():
            if (defect > allowed * self.scale).any():
                raise ValueError(
                    f"{arguments} must give a master equation that keeps {kept}, but it misses by "
                    f"{float(defect.max()):.1e} per unit time; check that the Hamiltonian is "
                    "Hermitian, and give losses as c_ops"
                )
        return torch.maximum(*defects.values())


def not_unique(verdict: Verdict, iterated: bool, remedy: str) -> NoSolution:
    """The error for a verdict. `iterated` says that no factorisation stands behind it."""
    failed = (~verdict.unique).nonzero()[0].tolist()
    cause = (
        f"the steady state{f' of batch member {failed}' if failed else ''} is not unique, or "
        "relaxation towards it is too slow to tell from rounding errors"
    )
    if iterated and verdict.gain[tuple(failed)].isnan():
        cause += ", or the iteration stalled, which method='direct' would rule out"
    return NoSolution(cause, remedy)
