import math

import numpy as np
import pytest
import torch

import torchquantum_open as tq

TIMES = np.linspace(0, 6, 13)
VACUUM = tq.basis(2, 0)


def real(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def drive(dims, strength):
    return strength * (tq.destroy(dims[0]) + tq.create(dims[0]))


def loss(dims, _):
    return [tq.destroy(dims[0])]


def photons(dims, _):
    return {"n": tq.num(dims[0]), "a": tq.destroy(dims[0])}


def converged(H, state0, times, c_ops, dims, params, e_ops):
    """`mesolve` at fixed `dims`, from `state0(dims)`."""
    operators = H(dims, params), state0(dims), times, c_ops(dims, params)
    return tq.mesolve(*operators, e_ops=e_ops(dims, params), rtol=1e-9, atol=1e-12)


def assert_agree(result, reference, rtol=1e-5):
    for found, expected in zip(result.expect, reference.expect, strict=True):
        assert (found - expected).abs().max() <= rtol * expected.abs().max()


@pytest.fixture
def few_reviews(monkeypatch):
    """Most of a small solve's time goes into its pauses."""
    monkeypatch.setattr("torchquantum_open.solvers.dynamic_dims.stages._REVIEWS", 3)


@pytest.mark.usefixtures("few_reviews")
def test_driven_cavity_follows_the_closed_form(backend):
    times = TIMES[:4]
    result = backend.dfd_mesolve(drive, VACUUM, times, loss, [40], 0.5, e_ops=photons)
    amplitude = -1j * (1 - np.exp(-times / 2))
    assert result.expect["a"].numpy() == pytest.approx(amplitude, abs=1e-6)
    assert result.expect["n"].numpy() == pytest.approx(abs(amplitude) ** 2, abs=1e-6)
    assert result.dims[-1] > result.dims[0]


def pulse(dims, strength):
    return [[drive(dims, strength), lambda t: torch.exp(-((t - 3) ** 2))]]


def test_pulse_grows_and_then_shrinks_the_mode():
    times = np.linspace(0, 30, 61)
    options = {"e_ops": photons, "saveat": times}
    result = tq.dfd_mesolve(pulse, VACUUM, times, loss, [100], 4.0, **options)
    assert_agree(
        result, converged(pulse, lambda d: tq.basis(d[0], 0), times, loss, [80], 4, photons)
    )
    sizes = [dims[0] for _, dims in result.dims_history]
    peak = sizes.index(max(sizes))
    assert sizes == sorted(sizes[:peak]) + sorted(sizes[peak:], reverse=True)
    assert sizes[peak] > 45
    assert sizes[-1] < 10
    assert [state.dims[0] for state in result.states] == result.dims.tolist()
    exported = result.numpy()
    assert isinstance(exported.dims, np.ndarray)
    assert exported.dims_history == result.dims_history


def test_oscillating_state_settles_at_one_size():
    def H(dims, strength):
        return tq.num(dims[0]) + drive(dims, strength)

    times = np.linspace(0, 300, 400)
    result = tq.dfd_mesolve(H, VACUUM, times, None, [60], 1.0, e_ops=photons)
    assert result.expect["n"].numpy() == pytest.approx(4 * np.sin(times / 2) ** 2, abs=1e-4)
    assert len(result.dims_history) < 25


@pytest.mark.parametrize(("order", "coherent"), [(2, True), (5, True), (3, False)])
@pytest.mark.usefixtures("few_reviews")
def test_operators_that_vanish_at_the_first_cutoff(order, coherent):
    def H(dims, _):
        pump = tq.destroy(dims[0]) ** order
        return coherent * 0.4 * (pump + pump.dag()) / math.factorial(order) ** 0.5

    def c_ops(dims, _):
        down = tq.destroy(dims[0]) ** order / math.factorial(order) ** 0.5
        return [0.5 * down] if coherent else [0.5 * down, 0.05 * down.dag()]

    def e_ops(dims, _):
        return [tq.num(dims[0])]

    times = [0, 0.1, 0.2]
    result = tq.dfd_mesolve(H, VACUUM, times, c_ops, [60], e_ops=e_ops)
    assert_agree(result, converged(H, lambda d: tq.basis(d[0], 0), times, c_ops, [31], 0, e_ops))


def lowering(dims):
    eyes = [tq.qeye(dims[0]), tq.qeye(2), tq.qeye(dims[2])]
    factors = tq.destroy(dims[0]), tq.sigmam(), tq.destroy(dims[2])
    return [tq.tensor(*eyes[:k], factor, *eyes[k + 1 :]) for k, factor in enumerate(factors)]


@pytest.mark.usefixtures("few_reviews")
def test_two_modes_beside_a_qubit():
    def H(dims, _):
        a, sm, b = lowering(dims)
        half = 0.6 * a + 0.5 * a * sm.dag() + 0.2 * b.dag() ** 2 * sm
        return half + half.dag()

    def e_ops(dims, _):
        return [c.dag() * c for c in lowering(dims)]

    def start(dims):
        return tq.basis(dims, [0, 0, 0])

    def c_ops(dims, _):
        return lowering(dims)

    times = TIMES[:4]
    result = tq.dfd_mesolve(H, start([2, 2, 2]), times, c_ops, [30, 2, 30], e_ops=e_ops)
    assert_agree(result, converged(H, start, times, c_ops, [12, 2, 11], None, e_ops))
    assert (result.dims[:, 1] == 2).all()


@pytest.mark.usefixtures("few_reviews")
def test_batch_of_unnormalised_density_matrices_under_a_liouvillian():
    def L(dims, strength):
        return tq.liouvillian(drive(dims, strength), loss(dims, None))

    strengths = torch.tensor([0.0, 1.5, 0.3], dtype=torch.float64)
    result = tq.dfd_mesolve(L, 3 * VACUUM.proj(), TIMES, None, 60, strengths, e_ops=photons)
    expected = 3 * (2 * strengths[:, None].numpy() * (1 - np.exp(-TIMES / 2))) ** 2
    assert result.expect["n"].numpy() == pytest.approx(expected, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("limit", [12, 13])
def test_mode_that_outgrows_maxdims_is_reported(limit):
    def squeeze(dims, _):
        return tq.destroy(dims[0]) ** 2 + tq.create(dims[0]) ** 2

    times = np.linspace(0, 1, 51)
    with pytest.raises(tq.SolverError, match=rf"maxdims\[0\] = {limit}") as caught:
        tq.dfd_mesolve(squeeze, VACUUM, times, None, [limit], e_ops=photons)
    so_far = caught.value.result
    assert 1 < len(so_far.times) == len(so_far.dims) < len(times)
    assert so_far.expect["n"].numpy() == pytest.approx(np.sinh(2 * so_far.times.numpy()) ** 2, 1e-5)


def test_start_that_fills_maxdims_is_reported():
    with pytest.raises(tq.SolverError, match="maxdims"):
        tq.dfd_mesolve(drive, VACUUM, TIMES, loss, [2], 1.0)


@pytest.mark.parametrize("strength", [0.0, 2.0])
@pytest.mark.usefixtures("few_reviews")
def test_gradient_across_growth_and_cuts(strength):
    times, found, expected = [0, 4, 20], real(strength), real(strength)
    result = tq.dfd_mesolve(pulse, VACUUM, times, loss, [80], found, e_ops=photons)
    reference = converged(pulse, lambda d: tq.basis(d[0], 0), times, loss, [40], expected, photons)
    assert result.dims[-1] < result.dims[1] or not strength
    for run in (result, reference):
        (run.expect["n"][1] + 1e3 * run.expect["a"][2].imag).backward()
    assert found.grad.item() == pytest.approx(expected.grad.item(), rel=1e-5)


def conditional_drive(dims, flip):
    """The mode is driven only while the qubit is up, which it never is if `flip` is zero."""
    up = tq.basis(2, 0).proj()
    return tq.tensor(drive(dims, 1.5), up) + flip * tq.tensor(tq.qeye(dims[0]), tq.sigmax())


def overlap(flip, angle, maxdims=(80, None)):
    qubit = tq.basis(2, 1) + angle * tq.basis(2, 0)

    def e_ops(dims, _):
        return tq.tensor(tq.qeye(dims[0]), tq.sigmap())

    start = tq.tensor(VACUUM, qubit)
    result = tq.dfd_mesolve(conditional_drive, start, [0, 2], None, maxdims, flip, e_ops=e_ops)
    return result.expect[0][-1]


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd])
@pytest.mark.usefixtures("few_reviews")
def test_derivative_that_needs_more_levels_than_the_value(transform):
    zero = torch.zeros((), dtype=torch.float64)
    integral = math.sqrt(math.pi / 2) / 1.5 * math.erf(3 / math.sqrt(2))
    assert transform(lambda x: overlap(x, 0).imag)(zero).item() == pytest.approx(integral, 1e-5)
    by_start = transform(lambda x: overlap(0, x).real)(zero)
    assert by_start.item() == pytest.approx(math.exp(-4.5), 1e-5)


