"""Choi matrices and restricted spaces are never taken for the plain objects of their size."""

import copy
import pickle
from itertools import product

import numpy as np
import pytest

import torchquantum_open as tq
from torchquantum_open.core.dims import Restricted

SUPER = tq.sprepost(tq.sigmax(), tq.sigmay())
CHOI = tq.Qobj(SUPER.full(), superrep="choi")
SPACE = Restricted([3, 3], 1)
RESTRICTED = tq.Qobj(np.diag([0, 1, 2]), dims=[SPACE])


@pytest.mark.parametrize("sizes", [[1], [4], [2, 5, 3], [2] * 6])
@pytest.mark.parametrize("excitations", [0, 1, 3, 10**18])
def test_states_are_counted(sizes, excitations):
    states = [n for n in product(*map(range, sizes)) if sum(n) <= excitations]
    assert int(Restricted(sizes, excitations)) == len(states)


@pytest.mark.parametrize("arguments", [([], 1), ([0], 1), ([2], -1), ([10**12] * 2, 10**12)])
def test_a_bad_restriction_is_refused(arguments):
    with pytest.raises(ValueError, match="excitations"):
        Restricted(*arguments)


@pytest.mark.parametrize("q", [CHOI, RESTRICTED])
def test_the_mark_survives(q):
    same = [q + q, 2 * q, q * q, q.dag(), q.expm(), q.to_sparse(), tq.Qobj(q), tq.Qobj([q, q])]
    same += [copy.deepcopy(q), pickle.loads(pickle.dumps(q)), tq.QobjEvo(q, np.cos)(1)]
    assert all(other._dims == q._dims for other in same)
    assert q != tq.Qobj(q.full(), dims=SUPER.dims if q.issuper else None)


def test_a_choi_matrix_stays_one():
    relabelled = CHOI.copy()
    relabelled.dims = CHOI.dims
    for q in (relabelled, tq.Qobj(CHOI, dims=CHOI.dims), CHOI & CHOI, CHOI.permute([[1], [0]])):
        assert q.superrep == "choi"
    assert tq.Qobj(CHOI, dims=[2, 2]).superrep is None
    assert (SUPER.superrep, tq.sigmax().superrep) == ("super", None)


def test_a_choi_matrix_does_not_act():
    rho = tq.fock_dm(2, 0)
    for misuse in (
        lambda: CHOI(rho),
        lambda: CHOI + SUPER,
        lambda: SUPER * CHOI,
        lambda: CHOI & SUPER,
        lambda: tq.mesolve(CHOI, rho, [0, 1]),
        lambda: tq.mesolve(tq.sigmax(), rho, [0, 1], [CHOI]),
        lambda: tq.mesolve(SUPER, CHOI, [0, 1]),
        lambda: tq.steadystate(CHOI),
    ):
        with pytest.raises((TypeError, ValueError), match="choi"):
            misuse()


def test_superrep_is_checked():
    with pytest.raises(ValueError, match="superrep must be one of"):
        tq.Qobj(SUPER, superrep="kraus")
    with pytest.raises(ValueError, match="superrep is 'choi', but dims"):
        tq.Qobj(np.eye(4), dims=[2, 2], superrep="choi")


def test_a_restricted_space_shows_its_modes():
    assert (RESTRICTED & tq.sigmax()).dims == [[3, 3, 2], [3, 3, 2]]
    with pytest.raises(ValueError, match=r"enr\(\[3, 3\], 1\)"):
        RESTRICTED + tq.num(3)


def test_a_restricted_space_is_not_taken_apart():
    for misuse in (
        lambda: RESTRICTED.ptrace(0),
        lambda: RESTRICTED.permute([0]),
        lambda: tq.partial_transpose(RESTRICTED, [1]),
    ):
        with pytest.raises(ValueError, match="enr_ptrace"):
            misuse()


def test_a_map_knows_whether_it_is_a_channel():
    swapped = tq.Qobj(np.eye(4)[[0, 2, 1, 3]], type="super")  # transposition
    maps = [tq.to_choi(tq.sigmax()), tq.to_super(tq.sigmam()), swapped, tq.spre(tq.sigmax())]
    assert [(m.ishp, m.iscp, m.istp, m.iscptp) for m in maps] == [
        (True, True, True, True),
        (True, True, False, False),
        (True, False, True, False),
        (False, False, False, False),
    ]


def test_a_product_of_superoperators_is_no_liouvillian():
    with pytest.raises(ValueError, match=r"tensor\(\) of superoperators"):
        tq.mesolve(SUPER & SUPER, tq.basis([2, 2]), [0, 1])
