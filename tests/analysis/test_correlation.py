import math

import numpy as np
import pytest
import qutip
import torch
from torch.autograd import forward_ad

import torchquantum_open as tq

TIGHT = {"rtol": 1e-10, "atol": 1e-12, "progress_bar": False}
sm, sp, sx, sz = tq.sigmam(), tq.sigmap(), tq.sigmax(), tq.sigmaz()
excited, ground = tq.basis(2, 0), tq.basis(2, 1)


def real(value, requires_grad=False):
    return torch.tensor(value, dtype=torch.float64, device="cpu", requires_grad=requires_grad)


def close(found, expected, atol=1e-8):
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found.detach(), expected, rtol=0, atol=atol)


def test_thermal_cavity_is_bunched():
    a, n, tau = tq.destroy(25), 0.3, np.linspace(0, 3, 7)
    H, c_ops = 2 * a.dag() * a, [math.sqrt(1 + n) * a, math.sqrt(n) * a.dag()]
    g1 = np.exp((2j - 0.5) * tau)
    close(tq.correlation_2op_1t(H, None, tau, c_ops, a.dag(), a, **TIGHT), n * g1)
    close(
        tq.correlation_2op_1t(H, None, tau, c_ops, a.dag(), a, "me", True, **TIGHT), n * g1.conj()
    )
    G2 = tq.correlation_3op_2t(H, None, [0, 4], tau, c_ops, a.dag(), a.dag() * a, a, **TIGHT)
    close(G2, [n**2 * (1 + abs(g1) ** 2)] * 2)


def test_fluorescence_is_antibunched():
    rabi, tau = 2.0, np.linspace(0, 5, 11)
    G2 = tq.correlation_3op_1t(rabi / 2 * sx, None, tau, [sm], sp, sp * sm, sm, **TIGHT)
    mu, population = math.sqrt(rabi**2 - 1 / 16), rabi**2 / (1 + 2 * rabi**2)
    g2 = 1 - np.exp(-0.75 * tau) * (np.cos(mu * tau) + 0.75 / mu * np.sin(mu * tau))
    assert G2.dtype == torch.complex128
    close(G2, population**2 * g2)


@pytest.mark.parametrize("engine", ["native", "torch"])
@pytest.mark.parametrize("first", [0, 0.3])
def test_the_clock_is_not_restarted(engine, first):
    t, tau = np.array([first, 0.5, 0.5, 1]), np.array([0.2, 0.7])
    c_ops = [[sm, "sqrt(2*t)"]]
    found = tq.correlation_2op_2t(0 * sz, excited, t, tau, c_ops, sp, sm, engine=engine)
    close(found, np.exp(first**2 - (t[:, None] ** 2 + (t[:, None] + tau) ** 2) / 2), 1e-6)


@pytest.mark.parametrize("tau", [[0, 1, 2.5], [1, 2.5], [0], [1, 1]])
def test_hermitian_operators_keep_the_imaginary_part(tau):
    a = tq.destroy(4)
    x = (a + a.dag()) / math.sqrt(2)
    found = tq.correlation_2op_1t(a.dag() * a, tq.basis(4, 0), tau, [], x, x, **TIGHT)
    close(found, np.exp(-1j * np.array(tau)) / 2)


@pytest.mark.parametrize("tlist", [[0], [0, 1]])
@pytest.mark.parametrize("drive", [0, "0*t"])
def test_a_value_that_is_real_keeps_its_imaginary_derivative(tlist, drive):
    def f(x):
        b = tq.qeye(2) + 1j * x * sz
        H = [sz, [sz, drive]]
        return tq.correlation_2op_2t(H, excited, tlist, [1], [], sz, b, **TIGHT)[-1, 0].imag

    x = real(0.0, True)
    close(torch.autograd.grad(f(x), x)[0], 1)
    close(torch.func.jvp(f, (real(0.0),), (real(1.0),))[1], 1)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("as_liouvillian", [False, True])
