"""The terms of dρ/dt = −i[H, ρ] + Σ (ΛρB† + BρΛ† − B†Λρ − ρΛ†B), for a constant Hamiltonian."""

from itertools import chain, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix import Dense, Matrix, Pattern, Sparse, add, kron, matmul
from torchquantum_open.core.matrix.storage import take
from torchquantum_open.core.tracking import first_order_only, is_varied
from torchquantum_open.solvers.equation import Part, Weighted, sum_by_coefficient
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.parts import (
    damping_part,
    hamiltonian_part,
    jump_parts,
    on_both_sides,
    on_stacked_columns,
    times,
)
from torchquantum_open.solvers.redfield.couplings import Model, compact, dense, device_of
from torchquantum_open.solvers.redfield.eigenbasis import Eigenbasis
from torchquantum_open.solvers.redfield.rigidity import guarded
from torchquantum_open.solvers.redfield.secular import Sandwich, SecularJumps
from torchquantum_open.solvers.redfield.window import SecularWindow

FIRST_ORDER = "the Bloch-Redfield equation follows the eigenbasis of H to first order only"
# A superoperator may have this many entries, and as many more for each of its rows.
_FEW_ENTRIES, _FEW_IN_A_ROW = 1 << 17, 16


class Generator(NamedTuple):
    """The right-hand side.

    Attributes:
        parts: act on ρ from either side.
        stacked: act on ρ with its columns stacked.
        given: the superoperators among `c_ops`.
        vectors: the basis in which all these are written, as columns; None for the user's.
    """

    parts: list[Part]
    stacked: list[Part]
    given: list[Operator]
    vectors: Tensor | None = None

    def on_columns(self, model: Model) -> list[Part]:
        """Everything, as superoperators."""
        own = [on_stacked_columns(part, model.H.dims) for part in self.parts]
        given = [Part(matrix, None, f) for L in self.given for matrix, f in L.parts]
        return [*own, *self.stacked, *given]


def operator_form(model: Model, filtered: list[Weighted]) -> Generator:
    """In the user's basis, from the Λ of each coupling, with no secular approximation."""
    K, parts = hamiltonian_part(model.H), []
    for coupling, own in zip(model.couplings, filtered, strict=True):
        for (a, f), (b, g) in product(own, sum_by_coefficient(coupling.operator.parts)):
            rate = times(f, g and g.conj())
            parts += [Part(a, b.dag(), rate), Part(b, a.dag(), rate, conjugated=True)]
            K.append((matmul(b.dag(), a).scale(-1), rate))
    return _with_collapses(K, parts, model.c_ops)


def _with_collapses(K: Weighted, parts: list[Part], c_ops: list[Operator]) -> Generator:
    """Kρ + ρK†, `parts` and the Lindblad terms."""
    operators = [C for C in c_ops if not C.issuper]
    both_sides = on_both_sides([*K, *chain(*map(damping_part, operators))])
    everything = [*parts, *chain(*map(jump_parts, operators)), *both_sides]
    return Generator(everything, [], [C for C in c_ops if C.issuper])


class Stationary:
    """A model in the eigenbasis of its constant Hamiltonian."""

    def __init__(self, model: Model, call: Call) -> None:
        self._model, self._dtype = model, model.dtype
        H = unfenced = dense(add(*(h for h, _ in model.H.parts)))
        H = first_order_only(H, FIRST_ORDER) if is_varied(H) else H
        now = tensor_on(call.span[:1], device_of(model.H))
        spectra, secular = [S for _, S in model.couplings], bool(np.isfinite(model.sec_cutoff))
        self._basis = basis = Eigenbasis(
            H, now, model.precision, spectra, secular and bool(spectra)
        )
        self._window = SecularWindow(basis, model.sec_cutoff) if secular and spectra else None
        basis.vectors = guarded(basis.vectors, basis, self._window, unfenced)
        self.vectors = basis.vectors[..., 0, :, :]
        # For each coupling, its terms as B, Λ and their coefficient.
        self._terms = []
        for operator, spectrum in model.couplings:
            inside = [(basis.inside(dense(b)), f) for b, f in sum_by_coefficient(operator.parts)]
            self._terms.append([(B, basis.filtered(B, spectrum), f) for B, f in inside])
            for _, filtered, _ in self._terms[-1]:
                basis.require_finite_slopes(filtered, spectrum)
                call.add_batch(tuple(filtered.shape[:-3]), spectrum.name)

    @property
    def drops_terms(self) -> bool:
        return self._window is not None and not self._window.keeps_all

    def in_given_basis(self) -> Generator:
        """Only for a model that drops no terms."""
        outside = self._basis.outside
        filtered = [[(self._matrix(outside(a)), f) for _, a, f in own] for own in self._terms]
        return operator_form(self._model, filtered)

    def in_eigenbasis(self, must_stack: bool) -> Generator:
        basis, window = self._basis, self._window if self.drops_terms else None
        K: Weighted = [(self._within(-1j * basis.hamiltonian(), basis.together), None)]
        parts, sandwiches = [], []
        for (_, a, f), (b, _, g) in chain(*(product(own, repeat=2) for own in self._terms)):
            rate = times(f, g and g.conj())
            if window is None:
                left, right = self._matrix(a), self._matrix(b)
                parts += [Part(left, right.dag(), rate), Part(right, left.dag(), rate, True)]
                K.append((self._matrix(-b.mH @ a), rate))
                continue
            flat_a, flat_b = (x[..., 0, :, :].flatten(-2).to(self._dtype) for x in (a, b))
            sandwiches += [
                Sandwich(flat_a, flat_b, rate),
                Sandwich(flat_b, flat_a, rate and rate.conj()),
            ]
            K.append((self._within(-b.mH @ a, window.slow()), rate))
        generator = _with_collapses(K, parts, [self._rotated(C) for C in self._model.c_ops])
        generator = generator._replace(vectors=self.vectors)
        if window is None:
            return generator
        jumps, n = SecularJumps(sandwiches, window), basis.energies.shape[-1]
        entries = jumps.count + sum(_count(p.left, n) * _count(p.right, n) for p in generator.parts)
        if must_stack or generator.given or entries <= _FEW_ENTRIES + _FEW_IN_A_ROW * n * n:
            return generator._replace(stacked=jumps.superoperators())
        return generator._replace(parts=generator.parts + jumps.pairs())

    def _matrix(self, values: Tensor) -> Matrix:
        return compact(values[..., 0, :, :], self._dtype)

    def _within(self, values: Tensor, mask: np.ndarray) -> Matrix:
        """Only the entries where `mask` holds."""
        n = mask.shape[-1]
        keys = np.flatnonzero(mask.reshape(-1, n * n).any(0))
        kept = (values * self._basis.tensor(mask))[..., 0, :, :].flatten(-2).to(self._dtype)
        return Sparse(Pattern.from_keys((n, n), keys), take(kept, keys))

    def _rotated(self, C: Operator) -> Operator:
        if not C.issuper:
            return C._replace(
                parts=[(self._matrix(self._basis.inside(dense(c))), f) for c, f in C.parts]
            )
        turn = basis_change(self.vectors, self._dtype)
        return C._replace(parts=[(matmul(turn.dag(), matmul(c, turn)), f) for c, f in C.parts])


def basis_change(vectors: Tensor, dtype: torch.dtype) -> Matrix:
    """ρ ↦ VρV† as a superoperator."""
    matrix = compact(vectors, dtype)
    return kron(matrix.conj(), matrix)


def _count(factor: Matrix | None, n: int) -> int:
    if factor is None:
        return n
    return n * n if isinstance(factor, Dense) else factor.pattern.nnz
