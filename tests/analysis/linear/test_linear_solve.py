import pytest
import torch

import torchquantum_open as tq
from torchquantum_open.analysis.linear import gmres
from torchquantum_open.analysis.linear.implicit import linear_solve
from torchquantum_open.analysis.linear.inverses import dense_lu, iterative, sparse_lu
from torchquantum_open.analysis.linear.kronecker import KroneckerSum
from torchquantum_open.core.matrix import Dense


def unpreconditioned(A, fallback=False):
    return iterative(A, lambda index: lambda b, adjoint: b, fallback)


def random(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(s, dtype=torch.complex128, generator=generator) for s in shapes]


@pytest.mark.parametrize("invert", [dense_lu, sparse_lu, unpreconditioned])
def test_values_and_derivatives_are_those_of_the_assembled_matrix(invert):
    def ours(F, G, b):
        A = KroneckerSum(((Dense(F), Dense(G).to_sparse()), (2, Dense(G))))
        return linear_solve(A, b, invert(A.plain()))

    def assembled(F, G, b):
        A = torch.stack([torch.kron(member + torch.eye(2), G) for member in F])
        return torch.linalg.solve(A, b.expand(3, 2, 6)[..., None])[..., 0]

    inputs = [tensor.requires_grad_() for tensor in random((2, 2, 2), (3, 3), (3, 1, 6))]
    found, expected = ours(*inputs), assembled(*inputs)
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=0)
    (weights,) = random(found.shape)
    gradients = (torch.autograd.grad(x, inputs, weights) for x in (found, expected))
    torch.testing.assert_close(*gradients, atol=1e-8, rtol=0)


@pytest.mark.parametrize("invert", [dense_lu, sparse_lu, unpreconditioned])
def test_singular_system_is_an_error(invert):
    A = KroneckerSum(((tq.num(2)._matrix, 2),))
    with pytest.raises(tq.SolverError, match="singular"):
        linear_solve(A, *random(4), invert(A))


def test_stalled_iteration_falls_back(monkeypatch):
    monkeypatch.setattr(gmres, "_LONGEST_CYCLE", 2)
    cycle = torch.eye(8, dtype=torch.complex128).roll(1, 0)
    A, b = KroneckerSum(((Dense(cycle),),)), cycle[0]
    with pytest.raises(tq.SolverError, match="stalled"):
        linear_solve(A, b, unpreconditioned(A))
    torch.testing.assert_close(linear_solve(A, b, unpreconditioned(A, True)), cycle.T @ b)
