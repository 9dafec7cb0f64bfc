"""Run every snippet of the manual, page by page, in a folder that holds a small sinogram case."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import multitof
from tests.support import ROOT, require_framework

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run(page, cli, sinogram_case, tmp_path):
    python = "\n".join(text for language, text in snippets(page) if language == "python")
    if "multitof.sirf" in python:
        require_framework("sirf.STIR")
    if "multitof.cil" in python:
        require_framework("cil.optimisation.algorithms")
    for extra in ("dask_jobqueue", "petsird"):
        if any(extra in text for _, text in snippets(page)):
            pytest.importorskip(extra)
    shutil.copytree(sinogram_case, tmp_path, dirs_exist_ok=True)
    for language, text in snippets(page):
        if language == "sh":
            run_shell(text, cli)
        elif language in ("toml", "csv"):  # The first line names a file, which a later snippet must use.
            name = text.splitlines()[0].removeprefix("# ")
            assert any(name in other for kind, other in snippets(page) if kind in ("sh", "python"))
            Path(name).write_text(text, encoding="utf-8")
        else:
            assert language in ("python", "math", "mermaid")
    loopback = {"DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": "{'host': '127.0.0.1', 'dashboard_address': '127.0.0.1:0'}"}
    subprocess.run([sys.executable, "-c", python], check=True, env=os.environ | loopback)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for package in ("", "simulation", "evaluation", "sirf", "cil"):
        source = (Path(multitof.__file__).parent / package / "__init__.py").read_text()
        for name in re.findall(r'"(\w+)"', source[source.index("__all__") :]):
            assert f"`{name}" in page, name
