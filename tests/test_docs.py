"""The manual's examples run, its links lead somewhere, and its generated page is current.

A page's examples run in order, in one empty folder, and its Python blocks share their names. The
fence's language says whether a block is one:

    run         python, bash, console (the lines that start with "$ ")
    not run     py, sh, any other language or none, and indented blocks

A page whose examples name one of the real Measurement Sets finds a copy of it in that folder.
A reader follows all the guides in one folder, so their files' names must not clash either.
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import mrop_plugin
from mrop_plugin.cli import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
REAL_SET = re.compile(r"\b(vla-3c\d+|meerkat-j1939|alma-antennae|vla-ngc5921-hi)\.ms\b")
# Such commands as `make test` and `pip install` must not be run from a test.
COMMANDS = {"mrop", "ls", "mkdir", "cp", "mv", "rm"}
FOR_THE_SHELL = re.compile(r"[|&;<>*?!$~(]")
# These commands refuse to replace their output. The pattern fits the shell and Python alike.
WRITES = re.compile(r'mrop(?: |_plugin\.)(?:compress|simulate|export)\b.*?\bout(?: |=")([^\s"]+)')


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


def run(command):
    """Its exit status and its errors. Most commands take less time than starting Python would."""
    if command.startswith("mrop ") and not FOR_THE_SHELL.search(re.sub("'.*?'", "", command)):
        words = shlex.split(command, comments=True)
        done = CliRunner().invoke(cli, words[1:], catch_exceptions=False)
        return done.exit_code, done.output
    done = subprocess.run(command, shell=True, capture_output=True, encoding="utf-8")
    return done.returncode, done.stderr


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
            status, said = run(command)
            assert status == 0, f"{command}\n{said}"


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


def guides():
    """The guides, in the order of the site's navigation."""
    listed = re.findall(r"- (guides/\S+)", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    return [ROOT / "docs" / path for path in listed]


def typed(page):
    """Each command or statement that a reader would type, whether or not the tests run it."""
    for language, code in FENCE.findall(page.read_text(encoding="utf-8")):
        if language in ("python", "py", "bash", "sh", "console"):
            yield from commands(language, code.replace("(\n", "("))


def test_the_guides_can_be_followed_in_one_folder():
    assert sorted(guides()) == sorted((ROOT / "docs/guides").glob("*.md"))
    writers, removed = {}, set()
    for page in guides():
        for line in typed(page):
            gone = removed & set(re.findall(r"[\w./-]+", line))
            assert not gone, f"{page.name} uses {gone}, which an earlier command removed"
            for output in WRITES.findall(line):
                # A clash within one page shows when its examples run.
                first = writers.setdefault(output, page)
                assert first == page or "overwrite" in line, f"{first.name} also writes {output}"
            for arguments in re.findall(r"\brm ([^&;#]+)", line):
                removed.update(word for word in arguments.split() if not word.startswith("-"))
    assert {"j1939.mrop", "sim.mrop"} <= set(writers), "the pattern misses the shell or Python"


def test_the_python_reference_lists_every_public_name():
    page = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^::: mrop_plugin\.(\w+)", page, re.M))
    assert listed == {*mrop_plugin.__all__, "usara", "progress"}


def test_the_site_builds(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    assert 'id="mrop_plugin.compress"' in (tmp_path / "reference/api.html").read_text("utf-8")
