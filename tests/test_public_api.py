"""Programs written against a release keep working, and every public name is explained."""

import inspect
import re
from pathlib import Path

import torchquantum_open as tq
from tests import public_api

DOCS = Path(__file__).parents[1] / "docs"
RECORDED = set(public_api.SNAPSHOT.read_text("utf-8").splitlines())


def test_nothing_is_removed_or_changed():
    gone = sorted(RECORDED - set(public_api.lines()))
    assert not gone, "rewrite the snapshot only if every old call still works, in the same way"


def test_additions_are_recorded():
    new = sorted(set(public_api.lines()) - RECORDED)
    assert not new, "if these are to stay for good, run: python -m tests.public_api"


def test_a_star_import_gives_only_public_names():
    assert set(tq.__all__) <= {*public_api.exported(), "gates"}


def test_everything_public_has_a_docstring():
    bare = []
    for name, item in public_api.exported().items():
        own = public_api.members(item) if inspect.isclass(item) else {}
        methods = {f"{name}.{k}": getattr(item, k) for k, m in own.items() if inspect.isfunction(m)}
        bare += [k for k, f in {name: item, **methods}.items() if "__" not in k and not f.__doc__]
    assert not bare


def test_the_index_lists_exactly_the_public_names():
    rows = [line for line in (DOCS / "names.md").read_text("utf-8").splitlines() if "| `" in line]
    listed = re.findall(r"`([\w.]+)`", "".join(row.split("|")[2] for row in rows))
    assert sorted(listed) == sorted(public_api.exported())
