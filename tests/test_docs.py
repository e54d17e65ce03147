"""The commands and code in the manual run, each page from top to bottom in an empty folder."""

import re
import shlex
from contextlib import redirect_stdout
from pathlib import Path

import pytest

import episteer as es
from episteer.cli.main import run

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^```(\w*)(.*)\n((?:.*\n)*?)```$", re.MULTILINE)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def run_commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] != ["episteer"]:
            continue
        stated = re.search(r"# exits (\d)", line)
        if words[-2:-1] == [">"]:
            with open(words[-1], "w", encoding="utf-8") as file, redirect_stdout(file):
                status = run(words[1:-2])
        else:
            status = run(words[1:])
        assert status == (int(stated[1]) if stated else 0), line


@each_page
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for kind, options, block in FENCE.findall(page.read_text(encoding="utf-8")):
        if "no-run" in options:
            continue
        if name := re.search(r"file=(\S+)", options):
            Path(name[1]).write_text(block, encoding="utf-8")
        elif kind == "epi":
            assert es.parse(block, folder=tmp_path).states
        elif kind == "python":
            exec(compile(block, page.name, "exec"), namespace)
        elif kind == "sh":
            run_commands(block)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    for link in re.findall(r"\]\(([^)\s:]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    paths = [page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md")]
    assert [path for path in paths if path not in readme] == []


def test_the_python_reference_has_every_public_name():
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in es.__all__ if not re.search(rf"es\.{name}\b", reference)] == []
