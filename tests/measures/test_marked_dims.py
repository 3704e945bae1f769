"""A Choi matrix is no superoperator, and a restricted space is no mode and no product of modes."""

import numpy as np
import pytest

import torchquantum_open as tq
from torchquantum_open.core.dims import Restricted

CHOI = tq.to_choi(tq.sigmax())
GENERATOR = tq.liouvillian(tq.sigmax())
# With two excitations the first has as many states as the product of its modes.
SPACES = [Restricted([2, 2], 2), Restricted([2, 2], 1), Restricted([3, 3], 2)]


@pytest.mark.parametrize(
    "use",
    [
        tq.spre,
        tq.liouvillian,
        tq.lindblad_dissipator,
        lambda C: tq.liouvillian(GENERATOR, [C]),
        lambda C: tq.liouvillian(None, [[C, "t"]]),
        lambda C: tq.sprepost(C, C),
        lambda C: tq.expect(C, tq.basis(2, 0)),
        lambda C: tq.expect(tq.qeye([2, 2]), C),
        lambda C: tq.wigner(C, [0.0]),
        tq.entropy_vn,
        tq.concurrence,
        lambda C: tq.negativity(C, 0),
    ],
)
def test_choi_matrix_is_refused(use):
    with pytest.raises(TypeError, match=r"choi|super"):
        use(CHOI)


def state_in(space, mixed):
    ket = tq.Qobj(np.ones(space), dims=[[space], [1]]).unit()
    return ket.proj() if mixed else ket


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize(
    "use",
    [
        lambda state: tq.wigner(state, [0.0]),
        lambda state: tq.qfunc(state, [0.0], [0.0]),
        tq.concurrence,
        lambda state: tq.negativity(state, 0),
        lambda state: tq.entanglement(state, 0),
        lambda state: tq.entropy_mutual(state, 0, 1),
        lambda state: tq.entropy_conditional(state, 0),
        lambda state: tq.fidelity(state, tq.basis([2, 2], [0, 0])),
        lambda state: tq.expect(tq.qeye([2, 2]), state),
    ],
)
def test_restricted_space_is_not_taken_apart(use, space, mixed):
    with pytest.raises(ValueError, match=r"enr\("):
        use(state_in(space, mixed))


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_restricted_space_works_as_a_whole(space):
    rho, n = state_in(space, mixed=True), int(space)
    flat = rho**0 / n
    assert tq.entropy_vn(flat).item() == pytest.approx(np.log(n), abs=1e-14)
    assert tq.fidelity(flat, rho).item() == pytest.approx(n**-0.5, abs=1e-14)
    U = tq.propagator(rho, 1.0, [rho])
    assert U(flat)._dims == rho._dims
    assert tq.to_kraus(U)[-1]._dims == rho._dims
    with pytest.raises(ValueError, match=r"enr\("):
        tq.liouvillian(rho, [tq.qeye(list(space.sizes))])
    with pytest.raises(ValueError, match=r"enr\("):
        tq.lindblad_dissipator(rho, tq.qeye(list(space.sizes)))
