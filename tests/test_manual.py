"""Runs the commands and the code of the manual, and checks its generated parts and its links.

On each page, in order and in one folder: `sh` and `python` blocks run, and a block with
`file=NAME` becomes that file. A block after `<!-- not run: reason -->` is left out.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from scripts.reference_pages import regenerated

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"^(<!-- not run: .+ -->\n)?```(\w*)(?: file=(\S+))?\n((?s:.*?))^```$", re.MULTILINE
)
INTERPRETERS = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}


def blocks(page):
    found = BLOCK.findall(page.read_text())
    return [
        (kind, file, text)
        for skip, kind, file, text in found
        if not skip and (file or kind in INTERPRETERS)
    ]


def runnable(page):
    cross = any("cortex-m" in text for _, _, text in blocks(page))
    marks = [pytest.mark.needs("arm-none-eabi-gcc", "qemu-system-arm")] if cross else []
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [runnable(page) for page in PAGES if blocks(page)])
def test_the_examples_of_a_page_run(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for kind, file, text in blocks(page):
        if file:
            (tmp_path / file).write_text(text)
            continue
        done = subprocess.run(
            [*INTERPRETERS[kind], text],
            cwd=tmp_path,
            env={**os.environ, "PATH": path},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{text}\n{done.stderr}"


def test_the_generated_parts_are_current():
    assert [page.name for page in PAGES if regenerated(page) != page.read_text()] == [], "make docs"


def test_every_link_leads_to_a_file_and_the_readme_lists_every_page():
    for page in [*PAGES, *ROOT.glob("examples/*/README.md")]:
        for link in re.findall(r"\]\((?!https?:)([^)#\s]+)", BLOCK.sub("", page.read_text())):
            assert (page.parent / link).exists(), f"{page}: {link}"
    assert [p.name for p in PAGES[1:] if f"(docs/{p.name})" not in PAGES[0].read_text()] == []
