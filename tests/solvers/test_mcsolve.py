import math

import numpy as np
import pytest
import qutip
import torch
from scipy import stats

import torchquantum_open as tq
from tests.solvers.sampling import assert_within_sampling_error, close

E, G = tq.basis(2, 0), tq.basis(2, 1)
PLUS = (E + G).unit()
SX, SY, SZ, SM = tq.sigmax(), tq.sigmay(), tq.sigmaz(), tq.sigmam()
PE, ZERO = E.proj(), 0 * SZ
TIMES = np.linspace(0, 3, 7)


def kerr(library):
    a = library.destroy(8)
    H = [0.1 * a.dag() * a + 0.2 * a.dag() ** 2 * a**2, [a + a.dag(), lambda t: np.cos(0.5 * t)]]
    c_ops = [1.1 * a, [a.dag(), lambda t: 0.4 * np.exp(-0.2 * t + 1j * t)]]
    return (H, library.basis(8, 0), TIMES, c_ops), [a.dag() * a, a]


def test_the_same_seed_gives_qutips_trajectories(backend):
    tight = {"norm_tol": 1e-10, "norm_t_tol": 1e-11, "norm_steps": 200, "atol": 1e-13}
    options = tight | {"rtol": 1e-11, "progress_bar": False, "keep_runs_results": True}
    arguments, e_ops = kerr(qutip)
    theirs = qutip.mcsolve(*arguments, e_ops=e_ops, ntraj=12, seeds=5, options=options)
    arguments, e_ops = kerr(tq)
    ours = backend.mcsolve(*arguments, e_ops=e_ops, ntraj=12, seeds=5, keep_runs_results=True)
    assert sum(map(len, theirs.col_times)) > 20
    for k in range(12):
        close(ours.col_times[k], theirs.col_times[k], 1e-6)
        assert ours.col_which[k].tolist() == list(theirs.col_which[k])
    for e in range(2):
        close(ours.runs_expect[e], theirs.runs_expect[e], 1e-6)
        close(ours.expect[e], theirs.average_expect[e], 1e-6)
        close(ours.photocurrent[e], theirs.photocurrent[e], 1e-12)
    close(ours.std_expect[0], theirs.std_expect[0], 1e-6)


def test_the_mean_is_that_of_mesolve(backend):
    arguments, e_ops = kerr(tq)
    result = backend.mcsolve(*arguments, e_ops=e_ops, ntraj=1000, seed=0)
    exact = tq.mesolve(*arguments, e_ops=e_ops)
    assert_within_sampling_error(result, exact.expect)
    assert not result.expect[0].is_complex()
    close(tq.expect(e_ops[1], result.final_state), result.expect[1][-1], 1e-12)


@pytest.mark.parametrize("rate", [1e-6, 1.0, 1e6])
def test_a_jump_comes_when_the_norm_meets_its_number_however_coarse_tlist_is(backend, rate):
    result = backend.mcsolve(ZERO, E, [0, 50 / rate], [rate**0.5 * SM], ntraj=200, seed=3)
    assert [len(times) for times in result.col_times] == [1] * 200
    drawn = np.array([np.random.default_rng(seed).random() for seed in result.seeds])
    close(torch.cat(result.col_times) * rate, -np.log(drawn), 1e-7)


def test_jump_times_follow_a_time_dependent_rate(backend):
    result = backend.mcsolve(ZERO, E, [0, 6], [[SM, "sqrt(2*t)"]], ntraj=2000, seed=1, rtol=1e-4)
    times = torch.cat(result.col_times).cpu().numpy()
    assert len(np.unique(times)) == 2000
    assert stats.kstest(times, lambda t: 1 - np.exp(-(t**2))).pvalue > 0.01


def test_channels_are_chosen_by_their_rates(backend):
    result = backend.mcsolve(ZERO, E, [0, 20], [SM, 0 * SM, 2 * SM], ntraj=2000, seed=2)
    counts = np.bincount(torch.cat(result.col_which).cpu(), minlength=3)
    assert counts[1] == 0
    assert stats.binomtest(int(counts[0]), 2000, 0.2).pvalue > 0.01


def test_more_jumps_than_there_was_room_for(backend):
    count = 1200 if backend.engine == "native" else 100
    result = backend.mcsolve(ZERO, PLUS, [0, count], [SZ], e_ops=[SX], ntraj=2, seed=0)
    for seed, times in zip(result.seeds, result.col_times, strict=True):
        expected = -np.log(np.random.default_rng(seed).random(2 * count)).cumsum()
        close(times, expected[expected < count], 1e-6)
    close(result.expect[0], [1, np.mean([(-1) ** len(t) for t in result.col_times])], 1e-9)


@pytest.mark.parametrize("c_ops", [[], [0 * SM]])
def test_without_jumps_the_state_turns_the_right_way(backend, c_ops):
    result = backend.mcsolve(SZ / 2, PLUS, TIMES, c_ops, e_ops=[SY], ntraj=3, seed=0)
    close(result.expect[0], np.sin(TIMES), 1e-7)
    close(result.std_expect[0], 0 * TIMES, 1e-14)


def test_a_narrow_pulse_is_not_stepped_over(backend):
    H = [[SX, lambda t: math.pi / 2 if 50 <= t < 51 else 0.0]]
    result = backend.mcsolve(H, G, [0, 100], [1e-6 * SZ], e_ops=[PE], ntraj=2, seed=0)
    close(result.expect[0], [0, 1], 1e-7)


