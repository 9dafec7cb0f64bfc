"""Imports point one way, and the frameworks stay optional."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import multitof

SOURCE = Path(multitof.__file__).parent
LAYERS = [
    *("errors", "support", "physics", "geometry", "model", "projectors", "likelihood", "forward", "algorithms"),
    *(
        "corrections",
        "calibration",
        "normalisation",
        "io",
        "simulation",
        "conversion",
        "budget",
        "running",
        "dynamic",
        "reconstruction",
        "evaluation",
        "sirf",
        "cil",
        "torch",
        "cli",
        "__main__",
    ),
]


def imports():
    """Each module's name, and all that it imports anywhere in its body."""
    for path in SOURCE.rglob("*.py"):
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                is_package = (SOURCE.parent / node.module.replace(".", "/")).is_dir()
                names |= {f"{node.module}.{alias.name}" if is_package else node.module for alias in node.names}
            elif isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
        yield ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"), names


def test_there_is_no_import_cycle():
    graph = dict(imports())
    assert graph.keys() <= set(TopologicalSorter(graph).static_order())


def layer(module):
    return [*module.split("."), ""][1]


def test_no_import_runs_upwards():
    for module, names in imports():
        if own := layer(module):
            used = {layer(name) for name in names if name.startswith("multitof")}
            assert max(map(LAYERS.index, used), default=0) <= LAYERS.index(own), module


@pytest.mark.parametrize(
    ("layers", "forbidden"),
    [
        (("algorithms",), ("projectors", "forward")),  # They see only data terms.
        (("io", "simulation"), ("projectors", "likelihood", "forward", "algorithms", "corrections", "calibration")),
    ],
)
def test_some_lower_layers_are_out_of_bounds_too(layers, forbidden):
    for module, names in imports():
        assert layer(module) not in layers or not {*map(layer, names)} & {*forbidden}, module


def test_only_one_place_tells_the_kinds_of_scan_apart():
    for path in SOURCE.rglob("*.py"):
        assert not re.search(
            r"isinstance\([^)]*\b(Scan|SinogramScan|ListModeModel|SinogramModel)\b", path.read_text(encoding="utf-8")
        ), path


@pytest.mark.parametrize("framework", ["sirf", "cil"])
@pytest.mark.slow
def test_only_its_plugin_imports_a_framework_and_says_how_to_get_it(framework):
    for module, names in imports():
        assert module.startswith(f"multitof.{framework}") or framework not in {name.split(".")[0] for name in names}
    probe = f"import sys; sys.modules['{framework}'] = None; import multitof.{framework}"
    assert (
        f"Install {framework.upper()}"
        in subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stderr
    )
