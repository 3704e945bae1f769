"""What all analyses take, and what they refuse, alike."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchquantum_open as tq

sx, sz, sm, up = tq.sigmax(), tq.sigmaz(), tq.sigmam(), tq.basis(2, 0)
DRIVEN = [sz, [sx, "g * cos(2 * pi * t)"]]

INTEGRATING = {
    "correlation": lambda **k: tq.correlation_2op_1t(DRIVEN, up, [0, 1], [sm], sx, sx, **k),
    "coherence": lambda **k: tq.coherence_function_g1(DRIVEN, up, [0, 1], [sm], sm, **k)[0],
    "eigsolve_al": lambda **k: tq.eigsolve_al(DRIVEN, 1, [sm], eigvals=2, **k)[0],
    "FloquetBasis": lambda **k: tq.FloquetBasis(DRIVEN, 1, **k).e_quasi,
}


def bath(Q):
    return tq.BosonicBath(Q, [0.1], [1.0], [], [])


OF_A_GENERATOR = {
    "steadystate": lambda H, c: tq.steadystate(H, [c]),
    "steadystate_fourier": lambda H, c: tq.steadystate_fourier(H, [c], c),
    "spectrum": lambda H, c: tq.spectrum(H, [0], [c], c, c),
    "correlation": lambda H, c: tq.correlation_2op_1t(H, None, [0, 1], [c], c, c),
    "coherence": lambda H, c: tq.coherence_function_g2(H, None, [0, 1], [c], c),
    "eigsolve_al": lambda H, c: tq.eigsolve_al(H, 1, [c]),
    "HEOMSolver": lambda H, c: tq.HEOMSolver(H, bath(c + c.dag()), 1).steady_state(),
}


@pytest.mark.parametrize("run", INTEGRATING.values(), ids=INTEGRATING)
def test_shared_keywords(run):
    tight = {"rtol": 1e-9, "atol": 1e-11, "max_step": 0.2, "progress_bar": False}
    assert torch.equal(run(args={"g": 1}, **tight), run(args={"g": 1}, options=tight))
    with pytest.raises(TypeError, match="saveat does not apply"):
        run(saveat=[0])
    with pytest.raises(TypeError, match="store_states does not apply"):
        run(options={"store_states": True})
    with pytest.raises(TypeError, match="did you mean 'rtol'"):
        run(rtoll=1e-9)
    with pytest.raises(ValueError, match="both as a keyword and in options"):
        run(rtol=1e-9, options={"rtol": 1e-9})


@pytest.mark.parametrize(
    "keywords",
    [{"solver": name} for name in ("lstsq", "mkl_spsolve", "lgmres", "bicgstab")]
    + [{"method": name} for name in ("iterative-gmres", "iterative-bicgstab", "power-gmres")]
    + [{"method": "propagator", "rho": up}],
    ids=str,
)
def test_qutips_names_for_steadystate(keywords):
    assert_allclose(tq.steadystate(sx / 2, [sm], **keywords).full()[0, 0], 1 / 3, atol=1e-8)


@pytest.mark.parametrize("run", OF_A_GENERATOR.values(), ids=OF_A_GENERATOR)
def test_a_choi_matrix_is_no_liouvillian(run):
    L = tq.liouvillian(sx, [sm])
    with pytest.raises(TypeError, match="choi"):
        run(tq.Qobj(L.data, L.dims, superrep="choi"), sm)


@pytest.mark.parametrize("run", OF_A_GENERATOR.values(), ids=OF_A_GENERATOR)
def test_a_space_too_large_for_density_matrices(run):
    with pytest.raises(ValueError, match=r"GiB.*mcsolve"):
        run(tq.num(1 << 19), tq.destroy(1 << 19))


def test_other_requests_beyond_memory():
    t, a = np.linspace(0, 1, 10**6), tq.destroy(1000)
    with pytest.raises(ValueError, match=r"the grid.*GiB.*fewer times"):
        tq.correlation_2op_2t(sx, up, t, t, [sm], sx, sx)
    with pytest.raises(ValueError, match=r"the states.*GiB.*fewer times"):
        tq.correlation_2op_2t(a + a.dag(), tq.basis(1000), t, [0], [a], a, a)
    with pytest.raises(ValueError, match=r'GiB.*solver="solve"'):
        tq.spectrum(a + a.dag(), [0], [a], a, a)
    with pytest.raises(ValueError, match=r"GiB.*lower n_it"):
        tq.steadystate_fourier(sz, [sm], sx, n_it=10**11)
