"""Seeds, sums, stopping and results, which all trajectory solvers share."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.solvers.sampling import array, close

E = tq.basis(2, 0)
SX, SY, SZ, SM = tq.sigmax(), tq.sigmay(), tq.sigmaz(), tq.sigmam()
TIMES = np.linspace(0, 1, 4)


@pytest.fixture(params=["mcsolve", "ssesolve", "smesolve"])
def solve(request):
    def run(**keywords):
        lost = [[]] if request.param == "smesolve" else []
        keywords = {"e_ops": {"z": SZ, "minus": SM}, **keywords}
        return getattr(tq, request.param)(SX, E, TIMES, *lost, [SM], **keywords)

    return run


def test_a_trajectory_depends_on_the_seed_and_its_number_alone(solve):
    def runs(**keywords):
        return solve(keep_runs_results=True, **keywords).runs_expect["z"]

    many = runs(ntraj=40, seed=1)
    assert torch.equal(runs(ntraj=7, seed=1), many[:7])
    assert torch.equal(runs(ntraj=40, seeds=1, options={"map": "serial"}), many)
    assert torch.equal(runs(ntraj=40, seed=1, options={"map": "parallel", "num_cpus": 5}), many)
    assert not torch.equal(runs(ntraj=40, seed=2), many)
    assert torch.equal(runs(ntraj=3, seeds=solve(ntraj=40, seed=1).seeds[20:]), many[20:23])
    close(runs(ntraj=3, seed=1, engine="torch"), many[:3], 1e-7)


def test_without_a_seed_torch_governs(solve):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, second = solve(ntraj=20), solve(ntraj=20)
        torch.manual_seed(0)
        assert torch.equal(solve(ntraj=20).expect[0], first.expect[0])
    assert not torch.equal(first.expect[0], second.expect[0])


def test_means_and_spreads_are_those_of_the_runs(solve):
    result = solve(ntraj=50, seed=0, keep_runs_results=True, saveat=[0.5])
    for key in ("z", "minus"):
        assert result.std_e_data[key].equal(result.std_expect[key])
        assert result.runs_e_data[key].equal(result.runs_expect[key])
        close(result.average_e_data[key], array(result.runs_expect[key]).mean(0), 1e-14)
        close(result.std_expect[key], array(result.runs_expect[key]).std(0), 1e-14)
    for mean, runs in (
        (result.states[0], [states[0] for states in result.runs_states]),
        (result.final_state, result.runs_final_states),
    ):
        close(mean.full(), sum(r.proj() if r.isket else r for r in runs).full() / 50, 1e-14)
    assert len(result.states) == len(result.state_times) == 1
    assert solve(ntraj=2).runs_expect is None


def test_a_small_spread_beside_a_large_mean_is_not_rounded_away(solve):
    result = solve(ntraj=50, seed=0, e_ops=[SZ, SZ + 1e8])
    close(result.std_expect[1], result.std_expect[0], 1e-7)


def test_functions_in_e_ops_see_single_trajectories(solve):
    e_ops = [SZ, lambda t, state: tq.expect(SZ, state) ** 2 + t, tq.QobjEvo(SZ, "t")]
    result = solve(ntraj=20, seed=0, e_ops=e_ops, keep_runs_results=True)
    close(result.expect[1], array(result.runs_expect[0] ** 2).mean(0) + TIMES, 1e-13)
    close(result.expect[2], array(result.expect[0]) * TIMES, 1e-13)


def test_results_add(solve):
    whole = solve(ntraj=30, seed=0, keep_runs_results=True)
    parts = [
        solve(ntraj=len(seeds), seeds=seeds, keep_runs_results=True)
        for seeds in (whole.seeds[:11], list(whole.seeds[11:]))
    ]
    total = sum(parts)
    assert total.num_trajectories == len(total.seeds) == 30
    for name in ("expect", "std_expect", "runs_expect"):
        close(getattr(total, name)["minus"], getattr(whole, name)["minus"], 1e-14)
    close(total.final_state.full(), whole.final_state.full(), 1e-14)
    if whole.col_times is not None:
        close(torch.cat(total.col_times), torch.cat(whole.col_times), 0)


def test_results_that_cannot_be_added(solve):
    result = solve(ntraj=3, seed=0)
    for other, message in (
        (solve(ntraj=5, seed=0), "share trajectories"),
        (solve(ntraj=3, seed=1, e_ops=[SZ]), "differ in e_ops"),
        (solve(ntraj=3, seed=1, keep_runs_results=True), "only one of the results kept"),
    ):
        with pytest.raises(ValueError, match=message):
            result + other


def test_target_tol_stops_early(solve):
    result = solve(ntraj=10**9, seed=0, target_tol=0.03)
    count = result.num_trajectories
    errors = torch.stack(result.std_expect) / (count - 1) ** 0.5
    assert 0.015 < errors.max() <= 0.03
    assert result.stats["end_condition"] == "target tolerance reached"
    close(result.expect[0], solve(ntraj=count, seed=0).expect[0], 1e-13)
    with pytest.warns(UserWarning, match="target_tol was not reached"):
        solve(ntraj=5, seed=0, target_tol=[(1, 0), (0, 1e-3)])


def test_target_tol_does_not_trust_trajectories_that_have_seen_nothing():
    arguments = (0 * SX, E, [0, 1], [0.005**0.5 * SM])
    result = tq.mcsolve(*arguments, e_ops=[SM * SM.dag()], ntraj=10**5, target_tol=1e-3, seed=1)
    assert not any(map(len, result.col_times[:128]))
    close(result.expect[0][-1], 1 - np.exp(-0.005), 4e-3)


def test_timeout_keeps_what_was_finished(solve):
    result = solve(ntraj=10**9, seed=0, timeout=1e-9)
    assert result.stats["end_condition"] == "timeout"
    assert 0 < result.num_trajectories < 1000


def test_results_become_numpy_and_survive_copies(solve):
    result = solve(ntraj=4, seed=0, keep_runs_results=True)
    for twin in (result.numpy(), pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        close(twin.runs_expect["z"], result.runs_expect["z"], 0)
    arrays = result.numpy()
    assert all(isinstance(x[0], np.ndarray) for x in (arrays.expect, arrays.std_expect))
    assert "4 trajectories" in repr(result)


def test_large_kets_are_averaged_only_on_request():
    a = tq.destroy(1100)
    arguments = (0 * a, tq.basis(1100, 1), [0, 1], [a])
    assert tq.mcsolve(*arguments, e_ops=[a], ntraj=2).final_state is None
    asked = tq.mcsolve(*arguments, e_ops=[a], ntraj=2, options={"store_final_state": True})
    close(asked.final_state.tr(), 1.0, 1e-12)
    a = tq.destroy(10**6)
    with pytest.raises(ValueError, match="GiB"):
        tq.mcsolve(0 * a, tq.basis(10**6, 1), [0, 1], [a])


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"ntraj": 0}, ValueError, "ntraj must be"),
        ({"ntraj": 2.5}, ValueError, "ntraj must be"),
        ({"seed": -1}, ValueError, "seed must be"),
        ({"seed": 0.5}, TypeError, "seed must be"),
        ({"seed": 1, "seeds": 1}, ValueError, "seed and seeds"),
        ({"seeds": [1, 2], "ntraj": 3}, ValueError, "seeds lists 2"),
        ({"executor": "dask"}, TypeError, "executor must be"),
        ({"target_tol": -1}, ValueError, "target_tol must be"),
        ({"target_tol": 0.1, "e_ops": None}, ValueError, "give e_ops"),
        ({"options": {"map": "mpi"}}, ValueError, "map must be"),
        ({"options": {"improved_sampling": True}}, ValueError, "improved_sampling"),
        ({"ntrajs": 3}, TypeError, "did you mean 'ntraj'"),
    ],
)
def test_bad_input_is_refused_by_name(solve, keywords, error, message):
    with pytest.raises(error, match=message):
        solve(**keywords)
