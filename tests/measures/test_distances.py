"""The Bures, Hellinger and Hilbert-Schmidt distances."""

import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq

NAMES = ["bures_dist", "bures_angle", "hellinger_dist", "hilbert_dist"]
KETS = [qutip.rand_ket(4, seed=seed) for seed in (1, 2)]
MIXED = [qutip.rand_dm(4, seed=seed) for seed in (3, 4)]
PAIRS = {
    "kets": KETS,
    "short kets": [0.8 * KETS[0], 0.6 * KETS[1]],
    "ket and mixed": [KETS[0], MIXED[1]],
    "mixed": MIXED,
}


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("name", NAMES)
def test_values_match_qutip(name, pair):
    # QuTiP takes the roots of a projector's round-off eigenvalues.
    error = 1e-12 if pair == "mixed" or name == "hilbert_dist" else 1e-7
    expected = getattr(qutip, name)(*(s.proj() if s.isket else s for s in PAIRS[pair]))
    assert getattr(tq, name)(*PAIRS[pair]).item() == pytest.approx(expected, abs=error)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_derivatives_and_equal_states(name, mixed):
    start = tq.Qobj(MIXED[0] if mixed else KETS[0])

    def distance(angle):
        U = (-1j * angle * tq.Qobj(MIXED[1])).expm()
        return getattr(tq, name)(start, U * start * U.dag() if mixed else U * start)

    angles = torch.tensor([0.7, 2.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(distance, angles, check_forward_ad=True, atol=1e-7)
    zero = torch.zeros((), dtype=torch.float64)
    assert np.allclose(torch.func.grad_and_value(distance)(zero), 0, rtol=0, atol=1e-14)


def test_negative_eigenvalue_from_a_solver_counts_as_zero():
    rho = tq.Qobj(np.diag([1, -1e-6]))
    expected = (2 - 2**0.5) ** 0.5
    assert tq.hellinger_dist(rho, tq.qeye(2) / 2).item() == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("name", NAMES[:3])
def test_overlap_above_one_is_refused(name):
    with pytest.raises(ValueError, match="normalised"):
        getattr(tq, name)(2 * KETS[0], KETS[0])
