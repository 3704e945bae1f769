from functools import partial

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from examples import shifted_jaynes_cummings
from tests.solvers.shifted.cavities import assert_close, drive, full, kerr, loss, moments, real
from tests.solvers.shifted.cavities import shifted as solve_with

shifted = partial(solve_with, tq.dsf_mesolve)
TIMES = [0, 0.3, 0.7]


def test_linear_cavity_with_forty_thousand_photons_at_cutoff_8():
    times, first = real([0, 0.5, 1, 3]), 1 - 198j
    result = shifted(drive, 8, times, 100, alpha0=first)
    exact = -200j + (first + 200j) * torch.exp(-times / 2)
    assert_close(result.expect["a"], exact, 1e-7)
    assert_close(result.expect["n"], exact.abs() ** 2, 1e-4)
    assert (result.alpha_at(times)[0] - exact).abs().max() <= 0.2
    assert result.alpha.diff().abs().numpy() == pytest.approx(0.2)
    assert result.stats["steps"] < 3 * len(result.alpha_times)


def test_driven_jaynes_cummings_meets_a_solve_at_cutoff_200():
    times, exact = [0, 1, 5, 10, 15], real([0, 13.48103, 73.30551, 74.05951, 73.33034])
    with pytest.warns(UserWarning, match=r"cutoff 13 of op_list\[0\] is too small"):
        rough = shifted_jaynes_cummings.shifted(13, times, progress_bar=False)
    assert_close(rough.expect[0], exact, 0.02 * 74)
    fine = shifted_jaynes_cummings.shifted(25, times, progress_bar=False)
    assert_close(fine.expect[0], exact, 1e-5 * 74)


def test_each_engine_follows_the_exact_field(backend):
    result = solve_with(backend.dsf_mesolve, drive, 6, [0, 0.3], 1.0)
    assert len(result.alpha_times) == 2
    assert result.expect["a"][-1].item() == pytest.approx(-2j * (1 - np.exp(-0.15)), abs=1e-5)


def test_two_shifted_modes_around_an_atom():
    def solve(cutoffs, shift):
        sizes = cutoffs[0], 2, cutoffs[1]
        a, s, b = (tq.multisite_operator(sizes, (k, tq.destroy(n))) for k, n in enumerate(sizes))

        def H(ops, _):
            b, a = ops
            half = 1.2 * a + 0.8j * b + 0.5 * a.dag() * b + 0.3 * s.dag() * a
            return half + half.dag()

        def c_ops(ops, _):
            return [ops[0] + 0.5j * ops[1], 0.3 * s]

        def e_ops(ops, _):
            return [*ops, s.dag() * s, ops[0].dag() * ops[1]]

        start, ops = tq.basis(list(sizes), [0, 0, 0]), [b, a]
        if shift:
            return tq.dsf_mesolve(H, start, TIMES, c_ops, ops, e_ops=e_ops)
        return tq.mesolve(H(ops, 0), start, TIMES, c_ops(ops, 0), e_ops=e_ops(ops, 0))

    result, exact, x = solve((6, 5), True), solve((10, 8), False), np.linspace(-3, 3, 7)
    assert_close(list(result.expect), list(exact.expect), 2e-5)
    for mode, axis in enumerate((2, 0)):
        assert_close(
            result.wigner(x, mode=mode), tq.wigner(exact.final_state.ptrace(axis), x), 1e-3
        )


def pulsed(ops, strength):
    a = ops[0]
    return [kerr(ops, 0.5), [strength * a, "exp(1j*t)"], [strength * a.dag(), "exp(-1j*t)"]]


def pulsed_losses(ops, strength):
    a = ops[0]
    return [[0.4 * strength * a, [0.2 * a * a, "exp(2j*t)"]], [0.3 * a.dag() * a, "t"]]


def test_time_dependent_operators_and_their_gradient():
    x = real(1.1, requires_grad=True)
    found, exact = (
        solve(pulsed, cutoff, TIMES, x, pulsed_losses).expect["a"]
        for solve, cutoff in ((shifted, 13), (full, 18))
    )
    assert_close(found, exact, 1e-5)
    assert_close(*(torch.autograd.grad(values.real.sum(), x) for values in (found, exact)), 1e-4)


def test_a_coefficient_is_not_sampled_at_each_shift():
    calls = []

    def envelope(t):
        calls.append(t)
        return torch.cos(t)

    def count(strength):
        calls.clear()
        result = shifted(lambda ops, p: [[drive(ops, p), envelope]], 6, TIMES, strength, None)
        assert result.expect["a"][-1].item() == pytest.approx(
            -1j * strength * np.sin(0.7), abs=1e-5
        )
        return len(calls), len(result.alpha_times)

    (once, one), (again, many) = count(0.1), count(3.0)
    assert (one, many) == (1, 10)
    assert again <= 2 * once


def test_liouvillian_and_function_observable():
    def liouvillian(ops, p):
        return tq.liouvillian(kerr(ops, p), ops)

    def e_ops(ops, _):
        return [lambda t, state: tq.expect(ops[0], state)]

    result = shifted(liouvillian, 10, TIMES, 1.0, None, e_ops=e_ops)
    assert_close(result.expect[0], full(kerr, 14, TIMES, 1.0).expect["a"], 1e-6)


