"""The cache of compiled kernels, and the notice of a compilation."""

import shutil
from pathlib import Path

import numba

from torchquantum_open.engines.native import jit


def doubling():
    def double(x):
        return 2 * x

    return double


def test_a_change_to_any_file_starts_a_new_cache(tmp_path, monkeypatch):
    copy = tmp_path / "native"
    shutil.copytree(Path(jit.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    assert jit.kernel(doubling()).py_func.__qualname__.endswith(jit._digest(Path(__file__).parent))
    monkeypatch.setattr(jit, "_ENGINE", copy)
    folders, digest = (copy, copy / "trajectories"), jit._digest.__wrapped__
    before = [digest(folder) for folder in folders]
    with (copy / "lanes.py").open("a") as callee:
        callee.write("\n")
    assert not set(before) & {digest(folder) for folder in folders}


def test_with_nowhere_to_cache_a_kernel_compiles_and_says_so_once(monkeypatch, capsys):
    def refuse(dispatcher):
        raise RuntimeError("no locator available")

    monkeypatch.setattr(numba.core.dispatcher.Dispatcher, "enable_caching", refuse)
    monkeypatch.setattr(jit._NOTICE, "given", False)
    assert [jit.kernel(doubling())(x) for x in (2, 1.5)] == [4, 3.0]
    assert capsys.readouterr().err.count("compiling") == 1