def test_a_collapse_operator_keeps_its_cross_terms(backend):
    a, t = tq.destroy(12), TIMES
    c = tq.QobjEvo([a, [-tq.qeye(12), "exp(1j*t)"]])
    result = backend.mcsolve(0 * a, tq.basis(12, 0), t, [c], e_ops=[a], ntraj=4, seed=0)
    close(result.expect[0], (np.exp(1j * t) - np.exp(-t / 2)) / (1 + 2j), 1e-6)
    assert any(map(len, result.col_times))


@pytest.mark.parametrize("times", [[0], [0, 0], [0, 1, 1, 2]])
def test_repeated_times(backend, times):
    result = backend.mcsolve([[SX, "1+0*t"]], E, times, [0 * SM], e_ops=[SZ], ntraj=2, seed=0)
    close(result.expect[0], np.cos(2 * np.array(times)), 1e-7)


def test_a_mixed_start(backend):
    a = tq.destroy(4)
    rho = 0.6 * tq.coherent_dm(4, 0.5 + 0.7j) + 0.4 * tq.fock_dm(4, 2)
    arguments = (a + a.dag(), rho, TIMES, [0.5 * a])
    result = backend.mcsolve(*arguments, e_ops=[a, a.dag() * a], ntraj=1500, seed=0)
    assert_within_sampling_error(result, tq.mesolve(*arguments, e_ops=[a, a.dag() * a]).expect)


@pytest.mark.parametrize("inside", [True, False])
def test_superoperators_act_smoothly(backend, inside):
    smooth, e_ops = tq.lindblad_dissipator(0.4 * SZ), [SY, SM]
    H, c_ops = (tq.liouvillian(SX) + smooth, [SM]) if inside else (SX, [smooth, SM])
    result = backend.mcsolve(H, PLUS, TIMES, c_ops, e_ops=e_ops, ntraj=1000, seed=0)
    assert_within_sampling_error(result, tq.mesolve(H, PLUS, TIMES, c_ops, e_ops=e_ops).expect)
    assert set(torch.cat(result.col_which).tolist()) == {len(c_ops) - 1}
    close(tq.expect(SM, result.final_state), result.expect[1][-1], 1e-12)


def test_dense_operators_give_the_trajectories_of_sparse_ones(backend):
    H, O = (tq.rand_dm(30, seed=seed) * 10 for seed in (1, 2))  # noqa: E741
    U, a = tq.rand_unitary(30, seed=3), tq.destroy(30)
    keywords = {"ntraj": 4, "seed": 0}
    start = tq.basis(30, 3)
    plain = backend.mcsolve(tq.num(30), start, TIMES, [a], e_ops=[H, O], **keywords)
    turn = lambda op: U * op * U.dag()  # noqa: E731
    e_ops = [turn(H), turn(O)]
    turned = backend.mcsolve(turn(tq.num(30)), U * start, TIMES, [turn(a)], e_ops=e_ops, **keywords)
    close(torch.stack(turned.expect), torch.stack(plain.expect), 1e-7)


def test_each_member_of_a_batch_is_its_own_solve(backend):
    drives, rates = torch.tensor([[0.5], [2.0]]), torch.tensor([0.1, 1.0, 3.0])

    def solve(drive, rate):
        H, keywords = [SZ, [drive * SX, "cos(t)"]], {"keep_runs_results": True}
        return backend.mcsolve(H, E, TIMES, [rate * SM], e_ops=[SY], ntraj=5, seed=4, **keywords)

    batch, single = solve(drives, rates), solve(drives[1, 0], rates[2])
    assert batch.runs_expect[0].shape == (2, 3, 5, 7)
    close(batch.runs_expect[0][1, 2], single.runs_expect[0], 1e-7)
    close(torch.cat(batch.col_times[1][2]), torch.cat(single.col_times), 1e-7)
    close(batch.photocurrent[0][1, 2], single.photocurrent[0], 1e-12)


def test_single_precision(backend):
    H, start, c = (x.to(torch.complex64) for x in (SX, E, SM))
    result = backend.mcsolve(H, start, TIMES, [c], e_ops=[SZ], ntraj=5, seed=0)
    assert result.expect[0].dtype == torch.float32
    close(
        result.expect[0],
        tq.mcsolve(SX, E, TIMES, [SM], e_ops=[SZ], ntraj=5, seed=0).expect[0],
        1e-4,
    )


@pytest.mark.parametrize(
    ("H", "state", "c_ops", "message"),
    [
        (SX - 0.01j * PE, E, [SM], "Hermitian H"),
        ([SZ, [SM, "cos(t)"]], E, [SM], "Hermitian H"),
        (tq.liouvillian(SX) - 0.01 * tq.spre(PE) - 0.01 * tq.spost(PE), E, [SM], "trace 1"),
        (SX, E + G, [SM], r"state must be normalised.*\.unit\(\)"),
        (SX, 2 * PE, [SM], "state must be normalised"),
        (SX, PE + SM, [SM], "state must be a density matrix"),
        (SX, 2 * PE - G.proj(), [SM], "state must be a density matrix"),
        (SX, tq.basis(3, 0), [SM], "state has dims"),
        (SX, E, [tq.destroy(3)], r"c_ops\[0\] has dims"),
    ],
)
def test_what_has_no_trajectories_is_refused(H, state, c_ops, message):
    with pytest.raises(ValueError, match=message):
        tq.mcsolve(H, state, TIMES, c_ops)


def test_a_drive_written_as_two_conjugate_terms_is_hermitian():
    a = tq.destroy(40)
    H = [[a, lambda t: np.exp(3j * t)], [a.dag(), lambda t: np.exp(-3j * t)]]
    result = tq.mcsolve(H, tq.basis(40, 0), TIMES, [a], e_ops=[a], ntraj=2, seed=0)
    close(result.expect[0], tq.mesolve(H, tq.basis(40, 0), TIMES, [a], e_ops=[a]).expect[0], 1e-6)