def test_a_start_past_the_threshold_is_centred_at_once():
    result = shifted(drive, 12, TIMES, 0.0, start=tq.coherent(12, 1j), alpha0=2)
    assert result.alpha[0, 0].item() == pytest.approx(2 + 1j)
    assert_close(result.expect["a"], (2 + 1j) * torch.exp(-real(TIMES) / 2), 1e-6)


def test_a_loose_tolerance_does_not_hide_the_threshold():
    result = shifted(drive, 8, TIMES, 1.0, None, start=tq.coherent(8, -0.19j), atol=0.02)
    assert abs(result.alpha_at(0.7) + 0.89j) <= 0.2


def test_batch_members_have_their_own_frames_and_wigner_functions():
    strengths, x = real([0, 1, -1.5]), np.linspace(-3, 3, 9)
    result = shifted(kerr, 12, TIMES, strengths, saveat=TIMES)
    exact = full(kerr, 18, TIMES, strengths, saveat=TIMES)
    assert_close(result.expect["a"], exact.expect["a"], 1e-6)
    assert result.alpha_at(TIMES).shape == (3, 1, 3)
    assert result.alpha[0].abs().max() < 1e-14
    for index in (1, 2):
        expected = tq.wigner(exact.states[index], x, x[:4])
        assert_close(result.wigner(x, x[:4], index=index), expected, 1e-5)
    exported = result.numpy()
    assert isinstance(exported.alpha, np.ndarray)
    np.testing.assert_allclose(exported.wigner(x), result.wigner(x).numpy())


def test_derivatives_across_shifts_in_every_mode():
    def value(p):
        start = (tq.basis(10, 0) + p[2] * tq.basis(10, 1)).unit()
        result = shifted(kerr, 10, [0, 0.5], p[0], start=start, alpha0=p[1], rtol=1e-9, atol=1e-11)
        assert len(result.alpha_times) > 2
        return result.expect["n"][-1] + result.wigner([0.3], [-0.5]).sum()

    point, steps = real([1.0, 0, 0]), 1e-4 * torch.eye(3, dtype=torch.float64)
    expected = torch.stack([(value(point + h) - value(point - h)) / 2e-4 for h in steps])
    assert_close(torch.func.grad(value)(point), expected, 1e-5)
    assert_close(torch.func.jvp(value, (point,), (real([1, 1, 1]),))[1], expected.sum(), 1e-5)


def test_warns_of_a_spread_between_outputs_that_moves_no_mean():
    def squeeze_and_undo(ops, _):
        return [[ops[0] ** 2 + ops[0].dag() ** 2, "cos(t)"]]

    with pytest.warns(UserWarning, match="cutoff 5 .* too small"):
        result = shifted(squeeze_and_undo, 5, [0, np.pi], None, None)
    assert result.expect["n"].abs().max() < 1e-5


def test_ignores_the_default_device_and_keeps_single_precision():
    a, start = tq.destroy(6, dtype=torch.complex64), tq.basis(6, 0, dtype=torch.complex64)
    with torch.device("meta"):
        result = tq.dsf_mesolve(drive, start, TIMES, loss, a, 0.1, 1.0, e_ops=moments)
    assert result.final_state.dtype == torch.complex64
    exact = -2j + (0.1 + 2j) * np.exp(-0.35)
    assert result.expect["a"][-1].item() == pytest.approx(exact, abs=1e-5)


def test_a_failure_holds_the_frames_so_far():
    with pytest.raises(tq.SolverError) as caught:
        shifted(kerr, 6, [0, 500], 0.01, options={"nsteps": 2})
    assert caught.value.result.alpha.shape == (1, 1)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"H": tq.num(4)}, TypeError, "H must be a function"),
        ({"c_ops": [tq.destroy(4)]}, TypeError, "c_ops must be a function"),
        ({"e_ops": tq.num(4)}, TypeError, "e_ops must be a function"),
        ({"H": lambda ops, p: tq.num(5), "c_ops": None}, ValueError, "H has dims"),
        ({"op_list": []}, ValueError, "op_list is empty"),
        ({"op_list": [tq.create(4)]}, ValueError, r"op_list\[0\] must be the plain annihilation"),
        ({"op_list": [tq.destroy(4)] * 2}, ValueError, "one mode twice"),
        ({"state0": tq.basis(5, 0)}, ValueError, "state0 has dims .* op_list"),
        ({"state0": 2 * tq.basis(4, 0)}, ValueError, "state0 must be normalised"),
        ({"alpha0": [1, 2]}, ValueError, "alpha0 must have one finite"),
        ({"threshold": 0}, ValueError, "threshold must be"),
        ({"events": tq.Event(times=[0.1], stop=True)}, TypeError, "does not take events"),
    ],
)
def test_bad_arguments(change, error, message):
    arguments = {"H": drive, "state0": tq.basis(4, 0), "c_ops": loss, "op_list": [tq.destroy(4)]}
    with pytest.raises(error, match=message):
        tq.dsf_mesolve(tlist=TIMES, dsf_params=1.0, **arguments | change)


def test_a_full_cutoff_is_noticed_when_parity_keeps_the_highest_level_empty():
    def H(op_list, _):
        return op_list[0] ** 2 + op_list[0].dag() ** 2

    with pytest.warns(UserWarning, match="too small for its fluctuations"):
        tq.dsf_mesolve(H, tq.basis(8, 0), [0, 1], None, [tq.destroy(8)])