@pytest.mark.parametrize("limit", [None, 1.5])
def test_against_qutip(varying, as_liouvillian, limit):
    h, v, c, a, b, d = (qutip.rand_unitary([2, 2], seed=k) for k in range(6))
    rho, t, tau = (
        qutip.rand_dm([2, 2], seed=7),
        np.array([0.2, 0.5, 1.4, 2]),
        np.linspace(0, 1.2, 4),
    )

    def wave(t, w):
        return np.exp(1j * w * t)

    def grid(lib, options):
        q, evo = lib.Qobj, lambda spec: lib.QobjEvo(spec, args={"w": 2})
        H, c_ops = q(h + h.dag()), [q(c)]
        if varying:
            H = evo([H, [q(v + v.dag()), lambda t: np.cos(t)]])
            c_ops = [evo([q(c), [q(v), wave]])]
        if as_liouvillian:
            H = lib.liouvillian(H)
        ops = evo([q(a), [q(b), wave]]), evo([q(b), [q(d), wave]]), evo([[q(d), wave]])
        return lib.correlation_3op_2t(
            H, q(rho), t, tau, c_ops, *ops, args={"w": 2}, options=options, max_t_plus_tau=limit
        )

    close(grid(tq, TIGHT), grid(qutip, TIGHT))


def test_operators_as_functions_of_time():
    t, tau = np.array([0.5, 1]), np.array([0, 0.5, 2])

    def lowering(t, w):
        return sm * np.exp(-1j * w * t)

    def raising(t, w):
        return sp * np.exp(1j * w * t)

    system = {"c_ops": [sm], "a_op": raising, "b_op": lowering, "args": {"w": 3}, **TIGHT}
    close(
        tq.correlation_2op_2t(0 * sz, excited, t, tau, **system),
        np.exp(0.5 - t[:, None] + (3j - 0.5) * tau),
    )
    close(tq.correlation_2op_1t(0 * sz, excited, [0], **system), [1])


def test_a_narrow_pulse_is_seen_from_every_row():
    H = [[sz, lambda t: math.pi / 4 if 50 <= t < 51 else 0]]
    found = tq.correlation_2op_2t(H, excited, [0, 50.5, 51], [100], [], sp, sm, **TIGHT)
    close(found, np.exp(0.5j * math.pi * np.array([[1], [0.5], [0]])))


@pytest.mark.parametrize("drive", [1, "1 + 0*t"])
@pytest.mark.parametrize("t", [[0], [0, 1]])
def test_batches_broadcast(drive, t):
    w, scale, tau = real([1, 2]), real([1, 2, 3]), np.array([0, 0.5, 1])
    H = [[w * sz / 2, drive]]
    a, b = scale[:, None] * sp, tq.QobjEvo(sm, lambda t: scale[:1, None, None] + 0 * t)
    found = tq.correlation_2op_2t(H, excited, t, tau, [sm], a, b, **TIGHT)
    each = np.exp(-np.array(t)[:, None] + (1j * w.numpy()[:, None, None] - 0.5) * tau)
    close(found, scale.numpy()[None, :, None, None, None] * each)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("rows", [1, 3])
def test_derivatives_to_everything(varying, rows):
    def solved(x):
        w, rate, scale, phase, t, tau = x
        H = [[w * sz / 2, "2*t" if varying else 1]]
        a = tq.QobjEvo(scale * sp, lambda t: torch.exp(1j * phase * t))
        tlist = torch.stack([0.1 * t, 0.5 * t, t])[:rows]
        return tq.correlation_2op_2t(H, excited, tlist, [tau], [rate * sm], a, sm, **TIGHT)[-1, 0]

    def exact(x):
        w, rate, scale, phase, end, tau = x
        t = end if rows > 1 else 0.1 * end
        angle = w * ((t + tau) ** 2 - t**2 if varying else tau) + phase * (t + tau)
        return scale * torch.exp(1j * angle - rate**2 * (t - 0.1 * end + tau / 2))

    x = real([0.0, 0.8, 1.3, 0.4, 0.9, 0.6])
    expected = torch.func.jacfwd(lambda x: torch.view_as_real(exact(x)))(x)
    close(torch.func.jacrev(lambda x: torch.view_as_real(solved(x)))(x), expected, 1e-7)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(solved(forward_ad.make_dual(x, 1 + x))).tangent
    close(torch.view_as_real(tangent), expected @ (1 + x), 1e-7)


