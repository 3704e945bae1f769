"""The cache of compiled kernels, and the notice of a compilation."""

import ast
import importlib
import runpy
import shutil
from pathlib import Path

import numba
import pytest

from torchquantum_open.engines.native import jit, store

ENGINE = Path(jit.__file__).parent


def doubling():
    def double(x):
        return 2 * x

    return double


@pytest.mark.parametrize("changed", ["lanes.py", "../contract.py", "../watch.py"])
def test_a_change_to_any_file_starts_a_new_cache(changed, tmp_path, monkeypatch):
    shutil.copytree(ENGINE.parent, tmp_path / "engines", ignore=shutil.ignore_patterns("__pyc*"))
    copy = tmp_path / "engines" / "native"
    assert jit.kernel(doubling()).py_func.__qualname__.endswith(jit._digest(Path(__file__).parent))
    monkeypatch.setattr(jit, "_ENGINE", copy)
    folders, digest = (copy, copy / "trajectories"), jit._digest.__wrapped__
    before = [digest(folder) for folder in folders]
    with (copy / changed).open("a") as callee:
        callee.write("\n")
    assert not set(before) & {digest(folder) for folder in folders}


def test_with_nowhere_to_cache_a_kernel_compiles_and_says_so_once(monkeypatch, capsys):
    def refuse(function):
        raise RuntimeError("no locator available")

    monkeypatch.setattr(store.caching, "FunctionCache", refuse)
    monkeypatch.setattr(store, "_Installed", refuse)
    monkeypatch.setattr(jit._NOTICE, "given", False)
    assert [jit.kernel(doubling())(x) for x in (2, 1.5)] == [4, 3.0]
    assert capsys.readouterr().err.count("compiling") == 1


def test_kernels_take_names_only_from_files_in_the_digest():
    origins = set()
    for path in ENGINE.rglob("*.py"):
        name = ".".join(path.relative_to(ENGINE.parents[2]).with_suffix("").parts)
        module = importlib.import_module(name.removesuffix(".__init__"))
        kernels = [kernel for kernel in jit._KERNELS if kernel.__module__ == module.__name__]
        used = {name for kernel in kernels for name in kernel.__code__.co_names}
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and used & {alias.name for alias in node.names}:
                origins.add(node.module)
    ours = {name for name in origins if name.startswith("torchquantum_open")}
    outside = {name for name in ours if not name.startswith("torchquantum_open.engines.native")}
    assert outside == {f"torchquantum_open.engines.{name[:-3]}" for name in jit._SHARED}


@pytest.fixture
def scaling(tmp_path, monkeypatch):
    """Makes a kernel anew from a file in `tmp_path`, as a new process would."""
    monkeypatch.setattr(numba.core.config, "CACHE_DIR", "")

    def make(factor):
        (tmp_path / "scaling.py").write_text(f"def scale(x):\n    return {factor} * x\n")
        jit._digest.cache_clear()
        function = runpy.run_path(str(tmp_path / "scaling.py"), run_name=__name__)["scale"]
        function.__globals__["__name__"] = "math"  # Numba imports a cached kernel's module.
        function.__module__ = "math"
        return jit.kernel(function)

    return make


def test_files_of_earlier_sources_are_deleted(scaling, tmp_path):
    assert scaling(2)(1) == 2
    earlier, other = set(tmp_path.glob("*/*.nb?")), tmp_path / "__pycache__" / "a.f-1.py311.nbi"
    other.touch()
    assert scaling(3)(1) == 3
    assert len(earlier) == 2
    assert not any(path.exists() for path in earlier)
    assert other.exists()
    again = scaling(3)
    assert (again(1), len(again.stats.cache_hits)) == (3, 1)


def test_a_kernel_filed_under_another_signature_is_not_used(scaling, tmp_path):
    assert list(map(scaling(2), (1, 0.25))) == [2, 0.5]
    for_integers, for_floats = sorted(tmp_path.glob("*/*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert scaling(2)(0.25) == 0.5


def test_a_full_disk_does_not_fail_the_call(scaling, monkeypatch):
    def refuse(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(store.caching.IndexDataCacheFile, "save", refuse)
    assert scaling(2)(4) == 8
