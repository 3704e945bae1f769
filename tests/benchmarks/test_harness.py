"""The choice of the fastest peer, on a simulated clock, and the stored references."""

import contextlib
import time
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import reference, report, timing, with_ours
from benchmarks.models import PROBLEMS

EXACT = timing.Target(np.zeros(2))


@pytest.fixture
def setting(monkeypatch):
    """Makes settings that take the given seconds on a simulated clock, and as long to prepare."""
    clock = [0.0]
    monkeypatch.setattr(timing, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(timing.gc, "collect", lambda: None)

    def make(name, seconds, error=0.0):
        def prepare(fraction):
            def call():
                clock[0] += fraction * seconds
                return np.array([0, error])

            clock[0] += seconds
            return call

        return timing.Setting(name, prepare)

    return make


@pytest.mark.parametrize(("seconds", "runs"), [(0.001, 201), (2, 3), (60, 1)])
def test_only_the_call_is_timed_and_slow_ones_less_often(setting, seconds, runs):
    result = timing.measure(setting("only", seconds, 1e-6), EXACT, warm=True)
    assert (result.seconds, result.runs, result.error) == (pytest.approx(seconds), runs, 1e-6)


def test_the_fastest_accurate_setting_wins(setting):
    peers = [setting("slow", 9), setting("wrong", 1, 1e-3), setting("nan", 1, np.nan)]
    best, left_out = timing.fastest([*peers, setting("right", 4)], EXACT, 0.1, budget=100)
    assert (best.name, best.accurate, left_out) == ("right", True, [])


def test_contenders_beyond_the_budget_are_named(setting):
    peers = [setting("right", 90), setting("wrong", 50, 1e-3), setting("worse", 40, 1e-2)]
    best, left_out = timing.fastest(peers, EXACT, 0.1, budget=100)
    assert (best.name, best.accurate, left_out) == ("worse", False, ["right"])


def test_a_clear_loser_is_not_repeated(setting):
    assert timing.measure(setting("loser", 2), EXACT, warm=True, to_beat=1).runs == 1


def test_an_extrapolation_counts_the_set_up_once(monkeypatch):
    monkeypatch.setattr(timing, "run", lambda setting, fraction: (0.5 + 100 * fraction, None))
    seconds, fraction = timing.extrapolate(None)
    assert (seconds, fraction) == (pytest.approx(100.5), 1 / 64)


def test_a_setting_that_never_ends_is_stopped(monkeypatch):
    def endless():
        while True:
            with contextlib.suppress(Exception):
                time.sleep(1)

    monkeypatch.setattr(timing, "LEAST_PATIENCE", 0.01)
    quick = timing.Setting("quick", lambda fraction: lambda: np.zeros(2))
    hopeless = timing.Setting("hopeless", lambda fraction: endless, stoppable=True)
    best, _ = timing.fastest([quick, hopeless], EXACT, 0.1, budget=0.05)
    assert best.name == "quick"


def test_saving_a_row_keeps_the_others(tmp_path):
    path = tmp_path / "results.json"
    first = report.Record("", 0.5, True, "taylor", 300, 200, "", 6.0, "QuTiP diag", "", [], "here")
    for name, record in [("kerr", first), ("jc", first), ("kerr", replace(first, our_seconds=2.0))]:
        report.save(path, name, record)
    records = report.load(path)
    assert [(name, record.lead) for name, record in records.items()] == [("jc", 12), ("kerr", 3)]
    assert "| taylor | 300 MB |  | QuTiP diag | 12 |" in report.markdown(records)
    report.draw(records, tmp_path / "leads.png")
    assert (tmp_path / "leads.png").read_bytes().startswith(b"\x89PNG")


def test_the_jaynes_cummings_reference_is_the_closed_form():
    times = PROBLEMS["jc"].times()
    exact = np.exp(-0.01 * times) * np.sin(0.1 * times) ** 2
    np.testing.assert_allclose(reference.load("jc"), exact, rtol=0, atol=1e-11)


def test_a_stored_reference_can_be_reproduced():
    computed = reference.compute(PROBLEMS["ising2"])
    np.testing.assert_allclose(reference.load("ising2"), computed, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", ["jc", "kerr", "ising2", "ising4", "bell-gradient"])
def test_our_answer_is_accurate_enough_to_count(name):
    problem = PROBLEMS[name]
    solver = with_ours.mesolve if problem.parameters is None else with_ours.gradient
    _, answer = timing.run(solver(problem, "auto", "cpu"))
    np.testing.assert_allclose(answer, reference.load(name), rtol=0, atol=timing.ALLOWED_ERROR)