@pytest.mark.usefixtures("few_reviews")
def test_derivative_that_outgrows_maxdims_is_reported():
    assert overlap(0.0, 0, (10, None)) == 0
    with pytest.raises(tq.SolverError, match=r"derivative.*maxdims"):
        overlap(real(0.0), 0, (10, None))


@pytest.mark.usefixtures("few_reviews")
def test_second_derivative_at_zero_drive():
    x = real(0.0)
    result = tq.dfd_mesolve(drive, VACUUM, [0, 1], loss, 20, x, e_ops=photons, gradient="backprop")
    (slope,) = torch.autograd.grad(result.expect["n"][-1], x, create_graph=True)
    (curvature,) = torch.autograd.grad(slope, x)
    assert curvature.item() == pytest.approx(8 * (1 - math.exp(-0.5)) ** 2, 1e-5)


def test_one_instant_with_another_default_device():
    with torch.device("meta"):
        result = tq.dfd_mesolve(
            lambda dims, _: tq.num(dims[0], device="cpu"), VACUUM, [1.0], None, [9]
        )
    assert result.final_state.tr() == 1
    assert result.dims.shape == (1, 1)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"H": tq.num(2)}, TypeError, "H must be a function"),
        ({"c_ops": [tq.destroy(2)]}, TypeError, "c_ops must be a function"),
        ({"H": lambda dims, _: tq.num(2), "c_ops": None}, ValueError, "asked for dims"),
        ({"H": lambda dims, _: drive(dims, real(1.0)).to_dense()}, ValueError, "dense"),
        ({"maxdims": [9, 9]}, ValueError, "maxdims"),
        ({"maxdims": [1]}, ValueError, "maxdims"),
        ({"maxdims": [None]}, ValueError, "no mode"),
        ({"maxdims": [9.5]}, TypeError, "maxdims"),
        ({"state0": tq.sigmax()}, ValueError, "positive"),
        ({"state0": VACUUM.dag()}, TypeError, "ket or a density matrix"),
        ({"tol": 0}, ValueError, "tol"),
        ({"events": tq.Event(times=[1])}, TypeError, "events"),
    ],
)
def test_bad_input(change, error, message):
    arguments = {"H": drive, "state0": VACUUM, "tlist": TIMES, "c_ops": loss, "maxdims": [9]}
    with pytest.raises(error, match=message):
        tq.dfd_mesolve(**arguments | change, dfd_params=1.0)
