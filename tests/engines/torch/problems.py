"""Problems built by hand, and references that share no code with the engine."""

from itertools import pairwise

import numpy as np
import torch

from torchquantum_open.core.matrix import Dense, Sparse
from torchquantum_open.core.table import Table
from torchquantum_open.engines import torch as engine
from torchquantum_open.engines.contract import Monitor, Settings
from torchquantum_open.engines.system import LinearSystem, Problem, Term

COMPLEX = torch.complex128
DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


def tensor(values, dtype=COMPLEX):
    return torch.as_tensor(values, dtype=dtype, device="cpu")


SX = tensor([[0, 1], [1, 0]])
SZ = tensor([[1, 0], [0, -1]])
LOWER = tensor([[0, 0], [1, 0]])
EXCITED = tensor([[1], [0]])
GROUND = tensor([[0], [1]])


def destroy(size):
    return tensor(np.diag(np.sqrt(np.arange(1, size)), 1))


def projector(ket):
    return ket @ ket.mH


def vacuum(size):
    return projector(tensor(np.eye(size, 1)))


def sparse(values):
    return Dense(values).to_sparse()


def schroedinger(hamiltonian, column=None, storage=Dense):
    return [Term(storage(-1j * hamiltonian), None, column)]


def lindblad(hamiltonian, collapse=(), column=None, storage=Dense):
    drift = -1j * hamiltonian - 0.5 * sum(c.mH @ c for c in collapse)
    return [
        Term(storage(drift), None, column),
        Term(None, storage(drift.mH), column),
        *(Term(storage(c), storage(c.mH), column) for c in collapse),
    ]


def table(edges, polynomials):
    """`polynomials` has shape (*batch, P, K, degree + 1)."""
    if not isinstance(polynomials, torch.Tensor):
        polynomials = tensor(polynomials, torch.float64)
    return Table(np.array(edges, dtype=float), polynomials, np.ones(len(edges), dtype=bool))


def fitted(function, edges, degree=8):
    """One coefficient, interpolated on each piece. Only the ends are sharp."""
    edges = np.array(edges, dtype=float)
    nodes = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    samples = function(edges[:-1, None] + np.diff(edges)[:, None] * nodes)
    polynomials = np.linalg.solve(np.vander(nodes, increasing=True), samples.T).T
    sharp = np.isin(edges, edges[[0, -1]])
    return Table(edges, torch.from_numpy(polynomials[:, None, :].copy()), sharp)


def problem(terms, state, times, table=None, observables=(), keep=None):
    """Each observable O is read as tr(O·Y). Every state is kept unless `keep` says otherwise."""
    size = state.shape[-2] * state.shape[-1]
    if observables:
        functionals = sparse(torch.stack([o.mT.flatten(-2) for o in observables], -2))
    else:
        nowhere = np.zeros(0, dtype=np.int64)
        functionals = Sparse.from_entries((0, size), nowhere, nowhere, state.new_zeros(0).detach())
    keep = np.ones(len(times), dtype=bool) if keep is None else np.array(keep)
    system = LinearSystem(tuple(terms), table)
    return Problem(system, state, np.array(times, dtype=float), functionals, keep)


def solve(problem, monitor=None, **settings):
    """The readings and the kept states."""
    blocks = list(engine.integrate(problem, Settings(**settings), monitor or Monitor()))
    readings = torch.cat([block.readings for block in blocks], -1)
    return readings, torch.cat([block.states for block in blocks], -3)


def exact(problem):
    """The state at every time by matrix exponentials, for coefficients constant on each piece."""
    n, m = problem.state.shape[-2:]
    table = problem.system.table
    edges = problem.times[[0, -1]] if table is None else table.edges
    y = problem.state.expand(*problem.batch_shape, n, m).flatten(-2)[..., None]
    states = [y]
    marks = np.union1d(edges, problem.times)
    for start, stop in pairwise(marks):
        piece = np.searchsorted(edges, start, side="right") - 1
        generator = 0
        for term in problem.system.terms:
            left, right = (
                tensor(np.eye(size)) if factor is None else factor.to_dense().values
                for factor, size in ((term.left, n), (term.right, m))
            )
            part = torch.einsum("...ij,...lk->...ikjl", left, right).flatten(-4, -3).flatten(-2)
            if term.coefficient is not None:
                part = part * table.polynomials[..., piece, term.coefficient, 0, None, None]
            generator = generator + part
        y = torch.linalg.matrix_exp(generator * (stop - start)) @ y
        if stop in problem.times:
            states.append(y)
    return torch.stack(states, -3).squeeze(-1).unflatten(-1, (n, m))


def random_problem(n=3, m=2, batches=((), (), ()), storage=Dense, table_dtype=COMPLEX):
    """Every kind of term, with steps as coefficients. `batches`: state, factors, table."""
    source = torch.Generator().manual_seed(n + m)

    def draw(*shape, dtype=COMPLEX):
        return torch.randn(*shape, generator=source, dtype=dtype, device="cpu")

    def factor(size, batch=()):
        band = draw(*batch, size, size).triu(-1).tril(1)
        return storage(band / 2)

    terms = [
        Term(factor(n, batches[1])),
        Term(factor(n)),
        Term(None, factor(m)),
        Term(factor(n), factor(m)),
        Term(factor(n), None, 0),
        Term(None, factor(m), 0),
        Term(factor(n), factor(m, batches[1]), 1),
    ]
    steps = table([0.5, 0.9, 1.5], draw(*batches[2], 2, 2, 1, dtype=table_dtype))
    observables = [draw(m, n), draw(m, n)]
    state = draw(*batches[0], n, m)
    return problem(
        terms, state, [0.5, 0.7, 1.2, 1.5], steps, observables, [True, False, True, True]
    )


def converted(problem, device="cpu", dtype=COMPLEX):
    """The problem on another device or in another precision. The table keeps its dtype."""
    *values, last = problem.tensors()
    last = last.to(device, dtype if problem.system.table is None else last.dtype)
    moved = problem.with_tensors([*(value.to(device, dtype) for value in values), last])
    functionals = problem.functionals.with_values(problem.functionals.values.to(device, dtype))
    return Problem(moved.system, moved.state, moved.times, functionals, moved.keep)


def distance(found, expected):
    return float((found.detach().cpu() - tensor(expected).detach()).abs().max())
