"""Run every snippet of the manual, page by page, in an empty folder."""

import importlib
import inspect
import os
import re
import shlex
import subprocess
import sys
from itertools import groupby
from pathlib import Path

import pytest

import multitof
from tests.support import ROOT, require_framework

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def snippets(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_shell(text, cli):
    for line in text.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "make":  # These install the project and run this suite, so the CI script runs them.
            assert f"\nmake {arguments[0]}\n" in (ROOT / ".ci" / "run").read_text()
        else:
            assert program == "multitof"
            cli(*arguments)


def run_python(text):
    loopback = {"DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": "{'host': '127.0.0.1', 'dashboard_address': '127.0.0.1:0'}"}
    subprocess.run([sys.executable, "-c", text], check=True, env=os.environ | loopback)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_snippets_run(page, cli):
    code = "\n".join(text for _, text in snippets(page))
    if "multitof.sirf" in code:
        require_framework("sirf.STIR")
    if "multitof.cil" in code:
        require_framework("cil.optimisation.algorithms")
    for extra in ("dask_jobqueue", "petsird", "torch"):
        if extra in code:
            pytest.importorskip(extra)
    # Python snippets that follow each other make one script.
    for language, group in groupby(snippets(page), key=lambda snippet: snippet[0]):
        texts = [text for _, text in group]
        if language == "python":
            run_python("\n".join(texts))
        elif language == "sh":
            run_shell("".join(texts), cli)
        elif language in ("toml", "csv"):
            for text in texts:  # The first line names a file, which a later snippet must use.
                name = text.splitlines()[0].removeprefix("# ")
                assert any(name in other for kind, other in snippets(page) if kind in ("sh", "python"))
                Path(name).write_text(text, encoding="utf-8")
        else:
            assert language in ("math", "text")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (target := page.parent / name if name else page).exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for package in ("", "simulation", "measure", "evaluation", "sirf", "cil", "torch"):
        source = (Path(multitof.__file__).parent / package / "__init__.py").read_text()
        for name in re.findall(r'"(\w+)"', source[source.index("__all__") :]):
            assert f"`{name}" in page, name


@pytest.mark.parametrize("package", ["", ".simulation", ".measure", ".evaluation", ".sirf", ".cil", ".torch"])
def test_every_public_argument_is_documented(package):
    if framework := {".sirf": "sirf.STIR", ".cil": "cil.optimisation.algorithms"}.get(package):
        require_framework(framework)
    if package == ".torch":
        pytest.importorskip("torch")
    module = importlib.import_module(f"multitof{package}")
    items = [item for name in module.__all__ if callable(item := getattr(module, name))]
    members = [pair for item in items if inspect.isclass(item) for pair in inspect.getmembers(item, inspect.isroutine)]
    items += [method for name, method in members if name[0] != "_" and "multitof" in str(inspect.getmodule(method))]
    for item in items:
        if not (inspect.isclass(item) and issubclass(item, Exception)):
            words = {"self", *re.findall(r"\w+", inspect.getdoc(item) or "")}
            assert set(inspect.signature(item).parameters) <= words, item


@pytest.mark.parametrize(
    "command", ["", "simulate", "reconstruct", "convert", "normalise", "project", "info", "check", "study"]
)
def test_help_shows_no_python_types(cli, command):
    text = cli(*command.split(), "--help")
    assert "Usage" in text and not re.search(r"<(bool|int|float|str|path|list)", text)
