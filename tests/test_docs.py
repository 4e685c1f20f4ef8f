"""The manual's examples run, its links lead somewhere, and its generated page is current.

A page's examples run in order, in one empty folder, and its Python blocks share their names. The
fence's language says whether a block is one:

    run         python, bash, console (the lines that start with "$ ")
    not run     py, sh, any other language or none, and indented blocks

A page whose examples name one of the real Measurement Sets finds a copy of it in that folder.
"""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
REAL_SET = re.compile(r"\b(vla-3c\d+|meerkat-j1939|alma-antennae|vla-ngc5921-hi)\.ms\b")
# Such commands as `make test` and `pip install` must not be run from a test.
COMMANDS = {"mrop", "ls", "mkdir", "cp", "mv", "rm"}


def name(page):
    return page.name


def examples(page):
    """(language, code, line) for each block that is to be run."""
    text = page.read_text(encoding="utf-8")
    return [
        (fence[1], fence[2], text.count("\n", 0, fence.start(2)))
        for fence in FENCE.finditer(text)
        if fence[1] in ("python", "bash", "console")
    ]


def commands(language, code):
    lines = code.replace("\\\n", " ").splitlines()
    if language == "console":
        lines = [line.removeprefix("$ ") for line in lines if line.startswith("$ ")]
    return [line for line in lines if line.strip() and not line.startswith("#")]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    blocks = examples(page)
    for real in {real for _, code, _ in blocks for real in REAL_SET.findall(code)}:
        shutil.copytree(request.getfixturevalue("real_set")(real), tmp_path / f"{real}.ms")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)

    names = {"__name__": "__main__"}
    for language, code, line in blocks:
        if language == "python":
            # The padding makes a traceback give the page's own line numbers.
            exec(compile("\n" * line + code, str(page), "exec"), names)
            continue
        for command in commands(language, code):
            assert command.split()[0] in COMMANDS, f"fence `{command}` as sh, so that it is not run"
            done = subprocess.run(command, shell=True, capture_output=True, encoding="utf-8")
            assert done.returncode == 0, f"{command}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_resolve(page):
    links = re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`]*`", "", prose(page)))
    broken = []
    for link in links:
        if re.match(r"\w+:", link):
            continue
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_options_page_is_not_stale():
    generator = runpy.run_path(str(ROOT / "docs/generate_options.py"))
    current = generator["render"]()
    assert generator["PATH"].read_text(encoding="utf-8") == current, "run `make generate`"