def test_gradient_to_a_pulse_that_the_rows_cut():
    x = real([0.5, 1.5, 0.7], True)
    H = [[sz / 2, tq.PiecewiseConstant(x[:2], x[2:])]]
    found = tq.correlation_2op_2t(H, excited, [0, 1, 2], [2], [], sp, sm, **TIGHT)[:, 0]
    expected = torch.exp(1j * x[2] * torch.stack([x[1] - x[0], x[1] - 1, 0 * x[0]]))
    close(found, expected.detach())
    close(*(torch.autograd.grad(y.imag.sum(), x)[0] for y in (found, expected)), 1e-6)


@pytest.mark.parametrize("tlist", [[0], [0, 1]])
def test_gradient_to_operators_that_are_zero(tlist):
    x = real([0, 0], True)
    pairs = (x[0] * sp, sm), (sp, x[1] * sm)
    total = sum(tq.correlation_2op_2t(sz, excited, tlist, [1], [], *p, **TIGHT) for p in pairs)
    close(torch.autograd.grad(total[-1, 0].imag, x)[0], [math.sin(2)] * 2)


def test_gradient_through_the_steady_state():
    def f(x):
        return tq.correlation_2op_1t(x * sx, None, [0.5], [sm], sp, sm, **TIGHT)

    assert torch.autograd.gradcheck(f, real(0.7, True), check_forward_ad=True, atol=1e-6)


@pytest.mark.parametrize("drive", [1, "1 + 0*t"])
def test_single_precision_whatever_the_default_device(drive):
    z, e, p, m = (q.to(torch.complex64) for q in (sz, excited, sp, sm))
    with torch.device("meta"):
        found = tq.correlation_2op_2t([[z, drive]], e, [0, 1], [1], [m], p, m)
    assert found.dtype == torch.complex64
    close(found, np.exp(2j - np.array([[0.5], [1.5]])), 1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"taulist": [-1, 0]}, "taulist must not be negative"),
        ({"taulist": [1, 0]}, "taulist goes backwards"),
        ({"tlist": []}, "tlist is empty"),
        ({"state0": None, "H": [[sx, "t"]]}, "H depends on time"),
        ({"state0": None, "H": sz, "c_ops": [sz]}, "not unique.*give state0"),
        ({"state0": tq.basis(3, 0)}, "state0 has dims"),
        ({"state0": tq.operator_to_vector(sz)}, "state0 must be"),
        ({"b_op": tq.qeye(3)}, "b_op has dims"),
        ({"H": [sz, [sx, np.ones(2)]]}, "H has an array of samples"),
        ({"solver": "mc"}, "solver must be"),
        ({"reverse": {}}, "reverse must be"),
        ({"map": "parallel"}, "map and map_kw"),
        ({"saveat": [1]}, "saveat does not apply"),
        ({"events": tq.Event(times=1)}, "events does not apply"),
        ({"options": {"store_states": False}}, "store_states"),
        ({"rtoll": 1e-3}, "no keyword 'rtoll'"),
        ({"max_t_plus_tau": -1}, "max_t_plus_tau must be"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"H": sx, "state0": ground, "tlist": [0, 1], "taulist": [0, 1], "c_ops": [sm]}
    with pytest.raises((ValueError, TypeError, tq.SolverError), match=message):
        tq.correlation_2op_2t(**good | {"a_op": sp, "b_op": sm} | change)


@pytest.mark.parametrize("rabi", [1e-4, 1e-5])
def test_antibunching_under_a_weak_drive(rabi):
    sm, delays = tq.sigmam(), np.array([0, 1, 10])
    found = tq.correlation_3op_1t(
        rabi / 2 * tq.sigmax(), None, delays, [sm], sm.dag(), sm.dag() * sm, sm
    )
    np.testing.assert_allclose(found.real / rabi**4, (1 - np.exp(-delays / 2)) ** 2, atol=1e-5)
