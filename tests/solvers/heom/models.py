"""Models that are built alike from this library and from QuTiP."""

from types import SimpleNamespace

import numpy as np
import qutip
import torch
from qutip.solver import heom

import torchquantum_open as tq

QUTIP = SimpleNamespace(**vars(qutip) | vars(heom))
TIGHT = {"rtol": 1e-10, "atol": 1e-12}
QUTIP_OPTIONS = {**TIGHT, "method": "vern9", "progress_bar": False, "store_ados": True}
ADOS = {"store_ados": True}


def real(value, requires_grad=False):
    return torch.tensor(value, dtype=torch.float64, requires_grad=requires_grad)


def spin_boson(q):
    H = 0.25 * q.sigmaz() + 0.5 * q.sigmax() + 0.2 * q.sigmay()
    return H, q.DrudeLorentzPadeBath(q.sigmaz(), 0.1, 0.5, 0.5, 1), 3, q.basis(2, 0).proj()


def three_baths(q):
    x, y, z = (q.jmat(1, axis) for axis in "xyz")
    baths = [
        q.DrudeLorentzBath(z, 0.1, 0.5, 0.5, 1, combine=False, tag="a"),
        q.UnderDampedBath(y + 0.3 * z, 0.4, 0.5, 1.2, 0.4, 0, tag="b"),
        q.BosonicBath(x, [0.05], [1.0], [-0.02], [2.0], tag="a"),
    ]
    return z + 0.3 * x, baths, 2, q.basis(3, 0).proj()


def driven(q):
    H = [0.5 * q.sigmaz(), [q.sigmap(), "exp(-1j*t)"], [q.sigmam(), lambda t: np.exp(1j * t)]]
    return q.QobjEvo(H), *spin_boson(q)[1:]


def with_terminator(q):
    H, bath, depth, rho = spin_boson(q)
    return q.liouvillian(H, [0.2 * q.sigmam()]) + bath.terminator()[1], bath, depth, rho


def mixed_statistics(q):
    a, b = q.fdestroy(2, 0), q.fdestroy(2, 1)
    H = a.dag() * a - 0.3 * b.dag() * b + 0.5j * (a.dag() * b - b.dag() * a)
    baths = [
        q.LorentzianBath(a, 0.5, 1.0, 0.7, 0.8, 0, tag="L"),
        q.DrudeLorentzBath(a.dag() * a, 0.1, 0.5, 0.5, 0),
        q.LorentzianPadeBath(b + 0.3j * a, 0.4, 1.5, -0.4, 0.5, 1, tag="R"),
    ]
    return H + 0.8 * a.dag() * a * b.dag() * b, baths, 3, q.basis([2, 2], [1, 0]).proj()


def current(state, tag):
    """The rate at which particles leave the system for that lead."""
    total = 0
    for label in state.filter(tags=[tag]):
        (exponent,) = state.exps(label)
        Q = exponent.Q if exponent.type == exponent.types["+"] else -exponent.Q.dag()
        total = total - 1j * (Q * state.extract(label)).tr()
    return total.real


def assert_same_ados(ours, theirs, atol):
    assert ours.labels == theirs.labels
    for label in ours.labels:
        expected = theirs.extract(label)
        expected = expected.detach() if isinstance(expected, tq.Qobj) else expected
        np.testing.assert_allclose(ours.extract(label).full(), expected.full(), rtol=0, atol=atol)
