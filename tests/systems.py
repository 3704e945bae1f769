"""Small systems, and references that share no code with the library."""

import numpy as np
import scipy.linalg
import torch

import torchquantum_open as tq

EXCITED, GROUND = tq.basis(2, 0), tq.basis(2, 1)
PLUS = (EXCITED + GROUND).unit()
SX, SY, SZ, SM = tq.sigmax(), tq.sigmay(), tq.sigmaz(), tq.sigmam()
P_EXCITED = tq.fock_dm(2, 0)


def plain(value):
    if isinstance(value, list | tuple):
        return np.array([plain(item) for item in value])
    return value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)


def assert_close(found, expected, atol=2e-6):
    found, expected = plain(found), plain(expected)
    assert expected.ndim == 0 or found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol, equal_nan=False)


def trainable(value):
    dtype = torch.complex128 if np.iscomplexobj(value) else torch.float64
    return torch.tensor(value, dtype=dtype, requires_grad=True)


def random_matrix(rng, n, density=1.0):
    entries = rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n))
    return entries * (rng.random((n, n)) < density) / np.sqrt(2 * n * density)


def random_hermitian(rng, n, density=1.0):
    matrix = random_matrix(rng, n, density)
    return matrix + matrix.conj().T


def random_density_matrix(rng, n):
    root = random_matrix(rng, n)
    rho = root @ root.conj().T
    return (rho + rho.conj().T) / (2 * np.trace(rho).real)


def lindblad_reference(H, c_ops, rho, times):
    """ρ at each time, by the exponential of the generator on ρ flattened by rows."""
    one = np.eye(len(H))
    generator = -1j * (np.kron(H, one) - np.kron(one, H.conj()))
    for c in c_ops:
        loss = c.conj().T @ c
        generator += np.kron(c, c.conj()) - (np.kron(loss, one) + np.kron(one, loss.T)) / 2
    flat = [scipy.linalg.expm(generator * (t - times[0])) @ rho.ravel() for t in times]
    return np.reshape(flat, (len(times), *rho.shape))


def kerr(library, cutoff):
    """H, the start, c_ops and e_ops of a driven Kerr cavity, in our library or in QuTiP."""
    a = library.destroy(cutoff)
    H = 0.1 * a.dag() * a + 0.025 * a.dag() ** 2 * a**2 + 2 * (a + a.dag())
    return H, library.basis(cutoff, 0), [1.2**0.5 * a, 0.2**0.5 * a.dag()], [a.dag() * a, a]


def jaynes_cummings(library):
    a = library.tensor(library.destroy(10), library.qeye(2))
    sm = library.tensor(library.qeye(10), library.sigmam())
    H = a.dag() * a + sm.dag() * sm + 0.1 * (a * sm.dag() + a.dag() * sm)
    start = library.tensor(library.basis(10, 0), library.basis(2, 0))
    return H, start, [0.1 * a, 0.1 * sm], [a.dag() * a, a.dag() * sm]


def ising(library, spins):
    def on(operator, site):
        return library.tensor([operator if k == site else library.qeye(2) for k in range(spins)])

    x = [on(library.sigmax(), site) for site in range(spins)]
    z = [on(library.sigmaz(), site) for site in range(spins)]
    H = 2 * sum(z) + sum(x[site] * x[site + 1] for site in range(spins - 1))
    c_ops = [0.5 * on(library.sigmam(), site) for site in range(spins)]
    return H, library.tensor([library.basis(2, 0)] * spins), c_ops, [z[-1], x[0] * x[1]]


def optomechanics(library):
    a = library.tensor(library.destroy(4), library.qeye(3))
    b = library.tensor(library.qeye(4), library.destroy(3))
    H = a.dag() * a + 2 * b.dag() * b + 0.025 * (a + a.dag()) ** 2 * (b + b.dag())
    start = library.tensor(library.basis(4, 0), library.basis(3, 0))
    c_ops = [0.1 * a, [b, lambda t: 0.3 * np.exp(0.5j * t - 0.1 * t)]]
    return [H, [a + a.dag(), lambda t: 0.1 * np.cos(t)]], start, c_ops, [a.dag() * a, b]
