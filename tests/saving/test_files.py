"""Names of files, how they are replaced, and what cannot be saved."""

import collections
import copy
import errno
import os
import stat
from pathlib import Path

import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq
from tests.saving.specimens import results

SX = tq.sigmax()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["run", "run_g0.5", Path("run_g0.5"), "run.txt"])
def test_files_are_named_as_in_qutip(name):
    qutip.qsave(1, name)
    (theirs,) = os.listdir()
    tq.qsave(2, name)
    assert os.listdir() == [theirs]
    assert tq.qload(name) == tq.qload(theirs) == 2


def test_the_default_name_and_both_keywords():
    tq.qsave(1)
    tq.qsave(2, name="b")
    tq.qsave(3, filename="c.qu")
    assert sorted(os.listdir()) == ["b.qu", "c.qu", "qutip_data.qu"]
    with pytest.raises(TypeError, match="only one"):
        tq.qsave(1, "a", name="b")


def test_bad_names():
    with pytest.raises(TypeError, match="filename must be a string or a Path, got Qobj"):
        tq.qsave("file", SX)
    with pytest.raises(ValueError, match="name of a file"):
        tq.qsave(1, "folder/")
    for act in (lambda name: tq.qsave(1, name), tq.qload):
        with pytest.raises(FileNotFoundError, match=r"absent/run\.qu"):
            act("absent/run")


def test_a_file_of_qutip_converts_as_the_error_says():
    qutip.qsave(qutip.sigmax(), "old")
    with pytest.raises(ValueError, match="pickle"):
        tq.qload("old")
    tq.qsave(tq.Qobj(qutip.qload("old")), "new")
    assert tq.qload("new") == SX


def test_permissions_are_the_usual_ones_or_those_of_the_old_file():
    Path("usual").touch()
    tq.qsave(1, "run")
    assert os.stat("run.qu").st_mode == os.stat("usual").st_mode
    os.chmod("run.qu", 0o640)
    tq.qsave(2, "run")
    assert stat.S_IMODE(os.stat("run.qu").st_mode) == 0o640


def test_a_link_is_followed():
    os.symlink("real.qu", "link.qu")
    tq.qsave(1, "link")
    assert (os.path.islink("link.qu"), tq.qload("real")) == (True, 1)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize(
    "step", ["numpy.lib.format.write_array_header_1_0", "os.fsync", "os.replace"]
)
def test_a_failed_save_leaves_the_old_file_and_nothing_else(monkeypatch, step, error):
    def fail(*arguments):
        raise error

    tq.qsave("old", "run")
    with monkeypatch.context() as patch:
        patch.setattr(step, fail)
        with pytest.raises(type(error)):
            tq.qsave(SX, "run")
    assert (os.listdir(), tq.qload("run")) == (["run.qu"], "old")


def changed(solver, **attributes):
    result = copy.copy(results()[solver])
    vars(result).update(attributes)
    return result


def cycle():
    items = []
    items.append(items)
    return items


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: {"a": (1, print)}, TypeError, r"data\['a'\]\[1\]: .*state_dict"),
        (lambda: [torch.nn.Linear(1, 1)], TypeError, r"data\[0\]: .*Linear.*state_dict"),
        (
            lambda: {"H": tq.QobjEvo([SX, [SX, lambda t: t]])},
            TypeError,
            r"data\['H'\].terms\[1\].coefficient: .*state_dict",
        ),
        (lambda: tq.QobjEvo(lambda t: t * SX), TypeError, "data: its term 0 .*state_dict"),
        (lambda: np.array([SX, None], object), TypeError, "data: .*pickle"),
        (lambda: np.zeros(1, "datetime64[s]"), TypeError, "data: .*dtype datetime64"),
        (lambda: np.ma.masked_all(2), TypeError, "data: .*MaskedArray"),
        (lambda: torch.ones(1, dtype=torch.bfloat16), TypeError, "data: .*bfloat16"),
        (lambda: {1, 2}, TypeError, "data: the type set"),
        (lambda: collections.defaultdict(list), TypeError, "data: .*defaultdict"),
        (qutip.sigmax, TypeError, r"data: the type qutip.Qobj.*tq.Qobj\(\)"),
        (lambda: tq.SolverError(0, "", ""), TypeError, r"data: .*its \.result"),
        (lambda: changed("mesolve", note="x"), TypeError, "data: its attribute 'note'"),
        (
            lambda: changed("mcsolve", times=torch.ones(3)),
            ValueError,
            "data: its times was changed",
        ),
        (lambda: changed("mesolve", states=[SX]), ValueError, "data: there are 1 states for 3"),
        (lambda: torch.ones(1, device="meta"), ValueError, "data: .*meta"),
        (lambda: torch.ones(1).expand(2**45), ValueError, r"data: .*131,072.0 GiB"),
        (cycle, ValueError, r"data\[0\].*contains itself"),
    ],
)
def test_what_cannot_be_saved_is_named_and_replaces_nothing(make, error, message):
    tq.qsave("old", "run")
    with pytest.raises(error, match=f"cannot save {message}"):
        tq.qsave(make(), "run")
    assert (os.listdir(), tq.qload("run")) == (["run.qu"], "old")


@pytest.mark.parametrize("solver", ["mesolve", "mcsolve"])
def test_states_may_be_dropped_before_saving(reloaded, solver):
    loaded = reloaded(changed(solver, states=[]))
    assert (loaded.states, loaded.final_state) == ([], results()[solver].final_state)
