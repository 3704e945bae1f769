"""Seeded quantum objects, and comparisons with QuTiP's."""

import numpy as np
import qutip
import torch

import torchquantum_open as tq


def random_array(seed, *shape, density=1.0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return values * (rng.random(shape) < density)


def random_tensor(seed, *shape):
    return torch.from_numpy(random_array(seed, *shape))


def reference(kind, seed=0, sizes=(2, 3)):
    """A QuTiP object of a type, or a Hermitian operator ("herm") or density matrix ("dm")."""
    n, dims = int(np.prod(sizes)), [list(sizes)] * 2
    operator = qutip.Qobj(random_array(seed, n, n, density=0.7), dims=dims)
    ket = qutip.Qobj(random_array(seed, n, 1), dims=[list(sizes), [1]])
    vector = qutip.operator_to_vector(operator)
    return {
        "ket": ket,
        "bra": ket.dag(),
        "oper": operator,
        "herm": operator + operator.dag(),
        "dm": (operator * operator.dag() + 0.5).unit(),
        "operator-ket": vector,
        "operator-bra": vector.dag(),
        "super": qutip.sprepost(operator, operator.trans()),
    }[kind]


def assert_same(ours, theirs, tolerance=1e-12):
    """Equal entries; equal dims and type for objects, and equal realness for numbers."""
    if isinstance(theirs, qutip.Qobj):
        assert isinstance(ours, tq.Qobj)
        assert (ours.dims, ours.type, ours.shape) == (theirs.dims, theirs.type, theirs.shape)
        ours, theirs = ours.full(), theirs.full()
    else:
        assert ours.shape == np.shape(theirs)
        assert ours.is_complex() == np.iscomplexobj(theirs)
        ours = ours.numpy()
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())
