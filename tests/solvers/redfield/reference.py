"""The Bloch-Redfield equation term by term from spectral projectors, and models to try it on."""

from itertools import product

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torchquantum_open as tq

TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def hermitian(n, seed, real=False):
    x, y = np.random.default_rng(seed).standard_normal((2, n, n))
    matrix = x if real else x + 1j * y
    return tq.Qobj((matrix + matrix.conj().T) / (2 * n**0.5))


def unitary(n, seed):
    return tq.Qobj(np.linalg.eigh(hermitian(n, seed).full())[1])


def ket(n, seed=5):
    return unitary(n, seed) * tq.basis(n, 0)


def rotated(energies, seed=3):
    U = unitary(len(energies), seed)
    return U * tq.Qobj(np.diag(energies)) * U.dag()


def thermal(w, rate=0.2, T=0.8):
    """Smooth, and in detailed balance."""
    return rate / (1 + np.e ** (-w / T))


def superoperator(H, a_ops, sec_cutoff, c_ops=()):
    """On ρ flattened by rows."""
    energies, vectors = np.linalg.eigh(H)
    levels = energies[np.diff(energies, prepend=-np.inf) > 1e-11]
    spaces = [vectors[:, np.abs(energies - level) < 1e-11] for level in levels]
    gap = np.diff(levels).min(initial=1)
    cutoff = np.inf if sec_cutoff < 0 else max(sec_cutoff * gap - 1e-11, 1e-11)
    one, pairs = np.eye(len(H)), list(product(zip(levels, spaces, strict=True), repeat=2))
    w = np.array([high - low for (low, _), (high, _) in pairs])
    total = -1j * (np.kron(H, one) - np.kron(one, H.T))
    for A, S in a_ops:
        jumps = np.array([u @ u.conj().T @ A @ v @ v.conj().T for (_, u), (_, v) in pairs])
        X = np.array([S(frequency) / 2 for frequency in w])[:, None, None] * jumps
        Y = np.tensordot(np.abs(w[:, None] - w) < cutoff, jumps, 1)
        K = (Y.conj().swapaxes(1, 2) @ X).sum(0)
        gain = sum(np.einsum("kac,kbd->abcd", x, y.conj()) for x, y in ((X, Y), (Y, X)))
        total += gain.reshape(total.shape) - np.kron(K, one) - np.kron(one, K.conj())
    for C in c_ops:
        K = C.conj().T @ C / 2
        total += np.kron(C, C.conj()) - np.kron(K, one) - np.kron(one, K.conj())
    return total


def evolved(generator, start, stop):
    """`generator` is a matrix, or a function of time that gives one."""
    rho = start.proj().full()
    if not callable(generator):
        flow = torch.linalg.matrix_exp(torch.tensor(stop * generator)).numpy()
        return (flow @ rho.ravel()).reshape(rho.shape)
    run = solve_ivp(lambda t, y: generator(t) @ y, (0, stop), rho.ravel(), rtol=1e-9, atol=1e-11)
    return run.y[:, -1].reshape(rho.shape)


def assert_gradient(loss, point, atol=1e-7, step=1e-4, forward=None):
    """Reverse mode, and forward mode along a direction, against central differences."""
    x = torch.tensor(point, dtype=torch.float64)
    steps = step * torch.eye(len(x), dtype=torch.float64)
    expected = torch.stack([(loss(x + h) - loss(x - h)) / (2 * step) for h in steps])
    assert expected.abs().min() > 100 * atol
    tracked = x.clone().requires_grad_()
    torch.testing.assert_close(
        torch.autograd.grad(loss(tracked), tracked)[0], expected, atol=atol, rtol=0
    )
    direction = torch.tensor(forward or np.linspace(0.5, 1, len(x)), dtype=torch.float64)
    slope = torch.func.jvp(loss, (x,), (direction,))[1]
    torch.testing.assert_close(slope, expected @ direction, atol=2 * atol, rtol=0)
