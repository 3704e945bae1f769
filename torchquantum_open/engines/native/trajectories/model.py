"""A random process as the kernels see it, and how each batch member's is put together."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchquantum_open.core.tracking import host_array
from torchquantum_open.engines.functionals import trace_rows
from torchquantum_open.engines.native.generator import Generator, build_generator, real_channels
from torchquantum_open.engines.native.layout import Functionals, Layout, Subspace
from torchquantum_open.engines.native.pairs import Pairs, of_member
from torchquantum_open.engines.native.workspace import Pieces
from torchquantum_open.engines.process import Process, Sum
from torchquantum_open.engines.system import Term, factors_of


class Bank(NamedTuple):
    """Operator k is the sum of the generator's channels from firsts[k] up to firsts[k + 1].

    Channel c is multiplied by 1 if factors[c] is 0, else by polynomial factors[c] − 1 of `pieces`.
    """

    generator: Generator
    firsts: np.ndarray
    factors: np.ndarray
    pieces: Pieces
    reads_second_plane: np.ndarray  # for each operator


class Model(NamedTuple):
    """A ket has two planes and is read by `forms`; a density matrix one, and `functionals`."""

    plane: int
    size: int
    drift: Bank  # of one operator
    channels: Bank
    forms: Generator
    functionals: Functionals
    diagonal: np.ndarray  # the offsets of a density matrix's diagonal


def _pairs(sums: Sequence[Sum], n: int, m: int) -> Pairs:
    """The pairs of all terms. Term j has column j + 1, so that each can be mixed in by itself."""
    terms = [replace(term, coefficient=j) for j, term in enumerate(chain(*sums))]
    return Pairs(terms, n, m, [False] * len(factors_of(terms)))


def _bank(generator: Generator, firsts: np.ndarray, factors: np.ndarray, pieces: Pieces) -> Bank:
    """A real operator on a density matrix needs no second plane, which saves a transposition."""
    stencil, reads = generator.stencil, np.ones(len(firsts) - 1, np.bool_)
    all_runs = not (len(generator.dense.sides) or len(generator.loose.weights))
    if generator.size == generator.plane and all_runs:
        imaginary_runs = stencil.starts[2::2] - stencil.starts[1::2] - 1
        reads = np.diff(np.append(0, imaginary_runs.cumsum())[firsts * stencil.chunks]) > 0
    return Bank(generator, firsts, factors, pieces, reads)


class Models:
    """The model of each batch member, built when it is first needed."""

    def __init__(self, process: Process) -> None:
        n, m = process.starts.shape[-2:]
        block, drift = process.system.hermitian_block, process.system.terms
        self._pairs = _pairs([drift, *process.channels], n, m)
        forms, rows = (process.observables, ()) if process.is_ket else ((), process.observables)
        self._forms = _pairs([(Term(operator),) for operator in forms], n, m)
        self._rows = trace_rows(rows, process.starts)
        occupied = np.asarray(host_array(process.starts).reshape(-1, n * m).any(axis=0))
        subspace = Subspace(self._pairs, occupied | bool(self._forms.dense), block)
        self.layout = Layout(subspace, hermitian=block is not None)
        diagonal = subspace.positions[:: block + 1] if block else subspace.positions[:0]
        self._diagonal = diagonal[diagonal >= 0].astype(np.int64)

        table = process.system.table
        self._edges = np.ascontiguousarray(process.edges)
        self._table = np.zeros((1, 0, 1)) if table is None else host_array(table.polynomials)
        self._drift_polynomials, shares = self._real_channels(drift)
        self._drift_mixing = self._mixing(shares, drift, 0)
        self._bank_polynomials, shares = self._real_channels(chain(*process.channels))
        mixings, factors, first_term = [self._drift_mixing[:0]], [], len(drift)
        for terms in process.channels:
            mixing = self._mixing(shares, terms, first_term)
            factors.append(np.flatnonzero(mixing.any(axis=1)))
            mixings.append(mixing[factors[-1]])
            first_term += len(terms)
        self._bank_mixing = np.concatenate(mixings)
        self._firsts = np.cumsum([0, *map(len, factors)])
        self._factors = np.concatenate([np.zeros(0, np.int64), *factors])
        self._generators: dict[tuple[int, ...], tuple[Generator, ...]] = {}

    def _real_channels(self, terms: Iterable[Term]) -> tuple[np.ndarray, np.ndarray]:
        """As `real_channels`, for just the columns of the table that `terms` use."""
        used = np.zeros((self._table.shape[-2], 1))
        used[[term.coefficient for term in terms if term.coefficient is not None]] = 1
        return real_channels(self._table * used)

    def _mixing(self, shares: np.ndarray, terms: Sum, first_term: int) -> np.ndarray:
        """How much of each pair is in each real channel of the sum of `terms`."""
        mixing = np.zeros((len(shares), 1 + len(self._pairs.all)), np.complex128)
        columns = [0 if term.coefficient is None else 1 + term.coefficient for term in terms]
        mixing[:, 1 + first_term : 1 + first_term + len(terms)] = shares[:, columns]
        return mixing

    def of(self, member: tuple[int, ...]) -> Model:
        key = member if self._pairs.batched or self._forms.batched else ()
        if key not in self._generators:
            each_form = np.eye(1 + len(self._forms.all), dtype=np.complex128)[1:]
            self._generators[key] = (
                build_generator(self._pairs, member, self._drift_mixing, self.layout),
                build_generator(self._pairs, member, self._bank_mixing, self.layout),
                build_generator(self._forms, member, each_form, self.layout),
            )
        drift, channels, forms = self._generators[key]
        drift_pieces, bank_pieces = (
            Pieces(self._edges, np.ascontiguousarray(of_member(polynomials, member, 3)))
            for polynomials in (self._drift_polynomials, self._bank_polynomials)
        )
        pattern, values = self._rows.pattern, of_member(host_array(self._rows.values), member, 1)
        return Model(
            drift.plane,
            drift.size,
            _bank(
                drift, np.array([0, len(drift.norms)]), np.arange(len(drift.norms)), drift_pieces
            ),
            _bank(channels, self._firsts, self._factors, bank_pieces),
            forms,
            self.layout.functionals(pattern.rows, pattern.cols, values),
            self._diagonal,
        )
