"""The Python blocks of the README and the manual run, each page as one script."""

import re
import runpy
import textwrap
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```python *\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def script(markdown):
    """The Python blocks alone, each on the lines that it has in the page."""
    code = ""
    for block in BLOCK.finditer(markdown):
        code += "\n" * (markdown.count("\n", 0, block.start(1)) - code.count("\n"))
        code += textwrap.dedent(block[1])
    return code


SCRIPTS = {page.relative_to(ROOT).as_posix(): script(page.read_text("utf-8")) for page in PAGES}


def test_blocks_keep_their_order_and_line_numbers():
    page = "Text\n```python\na = 1\n```\n```sh\nmake\n```\n- Item\n  ```python\n  b = a\n  ```\n"
    assert script(page) == "\n\na = 1\n\n\n\n\n\n\nb = a\n"


def test_the_manual_is_found():
    assert "import torchquantum_open" in SCRIPTS["docs/gradients.md"]


@pytest.mark.parametrize("page", [page for page, code in SCRIPTS.items() if code])
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / f"{Path(page).stem}_page.py"
    path.write_text(SCRIPTS[page], "utf-8")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        runpy.run_path(str(path), run_name="__main__")


def anchors(markdown):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", markdown), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target.read_text("utf-8")), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
